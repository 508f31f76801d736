//! The site's DDS domain: which endpoints its applications have, and mirrors of those at other sites.

mod aliases;
mod interface;
mod mirrors;
mod origin;
mod pair;
mod ros2;
mod tap;

use std::collections::{BTreeMap, BTreeSet, HashMap};
use std::sync::{Arc, Mutex, OnceLock, Weak};
use std::task::Poll;
use std::time::{Duration, Instant};

use cyclone::{Discovery, Domain, EndpointId};
pub use interface::addresses;
pub use mirrors::{MirrorWriter, Mirrors, Wanted};
use origin::Origin;
pub use pair::{Pair, Role};
use tokio::sync::mpsc;

use crate::config;
use crate::lock;
use crate::model::{Endpoint, Guid, Listing, Liveliness, SiteName};
use crate::wan::{Notice, Source};

/// How long an application may take to hand over a type's definition, and how often it is asked.
const DEFINITION_DELAY: Duration = Duration::from_secs(2);
const ASK_EVERY: Duration = Duration::from_millis(100);
/// How long applications keep the participants of a gateway that has died.
const LEASE: Duration = Duration::from_secs(10);

/// What Cyclone's threads and the sources tell the gateway. They cannot wait, so its queue has no limit of its own:
/// the gateway empties it without waiting for anything.
pub enum News {
    /// A writer comes with its source.
    Discovery(Discovery, Option<Arc<Source>>),
    Graph(bytes::Bytes),
    Source(Guid, Notice),
}

/// A writer's source exists from the moment it is discovered, because samples come before the gateway hears of it.
type Sources = Arc<Mutex<HashMap<EndpointId, Arc<Source>>>>;

/// An application's endpoint.
pub struct Local {
    id: EndpointId,
    endpoint: Endpoint,
    pub source: Option<Arc<Source>>,
    ended: bool,
    /// Its automatic liveliness has lapsed.
    silent: bool,
}

impl Local {
    /// Such a writer stays listed only until its samples have crossed.
    pub fn is_leaving(&self) -> bool {
        self.ended || self.silent
    }
}

/// Another gateway's mirror on this LAN: the endpoint that it stands for, its topic, that gateway's site, itself.
type Rival = (Guid, String, String, Guid);

pub struct Lan {
    pub mirrors: Mirrors,
    pub pair: Pair,
    /// The interface has changed under Cyclone.
    pub has_moved: bool,
    interface: interface::Interface,
    /// Endpoints, here or far, whose listing or mirror may have to change.
    pub changed: BTreeSet<Guid>,
    site: SiteName,
    is_routed: bool,
    graph: ros2::Graph,
    participants: BTreeMap<Guid, Vec<u8>>,
    locals: BTreeMap<Guid, Local>,
    /// When each was discovered, and when its definition is next asked for.
    resolving: BTreeMap<Guid, (Instant, Instant)>,
    rivals: BTreeSet<Rival>,
    rival_by_guid: HashMap<Guid, Rival>,
    domain: Arc<Domain>,
}

impl Lan {
    pub fn join(
        site: &SiteName,
        settings: &config::Lan,
        data: &tokio::runtime::Handle,
        news: mpsc::UnboundedSender<News>,
    ) -> anyhow::Result<Lan> {
        let (sources, joined) = (Sources::default(), Arc::new(OnceLock::new()));
        let (is_routed, (instance, site)) =
            (settings.routed.is_some(), settings.routed.clone().unwrap_or((settings.domain, site.clone())));
        let (site, owner) = (&site, site.clone());
        let counts = move |origin: Option<&str>| origin::counts(origin, &owner, is_routed);
        let listener = listener(sources.clone(), joined.clone(), news.clone(), counts);

        let lacks_address = |name: &&str| !interface::addresses(name).iter().any(std::net::IpAddr::is_ipv4);
        let domain = Domain::join(instance, settings.interface.as_deref(), &cyclone_settings(settings), data, listener);
        let domain = Arc::new(domain.map_err(|cause| match settings.interface.as_deref().filter(lacks_address) {
            Some(name) => {
                anyhow::anyhow!("the <lan> interface {name} is down or has no IPv4 address; `ip address` shows which")
            }
            None => cause.into(),
        })?);
        _ = joined.set(Arc::downgrade(&domain));
        // A routed domain follows its site, and has no partner of its own.
        let alone = format!("{:016x}", u64::from_ne_bytes(crate::random())).parse().ok().filter(|_| is_routed);
        let pair = Pair::new(&domain, alone.as_ref().unwrap_or(site), settings, Instant::now())?;
        Ok(Lan {
            mirrors: Mirrors::new(Domain::clone(&domain), site.clone(), is_routed, sources),
            is_routed,
            graph: ros2::Graph::new(pair.beacon().clone(), site, news),
            changed: BTreeSet::new(),
            has_moved: false,
            interface: interface::Interface::new(domain.interface(), Instant::now()),
            site: site.clone(),
            participants: BTreeMap::new(),
            locals: BTreeMap::new(),
            resolving: BTreeMap::new(),
            rivals: BTreeSet::new(),
            rival_by_guid: HashMap::new(),
            pair,
            domain,
        })
    }

