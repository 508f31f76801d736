//! libp2p's Kademlia, with a bound on the calls that it takes, a cheaper way to join, and a count of the hops of each lookup.

use std::collections::HashMap;
use std::num::NonZeroUsize;
use std::task::{Context, Poll};
use std::time::Duration;

use libp2p_core::transport::PortUse;
use libp2p_core::{Endpoint, Multiaddr, PeerId};
use libp2p_kad::{Behaviour, BucketInserts, Caching, Config, Event, QueryId, QueryInfo};
use libp2p_swarm::{
    ConnectionDenied, ConnectionId, FromSwarm, NetworkBehaviour, StreamProtocol, THandler, THandlerInEvent,
    THandlerOutEvent, ToSwarm,
};

use super::store::{MAX_RESOURCE, Store};

/// How many of the nodes closest to a resource a lookup asks. It is twice the copies, because nodes join.
pub const WIDTH: NonZeroUsize = NonZeroUsize::new(8).unwrap();
/// The answers after which the refresh of a far bucket ends. Kademlia would wait for twenty, for each bucket.
const REFRESH_ANSWERS: u32 = 3;
const MAX_CALLERS: usize = 512;

type Inner = Behaviour<Store>;
type Heard = THandlerOutEvent<Inner>;

pub struct Kademlia {
    pub inner: Inner,
    /// For each lookup that is followed: how many hops away each node that it has heard of is.
    pub trails: HashMap<QueryId, HashMap<PeerId, u32>>,
    callers: usize,
}

impl Kademlia {
    pub fn new(id: PeerId, store: Store) -> Kademlia {
        let mut config = Config::new(StreamProtocol::new("/netqsip/kad/1"));
        config
            .set_replication_factor(WIDTH)
            .set_query_timeout(Duration::from_secs(15))
            .set_max_packet_size(MAX_RESOURCE + (64 << 10))
            .set_kbucket_inserts(BucketInserts::Manual)
            .set_caching(Caching::Disabled)
            .set_periodic_bootstrap_interval(Some(Duration::from_secs(3600)))
            // Each site renews its own entries, which carry their own expiry.
            .set_record_ttl(None)
            .set_replication_interval(None)
            .set_publication_interval(None)
            .set_provider_publication_interval(None);
        Kademlia { inner: Behaviour::with_config(id, store, config), trails: HashMap::new(), callers: 0 }
    }
}

impl NetworkBehaviour for Kademlia {
    type ConnectionHandler = THandler<Inner>;
    type ToSwarm = Event;

    fn handle_established_inbound_connection(
        &mut self,
        id: ConnectionId,
        peer: PeerId,
        local: &Multiaddr,
        remote: &Multiaddr,
    ) -> Result<THandler<Self>, ConnectionDenied> {
        if self.callers >= MAX_CALLERS {
            return Err(ConnectionDenied::new("there are too many callers"));
        }
        self.inner.handle_established_inbound_connection(id, peer, local, remote)
    }

    fn handle_pending_outbound_connection(
        &mut self,
        id: ConnectionId,
        peer: Option<PeerId>,
        addresses: &[Multiaddr],
        role: Endpoint,
    ) -> Result<Vec<Multiaddr>, ConnectionDenied> {
        self.inner.handle_pending_outbound_connection(id, peer, addresses, role)
    }

    fn handle_established_outbound_connection(
        &mut self,
        id: ConnectionId,
        peer: PeerId,
        address: &Multiaddr,
        role: Endpoint,
        port: PortUse,
    ) -> Result<THandler<Self>, ConnectionDenied> {
        self.inner.handle_established_outbound_connection(id, peer, address, role, port)
    }

    fn on_swarm_event(&mut self, event: FromSwarm) {
        match &event {
            FromSwarm::ConnectionEstablished(opened) => self.callers += usize::from(opened.endpoint.is_listener()),
            FromSwarm::ConnectionClosed(closed) => self.callers -= usize::from(closed.endpoint.is_listener()),
            _ => {}
        }
        self.inner.on_swarm_event(event);
    }

    fn on_connection_handler_event(&mut self, peer: PeerId, id: ConnectionId, event: Heard) {
        if let Heard::GetRecordRes { closer_peers, query_id, .. } = &event
            && let Some(trail) = self.trails.get_mut(query_id)
        {
            let hops = *trail.entry(peer).or_insert(1);
            closer_peers.iter().for_each(|closer| _ = trail.entry(closer.node_id).or_insert(hops + 1));
        }
        if let Heard::FindNodeRes { query_id, .. } = &event
            && let Some(mut query) = self.inner.query_mut(query_id)
            && matches!(query.info(), QueryInfo::Bootstrap { remaining: Some(_), .. })
            && query.stats().num_successes() + 1 >= REFRESH_ANSWERS
        {
            query.finish();
        }
        self.inner.on_connection_handler_event(peer, id, event);
    }

    fn poll(&mut self, context: &mut Context<'_>) -> Poll<ToSwarm<Event, THandlerInEvent<Self>>> {
        self.inner.poll(context)
    }
}
