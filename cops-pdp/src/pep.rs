//! A gateway's side of COPS. No I/O.
//!
//! It keeps every live request, so that a restarted server can have them again. While the server is away, decided
//! requests stay as they are, and new ones go best effort.

use std::collections::BTreeMap;
use std::time::{Duration, Instant};

use crate::cops::{Answer, Ask, Fault, Flow, Grant, Handle, Link, Message, Ports, Verdict};
use crate::units::{BitRate, Name};

/// How long a new request waits for an absent server.
pub const PATIENCE: Duration = Duration::from_secs(2);
const CONFIGURATION: Handle = Handle(0);
const OPENING_TIMEOUT: Duration = Duration::from_secs(5);

#[derive(Debug, PartialEq)]
pub enum Output {
    Send(Message),
    Disconnect(Fault),
    Decided(Handle, Verdict),
    Configured(Link),
}

struct Connection {
    synchronised: bool,
    timeout: Duration,
    heard: Instant,
    pinged: Instant,
}

struct Request {
    flow: Flow,
    /// When to stop waiting for a decision.
    impatient: Option<Instant>,
    /// REQs that await their DEC. Any DEC before the last answers a question that has been replaced.
    unanswered: u32,
    verdict: Option<Verdict>,
}

pub struct Pep {
    site: Name,
    ports: Ports,
    connection: Option<Connection>,
    requests: BTreeMap<Handle, Request>,
    output: Vec<Output>,
}

impl Pep {
    pub fn new(site: Name, ports: Ports) -> Pep {
        Pep { site, ports, connection: None, requests: BTreeMap::new(), output: Vec::new() }
    }

    pub fn take_output(&mut self) -> Vec<Output> {
        std::mem::take(&mut self.output)
    }

    pub fn connected(&mut self, now: Instant) {
        self.connection = Some(Connection { synchronised: false, timeout: OPENING_TIMEOUT, heard: now, pinged: now });
        self.output.push(Output::Send(Message::Open { site: self.site.to_string() }));
    }

    pub fn disconnected(&mut self) {
        self.connection = None;
    }

    pub fn set_ports(&mut self, ports: Ports) {
        self.ports = ports;
        self.send(Message::Request { handle: CONFIGURATION, ask: Ask::Configuration(self.ports.clone()) });
    }

    /// Makes or replaces a request. Handle 0 is taken.
    pub fn ask(&mut self, handle: Handle, flow: Flow, now: Instant) {
        let fresh = Request { flow: Flow::default(), impatient: None, unanswered: 0, verdict: None };
        let request = self.requests.entry(handle).or_insert(fresh);
        request.flow = flow.clone();
        request.impatient.get_or_insert(now + PATIENCE);
        request.unanswered += 1;
        self.send(Message::Request { handle, ask: Ask::Admission(flow) });
    }

    pub fn release(&mut self, handle: Handle) {
        if self.requests.remove(&handle).is_some() {
            self.send(Message::Delete { handle });
        }
    }

    /// Frees everything at once.
    pub fn close(&mut self) {
        self.send(Message::Close(Fault::SHUTTING_DOWN));
        self.connection = None;
    }

    pub fn receive(&mut self, message: Result<Message, Fault>, now: Instant) {
        let Some(connection) = &mut self.connection else { return };
        connection.heard = now;
        match message {
            Ok(Message::Accept { keep_alive: 0 }) => connection.timeout = Duration::MAX,
            Ok(Message::Accept { keep_alive }) => connection.timeout = Duration::from_secs(keep_alive.into()),
            Ok(Message::KeepAlive) => {}
            Ok(Message::Synchronise) => {
                connection.synchronised = true;
                self.set_ports(self.ports.clone());
                for (handle, request) in &mut self.requests {
                    request.unanswered = 1;
                    let holding =
                        if let Some(Verdict::Admitted(grant)) = &request.verdict { grant.reserved } else { BitRate(0) };
                    self.output.push(Output::Send(Message::Request {
                        handle: *handle,
                        ask: Ask::Admission(Flow { holding, ..request.flow.clone() }),
                    }));
                }
                self.send(Message::Synchronised);
            }
            Ok(Message::Decision { handle, solicited, answer }) => self.decided(handle, solicited, answer),
            Ok(Message::Close(fault)) => self.drop_connection(fault),
            other => {
                let fault = other.err().unwrap_or(Fault::BAD_FORMAT);
                self.output.push(Output::Send(Message::Close(fault)));
                self.drop_connection(fault);
            }
        }
    }

    pub fn tick(&mut self, now: Instant) {
        if let Some(connection) = &mut self.connection {
            if now.duration_since(connection.heard) >= connection.timeout {
                self.drop_connection(Fault::SILENCE);
            } else if now.duration_since(connection.pinged) >= connection.timeout / 3 {
                connection.pinged = now;
                self.send(Message::KeepAlive);
            }
        }
        for (handle, request) in &mut self.requests {
            if request.impatient.take_if(|deadline| *deadline <= now).is_some() {
                let verdict =
                    request.verdict.clone().unwrap_or_else(|| undecided("the policy server does not answer".into()));
                self.output.push(Output::Decided(*handle, verdict));
            }
        }
    }

    fn decided(&mut self, handle: Handle, solicited: bool, answer: Answer) {
        let verdict = match answer {
            Answer::Configuration(link) => {
                self.output.push(Output::Configured(link));
                return self.send(Message::Report { handle, success: true });
            }
            Answer::Admission(verdict) => verdict,
            Answer::Error(fault) => undecided(format!("the policy server failed: {fault}")),
        };
        let Some(request) = self.requests.get_mut(&handle) else { return };
        request.unanswered = request.unanswered.saturating_sub(solicited.into());
        if request.unanswered == 0 {
            request.impatient = None;
            request.verdict = Some(verdict.clone());
            self.output.push(Output::Decided(handle, verdict));
        }
        self.send(Message::Report { handle, success: true });
    }

    fn send(&mut self, message: Message) {
        if self.connection.as_ref().is_some_and(|connection| connection.synchronised) {
            self.output.push(Output::Send(message));
        }
    }

    fn drop_connection(&mut self, fault: Fault) {
        self.connection = None;
        self.output.push(Output::Disconnect(fault));
    }
}

fn undecided(reason: String) -> Verdict {
    Verdict::Admitted(Grant { reason: Some(reason), ..Grant::default() })
}