    pub fn local(&self, guid: Guid) -> Option<&Local> {
        self.locals.get(&guid)
    }

    pub fn locals(&self) -> impl Iterator<Item = Guid> {
        self.locals.keys().copied()
    }

    /// The applications' endpoints.
    pub fn endpoints(&self) -> impl Iterator<Item = (Guid, &Endpoint)> {
        self.locals.iter().filter(|(_, local)| !local.ended).map(|(guid, local)| (*guid, &local.endpoint))
    }

    pub fn interface(&self) -> String {
        self.domain.interface().0
    }

    /// Whether `guid` belongs to an application on this LAN, whichever way it was heard of.
    pub fn is_here(&self, guid: Guid) -> bool {
        self.participants.contains_key(&guid.participant()) || self.locals.contains_key(&guid)
    }

    pub fn has(&self, guid: Guid, topic: &str) -> bool {
        self.locals.get(&guid).is_some_and(|local| local.endpoint.topic == topic)
    }

    /// A local endpoint as peers would see it, under no WAN name yet. None until it is ready to be listed.
    pub fn listing(&self, guid: Guid) -> Option<Listing> {
        let Local { id, endpoint, .. } = self.locals.get(&guid).filter(|_| !self.resolving.contains_key(&guid))?;
        Some(Listing {
            guid,
            local_name: endpoint.topic.clone(),
            type_name: endpoint.type_name.clone(),
            keyed: endpoint.keyed,
            qos: endpoint.qos.clone(),
            definition: endpoint.definition.clone(),
            participant_data: self.participants.get(&guid.participant()).cloned().unwrap_or_default(),
            node: self.graph.node_of(guid),
            spell: id.0,
            root: endpoint
                .origin
                .as_deref()
                .and_then(Origin::parse)
                .map(|origin| (origin.root.0, origin.root.1.saturating_add(1))),
            ..Listing::default()
        })
    }

    pub fn forget_if_ended(&mut self, guid: Guid) {
        if self.locals.get(&guid).is_some_and(|local| local.ended) {
            self.locals.remove(&guid);
        }
    }

    /// On standby, no samples wait to cross.
    pub fn forget_ended(&mut self) {
        std::mem::take(&mut self.changed).into_iter().for_each(|guid| self.forget_if_ended(guid));
    }

    /// Of two gateways on one LAN that could mirror a far endpoint, the one whose site's name sorts first does.
    pub fn yields(&self, far: Guid, topic: &str) -> bool {
        let first = self.rivals.range((far, topic.to_owned(), String::new(), Guid::default())..).next();
        first.is_some_and(|(guid, its_topic, site, _)| {
            (*guid, its_topic.as_str()) == (far, topic) && site.as_str() < self.site.as_str()
        })
    }

    pub fn on_discovery(&mut self, discovery: Discovery, source: Option<Arc<Source>>, now: Instant) {
        match discovery {
            Discovery::Participant { guid, user_data } => {
                self.pair.seen(guid, &user_data);
                self.participants.insert(guid, user_data);
                self.changed.extend(self.locals.range(guid.family()).map(|(guid, _)| *guid));
            }
            Discovery::Endpoint { guid, id, endpoint } => self.on_endpoint(guid, id, *endpoint, source, now),
            Discovery::Gone { guid, id } => self.on_gone(guid, id),
            Discovery::Asserted(guid) => {
                let by_participant = guid == guid.participant();
                let writers =
                    self.locals.range(if by_participant { guid.family() } else { guid..=guid }).map(|(_, local)| local);
                let kind = if by_participant { Liveliness::ByParticipant } else { Liveliness::ByTopic };
                writers
                    .filter(|local| local.endpoint.qos.liveliness == kind)
                    .flat_map(|local| &local.source)
                    .for_each(|source| source.assert_liveliness());
            }
            // A mirror's automatic liveliness is the gateway's own, so only its absence can say that this was lost.
            Discovery::Liveliness { guid, alive } => {
                if let Some(local) =
                    self.locals.get_mut(&guid).filter(|local| local.endpoint.qos.liveliness == Liveliness::Automatic)
                {
                    local.silent = !alive;
                    local.source.iter().for_each(|source| source.set_ending(!alive));
                    self.changed.insert(guid);
                }
            }
        }
    }

    pub fn on_graph(&mut self, message: &[u8]) {
        if let Some((participant, long_gids)) = self.graph.update(message) {
            self.mirrors.set_local_gids(long_gids);
            self.changed.extend(self.locals.range(participant.family()).map(|(guid, _)| *guid));
        }
    }

