//! One dialog: INVITE, reliable 183, PRACK, 200, 200, ACK; then UPDATE, re-INVITE and BYE
//! (RFC 3261, 3262 and 3311), under a session timer (RFC 4028).

use std::time::{Duration, Instant};

use super::message::{Message, parameter, uri_in};
use super::sdp::Description;
use super::transactions::{Transactions, companion};
use super::{Hop, Settings, Tokens};
use crate::model::SiteName;

/// Seconds; the least that RFC 4028 allows.
const SESSION_INTERVAL: u32 = 90;
pub const ALLOW: &str = "INVITE, ACK, CANCEL, BYE, PRACK, UPDATE, OPTIONS";

#[derive(Debug, PartialEq)]
pub enum Event {
    /// It must be accepted or refused.
    Offered(Description),
    /// Our offer has its answer, and the dialog is confirmed.
    Agreed(Description),
    /// The caller has acknowledged our answer.
    Confirmed,
    /// A refused first offer is followed by `Ended`.
    Refused {
        code: u16,
        reason: String,
    },
    Ended(String),
}

/// What a dialog works with.
pub struct Wire {
    pub settings: Settings,
    pub transactions: Transactions,
    pub tokens: Tokens,
    pub now: Instant,
}

enum Phase {
    Calling {
        invite: Message,
        ringing: bool,
        last_rseq: u32,
        answer: String,
        cancelled: bool,
    },
    /// `rseq` is that of our 183, once it is out.
    Called {
        invite: Message,
        rseq: Option<u32>,
    },
    /// Our 200 awaits its ACK.
    Accepted {
        leaving: bool,
    },
    Confirmed,
    Over,
}

/// An UPDATE of ours. One without an offer only refreshes the session.
struct Update {
    offer: Option<String>,
    /// Set while it waits out a glare.
    again: Option<Instant>,
}

pub struct Dialog {
    pub peer: SiteName,
    pub call_id: String,
    pub hop: Hop,
    pub events: Vec<Event>,
    phase: Phase,
    caller: bool,
    tag: String,
    /// Our From, and our To.
    local: String,
    remote: String,
    target: String,
    routes: Vec<String>,
    local_cseq: u32,
    remote_cseq: Option<u32>,
    descriptions: (u64, u32),
    /// The last answer that we gave.
    current: Option<String>,
    update: Option<Update>,
    /// A later offer of theirs that awaits our answer.
    pending: Option<Message>,
    interval: u32,
    refresher: bool,
    pub refreshed: Instant,
}

impl Dialog {
    fn new(peer: SiteName, hop: Hop, wire: &mut Wire) -> Dialog {
        let (tag, target) = (wire.tokens.text(), wire.settings.address_of(&peer));
        Dialog {
            call_id: format!("{}@{}", wire.tokens.text(), wire.settings.site),
            local: format!("<{}>;tag={tag}", wire.settings.address_of(&wire.settings.site)),
            remote: format!("<{target}>"),
            descriptions: (wire.tokens.number() >> 2, 0),
            refreshed: wire.now,
            interval: SESSION_INTERVAL,
            phase: Phase::Over,
            caller: true,
            refresher: true,
            local_cseq: 0,
            remote_cseq: None,
            current: None,
            update: None,
            pending: None,
            events: Vec::new(),
            routes: Vec::new(),
            peer,
            hop,
            tag,
            target,
        }
    }

    pub fn call(peer: SiteName, hop: Hop, offer: &Description, wire: &mut Wire) -> Dialog {
        let mut dialog = Dialog::new(peer, hop, wire);
        let offer = dialog.render(offer, wire);
        let invite =
            dialog.refreshing("INVITE", wire).with("Require", "100rel").with("Allow", ALLOW).with_sdp(Some(offer));
        dialog.send(invite, wire);
        dialog
    }

