//! Each peer's link and the two catalogues on it.

use std::collections::{BTreeMap, BTreeSet, HashMap};
use std::sync::Arc;
use std::time::{Duration, Instant};

use cops_pdp::cops::Flow;
use tracing::{info, warn};

use super::Gateway;
use super::summaries::Exchange;
use crate::model::{Crossing, Guid, Listing, Profile, SiteName, conflict_among};
use crate::routing::Catalogue;
use crate::signalling::{Hop, Readers, Settings, Topics, Writers};
use crate::wan::control::{Change, Message};
use crate::wan::{Event, Inlet, Link, Peer};

/// A gateway that has just started is still discovering, and must not tell peers that what it lacks is gone.
const DISCOVERY_TIME: Duration = Duration::from_secs(3);

pub struct PeerState {
    pub handle: Arc<Peer>,
    pub link: Option<Link>,
    pub ours: Catalogue,
    pub theirs: Catalogue,
    pub exchange: Exchange,
    /// By far writer, with the WAN name of its topic.
    pub inlets: HashMap<Guid, (String, Arc<Inlet>)>,
    incarnation: Option<u64>,
    /// Set during the grace period.
    down_since: Option<Instant>,
    /// What it listed on an earlier link, and not yet on this one.
    unconfirmed: BTreeSet<Guid>,
    owes_complete: bool,
    over_limit: bool,
}

impl PeerState {
    /// False if the link is down, or too busy for it.
    pub fn say(&self, message: Message) -> bool {
        self.link.as_ref().is_some_and(|link| link.messages.try_send(message).is_ok())
    }

    /// A peer that cannot keep up loses its link, and gets the whole catalogue on the next.
    pub fn send(&mut self, change: Change) {
        self.link.take_if(|link| {
            link.changes
                .try_send(change)
                .is_err_and(|error| matches!(error, tokio::sync::mpsc::error::TrySendError::Full(_)))
        });
    }
}

impl Gateway {
    /// Brings the peers in line with the WAN's roster, which has those of the site file and may have `newcomer`.
    pub(super) fn meet_peers(&mut self, newcomer: Option<&SiteName>, now: Instant) {
        let removed: Vec<SiteName> = self.peers.keys().filter(|name| self.wan.peer(name).is_none()).cloned().collect();
        for name in &removed {
            info!("{name} is no longer a peer");
            self.forget_peer(name, now);
            self.peers.remove(name);
        }
        for (name, handle) in
            self.site.peers.keys().chain(newcomer).filter_map(|name| Some((name, self.wan.peer(name)?)))
        {
            let (ours, theirs, inlets, unconfirmed) = Default::default();
            let (incarnation, down_since, owes_complete, over_limit) = (None, None, false, false);
            let fresh = PeerState {
                handle,
                link: None,
                exchange: Exchange::default(),
                ours,
                theirs,
                inlets,
                incarnation,
                down_since,
                unconfirmed,
                owes_complete,
                over_limit,
            };
            self.peers.entry(name.clone()).or_insert(fresh);
        }
        let Settings { routes, proxy, .. } = &self.site.sip;
        let route = |name: &SiteName| routes.get(name).or(proxy.as_ref()).cloned().unwrap_or(Hop::Peer(name.clone()));
        self.sessions.set_routes(self.peers.keys().map(|name| (name.clone(), route(name))).collect());
        self.touch_everything();
    }

    pub(super) fn on_up(&mut self, name: &SiteName, link: Link, now: Instant) {
        if !self.peers.contains_key(name) {
            self.meet_peers(Some(name), now);
        }
        let Some(peer) = self.peers.get_mut(name) else { return };
        let restarted = peer.incarnation.replace(link.incarnation).is_some_and(|old| old != link.incarnation);
        let way = if link.over_tcp { ", over TCP because UDP does not pass" } else { "" };
        info!("peer {name} is up at {}{way}{}", link.address, if restarted { ", after a restart" } else { "" });
        (peer.link, peer.down_since, peer.owes_complete, peer.over_limit) = (Some(link), None, true, false);
        peer.unconfirmed = peer.theirs.all().map(|listing| listing.guid).collect();
        self.lan.changed.extend(&peer.unconfirmed);
        peer.exchange = Exchange::default();
        let known: Vec<Arc<Listing>> = peer.theirs.all().cloned().collect();
        self.hold_relayed(name, known.iter().map(Arc::as_ref), now);
        self.sessions.set_down(name, false, now);
        if restarted {
            self.end_sessions(name, now);
        }
    }

