//! Endpoints as sites tell each other of them, and the requested/offered rules of DDS.

mod matching;

use std::sync::Arc;
use std::time::Duration;

pub use cops_pdp::units::{BitRate, Dscp, Name as SiteName};
pub use cyclone::{Definition, Durability, Endpoint, Guid, History, Liveliness, Nanos, Qos, Sample};
pub use matching::{Profile, conflict_among, describe_conflict};
use serde::{Deserialize, Serialize};

/// One endpoint in a site's catalogue. The order of fields is a wire format.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Listing {
    pub guid: Guid,
    /// WAN names. A writer has one; a reader has all that are imported under its local name.
    pub topics: Vec<String>,
    pub type_name: String,
    pub keyed: bool,
    pub qos: Qos,
    /// It crosses once per link, in a message of its own.
    #[serde(skip)]
    pub definition: Option<Arc<Definition>>,
    pub participant_data: Vec<u8>,
    pub node: Option<RosNode>,
    /// Changes when a reader must be served afresh, as after its gateway lost sight of it.
    pub spell: u64,
    /// The sites that it has passed before the one that lists it, from its own on.
    pub via: Vec<String>,
    /// A link on its way here is down.
    pub stale: bool,
    /// For a reader: by WAN name, the filters that a sample must all pass.
    pub filters: Vec<(String, Vec<String>)>,
    /// For a writer: why a filter or a transformation stops its samples.
    pub fault: Option<String>,
    /// For another gateway's mirror in a routed domain: the application's endpoint behind it, and how many such it is.
    pub root: Option<(Guid, u8)>,
    /// Known only at the site that lists it.
    #[serde(skip)]
    pub local_name: String,
}

impl Listing {
    pub fn filters_on(&self, topic: &str) -> &[String] {
        self.filters.iter().find(|(name, _)| name == topic).map_or(&[], |(_, filters)| filters)
    }

    /// Roughly what it costs to hold, in bytes, without its definition.
    pub fn weight(&self) -> usize {
        let Qos { user_data, topic_data, group_data, partitions, representations, name, .. } = &self.qos;
        let node = self.node.iter().flat_map(|node| [&node.namespace, &node.name]);
        let texts =
            self.topics.iter().chain(partitions).chain(&self.via).chain(name).chain(node).chain([&self.type_name]);
        let texts = texts
            .chain(&self.fault)
            .chain(self.filters.iter().flat_map(|(topic, filters)| filters.iter().chain([topic])));
        let data = [user_data, topic_data, group_data, &self.participant_data].map(Vec::len);
        512 + texts.map(|text| text.len() + 24).chain(data).sum::<usize>() + 2 * representations.len()
    }
}

/// What an export rule does to a topic's samples.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Treatment {
    /// Stands in for the history that writers announce.
    pub history: Option<History>,
    /// At most one sample of an instance leaves in this time.
    pub period: Option<Duration>,
}

/// The ROS 2 node that owns an endpoint.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct RosNode {
    pub namespace: String,
    pub name: String,
    /// Its distribution writes GIDs of 24 bytes (up to Humble), not 16.
    pub long_gids: bool,
}

/// A topic between this site and one peer.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Crossing {
    pub peer: SiteName,
    /// Its WAN name.
    pub topic: String,
}
