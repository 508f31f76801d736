//! Settles one endpoint: the mirror and inlets of a far one, and what each peer is told of it.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::time::{Duration, Instant};

use cops_pdp::logging::printable;
use tracing::warn;

use super::Gateway;
use crate::lan::{Local, News, Wanted};
use crate::lock;
use crate::model::{Crossing, Guid, Listing, SiteName};
use crate::signalling::Gate;
use crate::wan::{Inlet, Notice, Relay, Source, Subscriber};

/// The most hubs that a listing passes.
const MAX_HUBS: usize = 8;
/// The most routed domains in which an endpoint passes from one gateway to another.
const MAX_CHAIN: u8 = 4;
/// How long the last samples of a writer that has ended wait for a session, and how many such writers may wait.
const DRAIN_PATIENCE: Duration = Duration::from_secs(60);
const MAX_DRAINING: usize = 16_384;

/// The best way to a far endpoint.
pub struct Route {
    pub peer: SiteName,
    pub listing: Arc<Listing>,
    /// Its topic's names here. A writer has one.
    pub names: BTreeSet<String>,
    is_down: bool,
}

impl Gateway {
    pub(super) fn source(&self, writer: Guid) -> Option<&Arc<Source>> {
        self.lan.local(writer).map_or(self.relays.get(&writer).map(|(_, source)| source), |local| local.source.as_ref())
    }

    pub(super) fn settle_endpoint(&mut self, guid: Guid, now: Instant) {
        let route = self.route(guid);
        match &route {
            Some(route) => self.owners.entry(guid).or_insert((route.peer.clone(), 0)).0 = route.peer.clone(),
            None => _ = self.owners.remove(&guid),
        }
        self.settle_relay(guid, route.as_ref());
        let wanted = route.iter().flat_map(|route| self.mirrors_for(route)).collect();
        self.lan.mirrors.set(guid, wanted, now);
        if guid.is_writer() {
            self.settle_inlets(guid);
        }

        let has_ended = self.lan.local(guid).map_or(route.is_none(), Local::is_leaving);
        let source = self.source(guid).cloned();
        let unnamed = self.lan.listing(guid).map(|listing| (BTreeSet::from([listing.local_name.clone()]), listing));
        let unnamed = unnamed.or_else(|| route.as_ref().and_then(|route| self.relayed(route)));
        let silently = self.closing && (self.lan.pair.has_partner() || self.lan.has_moved);
        let mut is_owed = false;
        for name in self.peers.keys().cloned().collect::<Vec<_>>() {
            let owed = has_ended && source.as_ref().is_some_and(|source| source.owes(&name));
            let listing = match &unnamed {
                _ if self.closing || has_ended && !owed => None,
                Some((names, listing)) => self.name_for(&name, names, listing).map(Arc::new),
                None => self.peers[&name].ours.get(guid).cloned().filter(|_| owed),
            };
            is_owed |= owed && listing.is_some();
            let Some(peer) = self.peers.get_mut(&name) else { continue };
            let old_fault = peer.ours.get(guid).and_then(|old| old.fault.clone());
            if let Some(Listing { fault: Some(fault), local_name, .. }) =
                listing.as_deref().filter(|new| new.fault != old_fault)
            {
                warn!("{local_name:?} does not go to {name}: {}", printable(fault));
            }
            let mut topics = peer.ours.put(guid, listing.clone());
            if topics.is_some() && self.site.rules.depend_on_matches() {
                let opposite = topics.iter().flatten().flat_map(|topic| {
                    if guid.is_writer() { peer.theirs.readers(topic) } else { peer.theirs.writers(topic) }
                });
                self.lan.changed.extend(opposite.map(|listing| listing.guid));
            }
            if topics.is_some() && !silently {
                peer.tell(guid);
                peer.exchange.ours_changed = true;
            }
            // Its source, or the way to it, may have changed without its listing.
            let listed = listing.iter().chain(peer.theirs.get(guid)).flat_map(|listing| listing.topics.clone());
            let topics = topics.take().into_iter().flatten().chain(listed);
            self.changed_topics.extend(topics.map(|topic| Crossing { peer: name.clone(), topic }));
        }
        if is_owed {
            self.draining.entry(guid).or_insert(now);
        } else {
            self.draining.remove(&guid);
            if has_ended {
                self.lan.forget_if_ended(guid);
                self.relays.remove(&guid);
            }
        }
    }

