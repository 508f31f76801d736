//! One node of the directory: it joins, stores entries at the nodes closest to their resource, and fetches them.

use std::collections::{HashMap, HashSet, VecDeque};
use std::time::Duration;

use futures_util::StreamExt;
use libp2p_core::{PeerId, Transport as _};
use libp2p_kad::store::RecordStore;
use libp2p_kad::{
    Behaviour, Event, GetClosestPeersError, GetRecordOk, KBucketKey, Mode, PeerRecord, PutRecordError, QueryId,
    QueryResult, QueryStats, Quorum, Record, RecordKey,
};
use libp2p_swarm::{DialError, Swarm, SwarmEvent};
use tokio::sync::{mpsc, oneshot, watch};
use tokio::time::Instant;

use super::kademlia::{Kademlia, WIDTH};
use super::store::{Dictionary, Refused, Store, record};
use super::transport::{Transport, address_of, id_of, multiaddr};
use super::uri::ResourceId;
use super::{Call, Dial, Member, Signed};
use crate::config::Address;

/// At the closest node, and replicated at the next three.
const COPIES: usize = 4;
const IDLE_TIME: Duration = Duration::from_secs(5);
const TICK: Duration = Duration::from_secs(1);
/// Nodes whose addresses serve to join again, should the bootstrap sites be gone by then.
const REMEMBERED: usize = 16;

#[derive(Clone, Debug, Default)]
pub struct Figures {
    /// The nodes in its routing table.
    pub neighbours: usize,
    pub stored: usize,
    pub refused: Refused,
    /// Why the last call to a node failed.
    pub trouble: Option<String>,
}

#[derive(Debug, Default)]
pub struct Lookup {
    pub dictionary: Dictionary,
    /// To the nearest node that had entries; 0 for this one.
    pub hops: Option<u32>,
    /// The directory was within reach.
    pub is_answered: bool,
}

enum Command {
    Store(Record, oneshot::Sender<bool>),
    Fetch(ResourceId, oneshot::Sender<Lookup>),
    /// The sender is dropped when all is handed over.
    HandOver(mpsc::Sender<()>),
}

enum Query {
    Placing(Record, oneshot::Sender<bool>),
    Storing(oneshot::Sender<bool>),
    /// With the entries that it has checked.
    Fetching(ResourceId, Lookup, HashSet<Signed>, oneshot::Sender<Lookup>),
    HandingOver {
        _waiting: mpsc::Sender<()>,
    },
}

/// The node ends with its last handle.
#[derive(Clone)]
pub struct Node {
    commands: mpsc::Sender<Command>,
    figures: watch::Receiver<Figures>,
}

impl Node {
    /// The member's key must not change.
    pub fn start(member: watch::Receiver<Member>, dial: Dial, calls: mpsc::Receiver<Call>) -> Node {
        let ((commands, inbox), (met, meetings), (report, figures)) =
            (mpsc::channel(64), mpsc::channel(1024), watch::channel(Figures::default()));
        let Member { identity, authority, .. } = member.borrow().clone();
        let (id, transport) = (id_of(identity.fingerprint()), Transport { member: member.clone(), dial, calls, met });
        let config = libp2p_swarm::Config::with_tokio_executor().with_idle_connection_timeout(IDLE_TIME);
        let swarm = Swarm::new(transport.boxed(), Kademlia::new(id, Store::new(authority)), id, config);
        let running =
            Running { swarm, member, report, queries: HashMap::new(), remembered: VecDeque::new(), joined: None };
        tokio::spawn(running.run(inbox, meetings));
        Node { commands, figures }
    }

    /// As of the last second.
    pub fn figures(&self) -> Figures {
        self.figures.borrow().clone()
    }

    /// Waits until it knows another node.
    pub async fn joined(&self) {
        _ = self.figures.clone().wait_for(|figures| figures.neighbours > 0).await;
    }

    async fn ask<T: Default>(&self, command: impl FnOnce(oneshot::Sender<T>) -> Command) -> T {
        let (reply, answer) = oneshot::channel();
        _ = self.commands.send(command(reply)).await;
        answer.await.unwrap_or_default()
    }

    /// False if no node has taken it.
    pub async fn store(&self, resource: ResourceId, entry: &Signed) -> bool {
        self.ask(|reply| Command::Store(record(RecordKey::new(&resource), [entry]), reply)).await
    }

    pub async fn fetch(&self, resource: ResourceId) -> Lookup {
        self.ask(|reply| Command::Fetch(resource, reply)).await
    }

    /// Gives what it stores to the nodes that are next in line.
    pub async fn hand_over(&self) {
        let (waiting, mut done) = mpsc::channel(1);
        _ = self.commands.send(Command::HandOver(waiting)).await;
        done.recv().await;
    }
}