    pub fn called(peer: SiteName, hop: Hop, invite: Message, wire: &mut Wire) -> Dialog {
        let mut dialog = Dialog::new(peer, hop, wire);
        let header = |name| invite.header(name).unwrap_or_default();
        (dialog.caller, dialog.call_id, dialog.remote_cseq) = (false, invite.call_id().into(), Some(invite.cseq()));
        (dialog.local, dialog.remote) = (format!("{};tag={}", header("To"), dialog.tag), header("From").into());
        dialog.routes = invite.all("Record-Route").map(str::to_owned).collect();
        dialog.phase = Phase::Called { invite: invite.clone(), rseq: None };
        if !matches!(dialog.hop, Hop::Peer(_)) {
            wire.transactions.respond(invite.reply(100), wire.now);
        }
        dialog.consider(&invite, wire);
        dialog
    }

    pub fn is_over(&self) -> bool {
        matches!(self.phase, Phase::Over)
    }

    pub fn can_offer(&self) -> bool {
        matches!(self.phase, Phase::Confirmed) && self.update.is_none() && self.pending.is_none()
    }

    pub fn offer(&mut self, offer: &Description, wire: &mut Wire) {
        let offer = self.render(offer, wire);
        self.send_update(Some(offer), wire);
    }

    pub fn accept(&mut self, answer: &Description, wire: &mut Wire) {
        let answer = Some(self.render(answer, wire));
        self.current.clone_from(&answer);
        if let Some(request) = self.pending.take() {
            return self.approve(&request, answer, wire);
        }
        let Phase::Called { invite, rseq: None } = &self.phase else { return };
        let invite = invite.clone();
        if invite.has_option("Require", "100rel") || invite.has_option("Supported", "100rel") {
            let rseq = (wire.tokens.number() % (1 << 30)) as u32 + 1;
            let progress = self.response(&invite, 183, wire).with("Require", "100rel").with("RSeq", rseq);
            wire.transactions.respond(progress.with_sdp(answer), wire.now);
            self.phase = Phase::Called { invite, rseq: Some(rseq) };
        } else {
            self.approve(&invite, answer, wire);
            self.phase = Phase::Accepted { leaving: false };
        }
    }

    pub fn refuse(&mut self, code: u16, reason: &str, answer: Option<&Description>, wire: &mut Wire) {
        let answer = answer.map(|answer| self.render(answer, wire));
        self.turn_down(wire, reason, |request| request.reply(code).with_sdp(answer));
    }

    pub fn hang_up(&mut self, reason: &str, wire: &mut Wire) {
        match &mut self.phase {
            Phase::Calling { invite, ringing, cancelled, .. } => {
                // RFC 3261 section 9.1: a CANCEL waits for a provisional response.
                if !std::mem::replace(cancelled, true) && *ringing {
                    wire.transactions.request(self.hop.clone(), companion(invite, "CANCEL"), wire.now);
                }
            }
            Phase::Called { .. } => self.refuse(480, reason, None, wire),
            Phase::Accepted { leaving } => *leaving = true,
            Phase::Confirmed => {
                self.refuse(487, reason, None, wire);
                let bye = self.request("BYE", wire);
                self.send(bye, wire);
                self.end(reason);
            }
            Phase::Over => {}
        }
    }