    /// A way that works comes first, then the one with the fewest hops.
    pub(super) fn route(&self, guid: Guid) -> Option<Route> {
        let routes = self
            .peers
            .iter()
            .filter(|(name, _)| !self.closing && (!self.lan.is_here(guid) || self.is_domain(name)))
            .filter_map(|(name, peer)| {
                let listing = peer
                    .theirs
                    .get(guid)
                    .filter(|listing| !listing.via.iter().any(|site| site == self.site.name.as_str()))?;
                let is_held = self.realm.as_ref().is_some_and(|realm| realm.holds(guid));
                if is_held && !listing.via.is_empty() && self.owners.get(&guid).is_none_or(|owner| owner.0 != *name) {
                    return None;
                }
                // An application's endpoint never comes back to its own topic.
                let (root, chain) = listing.root.unwrap_or((guid, 0));
                let mut names = self.names_here(listing, name);
                names.retain(|topic| chain <= MAX_CHAIN && !self.lan.has(root, topic));
                (!names.is_empty()).then(|| Route {
                    peer: name.clone(),
                    listing: listing.clone(),
                    names,
                    is_down: peer.link.is_none() || listing.stale,
                })
            });
        // Two direct ways are two gateways on one LAN, of which only the first has the mirrors.
        let (direct, relayed): (Vec<_>, Vec<_>) = routes.partition(|route| route.listing.via.is_empty());
        direct.into_iter().take(1).chain(relayed).min_by_key(|route| (route.is_down, route.listing.via.len()))
    }

    pub(super) fn names_here(&self, listing: &Listing, peer: &SiteName) -> BTreeSet<String> {
        let (rules, topics) = (&self.site.rules, listing.topics.iter());
        match listing.guid.is_writer() {
            true => topics.filter_map(|topic| rules.import(topic, peer)).collect(),
            false => topics.flat_map(|topic| rules.exported_as(topic, peer)).collect(),
        }
    }

    fn is_domain(&self, peer: &SiteName) -> bool {
        self.site.peers.get(peer).is_some_and(|peer| peer.is_domain)
    }

    fn subscriber(&self, route: &Route, name: &str) -> Option<Subscriber> {
        let (Listing { guid, qos, .. }, peer) = (&*route.listing, route.peer.clone());
        let (_, treatment) = self.site.rules.export(name, &peer).filter(|_| !guid.is_writer())?;
        Some(Subscriber { reader: *guid, peer, reliable: qos.reliable, wants_history: qos.wants_history(), treatment })
    }

    fn mirrors_for(&self, route: &Route) -> Vec<Wanted> {
        let guid = route.listing.guid;
        let renewals = self.owners.get(&guid).map_or(0, |owner| owner.1);
        let wanted = |name: &String| {
            Some(Wanted {
                topic: name.clone(),
                listing: self.facing(route, name)?,
                subscriber: self.subscriber(route, name),
                renewals,
            })
        };
        route.names.iter().filter(|name| !self.lan.yields(guid, name)).filter_map(wanted).collect()
    }

    fn settle_relay(&mut self, guid: Guid, route: Option<&Route>) {
        let route = route.filter(|_| self.site.transit);
        match (route, guid.is_writer()) {
            (Some(route), true) => {
                let news = self.news.clone();
                let notify =
                    move |notice| _ = (notice != Notice::Resume).then(|| news.send(News::Source(guid, notice)));
                // What is queued under one name must not leave under another.
                if self.relays.get(&guid).is_none_or(|(names, _)| *names != route.names) {
                    self.relays
                        .insert(guid, (route.names.clone(), Arc::new(Source::new(route.listing.qos.clone(), notify))));
                }
                self.relays[&guid].1.set_ending(false);
            }
            (None, true) => self.relays.get(&guid).iter().for_each(|(_, source)| source.set_ending(true)),
            (route, false) => {
                let subscriber = route.and_then(|route| self.subscriber(route, route.names.first()?));
                let mut subscribers = lock(&self.subscribers);
                let old =
                    subscribers.remove(&guid).filter(|old| subscriber.as_ref().is_none_or(|new| new.peer != old.peer));
                subscribers.extend(subscriber.map(|subscriber| (guid, subscriber)));
                old.iter().for_each(|old| {
                    self.relays.values().for_each(|(_, source)| source.leave(Some(&old.peer), guid, true))
                });
            }
        }
    }