    fn on_endpoint(
        &mut self,
        guid: Guid,
        id: EndpointId,
        mut endpoint: Endpoint,
        source: Option<Arc<Source>>,
        now: Instant,
    ) {
        if !origin::counts(endpoint.origin.as_deref(), &self.site, self.is_routed) {
            if let Some(Origin { far, site, is_open: false, .. }) =
                endpoint.origin.as_deref().and_then(Origin::parse).filter(|_| !self.is_routed)
            {
                let rival = (far, endpoint.topic, site.to_owned(), guid);
                self.rivals.insert(rival.clone());
                self.rival_by_guid.insert(guid, rival);
                self.changed.insert(far);
            }
            return;
        }
        if endpoint.topic == ros2::GRAPH_TOPIC {
            return self.graph.listen();
        }
        match self.locals.get_mut(&guid).filter(|local| local.id == id) {
            Some(local) => {
                endpoint.definition = local.endpoint.definition.take();
                local.endpoint = endpoint;
                self.domain.rematch(guid);
            }
            None => {
                self.locals.insert(guid, Local { id, endpoint, source, ended: false, silent: false });
                self.resolving.insert(guid, (now, now));
            }
        }
        self.changed.insert(guid);
    }

    fn on_gone(&mut self, guid: Guid, id: EndpointId) {
        if self.participants.remove(&guid).is_some() {
            self.pair.gone(guid);
            self.graph.forget(guid);
        } else if let Some(rival) = self.rival_by_guid.remove(&guid) {
            self.changed.insert(rival.0);
            self.rivals.remove(&rival);
        } else if let Some(local) = self.locals.get_mut(&guid).filter(|local| local.id == id) {
            local.ended = true;
            local.source.iter().for_each(|source| source.set_ending(true));
            self.resolving.remove(&guid);
            self.changed.insert(guid);
        }
    }

    /// Does what is due. True if there is more to do within milliseconds.
    pub fn tick(&mut self, now: Instant) -> bool {
        self.resolving.retain(|guid, (since, ask)| {
            let asks = *ask <= now;
            let definition = match self.domain.definition(*guid, asks) {
                Poll::Ready(definition) => definition,
                Poll::Pending if now - *since >= DEFINITION_DELAY => None,
                Poll::Pending => {
                    *ask = if asks { now + ASK_EVERY.min((now - *since).max(ASK_EVERY / 20)) } else { *ask };
                    return true;
                }
            };
            self.locals.entry(*guid).and_modify(|local| local.endpoint.definition = definition.map(Arc::new));
            self.changed.insert(*guid);
            false
        });
        self.has_moved |= self.interface.has_moved(now);
        if self.pair.tick(&self.domain, now) {
            let partners = self.rivals.iter().filter(|rival| rival.2 == self.site.as_str());
            self.pair.bury(&self.domain, &partners.map(|rival| rival.3.participant()).collect());
        }
        self.mirrors.tick(now) || !self.resolving.is_empty()
    }
}

/// `CYCLONEDDS_URI` applies wherever it cannot name a second interface.
fn cyclone_settings(settings: &config::Lan) -> String {
    let users =
        std::env::var("CYCLONEDDS_URI").ok().filter(|_| settings.routed.is_none() || settings.interface.is_none());
    let id = settings
        .routed
        .as_ref()
        .map(|_| format!("<Discovery><ExternalDomainId>{}</ExternalDomainId></Discovery>", settings.domain));
    let peer = |peer: &config::Address| {
        format!("<Peer Address=\"{}\"/>", if peer.port == 0 { peer.host.clone() } else { peer.to_string() })
    };
    let unicast = settings.unicast.as_ref().map(|peers| format!(
"<General><AllowMulticast>false</AllowMulticast></General><Discovery><ParticipantIndex>auto</ParticipantIndex>\
                 <Peers>{}</Peers></Discovery>", peers.iter().map(peer).collect::<String>()));
    [users, id, unicast].into_iter().flatten().filter(|part| !part.is_empty()).collect::<Vec<_>>().join(",")
}

fn listener(
    sources: Sources,
    domain: Arc<OnceLock<Weak<Domain>>>,
    news: mpsc::UnboundedSender<News>,
    counts: impl Fn(Option<&str>) -> bool + Send + Sync,
) -> impl Fn(Discovery) + Send + Sync {
    move |discovery| {
        let source = match &discovery {
            Discovery::Endpoint { guid, id, endpoint } if guid.is_writer() && counts(endpoint.origin.as_deref()) => {
                let (guid, domain, news) = (*guid, domain.clone(), news.clone());
                let notify = move |notice| match notice {
                    Notice::Resume => {
                        domain.get().and_then(Weak::upgrade).iter().for_each(|domain| domain.resume(guid))
                    }
                    other => _ = news.send(News::Source(guid, other)),
                };
                Some(
                    lock(&sources)
                        .entry(*id)
                        .or_insert_with(|| Arc::new(Source::new(endpoint.qos.clone(), notify)))
                        .clone(),
                )
            }
            Discovery::Gone { id, .. } => lock(&sources).remove(id),
            _ => None,
        };
        _ = news.send(News::Discovery(discovery, source));
    }
}
