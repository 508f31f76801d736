//! COPS messages (RFC 2748) of NetQSIP's client type, and their encoding.

mod client_data;
mod codec;

use std::time::Duration;

pub use codec::{MAX_MESSAGE, read, write};

use crate::units::{BitRate, Dscp};

pub const PORT: u16 = 3288;
/// From the range for enterprise-specific client types.
pub const CLIENT_TYPE: u16 = 0x8dd5;

/// Names one request of one gateway.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Handle(pub u32);

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Message {
    /// OPN
    Open { site: String },
    /// CAT. Either side takes the other for dead after this many seconds of silence.
    Accept { keep_alive: u16 },
    /// CC
    Close(Fault),
    /// REQ. A second one with the same handle replaces the first.
    Request { handle: Handle, ask: Ask },
    /// DEC
    Decision { handle: Handle, solicited: bool, answer: Answer },
    /// RPT
    Report { handle: Handle, success: bool },
    /// DRQ
    Delete { handle: Handle },
    /// KA
    KeepAlive,
    /// SSQ: send every request again.
    Synchronise,
    /// SSC
    Synchronised,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Ask {
    Configuration(Ports),
    Admission(Flow),
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Answer {
    Configuration(Link),
    Admission(Verdict),
    Error(Fault),
}

/// How the PDP's filters recognise a gateway's packets.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Ports {
    /// It sends from this one, on UDP and TCP.
    pub own: u16,
    /// It sends SIP in the clear from this one.
    pub plain: Option<u16>,
    /// It opens TCP connections to these.
    pub dialled: Vec<u16>,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Link {
    pub control: Dscp,
    pub rate: BitRate,
}

/// One topic in one direction between two sites.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Flow {
    pub incoming: bool,
    pub topic: String,
    pub type_name: String,
    pub partitions: Vec<String>,
    pub peer: String,
    pub priority: i32,
    pub latency_budget: Duration,
    pub deadline: Option<Duration>,
    /// Incoming: what the sender has reserved. Outgoing: what the gateway has measured, with headroom.
    pub bandwidth: BitRate,
    /// The receiver has no room for a reservation.
    pub refused: bool,
    /// The receiver had none before, and may refuse again, so this pre-empts nobody.
    pub tentative: bool,
    /// In a synchronisation: the reservation under which its data is flowing.
    pub holding: BitRate,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Verdict {
    Admitted(Grant),
    Rejected(String),
}

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Grant {
    pub class: Option<String>,
    pub dscp: Dscp,
    pub reserved: BitRate,
    /// Bytes that may leave at once; 0 leaves that to the gateway.
    pub burst: u32,
    /// The reservation follows what the gateway measures.
    pub measured: bool,
    /// Why it is less than the rule asks for.
    pub reason: Option<String>,
}

/// An error code of RFC 2748 section 2.2.8.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[error("{}", self.text())]
pub struct Fault(pub u16);

impl Fault {
    pub const BAD_FORMAT: Fault = Fault(3);
    pub const UNABLE: Fault = Fault(4);
    pub const CLIENT_DATA_MISSING: Fault = Fault(5);
    pub const UNSUPPORTED_CLIENT: Fault = Fault(6);
    pub const OBJECT_MISSING: Fault = Fault(7);
    pub const SILENCE: Fault = Fault(9);
    pub const SHUTTING_DOWN: Fault = Fault(11);
    pub const AUTHENTICATION: Fault = Fault(14);

    fn text(self) -> String {
        let text = match self {
            Fault::BAD_FORMAT => "bad message format",
            Fault::UNABLE => "unable to process",
            Fault::CLIENT_DATA_MISSING => "client-specific information is missing or malformed",
            Fault::UNSUPPORTED_CLIENT => "unsupported client type",
            Fault::OBJECT_MISSING => "a mandatory object is missing",
            Fault::SILENCE => "communication failure",
            Fault::SHUTTING_DOWN => "shutting down",
            Fault::AUTHENTICATION => "authentication failure: the key is known under another site's name",
            Fault(code) => return format!("COPS error {code}"),
        };
        text.to_owned()
    }
}
