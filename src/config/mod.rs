//! A site file, as validated types.

mod directory;
mod elements;
mod file;
mod inner;
mod routing_service;
mod terms;
#[cfg(test)]
mod tests;
mod values;

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use cops_pdp::policy::Policy;
use cops_pdp::tls::{Authority, Fingerprint, Identity};
use cops_pdp::xml::{Document, Problem};
pub use values::{Address, WithPort};

use crate::content::Library;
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
    pub types: Arc<Library>,
    /// For a site within the process: the place of the one that is its peer.
    pub calls: Option<usize>,
    pub policy: PolicySource,
    pub sip: Settings,
    pub admin: Option<Admin>,
    /// Peers list only the endpoints that may match one here.
    pub summarises: bool,
    pub directory: Option<crate::directory::Settings>,
    pub coap: Option<crate::directory::coap::Settings>,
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
    /// No multicast is used, and discovery goes to these.
    pub unicast: Option<Vec<Address>>,
    /// For a routed domain: its number within the process, and what the process marks its mirrors with.
    pub routed: Option<(u32, SiteName)>,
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
    /// It is a site within the process, so the WAN's policy has no say.
    pub is_domain: bool,
}

#[derive(Clone, Debug, PartialEq)]
pub enum PolicySource {
    None,
    Embedded(Policy),
    /// Without a fingerprint, COPS is in the clear.
    Server(Address, Option<Fingerprint>),
}

/// The sites of a site file, its own first, or those of a file of domain routes; and warnings.
pub fn read(file: &Path) -> anyhow::Result<(Vec<Site>, Vec<Problem>)> {
    from_document(file, &Document::read(file)?)
}

pub fn from_document(file: &Path, document: &Document) -> anyhow::Result<(Vec<Site>, Vec<Problem>)> {
    if has_domain_routes(document) {
        let all = |errors: Vec<Problem>| {
            anyhow::Error::msg(errors.iter().map(Problem::to_string).collect::<Vec<_>>().join("\n"))
        };
        return routing_service::read(file, &document.whole()).map_err(all);
    }
    let (site, mut warnings) = Site::from_document(file, document)?;
    Ok((inner::with_domains(site, document, &mut warnings)?, warnings))
}

pub fn has_domain_routes(document: &Document) -> bool {
    routing_service::ROOTS.contains(&document.root.name.as_str())
}

impl Site {
    pub fn is_inner(&self) -> bool {
        self.lan.routed.is_some()
    }

    /// The element in which `other` differs, among those that a running gateway cannot change.
    pub fn needs_restart_for(&self, other: &Site) -> Option<&'static str> {
        let embedded = matches!((&self.policy, &other.policy), (PolicySource::Embedded(_), PolicySource::Embedded(_)));
        let sip = |site: &Site| Settings { routes: BTreeMap::new(), ..site.sip.clone() };
        let listen = |site: &Site| site.admin.as_ref().map(|admin| admin.listen);
        let node = |site: &Site| site.directory.as_ref().map(|one| (one.realm.clone(), site.identity.fingerprint()));
        let same = [
            ("the realm of <directory>, or the key that it knows this site by", node(self) == node(other)),
            ("<coap> or a <resource>", self.coap == other.coap),
            ("the name in <site>", self.name == other.name),
            (if self.is_inner() { "a domain" } else { "<lan>" }, self.lan == other.lan && self.calls == other.calls),
            ("the interface or port in <wan>", self.wan == other.wan),
            ("<sip>", sip(self) == sip(other)),
            ("where <admin> listens", listen(self) == listen(other)),
            ("where <policy> comes from", embedded || self.policy == other.policy),
        ];
        same.into_iter().find(|(_, same)| !same).map(|(element, _)| element)
    }
}
