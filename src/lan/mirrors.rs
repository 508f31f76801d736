//! The local writers and readers that stand for far ones, in one participant per far participant.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::time::{Duration, Instant};

use cyclone::{Domain, Participant, Reader, Writer};
use tracing::warn;

use super::aliases::Aliases;
use super::origin::Origin;
use super::ros2::{self, Announcer};
use super::tap::Tap;
use super::{LEASE, Sources};
use crate::model::{Endpoint, Guid, Listing, SiteName};
use crate::wan::Subscriber;

/// How long a writer that has ended waits for its readers' acknowledgements, and how often it looks.
const LINGER: Duration = Duration::from_secs(3);
const LOOK_EVERY: Duration = Duration::from_millis(20);

/// How long a reader that is replaced goes on, so that nothing is missed before writers match the new one.
const OVERLAP: Duration = Duration::from_millis(500);

/// A mirror that should exist.
pub struct Wanted {
    pub topic: String,
    pub listing: Arc<Listing>,
    /// For a reader: where its samples go, and how often its history has been asked for again.
    pub subscriber: Option<Subscriber>,
    pub renewals: u64,
}

pub struct MirrorWriter {
    pub writer: Writer,
    pub origin: Guid,
    pub born: Instant,
    pub aliases: Arc<Aliases>,
}

enum Entity {
    Writer(Arc<MirrorWriter>),
    Reader(Reader, Arc<Tap>),
}

struct Mirror {
    wanted: Wanted,
    /// None if DDS refused it, which is said once.
    entity: Option<Entity>,
}

struct Host {
    participant: Participant,
    user_data: Vec<u8>,
    announcer: Announcer,
}

pub struct Mirrors {
    mirrors: BTreeMap<Guid, Vec<Mirror>>,
    hosts: BTreeMap<Guid, Host>,
    changed_hosts: BTreeSet<Guid>,
    /// Each with when to look next, and when to give up.
    lingering: Vec<(Arc<MirrorWriter>, Instant, Instant)>,
    /// Readers that have been replaced, each with when it goes.
    overlapping: Vec<(Reader, Instant)>,
    /// The size of GID that this LAN's ROS 2 nodes use, once one has been seen.
    long_gids: Option<bool>,
    aliases: Arc<Aliases>,
    sources: Sources,
    site: SiteName,
    is_routed: bool,
    domain: Domain,
}

impl Entity {
    fn guid(&self) -> Guid {
        match self {
            Entity::Writer(mirror) => mirror.writer.guid(),
            Entity::Reader(reader, _) => reader.guid(),
        }
    }
}

impl Mirror {
    /// Becomes `wanted` if that takes no new endpoint.
    fn update(&self, wanted: &Wanted) -> bool {
        let (old, new) = (&self.wanted.listing, &wanted.listing);
        let afresh = (old.spell, &old.via, self.wanted.renewals) != (new.spell, &new.via, wanted.renewals);
        let is_same = self.wanted.topic == wanted.topic
            && (&old.type_name, old.keyed, old.qos.history) == (&new.type_name, new.keyed, new.qos.history)
            && self.wanted.subscriber == wanted.subscriber
            && (old.qos.reliable, old.qos.durability) == (new.qos.reliable, new.qos.durability)
            && old.definition == new.definition;
        match &self.entity {
            _ if !is_same => false,
            None => old == new,
            Some(Entity::Writer(mirror)) => old.qos == new.qos || mirror.writer.set_qos(&new.qos).is_ok(),
            // Only a new match makes a writer send its history.
            Some(Entity::Reader(..)) if afresh && new.qos.wants_history() => false,
            Some(Entity::Reader(reader, tap)) => {
                afresh.then(|| tap.rejoin());
                old.qos == new.qos || reader.set_qos(&new.qos).is_ok()
            }
        }
    }
}

impl Mirrors {
    pub(super) fn new(domain: Domain, site: SiteName, is_routed: bool, sources: Sources) -> Mirrors {
        let (mirrors, hosts, changed_hosts, lingering, overlapping, aliases) = Default::default();
        Mirrors {
            mirrors,
            hosts,
            changed_hosts,
            lingering,
            overlapping,
            long_gids: None,
            aliases,
            sources,
            site,
            is_routed,
            domain,
        }
    }

    pub fn all(&self) -> impl Iterator<Item = &Wanted> {
        self.mirrors.values().flatten().map(|mirror| &mirror.wanted)
    }

    pub fn writer(&self, far: Guid, topic: &str) -> Option<Arc<MirrorWriter>> {
        self.mirrors.get(&far)?.iter().find_map(|mirror| match &mirror.entity {
            Some(Entity::Writer(writer)) if mirror.wanted.topic == topic => Some(writer.clone()),
            _ => None,
        })
    }

