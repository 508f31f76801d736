//! Who is a peer: the sites that the site file lists, and members of a fleet, which join when they call.

use std::collections::{BTreeMap, HashMap};
use std::sync::Arc;

use cops_pdp::tls::{Authority, Chain, Fingerprint};
use rustls::pki_types::CertificateDer;

use super::peer::Peer;
use super::quic::Port;
use super::{Shared, Task, link};
use crate::config::{self, MAX_PEERS, Site};
use crate::model::SiteName;

struct Entry {
    peer: Arc<Peer>,
    /// What it showed when it last called.
    chain: Chain,
    _link: Task,
}

#[derive(Default)]
pub struct Roster {
    entries: BTreeMap<SiteName, Entry>,
    pinned: HashMap<Fingerprint, SiteName>,
    /// The authority, and the names that it has no say over: this site's, and those with a fingerprint.
    fleet: Option<(Authority, Vec<SiteName>)>,
}

impl Roster {
    pub fn identify(&self, chain: &[CertificateDer<'_>]) -> Option<SiteName> {
        let vouched = || {
            self.fleet
                .as_ref()
                .and_then(|(authority, taken)| authority.site_of(chain).filter(|name| !taken.contains(name)))
        };
        self.pinned.get(&Fingerprint::of_peer(Some(chain))?).cloned().or_else(vouched)
    }

    pub fn peer(&self, name: &SiteName) -> Option<Arc<Peer>> {
        self.entries.get(name).map(|entry| entry.peer.clone())
    }

    pub fn dismiss(&mut self, name: &SiteName) {
        self.entries.remove(name);
    }

    /// The peer that calls with `chain`.
    pub fn admit(&mut self, chain: Chain, port: &Port, shared: &Arc<Shared>) -> Option<Arc<Peer>> {
        let name =
            self.identify(&chain).filter(|name| self.entries.len() < MAX_PEERS || self.entries.contains_key(name))?;
        let entry = self.entry(&name, port, shared);
        entry.chain = chain;
        Some(entry.peer.clone())
    }

    pub fn configure(&mut self, site: &Site, port: &Port, shared: &Arc<Shared>) {
        let keys =
            site.peers.iter().flat_map(|(name, peer)| peer.fingerprints.iter().map(move |key| (*key, name.clone())));
        self.pinned = keys.collect();
        self.fleet = site
            .fleet
            .clone()
            .map(|authority| (authority, self.pinned.values().chain([&site.name]).cloned().collect()));
        let mut entries = std::mem::take(&mut self.entries);
        entries
            .retain(|name, entry| site.peers.contains_key(name) || self.identify(&entry.chain).as_ref() == Some(name));
        self.entries = entries;
        site.peers.keys().for_each(|name| _ = self.entry(name, port, shared));
        for (name, entry) in &self.entries {
            entry
                .peer
                .addresses
                .send_replace(site.peers.get(name).map_or(Vec::new(), |peer: &config::Peer| peer.addresses.clone()));
        }
    }

    fn entry(&mut self, name: &SiteName, port: &Port, shared: &Arc<Shared>) -> &mut Entry {
        self.entries.entry(name.clone()).or_insert_with(|| {
            let (peer, inbox) = Peer::new(name.clone());
            let link = tokio::spawn(link::keep(peer.clone(), inbox, port.clone(), shared.clone()));
            Entry { peer, chain: Chain::new(), _link: Task(link.abort_handle()) }
        })
    }
}
