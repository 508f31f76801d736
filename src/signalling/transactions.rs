//! Repeats messages until they are answered, and absorbs the other side's repeats (RFC 3261 section 17, RFC 3262).

use std::collections::BTreeMap;
use std::time::{Duration, Instant};

use super::Hop;
use super::message::Message;

const T1: Duration = Duration::from_millis(500);
const T2: Duration = Duration::from_secs(4);
/// 64 times T1: how long anything is waited for, and how long repeats may still come.
pub const TIMEOUT: Duration = Duration::from_secs(32);
/// Past this many remembered requests, new ones get 503.
const MAX_SERVED: usize = 65_536;

/// Call-ID, From tag, CSeq number and method. Unlike the branch, these also tie an ACK or a CANCEL to its INVITE.
type Key = (String, String, u32, String);

fn key(message: &Message, method: &str) -> Key {
    (message.call_id().into(), message.tag("From").unwrap_or_default().into(), message.cseq(), method.into())
}

pub enum Incoming {
    Request(Hop, Message),
    /// A request that times out gets a 408 of our own making.
    Response {
        request: Message,
        response: Message,
    },
    /// No PRACK or ACK came for this response of ours.
    Unacknowledged(Message),
}

struct Repeat {
    at: Instant,
    interval: Duration,
    longest: Duration,
}

impl Repeat {
    fn starting(now: Instant, longest: Duration) -> Repeat {
        Repeat { at: now + T1, interval: T1, longest }
    }

    fn is_due(&mut self, now: Instant) -> bool {
        let due = self.at <= now;
        if due {
            self.interval = (self.interval * 2).min(self.longest);
            self.at = now + self.interval;
        }
        due
    }
}

struct Client {
    hop: Hop,
    request: Message,
    repeat: Option<Repeat>,
    expires: Instant,
    answered: bool,
    ack: Option<Message>,
}

struct Server {
    hop: Hop,
    response: Option<Message>,
    repeat: Option<Repeat>,
    expires: Instant,
}

#[derive(Default)]
pub struct Transactions {
    clients: BTreeMap<Key, Client>,
    servers: BTreeMap<Key, Server>,
    pub outgoing: Vec<(Hop, Message)>,
}

impl Transactions {
    pub fn request(&mut self, hop: Hop, request: Message, now: Instant) {
        // A gateway that proxies keeps no state, so it does not repeat what it loses further on.
        let lossless = matches!(hop, Hop::Tcp(_)) || request.site("To").is_some_and(|site| hop == Hop::Peer(site));
        let repeat =
            (!lossless).then(|| Repeat::starting(now, if request.method() == "INVITE" { TIMEOUT } else { T2 }));
        self.outgoing.push((hop.clone(), request.clone()));
        let client = Client { hop, request, repeat, expires: now + TIMEOUT, answered: false, ack: None };
        self.clients.insert(key(&client.request, client.request.method()), client);
    }

    /// Sends an ACK, and again whenever the response comes again.
    pub fn acknowledge(&mut self, ack: Message) {
        if let Some(client) = self.clients.get_mut(&key(&ack, "INVITE")) {
            self.outgoing.push((client.hop.clone(), ack.clone()));
            client.ack = Some(ack);
        }
    }

    /// Sends again at once the unanswered requests that `may_be_lost` picks.
    pub fn repeat(&mut self, may_be_lost: impl Fn(&Hop, &Message) -> bool) {
        let requests =
            self.clients.values().filter(|client| !client.answered && may_be_lost(&client.hop, &client.request));
        self.outgoing.extend(requests.map(|client| (client.hop.clone(), client.request.clone())));
    }

    pub fn respond(&mut self, response: Message, now: Instant) {
        let Some(server) = self.servers.get_mut(&key(&response, response.method())) else { return };
        server.repeat = match response.code() {
            Some(200..) if response.method() == "INVITE" => Some(Repeat::starting(now, T2)),
            _ => response.header("RSeq").map(|_| Repeat::starting(now, TIMEOUT)),
        };
        server.expires = now + TIMEOUT;
        self.outgoing.push((server.hop.clone(), response.clone()));
        server.response = Some(response);
    }

