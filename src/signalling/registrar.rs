//! The registrar, and a stateless, record-routing proxy among those registered (RFC 3261 sections 10.3 and 16.11).
//!
//! Only configured peers can register, each has one binding, and messages go only to where a REGISTER came from.

use std::collections::BTreeMap;
use std::time::{Duration, Instant};

use tracing::info;

use super::message::{Message, Start, parameter, site_in, uri_in};
use super::{Hop, Settings, digest_of};
use crate::model::SiteName;

const LONGEST: u32 = 3600;
/// The Via parameter that says to whom a response goes back.
const SOURCE: &str = "netqsip-source";

struct Binding {
    hop: Hop,
    contact: String,
    expires: Instant,
}

#[derive(Default)]
pub struct Registrar {
    bindings: BTreeMap<SiteName, Binding>,
}

impl Registrar {
    pub fn hop_to(&self, site: &SiteName, now: Instant) -> Option<&Hop> {
        self.binding(site, now).map(|binding| &binding.hop)
    }

    fn binding(&self, site: &SiteName, now: Instant) -> Option<&Binding> {
        self.bindings.get(site).filter(|binding| binding.expires > now)
    }

    pub fn register(&mut self, hop: Hop, site: SiteName, request: &Message, now: Instant) -> Message {
        if request.site("To").as_ref() != Some(&site) {
            return request.reply(403).with_warning("a site registers only itself");
        }
        if let Some(contact) = request.header("Contact") {
            let wanted =
                parameter(contact, "expires").and_then(|seconds| seconds.parse().ok()).or(request.number("Expires"));
            let lifetime = Duration::from_secs(wanted.unwrap_or(LONGEST).min(LONGEST).into());
            match (self.binding(&site, now).is_some(), lifetime.is_zero()) {
                (false, false) => info!("{site} registered from {hop}"),
                (true, true) => info!("{site} unregistered"),
                _ => {}
            }
            self.bindings
                .insert(site.clone(), Binding { hop, contact: uri_in(contact).into(), expires: now + lifetime });
        }
        let current = self
            .binding(&site, now)
            .map(|binding| format!("<{}>;expires={}", binding.contact, (binding.expires - now).as_secs()));
        current.into_iter().fold(request.reply(200), |reply, contact| reply.with("Contact", contact))
    }

    /// Whether this is a request for another site, or a response to one.
    pub fn is_in_transit(message: &Message, settings: &Settings) -> bool {
        match message.code() {
            Some(_) => message.header("Via").is_some_and(|via| parameter(via, SOURCE).is_some()),
            None => site_in(message.uri()).is_some_and(|site| site != settings.site),
        }
    }

    pub fn forward(
        &self,
        from: Hop,
        mut message: Message,
        settings: &Settings,
        now: Instant,
    ) -> Option<(Hop, Message)> {
        if message.code().is_some() {
            message.site("To").filter(|site| settings.speaks_for(&from, site))?;
            let source = parameter(&message.remove_first("Via")?, SOURCE)?.parse().ok()?;
            return Some((self.hop_to(&source, now)?.clone(), message));
        }
        let refuse = |code, text| {
            (message.method() != "ACK").then(|| (from.clone(), message.reply(code).tagged("proxy").with_warning(text)))
        };
        let Some(source) =
            message.site("From").filter(|site| settings.speaks_for(&from, site) && self.binding(site, now).is_some())
        else {
            return refuse(403, "the caller is not registered");
        };
        let Some(target) = site_in(message.uri()).and_then(|site| self.binding(&site, now)) else {
            return refuse(480, "the callee is not registered");
        };
        let Some(hops_left) = message.number("Max-Forwards").unwrap_or(70).checked_sub(1) else {
            return refuse(483, "the request goes round in circles");
        };
        while message.header("Route").is_some_and(|route| site_in(uri_in(route)).as_ref() == Some(&settings.site)) {
            message.remove_first("Route");
        }
        message.set("Max-Forwards", hops_left.to_string());
        // A repeat, a CANCEL and the ACK of a refusal share their Via with the INVITE, and so share ours too.
        let branch = format!("{:016x}", digest_of(message.header("Via")?.as_bytes()));
        let mut ours = vec![("Via".to_owned(), format!("{};{SOURCE}={source}", settings.via(&target.hop, &branch)))];
        if message.method() == "INVITE" && message.tag("To").is_none() {
            ours.push(("Record-Route".to_owned(), settings.contact(&target.hop, ";lr")));
        }
        message.start = Start::Request { method: message.method().into(), uri: target.contact.clone() };
        message.headers.splice(..0, ours);
        Some((target.hop.clone(), message))
    }
}
