//! What a rule says beyond names: which writers it takes, and what becomes of their samples and their QoS.

use cops_pdp::pattern::Pattern;

use crate::content::{Plan, Step};
use crate::model::{Durability, Listing, Nanos, Qos};

#[derive(Clone, Debug, Default, PartialEq)]
pub struct Terms {
    pub topics: Choice,
    pub types: Choice,
    pub partitions: Choice,
    pub plan: Plan,
    /// The name under which the far side knows the type.
    pub type_name: Option<String>,
    pub qos: Adaptation,
    /// A mirror exists only while this side has an endpoint for it to match.
    pub on_match: bool,
}

/// A name must match a pattern of each list that allows, and none that denies.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Choice {
    pub allow: Vec<Vec<Pattern>>,
    pub deny: Vec<Pattern>,
}

/// What the far side sees in place of a writer's own policies.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Adaptation {
    pub reliable: Option<bool>,
    pub durability: Option<Durability>,
    pub deadline: Option<Nanos>,
    pub latency_budget: Option<Nanos>,
    pub lifespan: Option<Nanos>,
    pub transport_priority: Option<i32>,
    pub partitions: Option<Vec<String>>,
}

impl Choice {
    pub fn has(&self, name: &str) -> bool {
        let any = |patterns: &Vec<Pattern>| patterns.iter().any(|pattern| pattern.matches(name));
        self.allow.iter().all(any) && !any(&self.deny)
    }
}

impl Terms {
    pub fn takes(&self, writer: &Listing) -> bool {
        let partitions = &writer.qos.partitions;
        let is_within =
            partitions.iter().any(|name| self.partitions.has(name)) || partitions.is_empty() && self.partitions.has("");
        is_within && self.types.has(&writer.type_name)
    }

    pub fn may_retype(&self) -> bool {
        let keeps_type =
            |step: &Step| matches!(step, Step::Redact(_) | Step::Set { .. } | Step::Scale { .. } | Step::Plugin(_));
        self.type_name.is_some() || !self.plan.steps.iter().all(keeps_type)
    }

    /// Whether a mirror depends on this side's endpoints.
    pub fn depends_on_match(&self) -> bool {
        self.on_match || self.may_retype() || self.qos != Adaptation::default()
    }
}

impl Adaptation {
    pub fn apply(&self, qos: &mut Qos) {
        qos.reliable = self.reliable.unwrap_or(qos.reliable);
        qos.durability = self.durability.unwrap_or(qos.durability);
        qos.deadline = self.deadline.unwrap_or(qos.deadline);
        qos.latency_budget = self.latency_budget.unwrap_or(qos.latency_budget);
        qos.lifespan = self.lifespan.unwrap_or(qos.lifespan);
        qos.transport_priority = self.transport_priority.unwrap_or(qos.transport_priority);
        self.partitions.iter().for_each(|partitions| qos.partitions.clone_from(partitions));
    }

    /// Makes a far reader's request one that `writers` meet, in the policies that are adapted.
    pub fn undo(&self, request: &mut Qos, writers: &[Listing]) {
        for offer in writers.iter().map(|writer| &writer.qos) {
            request.reliable &= offer.reliable || self.reliable.is_none();
            request.durability =
                self.durability.map_or(request.durability, |_| request.durability.min(offer.durability));
            request.deadline = self.deadline.map_or(request.deadline, |_| Nanos::INFINITE);
            request.latency_budget = self
                .latency_budget
                .map_or(request.latency_budget, |_| request.latency_budget.max(offer.latency_budget));
        }
        if self.partitions.is_some() {
            let own = |writer: &Listing| {
                if writer.qos.partitions.is_empty() { vec![String::new()] } else { writer.qos.partitions.clone() }
            };
            request.partitions =
                Vec::from_iter(writers.iter().flat_map(own).collect::<std::collections::BTreeSet<_>>());
        }
    }
}