    pub fn receive(&mut self, hop: Hop, message: Message, now: Instant) -> Option<Incoming> {
        match message.code() {
            Some(code) => self.receive_response(message, code, now),
            None => self.receive_request(hop, message, now),
        }
    }

    fn receive_request(&mut self, hop: Hop, request: Message, now: Instant) -> Option<Incoming> {
        if request.method() == "ACK" {
            let server = self.servers.get_mut(&key(&request, "INVITE"))?;
            let code = server.response.as_ref()?.code().filter(|code| *code >= 200)?;
            return server.repeat.take().filter(|_| code < 300).map(|_| Incoming::Request(hop, request));
        }
        let key = key(&request, request.method());
        if let Some(server) = self.servers.get(&key) {
            self.outgoing.extend(server.response.clone().map(|response| (server.hop.clone(), response)));
            return None;
        }
        if self.servers.len() >= MAX_SERVED {
            self.outgoing.push((hop, request.reply(503).with("Retry-After", TIMEOUT.as_secs())));
            return None;
        }
        self.servers.insert(key, Server { hop: hop.clone(), response: None, repeat: None, expires: now + TIMEOUT });
        Some(Incoming::Request(hop, request))
    }

    fn receive_response(&mut self, response: Message, code: u16, now: Instant) -> Option<Incoming> {
        let key = key(&response, response.method());
        let client = self.clients.get_mut(&key)?;
        if client.answered {
            self.outgoing.extend(client.ack.clone().filter(|_| code >= 200).map(|ack| (client.hop.clone(), ack)));
            return None;
        }
        let request = client.request.clone();
        match (request.method(), code) {
            // A stateless proxy forwards the callee's own repeats, so none of ours is needed after any response.
            ("INVITE", ..200) => client.repeat = None,
            ("INVITE", _) => (client.repeat, client.answered, client.expires) = (None, true, now + TIMEOUT),
            (_, ..200) => return None,
            _ => _ = self.clients.remove(&key),
        }
        if request.method() == "INVITE" && code >= 300 {
            let mut ack = companion(&request, "ACK");
            ack.set("To", response.header("To").unwrap_or_default().into());
            self.acknowledge(ack);
        }
        Some(Incoming::Response { request, response })
    }

    pub fn tick(&mut self, now: Instant) -> Vec<Incoming> {
        let (mut failures, outgoing) = (Vec::new(), &mut self.outgoing);
        self.clients.retain(|_, client| {
            if client.expires <= now && !client.answered {
                failures
                    .push(Incoming::Response { response: client.request.reply(408), request: client.request.clone() });
            } else if client.repeat.as_mut().is_some_and(|repeat| repeat.is_due(now)) {
                outgoing.push((client.hop.clone(), client.request.clone()));
            }
            client.expires > now
        });
        self.servers.retain(|_, server| {
            if let (Some(repeat), Some(response)) = (&mut server.repeat, &server.response) {
                if server.expires <= now {
                    failures.push(Incoming::Unacknowledged(response.clone()));
                    // It stays once more, so that an INVITE whose 183 got no PRACK can still be refused.
                    (server.repeat, server.expires) = (None, now + T1);
                } else if repeat.is_due(now) {
                    outgoing.push((server.hop.clone(), response.clone()));
                }
            }
            server.expires > now
        });
        failures
    }
}

/// A CANCEL, or the ACK of a refusal: it follows `invite` hop by hop.
pub fn companion(invite: &Message, method: &str) -> Message {
    let mut message = Message::request(method, invite.uri());
    for name in ["Via", "Max-Forwards", "Route", "From", "To", "Call-ID"] {
        message = invite.all(name).fold(message, |message, value| message.with(name, value));
    }
    message.with("CSeq", format_args!("{} {method}", invite.cseq()))
}