    pub(super) fn on_down(&mut self, name: &SiteName, cause: &str, now: Instant) {
        let is_idle = self.realm.as_ref().is_some_and(|realm| !realm.lists(name) && !self.is_used(name));
        self.realm.iter_mut().for_each(|realm| realm.registry.suspect_site(name, now));
        let Some(peer) = self.peers.get_mut(name).filter(|_| !self.closing) else { return };
        if is_idle {
            info!("the link with {name} has ended: {cause}")
        } else {
            warn!("peer {name} is down: {cause}")
        }
        (peer.link, peer.down_since) = (None, Some(now));
        self.sessions.set_down(name, true, now);
        self.lan.changed.extend(peer.theirs.all().map(|listing| listing.guid));
    }

    pub(super) fn trouble_with(&self, peer: &SiteName) -> String {
        let calls_us = self.site.peers.get(peer).is_none_or(|peer| peer.addresses.is_empty());
        let untried =
            if calls_us { "it has no address here, and has not called with its key" } else { "no answer yet" };
        self.peers.get(peer).and_then(|state| crate::lock(&state.handle.trouble).clone()).unwrap_or(untried.into())
    }

    pub(super) fn why_down(&self, peer: &SiteName) -> String {
        format!("peer {peer} is down: {}", self.trouble_with(peer))
    }

    pub(super) fn on_listed(&mut self, name: &SiteName, change: Change, now: Instant) {
        if let Change::List(listing) = &change {
            self.hold_relayed(name, [&**listing].into_iter(), now);
        }
        let Some(peer) = self.peers.get_mut(name) else { return };
        let changes = match change {
            Change::List(listing) if !peer.theirs.has_room_for(&listing) => {
                if !std::mem::replace(&mut peer.over_limit, true) {
                    let (count, size) = (Catalogue::MAX_ENDPOINTS, Catalogue::MAX_BYTES >> 20);
                    warn!(
                        "peer {name} lists more than the limit of {count} endpoints or {size} MiB; the rest get no mirrors"
                    );
                }
                return;
            }
            Change::List(listing) => vec![(listing.guid, Some(listing))],
            Change::Withdraw(guid) => vec![(guid, None)],
            Change::Wish(wish) => return peer.exchange.on_wish(wish),
            Change::Complete => peer.unconfirmed.iter().map(|guid| (*guid, None)).collect(),
        };
        for (guid, listing) in changes {
            peer.unconfirmed.remove(&guid);
            // A site may have left, or have come to a hub to meet this one.
            let is_news = listing.as_ref().is_none_or(|listing| !listing.via.is_empty());
            if let Some(topics) = peer.theirs.put(guid, listing) {
                if let Some(realm) = self.realm.as_mut().filter(|_| is_news) {
                    topics.iter().for_each(|topic| realm.registry.suspect(topic, now));
                }
                self.lan.changed.insert(guid);
                self.changed_topics.extend(topics.into_iter().map(|topic| Crossing { peer: name.clone(), topic }));
            }
        }
    }