    /// Makes these the only mirrors of `far`.
    pub fn set(&mut self, far: Guid, wanted: Vec<Wanted>, now: Instant) {
        let mut old = self.mirrors.remove(&far).unwrap_or_default();
        if old.is_empty() && wanted.is_empty() {
            return;
        }
        let (mut mirrors, mut missing) = (Vec::new(), Vec::new());
        for wanted in wanted {
            match old.iter().position(|mirror| mirror.update(&wanted)) {
                Some(at) => mirrors.push(Mirror { wanted, entity: old.swap_remove(at).entity }),
                None => missing.push(wanted),
            }
        }
        for Mirror { wanted: was, entity } in old {
            let is_renewed =
                missing.iter().any(|wanted| (&wanted.topic, &wanted.subscriber) == (&was.topic, &was.subscriber));
            entity.into_iter().for_each(|entity| self.retire(entity, is_renewed, now));
        }
        for wanted in missing {
            let entity = self
                .create(&wanted, now)
                .inspect_err(|cause| warn!("cannot mirror an endpoint of {:?}: {cause}", wanted.topic));
            entity.iter().for_each(|entity| self.aliases.add(far, entity.guid()));
            mirrors.push(Mirror { wanted, entity: entity.ok() });
        }
        if let (Some(mirror), Some(host)) = (mirrors.first(), self.hosts.get_mut(&far.participant())) {
            let user_data = &mirror.wanted.listing.participant_data;
            // A participant's user data is gone before its last writer is.
            if host.user_data != *user_data && !user_data.is_empty() {
                host.user_data.clone_from(user_data);
                host.participant.set_user_data(user_data);
            }
        }
        self.mirrors.extend((!mirrors.is_empty()).then_some((far, mirrors)));
        self.changed_hosts.insert(far.participant());
    }

    fn create(&mut self, wanted: &Wanted, now: Instant) -> Result<Entity, cyclone::Error> {
        let Listing { guid, type_name, keyed, qos, definition, participant_data, .. } = Listing::clone(&wanted.listing);
        if wanted.topic.starts_with("DCPS")
            || wanted.topic == ros2::GRAPH_TOPIC
            || wanted.topic.is_empty()
            || type_name.is_empty()
        {
            return Err(cyclone::Error::Name);
        }
        let participant = match self.hosts.get(&guid.participant()) {
            Some(host) => host.participant.clone(),
            None => {
                let participant = self.domain.participant(&participant_data, Some(guid), LEASE)?;
                let host = Host {
                    participant: participant.clone(),
                    user_data: participant_data,
                    announcer: Announcer::default(),
                };
                self.hosts.insert(guid.participant(), host);
                participant
            }
        };
        let endpoint = Endpoint {
            topic: wanted.topic.clone(),
            type_name,
            keyed,
            qos,
            definition,
            origin: Some(Origin::of(&wanted.listing, &self.site, self.is_routed).to_string()),
        };
        let Some(subscriber) = wanted.subscriber.clone() else {
            let writer = Writer::mirror(&participant, &endpoint)?;
            return Ok(Entity::Writer(Arc::new(MirrorWriter {
                writer,
                origin: guid,
                born: now,
                aliases: self.aliases.clone(),
            })));
        };
        let tap = Arc::new(Tap::new(subscriber, self.sources.clone(), self.aliases.clone()));
        Ok(Entity::Reader(Reader::new(&participant, &endpoint, tap.clone())?, tap))
    }

    fn retire(&mut self, entity: Entity, is_renewed: bool, now: Instant) {
        self.aliases.remove(entity.guid());
        match entity {
            Entity::Writer(mirror) => self.lingering.push((mirror, now + LOOK_EVERY, now + LINGER)),
            Entity::Reader(reader, tap) if is_renewed => {
                tap.supersede();
                self.overlapping.push((reader, now + OVERLAP));
            }
            Entity::Reader(_, tap) => tap.close(),
        }
    }

    pub(super) fn set_local_gids(&mut self, long: bool) {
        if self.long_gids.replace(long) != Some(long) {
            self.changed_hosts.extend(self.hosts.keys());
        }
    }

    /// Brings the ROS 2 graph in line with the mirrors, and removes participants that have none.
    pub fn publish(&mut self) {
        for far in std::mem::take(&mut self.changed_hosts) {
            let mirrors: Vec<&Mirror> = self.mirrors.range(far.family()).flat_map(|(_, mirrors)| mirrors).collect();
            let owned = mirrors
                .iter()
                .filter_map(|mirror| Some((mirror.wanted.listing.node.as_ref()?, mirror.entity.as_ref()?.guid())));
            if let Some(host) = self.hosts.get_mut(&far) {
                host.announcer.announce(&host.participant, owned, self.long_gids, &self.site);
            }
            if mirrors.is_empty() {
                self.hosts.remove(&far);
            }
        }
    }

    /// True while a writer lingers.
    pub(super) fn tick(&mut self, now: Instant) -> bool {
        self.overlapping.retain(|(_, until)| now < *until);
        self.lingering.retain_mut(|(mirror, look, until)| {
            let is_due = *look <= now;
            *look = if is_due { now + LOOK_EVERY } else { *look };
            !is_due || now < *until && !mirror.writer.is_acknowledged()
        });
        !self.lingering.is_empty()
    }
}