struct Running {
    swarm: Swarm<Kademlia>,
    member: watch::Receiver<Member>,
    report: watch::Sender<Figures>,
    /// The callers bound these, and each ends within 15 s.
    queries: HashMap<QueryId, Query>,
    remembered: VecDeque<Address>,
    /// When it last called its bootstrap sites.
    joined: Option<Instant>,
}

impl Running {
    async fn run(
        mut self,
        mut inbox: mpsc::Receiver<Command>,
        mut meetings: mpsc::Receiver<(PeerId, Option<Address>)>,
    ) {
        let (mut ticks, mut member) = (tokio::time::interval(TICK), self.member.clone());
        ticks.set_missed_tick_behavior(tokio::time::MissedTickBehavior::Delay);
        self.configure();
        loop {
            tokio::select! {
                event = self.swarm.select_next_some() => self.on_event(event),
                command = inbox.recv() => match command {
                    Some(command) => self.on_command(command),
                    None => return,
                },
                Some((id, address)) = meetings.recv() => self.meet(id, address),
                Ok(()) = member.changed() => self.configure(),
                now = ticks.tick() => self.tick(now),
            }
        }
    }

    fn kademlia(&mut self) -> &mut Behaviour<Store> {
        &mut self.swarm.behaviour_mut().inner
    }

    fn serves(&self) -> bool {
        self.member.borrow().serves_at.is_some()
    }

    fn configure(&mut self) {
        let (authority, mode) =
            (self.member.borrow().authority.clone(), if self.serves() { Mode::Server } else { Mode::Client });
        self.kademlia().store_mut().authority = authority;
        self.kademlia().set_mode(Some(mode));
        // New connections check certificates anew, and say where this node now is.
        for id in self.swarm.connected_peers().copied().collect::<Vec<_>>() {
            _ = self.swarm.disconnect_peer_id(id);
        }
        self.joined = None;
    }

    fn neighbours(&mut self) -> usize {
        self.kademlia().kbuckets().map(|bucket| bucket.num_entries()).sum()
    }

    fn meet(&mut self, id: PeerId, address: Option<Address>) {
        let current = address.as_ref().and_then(|address| multiaddr(address).with_p2p(id).ok());
        let has_moved = self.kademlia().kbucket(id).is_some_and(|bucket| {
            bucket
                .iter()
                .any(|known| *known.node.key.preimage() == id && Some(known.node.value.first()) != current.as_ref())
        });
        if has_moved {
            self.kademlia().remove_peer(&id);
        }
        let Some((address, current)) = address.zip(current).filter(|_| id != *self.swarm.local_peer_id()) else {
            return;
        };
        self.kademlia().add_address(&id, current);
        self.report.send_modify(|figures| figures.neighbours = figures.neighbours.max(1));
        if !self.remembered.contains(&address) {
            self.remembered.truncate(REMEMBERED - 1);
            self.remembered.push_front(address);
        }
    }

    fn tick(&mut self, now: Instant) {
        let neighbours = self.neighbours();
        // A bootstrap site that has restarted knows nobody. The more nodes there are, the less often each need tell it.
        let pause = if neighbours == 0 { 2 * TICK } else { TICK * 4 * (1 + neighbours as u32) };
        if self.joined.is_none_or(|at| now - at >= pause) {
            self.joined = Some(now);
            let bootstrap = self.member.borrow().bootstrap.clone();
            let others = self.remembered.iter().filter(|address| neighbours == 0 && !bootstrap.contains(address));
            let own = self.member.borrow().serves_at.clone();
            bootstrap
                .iter()
                .chain(others)
                .filter(|address| Some(*address) != own.as_ref())
                .for_each(|address| _ = self.swarm.dial(multiaddr(address)));
        }
        let store = self.kademlia().store_mut();
        store.sweep();
        let (stored, refused) = (store.count(), store.refused);
        self.report
            .send_modify(|figures| *figures = Figures { neighbours, stored, refused, trouble: figures.trouble.take() });
    }