    pub fn on_request(&mut self, request: Message, wire: &mut Wire) {
        let respond = |response: Message, wire: &mut Wire| wire.transactions.respond(response, wire.now);
        match request.method() {
            "ACK" => return self.acknowledged(wire),
            "CANCEL" => {
                respond(request.reply(200).tagged(&self.tag), wire);
                let open =
                    if let Phase::Called { invite, .. } = &self.phase { Some(invite) } else { self.pending.as_ref() };
                if open.is_some_and(|open| open.cseq() == request.cseq()) {
                    self.refuse(487, "the caller cancelled", None, wire);
                }
                return;
            }
            _ if request.tag("To") != Some(&self.tag) => return respond(request.reply(481).tagged(&self.tag), wire),
            _ if self.remote_cseq.is_some_and(|last| request.cseq() <= last) => {
                return respond(request.reply(500).with_warning("CSeq went back"), wire);
            }
            _ => self.remote_cseq = Some(request.cseq()),
        }
        // A request can overtake the ACK, and proves as much.
        if request.method() != "PRACK" {
            self.acknowledged(wire);
        }
        let offers = !request.body.is_empty() || request.method() == "INVITE";
        match (request.method(), &self.phase) {
            ("BYE", _) => {
                respond(request.reply(200), wire);
                self.refuse(487, "the peer ended the session", None, wire);
                self.end("the peer ended the session");
            }
            ("PRACK", Phase::Called { invite, rseq: Some(rseq) }) if acknowledges(&request, *rseq, invite) => {
                respond(request.reply(200), wire);
                self.approve(&invite.clone(), None, wire);
                self.phase = Phase::Accepted { leaving: false };
            }
            ("PRACK", _) | (_, Phase::Over) => respond(request.reply(481), wire),
            ("OPTIONS", _) => respond(request.reply(200).with("Allow", ALLOW), wire),
            (_, Phase::Calling { .. }) => respond(request.reply(491), wire),
            _ if offers && self.update.as_ref().is_some_and(|ours| ours.offer.is_some() && ours.again.is_none()) => {
                respond(request.reply(491), wire);
            }
            (_, Phase::Confirmed) if self.pending.is_none() => {
                self.pending = Some(request.clone());
                self.consider(&request, wire);
            }
            _ => respond(request.reply(500).with("Retry-After", wire.tokens.number() % 10), wire),
        }
    }

    pub fn on_response(&mut self, mut request: Message, response: &Message, wire: &mut Wire) {
        let code = response.code().unwrap_or_default();
        if let Some(least) = response.number("Min-SE").filter(|least| code == 422 && *least > self.interval) {
            self.interval = least;
            request.set("Session-Expires", format!("{least};refresher=uac"));
            request.set("Min-SE", least.to_string());
            return self.send_again(request, wire);
        }
        match (request.method(), code) {
            ("INVITE", _) => self.on_invite_response(response, code, wire),
            ("UPDATE", 408 | 481) => self.hang_up("the peer has lost the session", wire),
            ("UPDATE", 491 | 500) => {
                // RFC 3261 section 14.1: the caller waits longer, so that the callee goes first.
                let wait = Duration::from_millis(wire.tokens.number() % 1900 + if self.caller { 2100 } else { 0 });
                self.update.iter_mut().for_each(|update| update.again = Some(wire.now + wait));
            }
            ("UPDATE", _) => {
                self.note_timer(response, wire);
                match (self.update.take().and_then(|update| update.offer), code) {
                    (None, _) => {}
                    (Some(_), ..300) => self.agree(&response.body, wire),
                    (Some(_), _) => self.events.push(Event::Refused { code, reason: response.complaint() }),
                }
            }
            _ => {}
        }
    }

    /// Sends a request again as a new transaction, after a challenge or a 422.
    pub fn send_again(&mut self, mut request: Message, wire: &mut Wire) {
        if matches!(self.phase, Phase::Calling { cancelled: true, .. }) {
            return self.end("cancelled");
        }
        self.local_cseq += 1;
        request.set("CSeq", format!("{} {}", self.local_cseq, request.method()));
        request.set("Via", wire.settings.via(&self.hop, &wire.tokens.text()));
        self.send(request, wire);
    }

    pub fn on_unacknowledged(&mut self, response: &Message, wire: &mut Wire) {
        match response.code() {
            Some(..200) => self.refuse(500, "no PRACK came", None, wire),
            Some(..300) => {
                self.phase = Phase::Confirmed;
                self.hang_up("no ACK came", wire);
            }
            _ => {}
        }
    }

    pub fn needs_tick(&self, now: Instant) -> bool {
        self.update.is_some() || (now - self.refreshed).as_secs() >= u64::from(self.interval / 2)
    }

    pub fn tick(&mut self, wire: &mut Wire) {
        if !matches!(self.phase, Phase::Confirmed) {
            return;
        }
        let (age, interval) = (wire.now - self.refreshed, Duration::from_secs(self.interval.into()));
        let free = self.pending.is_none();
        if !self.refresher && age >= interval - (interval / 3).min(Duration::from_secs(32)) {
            self.hang_up("the session was not refreshed", wire);
        } else if let Some(update) = self.update.take_if(|update| free && update.again.is_some_and(|at| at <= wire.now))
        {
            self.send_update(update.offer, wire);
        } else if self.refresher && age >= interval / 2 && self.can_offer() {
            self.send_update(None, wire);
        }
    }

