//! Keeps this site registered, and leaves with Expires 0 (RFC 3261 section 10.2).

use std::time::{Duration, Instant};

use tracing::{info, warn};

use super::message::{Message, parameter, site_in, uri_in};
use super::{Hop, Settings, Tokens};

const LIFETIME: u32 = 120;
const RETRY: Duration = Duration::from_secs(2);

pub struct Registration {
    pub hop: Hop,
    pub call_id: String,
    tag: String,
    cseq: u32,
    /// None while a request is out, and after leaving.
    due: Option<Instant>,
    registered: Option<bool>,
    leaving: bool,
}

impl Registration {
    pub fn new(hop: Hop, tokens: &mut Tokens, now: Instant) -> Registration {
        Registration {
            hop,
            call_id: tokens.text(),
            tag: tokens.text(),
            cseq: 0,
            due: Some(now),
            registered: None,
            leaving: false,
        }
    }

    /// The way to the registrar is new, and it may have forgotten us.
    pub fn renew(&mut self, now: Instant) {
        self.due = Some(now).filter(|_| !self.leaving);
    }

    pub fn leave(&mut self, now: Instant) {
        (self.leaving, self.due) = (true, Some(now).filter(|_| self.registered == Some(true)));
    }

    pub fn is_leaving(&self) -> bool {
        self.leaving
    }

    pub fn has_left(&self) -> bool {
        self.leaving && self.registered != Some(true)
    }

    pub fn next_cseq(&mut self) -> u32 {
        self.cseq += 1;
        self.cseq
    }

    pub fn poll(&mut self, settings: &Settings, tokens: &mut Tokens, now: Instant) -> Option<Message> {
        self.due.take_if(|due| *due <= now)?;
        let address = settings.address_of(&settings.site);
        let request = Message::request("REGISTER", &format!("sip:{}", settings.domain))
            .with("Via", settings.via(&self.hop, &tokens.text()))
            .with("Max-Forwards", 70)
            .with("From", format_args!("<{address}>;tag={}", self.tag))
            .with("To", format_args!("<{address}>"))
            .with("Call-ID", &self.call_id)
            .with("CSeq", format_args!("{} REGISTER", self.next_cseq()))
            .with("Contact", settings.contact(&self.hop, ""));
        Some(request.with("Expires", if self.leaving { 0 } else { LIFETIME }))
    }

    pub fn answered(&mut self, response: &Message, settings: &Settings, now: Instant) {
        if response.cseq() != self.cseq {
            return;
        }
        let accepted = response.code().is_some_and(|code| code < 300);
        let changed = self.registered.replace(accepted && !self.leaving) != Some(accepted);
        match (self.leaving, accepted) {
            (true, _) => return,
            (_, true) if changed => info!("registered with {}", self.hop),
            (_, false) if changed => warn!("cannot register with {}: {:?}", self.hop, response.complaint()),
            _ => {}
        }
        let ours = response.all("Contact").filter(|contact| site_in(uri_in(contact)).as_ref() == Some(&settings.site));
        let granted = ours.filter_map(|contact| parameter(contact, "expires")?.parse().ok()).max();
        let lifetime = granted.or(response.number("Expires")).unwrap_or(LIFETIME).clamp(2, LIFETIME);
        self.due = Some(now + if accepted { Duration::from_secs(lifetime.into()) / 2 } else { RETRY });
    }
}