    pub(super) fn tick_peers(&mut self, now: Instant) {
        // A site that was found and has no session is owed no grace.
        let is_done = |(name, peer): &(&SiteName, &PeerState)| {
            self.realm.is_some()
                && peer.down_since.is_some()
                && !self.site.peers.contains_key(*name)
                && !self.is_used(name)
        };
        let mut expired: Vec<SiteName> = self.peers.iter().filter(is_done).map(|(name, _)| name.clone()).collect();
        let done = expired.len();
        for (name, peer) in &mut self.peers {
            if now - self.started >= DISCOVERY_TIME
                && self.lan.changed.is_empty()
                && peer.exchange.has_told_all()
                && std::mem::take(&mut peer.owes_complete)
            {
                peer.send(Change::Complete);
            }
            expired.extend(peer.down_since.take_if(|since| now - *since >= self.site.grace).map(|_| name.clone()));
        }
        for (at, name) in expired.into_iter().enumerate() {
            if at >= done && self.peers.get(&name).is_some_and(|peer| peer.theirs.all().next().is_some()) {
                warn!(
                    "peer {name} has been down for the grace period of {} s; its mirrors go",
                    self.site.grace.as_secs()
                );
            }
            self.forget_peer(&name, now);
            if !self.site.peers.contains_key(&name) {
                self.wan.dismiss(&name);
                self.meet_peers(None, now);
            }
        }
    }

    /// Whether it has a session.
    pub(super) fn is_used(&self, name: &SiteName) -> bool {
        let topics = self.topics.range(Crossing { peer: name.clone(), topic: String::new() }..);
        topics.take_while(|(crossing, _)| crossing.peer == *name).any(|(_, topic)| !topic.watch.is_empty())
    }

    fn forget_peer(&mut self, name: &SiteName, now: Instant) {
        let listed: Vec<Guid> =
            self.peers.get(name).iter().flat_map(|peer| peer.theirs.all()).map(|listing| listing.guid).collect();
        listed.into_iter().for_each(|guid| self.on_wan(Event::Listed(name.clone(), Change::Withdraw(guid)), now));
        self.end_sessions(name, now);
    }

    fn end_sessions(&mut self, name: &SiteName, now: Instant) {
        self.sessions.end(|peer| peer == name, &View(&self.peers), now);
        self.changed_topics.extend(self.topics.keys().filter(|crossing| crossing.peer == *name).cloned());
    }
}

/// The catalogues, as signalling sees them.
pub struct View<'a>(pub &'a BTreeMap<SiteName, PeerState>);

impl View<'_> {
    fn peer(&self, crossing: &Crossing) -> Result<&PeerState, String> {
        self.0.get(&crossing.peer).ok_or_else(|| "the caller is not a peer".to_owned())
    }
}

impl Topics for View<'_> {
    fn readers(&self, crossing: &Crossing) -> Result<Readers, String> {
        let peer = self.peer(crossing)?;
        let readers = peer.ours.readers(&crossing.topic);
        Ok(Readers {
            local_name: readers.first().ok_or("the topic has no reader here, or is not imported")?.local_name.clone(),
            profiles: readers.iter().map(|reader| Profile::of(&reader.qos)).collect(),
            conflict: conflict_among(&peer.theirs.writers(&crossing.topic), &readers),
        })
    }

    fn writers(&self, crossing: &Crossing) -> Result<Writers, String> {
        let peer = self.peer(crossing)?;
        let writers = peer.ours.writers(&crossing.topic);
        let first: &Listing = writers.first().ok_or("the topic has no writer here, or is not exported")?;
        let profile =
            writers.iter().map(|writer| Profile::of(&writer.qos)).fold(Profile::of(&first.qos), Profile::stricter);
        let partitions: BTreeSet<&String> = writers.iter().flat_map(|writer| &writer.qos.partitions).collect();
        let flow = Flow {
            topic: first.local_name.clone(),
            type_name: first.type_name.clone(),
            partitions: partitions.into_iter().cloned().collect(),
            peer: crossing.peer.to_string(),
            priority: writers.iter().map(|writer| writer.qos.transport_priority).max().unwrap_or(0),
            latency_budget: profile.latency_budget.finite().unwrap_or_default(),
            deadline: profile.deadline.finite(),
            ..Flow::default()
        };
        Ok(Writers { flow, profile, conflict: conflict_among(&writers, &peer.theirs.readers(&crossing.topic)) })
    }
}
