//! The status document. Its JSON fields are part of the interface.

use serde::{Deserialize, Serialize};

use crate::config::Site;
use crate::directory::Refused;
use crate::wan::{Figures, Sent};

#[derive(Debug, Default, Serialize, Deserialize)]
pub struct Status {
    pub site: String,
    /// Its partner in a redundant pair is the active one.
    pub standby: bool,
    pub peers: Vec<Peer>,
    pub topics: Vec<Topic>,
    pub sessions: Vec<Session>,
    pub classes: Vec<Class>,
    pub directory: Option<Directory>,
}

#[derive(Debug, Default, Serialize, Deserialize)]
pub struct Directory {
    pub realm: String,
    pub state: String,
    /// Why it is down.
    pub reason: Option<String>,
    /// What this site tells others of the way to it.
    pub address: Option<String>,
    pub hub: Option<String>,
    pub neighbours: usize,
    /// This site's own entries, and those that it keeps for the realm.
    pub registered: usize,
    pub stored: usize,
    pub refused: Refused,
}

#[derive(Debug, Default, Serialize, Deserialize)]
pub struct Peer {
    pub name: String,
    pub state: String,
    pub address: Option<String>,
    /// What carries the lanes while it is up.
    pub transport: Option<String>,
    pub round_trip_us: Option<u64>,
    /// What it has sent of its catalogue and its summaries.
    pub catalogue_bytes: u64,
    /// Why it is down.
    pub reason: Option<String>,
}

/// A topic that has endpoints on this LAN, or mirrors.
#[derive(Debug, Default, Serialize, Deserialize)]
pub struct Topic {
    pub name: String,
    #[serde(rename = "type")]
    pub type_name: String,
    pub writers: u32,
    pub readers: u32,
    pub far_writers: u32,
    pub far_readers: u32,
}

#[derive(Debug, Default, Serialize, Deserialize)]
pub struct Session {
    pub topic: String,
    pub peer: String,
    pub direction: String,
    pub state: String,
    pub class: Option<String>,
    pub dscp: u8,
    pub reserved_bps: u64,
    pub reason: Option<String>,
    /// Of payloads, over the last second.
    pub rate_bps: u64,
    pub samples_per_second: f64,
    /// Only at the sending site.
    pub sent: Option<Sent>,
    /// Why the last of the samples that failed did.
    pub last_failure: Option<String>,
    /// Only the receiving site measures.
    pub measured: Option<Figures>,
    /// The latency in microseconds, or at the sender the rate, in each of the last seconds that had a sample.
    #[serde(skip)]
    pub recent: Vec<u32>,
}

/// What this site sends with one DSCP. The optional figures need a policy that the gateway enforces itself.
#[derive(Debug, Default, Serialize, Deserialize)]
pub struct Class {
    pub name: Option<String>,
    pub dscp: u8,
    pub share_bps: Option<u64>,
    pub reserved_bps: u64,
    /// All that the kernel sends in the class, or else the sessions' payloads.
    pub rate_bps: u64,
    pub sent_bytes: Option<u64>,
    pub dropped_packets: Option<u64>,
}

impl Status {
    pub fn absorb(&mut self, other: Status) {
        self.peers.extend(other.peers);
        self.sessions.extend(other.sessions);
        self.topics.extend(other.topics);
    }

    pub fn standing_by(site: &Site, standby: bool) -> Status {
        let peers =
            site.peers.keys().map(|name| Peer { name: name.to_string(), state: "down".into(), ..Peer::default() });
        Status { site: site.name.to_string(), standby, peers: peers.collect(), ..Status::default() }
    }
}

impl Session {
    pub fn sends(&self) -> bool {
        self.direction == "send"
    }

    /// The samples that crossed, and those that did not.
    pub fn counts(&self) -> (u64, u64) {
        let sent = self.sent.map(|sent| (sent.samples, sent.dropped + sent.failed));
        sent.or(self.measured.map(|figures| (figures.samples, figures.lost))).unwrap_or_default()
    }

    pub fn latency_us(&self) -> Option<u64> {
        self.measured.filter(|figures| figures.max_latency_us > 0).map(|figures| figures.latency_us)
    }
}
