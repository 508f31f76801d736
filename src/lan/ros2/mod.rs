//! ROS 2's graph. Each participant publishes which of its endpoints belong to which node. That names GUIDs, so it
//! cannot be mirrored: the node's name travels with each listing instead, and the far gateway publishes it anew.

mod message;

use std::collections::BTreeMap;
use std::sync::Arc;

use cyclone::{EndpointId, Flow, Participant, Reader, Sink, Writer};
use message::Entities;
use tokio::sync::mpsc;
use tracing::warn;

use super::News;
use super::origin::Origin;
use crate::model::{Durability, Endpoint, Guid, Qos, RosNode, Sample, SiteName};

pub const GRAPH_TOPIC: &str = "ros_discovery_info";

fn endpoint(site: &SiteName) -> Endpoint {
    Endpoint {
        topic: GRAPH_TOPIC.into(),
        type_name: "rmw_dds_common::msg::dds_::ParticipantEntitiesInfo_".into(),
        qos: Qos { durability: Durability::TransientLocal, ..Qos::default() },
        origin: Some(Origin::of(&Default::default(), site, false).to_string()),
        ..Endpoint::default()
    }
}

struct Forward(mpsc::UnboundedSender<News>);

impl Sink for Forward {
    fn sample(&self, _: EndpointId, sample: Sample) -> Flow {
        _ = self.0.send(News::Graph(sample.payload));
        Flow::Continue
    }
}

/// The nodes on this LAN.
pub struct Graph {
    participant: Participant,
    endpoint: Endpoint,
    sink: Arc<Forward>,
    reader: Option<Reader>,
    /// By participant, then by endpoint.
    nodes: BTreeMap<Guid, BTreeMap<Guid, Arc<RosNode>>>,
}

impl Graph {
    pub fn new(participant: Participant, site: &SiteName, news: mpsc::UnboundedSender<News>) -> Graph {
        Graph {
            participant,
            endpoint: endpoint(site),
            sink: Arc::new(Forward(news)),
            reader: None,
            nodes: BTreeMap::new(),
        }
    }

    /// A LAN without ROS 2 never sees this reader.
    pub fn listen(&mut self) {
        if self.reader.is_none() {
            self.reader = Reader::new(&self.participant, &self.endpoint, self.sink.clone())
                .inspect_err(|cause| warn!("cannot read ROS 2's graph: {cause}"))
                .ok();
        }
    }

    /// Returns the participant that the message is about, and whether it writes long GIDs.
    pub fn update(&mut self, message: &[u8]) -> Option<(Guid, bool)> {
        let Entities { participant, nodes, long_gids } = Entities::decode(message)?;
        let owned = nodes.into_iter().flat_map(|((namespace, name), endpoints)| {
            let node = Arc::new(RosNode { namespace, name, long_gids });
            endpoints.into_iter().map(move |guid| (guid, node.clone()))
        });
        self.nodes.insert(participant, owned.collect());
        Some((participant, long_gids))
    }

    pub fn node_of(&self, endpoint: Guid) -> Option<RosNode> {
        self.nodes.get(&endpoint.participant())?.get(&endpoint).map(|node| RosNode::clone(node))
    }

    pub fn forget(&mut self, participant: Guid) {
        self.nodes.remove(&participant);
    }
}

/// Publishes the nodes of one mirror participant.
#[derive(Default)]
pub struct Announcer {
    writer: Option<Writer>,
    last: Sample,
}

impl Announcer {
    pub fn announce<'a>(
        &mut self,
        participant: &Participant,
        owned: impl Iterator<Item = (&'a RosNode, Guid)>,
        long_gids: Option<bool>,
        site: &SiteName,
    ) {
        let mut entities = Entities { participant: participant.guid(), nodes: BTreeMap::new(), long_gids: false };
        for (node, guid) in owned {
            entities.nodes.entry((node.namespace.clone(), node.name.clone())).or_default().push(guid);
            entities.long_gids = node.long_gids;
        }
        entities.long_gids = long_gids.unwrap_or(entities.long_gids);
        if self.writer.is_none() && !entities.nodes.is_empty() {
            self.writer = Writer::new(participant, &endpoint(site)).ok();
        }
        let payload = entities.encode();
        if let Some(writer) = self.writer.as_ref().filter(|_| payload != self.last.payload) {
            let timestamp = std::time::UNIX_EPOCH.elapsed().unwrap_or_default().as_nanos() as i64;
            self.last = Sample { seq: self.last.seq + 1, timestamp, payload: payload.into(), ..Sample::default() };
            writer.write(&self.last);
            writer.flush();
        }
    }
}