    /// Every peer that lists a writer may feed its one mirror, which drops what it already has.
    fn settle_inlets(&mut self, guid: Guid) {
        for (name, peer) in &mut self.peers {
            let Some(topic) =
                peer.theirs.get(guid).and_then(|listing| listing.topics.first()).filter(|_| !self.closing)
            else {
                if let Some((topic, _)) = peer.inlets.remove(&guid) {
                    peer.handle.set_inlet(guid, None);
                    self.changed_topics.insert(Crossing { peer: name.clone(), topic });
                }
                continue;
            };
            let local_name = self.site.rules.import(topic, name);
            let mirror = local_name.as_ref().and_then(|local_name| self.lan.mirrors.writer(guid, local_name));
            let is_its_topic = |names: &BTreeSet<String>| self.site.transit && names.first() == local_name.as_ref();
            let source = self.relays.get(&guid).filter(|(names, _)| is_its_topic(names)).map(|(_, source)| source);
            let is_current = peer.inlets.get(&guid).is_some_and(|(old_topic, inlet)| {
                old_topic == topic
                    && inlet.mirror.as_ref().map(Arc::as_ptr) == mirror.as_ref().map(Arc::as_ptr)
                    && inlet.relay.as_ref().map(|relay| Arc::as_ptr(&relay.source)) == source.map(Arc::as_ptr)
            });
            if !is_current {
                let relay =
                    source.map(|source| Relay { source: source.clone(), subscribers: self.subscribers.clone() });
                let meter =
                    self.topics.entry(Crossing { peer: name.clone(), topic: topic.clone() }).or_default().meter.clone();
                let inlet = Arc::new(Inlet::new(mirror, relay, meter));
                peer.handle.set_inlet(guid, Some(inlet.clone()));
                peer.inlets.insert(guid, (topic.clone(), inlet));
            }
        }
    }

    /// A far endpoint as a hub passes it on.
    fn relayed(&self, route: &Route) -> Option<(BTreeSet<String>, Listing)> {
        (self.site.transit && route.listing.via.len() < MAX_HUBS).then_some(())?;
        let facing = if route.listing.guid.is_writer() {
            route.listing.clone()
        } else {
            self.facing(route, route.names.first()?)?
        };
        let mut listing =
            Listing { filters: vec![(String::new(), self.filters_upstream(route))], ..Listing::clone(&facing) };
        listing.via.push(route.peer.to_string());
        // A hub that has restarted needs every reader started again.
        listing.spell =
            (listing.spell ^ self.salt).wrapping_add(self.owners.get(&listing.guid).map_or(0, |owner| owner.1));
        Some((route.names.clone(), Listing { stale: route.is_down, ..listing }))
    }

    /// What the rules let `peer` know of an endpoint whose topic has these local names.
    fn name_for(&self, peer: &SiteName, names: &BTreeSet<String>, listing: &Listing) -> Option<Listing> {
        let rules = &self.site.rules;
        let local_name = names.first().filter(|_| !listing.via.iter().any(|site| site == peer.as_str()))?.clone();
        let listing = if listing.guid.is_writer() {
            let exported = self.exported(peer, &local_name, listing)?;
            Listing { filters: Vec::new(), fault: exported.fault.or(listing.fault.clone()), ..exported }
        } else {
            let topics: BTreeSet<String> = names.iter().flat_map(|name| rules.imported_as(name, peer)).collect();
            let filters = topics.iter().filter_map(|topic| {
                let own = rules.importing(topic, peer)?.1.terms.plan.filter.iter().map(|filter| filter.text.clone());
                let all: Vec<String> = own.chain(listing.filters_on("").iter().cloned()).collect();
                (!all.is_empty()).then(|| (topic.clone(), all))
            });
            Listing { filters: filters.collect(), topics: Vec::from_iter(topics), ..listing.clone() }
        };
        let node = listing.node.as_ref().map(|node| rules.node_on_wan(node));
        Some(Listing { local_name, node, ..listing }).filter(|listing| !listing.topics.is_empty())
    }

    pub(super) fn tick_endpoints(&mut self, now: Instant) {
        for reader in std::mem::take(&mut self.renewing) {
            self.owners.entry(reader).and_modify(|owner| owner.1 += 1);
            self.lan.changed.insert(reader);
        }
        let mut waiting: Vec<(Instant, Guid)> = self.draining.iter().map(|(guid, since)| (*since, *guid)).collect();
        waiting.sort_unstable();
        for (younger, (since, guid)) in waiting.into_iter().rev().enumerate() {
            for (name, peer) in &self.peers {
                let crossing =
                    |listing: &Arc<Listing>| Crossing { peer: name.clone(), topic: listing.topics[0].clone() };
                let is_open = || {
                    peer.ours
                        .get(guid)
                        .is_some_and(|listing| matches!(self.sessions.gate(&crossing(listing)), Gate::Open(_)))
                };
                if younger >= MAX_DRAINING || now - since > DRAIN_PATIENCE.max(self.site.grace) && !is_open() {
                    self.source(guid).iter().for_each(|source| source.forget(name));
                }
            }
        }
    }
}
