//! The DDS policies that an endpoint announces, as plain data. The order of fields and variants is a wire format.

use std::time::Duration;

use serde::{Deserialize, Serialize};

/// A DDS duration.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct Nanos(pub i64);

impl Nanos {
    pub const INFINITE: Nanos = Nanos(i64::MAX);

    pub fn finite(self) -> Option<Duration> {
        (self != Nanos::INFINITE).then(|| Duration::from_nanos(self.0.max(0) as u64))
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub enum Durability {
    Volatile,
    TransientLocal,
    Transient,
    Persistent,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub enum Liveliness {
    Automatic,
    ByParticipant,
    ByTopic,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub enum Scope {
    Instance,
    Topic,
    Group,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum History {
    /// The vendor does not announce it.
    Unknown,
    KeepLast(u32),
    KeepAll,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Qos {
    pub reliable: bool,
    pub max_blocking: Nanos,
    pub durability: Durability,
    pub history: History,
    /// What the durability service keeps for late joiners.
    pub durable_history: History,
    pub deadline: Nanos,
    pub latency_budget: Nanos,
    pub lifespan: Nanos,
    pub minimum_separation: Nanos,
    pub liveliness: Liveliness,
    pub lease: Nanos,
    pub ordered_by_source: bool,
    pub exclusive: bool,
    pub strength: i32,
    pub transport_priority: i32,
    pub scope: Scope,
    pub coherent: bool,
    pub ordered: bool,
    pub autodispose: bool,
    /// TYPE_CONSISTENCY_ENFORCEMENT, in bits that only `shim/qos.c` reads.
    pub type_consistency: u32,
    pub representations: Vec<i16>,
    pub partitions: Vec<String>,
    pub name: Option<String>,
    pub user_data: Vec<u8>,
    pub topic_data: Vec<u8>,
    pub group_data: Vec<u8>,
}

impl Qos {
    /// As a reader, it gets what was written before it came.
    pub fn wants_history(&self) -> bool {
        self.reliable && self.durability != Durability::Volatile
    }
}

impl Default for Qos {
    /// The defaults of a writer.
    fn default() -> Qos {
        Qos {
            reliable: true,
            max_blocking: Nanos(100_000_000),
            durability: Durability::Volatile,
            history: History::KeepLast(1),
            durable_history: History::KeepLast(1),
            deadline: Nanos::INFINITE,
            latency_budget: Nanos(0),
            lifespan: Nanos::INFINITE,
            minimum_separation: Nanos(0),
            liveliness: Liveliness::Automatic,
            lease: Nanos::INFINITE,
            ordered_by_source: false,
            exclusive: false,
            strength: 0,
            transport_priority: 0,
            scope: Scope::Instance,
            coherent: false,
            ordered: false,
            autodispose: true,
            type_consistency: 0,
            representations: vec![0],
            partitions: Vec::new(),
            name: None,
            user_data: Vec::new(),
            topic_data: Vec::new(),
            group_data: Vec::new(),
        }
    }
}