    fn on_invite_response(&mut self, response: &Message, code: u16, wire: &mut Wire) {
        let Phase::Calling { invite, ringing, last_rseq, answer, cancelled } = &mut self.phase else { return };
        if code >= 300 {
            self.events.push(Event::Refused { code, reason: response.complaint() });
            return self.end("refused");
        }
        if answer.is_empty() {
            answer.clone_from(&response.body);
        }
        if !std::mem::replace(ringing, true) && *cancelled && code < 200 {
            wire.transactions.request(self.hop.clone(), companion(invite, "CANCEL"), wire.now);
        }
        let rseq = response
            .number("RSeq")
            .filter(|rseq| code > 100 && (*last_rseq == 0 || *rseq == last_rseq.wrapping_add(1)));
        *last_rseq = rseq.unwrap_or(*last_rseq);
        let (invite, answer, cancelled) = (invite.clone(), answer.clone(), *cancelled);
        if response.tag("To").is_some() {
            self.remote = response.header("To").unwrap_or_default().into();
            self.routes = response.all("Record-Route").rev().map(str::to_owned).collect();
            self.note_target(response);
        }
        if code >= 200 {
            let mut ack = self.numbered("ACK", invite.cseq(), wire);
            ack.headers.extend(invite.headers.iter().filter(|(name, _)| name.ends_with("Authorization")).cloned());
            wire.transactions.acknowledge(ack);
            self.phase = Phase::Confirmed;
            self.note_timer(response, wire);
            if cancelled { self.hang_up("cancelled", wire) } else { self.agree(&answer, wire) }
        } else if let Some(rseq) = rseq.filter(|_| !cancelled) {
            let prack = self.request("PRACK", wire).with("RAck", format_args!("{rseq} {} INVITE", invite.cseq()));
            self.send(prack, wire);
        }
    }

    fn agree(&mut self, answer: &str, wire: &mut Wire) {
        match Description::parse(answer) {
            Ok(answer) => self.events.push(Event::Agreed(answer)),
            Err(cause) => self.hang_up(&format!("the answer is malformed: {cause}"), wire),
        }
    }

    /// Checks an INVITE or UPDATE, and passes its offer up.
    fn consider(&mut self, request: &Message, wire: &mut Wire) {
        self.note_target(request);
        let is_sdp =
            request.header("Content-Type").is_none_or(|kind| kind.to_lowercase().starts_with("application/sdp"));
        if request.number("Session-Expires").is_some_and(|interval| interval < SESSION_INTERVAL) {
            self.turn_down(wire, "the session interval is too short", |request| {
                request.reply(422).with("Min-SE", SESSION_INTERVAL)
            });
        } else if request.body.is_empty() && self.pending.take().is_some() {
            self.approve(request, self.current.clone().filter(|_| request.method() == "INVITE"), wire);
        } else if !is_sdp {
            self.turn_down(wire, "the body is not SDP", |request| request.reply(415).with("Accept", "application/sdp"));
        } else {
            match Description::parse(&request.body) {
                Ok(offer) => self.events.push(Event::Offered(offer)),
                Err(cause) => self.refuse(400, &cause, None, wire),
            }
        }
    }

    /// Refuses whichever request of theirs is open. If that is the first INVITE, the dialog ends.
    fn turn_down(&mut self, wire: &mut Wire, reason: &str, reply: impl FnOnce(&Message) -> Message) {
        let response = match (self.pending.take(), &self.phase) {
            (Some(request), _) => reply(&request),
            (None, Phase::Called { invite, .. }) => {
                let response = reply(invite);
                self.end(reason);
                response
            }
            _ => return,
        };
        wire.transactions.respond(response.tagged(&self.tag).with_warning(reason), wire.now);
    }

