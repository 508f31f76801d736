//! A policy: the link, its classes, and the rules that put topics in them.

mod file;

use std::ops::RangeInclusive;
use std::time::Duration;

use crate::cops::Flow;
use crate::pattern::Pattern;
use crate::units::{BitRate, Dscp, Name};

#[derive(Clone, Debug, PartialEq)]
pub struct Policy {
    pub rate: BitRate,
    /// What other sites may reserve towards this one. Without it there is no limit.
    pub downlink: Option<BitRate>,
    pub replace_qdisc: bool,
    /// One of them has DSCP 0.
    pub classes: Vec<Class>,
    pub rules: Vec<Rule>,
}

#[derive(Clone, Debug, PartialEq)]
pub struct Class {
    pub name: Name,
    pub dscp: Dscp,
    /// Guaranteed to the class, and the limit of admission.
    pub rate: BitRate,
    /// The longest that a packet waits when the class has the link to itself.
    pub queue: Option<Duration>,
    /// Any packet with the DSCP enters, admitted or not.
    pub trusted: bool,
}

#[derive(Clone, Debug, PartialEq)]
pub struct Rule {
    pub line: u64,
    pub when: Conditions,
    /// An index into the classes.
    pub class: usize,
    pub bandwidth: Bandwidth,
    /// Bytes that may leave at once.
    pub burst: Option<u32>,
    pub reject_when_full: bool,
    pub importance: u32,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Bandwidth {
    Unreserved,
    Fixed(BitRate),
    Measured,
}

/// All that are given must hold.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Conditions {
    /// The DDS forms of one pattern.
    pub topic: Option<Vec<Pattern>>,
    pub type_name: Option<Pattern>,
    pub partition: Option<Pattern>,
    pub peer: Option<Pattern>,
    pub priority: Option<RangeInclusive<i32>>,
    pub max_latency_budget: Option<Duration>,
    pub max_deadline: Option<Duration>,
}

impl Class {
    pub fn is_control(&self) -> bool {
        self.name.as_str() == "control"
    }
}

impl Policy {
    /// The index of the first rule that matches.
    pub fn rule_for(&self, flow: &Flow) -> Option<usize> {
        self.rules.iter().position(|rule| rule.when.hold_for(flow))
    }

    pub fn best_effort(&self) -> &Class {
        self.classes.iter().find(|class| class.dscp == Dscp::BEST_EFFORT).expect("reading a policy adds this class")
    }

    pub fn control_dscp(&self) -> Dscp {
        self.classes.iter().find(|class| class.is_control()).map_or(Dscp::BEST_EFFORT, |class| class.dscp)
    }
}

impl Conditions {
    fn hold_for(&self, flow: &Flow) -> bool {
        let in_partition = |pattern: &Pattern| match flow.partitions.as_slice() {
            [] => pattern.matches(""),
            names => names.iter().any(|name| pattern.matches(name)),
        };
        self.topic.as_ref().is_none_or(|forms| forms.iter().any(|form| form.matches(&flow.topic)))
            && self.type_name.as_ref().is_none_or(|pattern| pattern.matches(&flow.type_name))
            && self.partition.as_ref().is_none_or(in_partition)
            && self.peer.as_ref().is_none_or(|pattern| pattern.matches(&flow.peer))
            && self.priority.as_ref().is_none_or(|range| range.contains(&flow.priority))
            // Zero is the default budget, which says nothing about urgency.
            && self.max_latency_budget.is_none_or(|most| !flow.latency_budget.is_zero() && flow.latency_budget <= most)
            && self.max_deadline.is_none_or(|most| flow.deadline.is_some_and(|deadline| deadline <= most))
    }

    /// Whether these hold whenever `other` do.
    fn cover(&self, other: &Conditions) -> bool {
        fn wider<T>(ours: &Option<T>, theirs: &Option<T>, covers: impl Fn(&T, &T) -> bool) -> bool {
            ours.as_ref().is_none_or(|ours| theirs.as_ref().is_some_and(|theirs| covers(ours, theirs)))
        }
        wider(&self.topic, &other.topic, |ours, theirs| {
            theirs.iter().all(|form| ours.iter().any(|our| our.covers(form)))
        }) && wider(&self.type_name, &other.type_name, Pattern::covers)
            && wider(&self.partition, &other.partition, Pattern::covers)
            && wider(&self.peer, &other.peer, Pattern::covers)
            && wider(&self.priority, &other.priority, |ours, theirs| {
                ours.contains(theirs.start()) && ours.contains(theirs.end())
            })
            && wider(&self.max_latency_budget, &other.max_latency_budget, |ours, theirs| ours >= theirs)
            && wider(&self.max_deadline, &other.max_deadline, |ours, theirs| ours >= theirs)
    }
}