    fn on_command(&mut self, command: Command) {
        match command {
            Command::Store(record, reply) => {
                let id = self.kademlia().get_n_closest_peers(record.key.to_vec(), WIDTH);
                self.queries.insert(id, Query::Placing(record, reply));
            }
            Command::Fetch(resource, reply) => {
                let key = KBucketKey::new(resource.to_vec());
                let first = self.kademlia().get_closest_local_peers(&key).take(libp2p_kad::K_VALUE.get());
                let trail = first.map(|known| (known.into_preimage(), 1)).collect();
                let id = self.kademlia().get_record(RecordKey::new(&resource));
                self.swarm.behaviour_mut().trails.insert(id, trail);
                self.queries.insert(id, Query::Fetching(resource, Lookup::default(), HashSet::new(), reply));
            }
            Command::HandOver(waiting) => {
                for record in
                    self.kademlia().store_mut().records().map(|record| record.into_owned()).collect::<Vec<_>>()
                {
                    let key = KBucketKey::new(record.key.to_vec());
                    let next =
                        self.kademlia().get_closest_local_peers(&key).take(COPIES).map(KBucketKey::into_preimage);
                    let next = Vec::from_iter(next).into_iter();
                    let id = self.kademlia().put_record_to(record, next, Quorum::All);
                    self.queries.insert(id, Query::HandingOver { _waiting: waiting.clone() });
                }
            }
        }
    }

    fn on_event(&mut self, event: SwarmEvent<Event>) {
        match event {
            SwarmEvent::Behaviour(Event::OutboundQueryProgressed { id, result, stats, .. }) => {
                self.on_progress(id, result, &stats)
            }
            SwarmEvent::OutgoingConnectionError { peer_id, error, .. } => {
                // Kademlia would keep a node's last address, and so go on naming a dead node to others.
                if let Some(id) = peer_id.filter(|id| !self.swarm.is_connected(id)) {
                    self.kademlia().remove_peer(&id);
                }
                if let DialError::Transport(failures) = error {
                    let trouble = failures.first().and_then(|(to, cause)| {
                        Some(format!("{}: {}", address_of(to)?, anyhow::Chain::new(cause).last()?))
                    });
                    self.report.send_modify(|figures| figures.trouble = trouble);
                }
            }
            _ => {}
        }
    }

    fn on_progress(&mut self, id: QueryId, result: QueryResult, stats: &QueryStats) {
        match (self.queries.remove(&id), result) {
            (Some(Query::Placing(record, reply)), QueryResult::GetClosestPeers(found)) => {
                let found = found.map_or_else(|GetClosestPeersError::Timeout { peers, .. }| peers, |found| found.peers);
                self.place(record, found.into_iter().map(|peer| peer.peer_id).collect(), reply);
            }
            (Some(Query::Storing(reply)), QueryResult::PutRecord(result)) => {
                use PutRecordError::{QuorumFailed, Timeout};
                let none =
                    matches!(result, Err(QuorumFailed { success, .. } | Timeout { success, .. }) if success.is_empty());
                _ = reply.send(!none);
            }
            (
                Some(Query::Fetching(resource, mut lookup, mut seen, reply)),
                QueryResult::GetRecord(Ok(GetRecordOk::FoundRecord(PeerRecord { peer, record }))),
            ) => {
                let record = Record { key: RecordKey::new(&resource), ..record };
                let entries = self.kademlia().store_mut().check(&record, |signed| seen.insert(signed.clone()));
                entries.into_iter().for_each(|entry| lookup.dictionary.add(entry));
                let hops =
                    peer.and_then(|peer| self.swarm.behaviour().trails.get(&id)?.get(&peer).copied()).unwrap_or(0);
                lookup.hops = Some(lookup.hops.map_or(hops, |fewest| fewest.min(hops)));
                self.queries.insert(id, Query::Fetching(resource, lookup, seen, reply));
            }
            (Some(Query::Fetching(_, lookup, _, reply)), _) => {
                self.swarm.behaviour_mut().trails.remove(&id);
                _ = reply.send(Lookup { is_answered: stats.num_successes() > 0 || self.is_alone(), ..lookup });
            }
            _ => {}
        }
    }

    /// Whether it is all the directory that there is meant to be.
    fn is_alone(&self) -> bool {
        let member = self.member.borrow();
        member.serves_at.is_some() && member.bootstrap.iter().all(|address| Some(address) == member.serves_at.as_ref())
    }

    fn place(&mut self, record: Record, mut closest: Vec<PeerId>, reply: oneshot::Sender<bool>) {
        let (own, key) = (*self.swarm.local_peer_id(), KBucketKey::new(record.key.to_vec()));
        closest.extend(self.serves().then_some(own));
        closest.sort_by_cached_key(|id| key.distance(&KBucketKey::from(*id)));
        closest.truncate(COPIES);
        let is_kept = closest.contains(&own) && self.kademlia().store_mut().put(record.clone()).is_ok();
        closest.retain(|id| *id != own);
        if closest.is_empty() {
            _ = reply.send(is_kept && self.is_alone());
        } else {
            let id = self.kademlia().put_record_to(record, closest.into_iter(), Quorum::All);
            self.queries.insert(id, Query::Storing(reply));
        }
    }
}
