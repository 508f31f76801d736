//! SIP and SDP: one dialog per topic and direction. No I/O: everything takes a message and the time, and leaves
//! what is to be sent in a queue.
//!
//! From the bottom up: `message` and `sdp` are the codecs, `transactions` repeats and matches messages, `agent` runs
//! dialogs, and `sessions` decides what to offer and what to accept.

mod agent;
mod answering;
mod dialog;
mod digest;
pub mod message;
mod offering;
mod registrar;
mod registration;
pub mod sdp;
mod sessions;
#[cfg(test)]
mod tests;
mod transactions;

use std::collections::BTreeMap;
use std::fmt;
use std::net::SocketAddr;

pub use sessions::{Direction, Gate, Readers, Report, Sessions, State, Topics, Writers};

use crate::model::SiteName;

/// Where a message goes next, or came from last.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub enum Hop {
    /// The TLS connection with this peer.
    Peer(SiteName),
    Udp(SocketAddr),
    Tcp(SocketAddr),
}

impl Hop {
    pub fn plain_address(&self) -> Option<SocketAddr> {
        match self {
            Hop::Peer(_) => None,
            Hop::Udp(address) | Hop::Tcp(address) => Some(*address),
        }
    }
}

impl fmt::Display for Hop {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Hop::Peer(name) => name.fmt(f),
            Hop::Udp(address) => write!(f, "udp:{address}"),
            Hop::Tcp(address) => write!(f, "tcp:{address}"),
        }
    }
}

#[derive(Clone, Debug, PartialEq)]
pub struct Settings {
    pub site: SiteName,
    pub domain: String,
    /// Where this gateway takes SIP in the clear.
    pub plain: Option<SocketAddr>,
    /// The registrar, and the first hop to peers that have no other.
    pub proxy: Option<Hop>,
    pub password: Option<String>,
    /// This gateway is the registrar and proxy for its peers.
    pub registrar: bool,
    /// The first hop to each peer.
    pub routes: BTreeMap<SiteName, Hop>,
}

impl Settings {
    fn address_of(&self, site: &SiteName) -> String {
        format!("sip:{site}@{}", self.domain)
    }

    /// The transport and host by which `hop` knows this gateway.
    fn seen_from(&self, hop: &Hop) -> (&'static str, String) {
        let plain = || self.plain.map_or(self.domain.clone(), |address| address.to_string());
        match hop {
            Hop::Peer(_) => ("TLS", self.domain.clone()),
            Hop::Udp(_) => ("UDP", plain()),
            Hop::Tcp(_) => ("TCP", plain()),
        }
    }

    fn via(&self, hop: &Hop, branch: &str) -> String {
        let (transport, host) = self.seen_from(hop);
        format!("SIP/2.0/{transport} {host};branch=z9hG4bK{branch};rport")
    }

    fn contact(&self, hop: &Hop, parameters: &str) -> String {
        let (transport, host) = self.seen_from(hop);
        format!("<sip:{}@{host};transport={}{parameters}>", self.site, transport.to_lowercase())
    }

    /// Whether a message from `hop` may speak for `peer`: it is that peer, or the way to it. In the clear, only the
    /// address can be checked, and a registrar takes any.
    fn speaks_for(&self, hop: &Hop, peer: &SiteName) -> bool {
        let Some(route) = self.routes.get(peer) else { return false };
        match (hop, hop.plain_address()) {
            (Hop::Peer(name), _) => name == peer || hop == route,
            (_, address) => self.registrar || route.plain_address().map(|to| to.ip()) == address.map(|from| from.ip()),
        }
    }
}

/// Tags, branches and call identifiers: unguessable, yet repeatable from a seed.
#[derive(Clone)]
struct Tokens {
    seed: [u8; 32],
    count: u64,
}

impl Tokens {
    fn number(&mut self) -> u64 {
        self.count += 1;
        digest_of(&[&self.seed[..], &self.count.to_be_bytes()].concat())
    }

    fn text(&mut self) -> String {
        format!("{:016x}", self.number())
    }
}

fn digest_of(bytes: &[u8]) -> u64 {
    let digest = ring::digest::digest(&ring::digest::SHA256, bytes);
    digest.as_ref()[..8].iter().fold(0, |number, byte| number << 8 | u64::from(*byte))
}
