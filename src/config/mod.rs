//! A site file, as validated types.

mod elements;
mod file;
#[cfg(test)]
mod tests;
mod values;

use std::collections::BTreeMap;
use std::path::PathBuf;
use std::time::Duration;

use cops_pdp::policy::Policy;
use cops_pdp::tls::{Authority, Fingerprint, Identity};
pub use values::{Address, WithPort};

use crate::model::SiteName;
use crate::routing::Rules;
use crate::signalling::Settings;

pub const DEFAULT_PORT: u16 = 5061;
/// In the file and of a fleet together.
pub const MAX_PEERS: usize = 4096;

#[derive(Clone)]
pub struct Site {
    pub file: PathBuf,
    pub name: SiteName,
    pub identity: Identity,
    /// It relays between its peers.
    pub transit: bool,
    pub lan: Lan,
    pub wan: Wan,
    /// How long a peer that is down keeps its mirrors and queues.
    pub grace: Duration,
    pub peers: BTreeMap<SiteName, Peer>,
    /// Whoever it vouches for is a peer too.
    pub fleet: Option<Authority>,
    pub rules: Rules,
    pub policy: PolicySource,
    pub sip: Settings,
    pub admin: Option<Admin>,
}

#[derive(Clone, PartialEq)]
pub struct Admin {
    pub listen: std::net::SocketAddr,
    pub token: Option<String>,
}

#[derive(Clone, Debug, PartialEq)]
pub struct Lan {
    pub domain: u32,
    pub interface: Option<String>,
}

#[derive(Clone, Debug, PartialEq)]
pub struct Wan {
    pub interface: Option<String>,
    pub port: u16,
}

#[derive(Clone, Debug, Default, PartialEq)]
pub struct Peer {
    /// With none, it calls us.
    pub addresses: Vec<Address>,
    /// With none, the fleet's authority vouches for it.
    pub fingerprints: Vec<Fingerprint>,
}

#[derive(Clone, Debug, PartialEq)]
pub enum PolicySource {
    None,
    Embedded(Policy),
    /// Without a fingerprint, COPS is in the clear.
    Server(Address, Option<Fingerprint>),
}

impl Site {
    /// The element in which `other` differs, among those that a running gateway cannot change.
    pub fn needs_restart_for(&self, other: &Site) -> Option<&'static str> {
        let embedded = matches!((&self.policy, &other.policy), (PolicySource::Embedded(_), PolicySource::Embedded(_)));
        let sip = |site: &Site| Settings { routes: BTreeMap::new(), ..site.sip.clone() };
        let listen = |site: &Site| site.admin.as_ref().map(|admin| admin.listen);
        let same = [
            ("the name in <site>", self.name == other.name),
            ("<lan>", self.lan == other.lan),
            ("the interface or port in <wan>", self.wan == other.wan),
            ("<sip>", sip(self) == sip(other)),
            ("where <admin> listens", listen(self) == listen(other)),
            ("where <policy> comes from", embedded || self.policy == other.policy),
        ];
        same.into_iter().find(|(_, same)| !same).map(|(element, _)| element)
    }
}