    fn approve(&mut self, request: &Message, answer: Option<String>, wire: &mut Wire) {
        let wished = request.header("Session-Expires").and_then(|value| parameter(value, "refresher"));
        let understood = request.has_option("Supported", "timer");
        self.interval = request
            .number("Session-Expires")
            .or(request.number("Min-SE"))
            .unwrap_or(self.interval)
            .max(SESSION_INTERVAL);
        (self.refresher, self.refreshed) = (!understood || wished == Some("uas"), wire.now);
        let refresher = if self.refresher { "uas" } else { "uac" };
        let response = self
            .response(request, 200, wire)
            .with("Session-Expires", format_args!("{};refresher={refresher}", self.interval));
        let response = if understood { response.with("Require", "timer") } else { response };
        wire.transactions.respond(response.with("Allow", ALLOW).with_sdp(answer), wire.now);
    }

    fn acknowledged(&mut self, wire: &mut Wire) {
        if let Phase::Accepted { leaving } = self.phase {
            self.phase = Phase::Confirmed;
            if leaving { self.hang_up("no longer wanted", wire) } else { self.events.push(Event::Confirmed) }
        }
    }

    fn note_timer(&mut self, response: &Message, wire: &Wire) {
        self.interval = response.number("Session-Expires").unwrap_or(self.interval).max(SESSION_INTERVAL);
        self.refresher =
            response.header("Session-Expires").and_then(|value| parameter(value, "refresher")) != Some("uas");
        self.refreshed = wire.now;
    }

    fn note_target(&mut self, message: &Message) {
        if let Some(uri) = message.header("Contact").map(uri_in).filter(|uri| !uri.is_empty() && !uri.contains(' ')) {
            self.target = uri.into();
        }
    }

    fn send_update(&mut self, offer: Option<String>, wire: &mut Wire) {
        let update = self.refreshing("UPDATE", wire).with_sdp(offer.clone());
        self.update = Some(Update { offer, again: None });
        self.send(update, wire);
    }

    fn send(&mut self, request: Message, wire: &mut Wire) {
        if request.method() == "INVITE" {
            self.phase = Phase::Calling {
                invite: request.clone(),
                ringing: false,
                last_rseq: 0,
                answer: String::new(),
                cancelled: false,
            };
        }
        wire.transactions.request(self.hop.clone(), request, wire.now);
    }

    fn end(&mut self, reason: &str) {
        if !self.is_over() {
            self.phase = Phase::Over;
            self.events.push(Event::Ended(reason.into()));
        }
    }

    fn render(&mut self, description: &Description, wire: &Wire) -> String {
        self.descriptions.1 += 1;
        description.render(&wire.settings.site, self.descriptions.0, self.descriptions.1)
    }

    fn response(&self, request: &Message, code: u16, wire: &Wire) -> Message {
        request.reply(code).tagged(&self.tag).with("Contact", wire.settings.contact(&self.hop, ""))
    }

    fn refreshing(&mut self, method: &str, wire: &mut Wire) -> Message {
        let request =
            self.request(method, wire).with("Contact", wire.settings.contact(&self.hop, "")).with("Supported", "timer");
        request.with("Session-Expires", format_args!("{};refresher=uac", self.interval))
    }

    fn request(&mut self, method: &str, wire: &mut Wire) -> Message {
        self.local_cseq += 1;
        self.numbered(method, self.local_cseq, wire)
    }

    fn numbered(&self, method: &str, cseq: u32, wire: &mut Wire) -> Message {
        let request =
            Message::request(method, &self.target).with("Via", wire.settings.via(&self.hop, &wire.tokens.text()));
        let request =
            self.routes.iter().fold(request.with("Max-Forwards", 70), |request, route| request.with("Route", route));
        request
            .with("From", &self.local)
            .with("To", &self.remote)
            .with("Call-ID", &self.call_id)
            .with("CSeq", format_args!("{cseq} {method}"))
    }
}

fn acknowledges(prack: &Message, rseq: u32, invite: &Message) -> bool {
    let wanted = [rseq.to_string(), invite.cseq().to_string(), "INVITE".to_owned()];
    prack.header("RAck").is_some_and(|rack| rack.split_whitespace().eq(wanted.iter().map(String::as_str)))
}
