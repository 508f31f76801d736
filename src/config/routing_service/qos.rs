//! The QoS of a session's publisher and subscriber, and of a route's reader and writer.

use std::time::Duration;

use cops_pdp::units::Between;
use cops_pdp::xml::Element;

use super::Translation;
use crate::model::{Durability, History, Nanos, Treatment};
use crate::routing::{Adaptation, Terms};

impl Translation {
    pub(super) fn group_qos(&mut self, element: &Element, terms: &mut Terms) {
        for partition in self.parts(element, &["partition"]) {
            let names: Vec<String> =
                self.parts(partition, &["name"]).into_iter().flat_map(|list| self.list(list)).collect();
            match element.name.as_str() {
                "publisher_qos" => terms.qos.partitions = Some(names),
                _ => terms.partitions.allow.push(names.iter().filter_map(|name| name.parse().ok()).collect()),
            }
        }
    }

    pub(super) fn reader_qos(&mut self, element: &Element, treatment: &mut Treatment) {
        for policy in self.parts(element, &["time_based_filter", "reliability", "durability", "history"]) {
            if policy.name == "time_based_filter" {
                treatment.period = self
                    .duration(policy, "minimum_separation")
                    .and_then(Nanos::finite)
                    .filter(|period| !period.is_zero());
            } else {
                self.warnings.push(policy.problem(format!(
                    "<{}> has no effect: the input asks for what the far readers ask for",
                    policy.name
                )));
            }
        }
    }

    pub(super) fn writer_qos(&mut self, element: &Element, qos: &mut Adaptation, treatment: &mut Treatment) {
        let known =
            ["reliability", "durability", "history", "deadline", "latency_budget", "lifespan", "transport_priority"];
        for policy in self.parts(element, &known) {
            match policy.name.as_str() {
                "reliability" => qos.reliable = self.kind(policy, &[("BEST_EFFORT", false), ("RELIABLE", true)]),
                "durability" => {
                    qos.durability = self.kind(
                        policy,
                        &[("VOLATILE", Durability::Volatile), ("TRANSIENT_LOCAL", Durability::TransientLocal)],
                    )
                }
                "history" => {
                    let depth = policy
                        .children
                        .iter()
                        .find(|part| part.name == "depth")
                        .and_then(|depth| self.value::<Between<1, 1_000_000>>(depth));
                    let last = History::KeepLast(depth.map_or(1, |depth| depth.0));
                    treatment.history =
                        self.kind(policy, &[("KEEP_ALL", History::KeepAll), ("KEEP_LAST", last)]).or(Some(last));
                }
                "deadline" => qos.deadline = self.duration(policy, "period"),
                "latency_budget" => qos.latency_budget = self.duration(policy, "duration"),
                "lifespan" => qos.lifespan = self.duration(policy, "duration"),
                _ => {
                    qos.transport_priority = self.parts(policy, &["value"]).first().and_then(|value| self.value(value))
                }
            }
        }
    }

    /// Written as in `DDS_RELIABLE_RELIABILITY_QOS`, with or without its first word.
    fn kind<T: Copy>(&mut self, policy: &Element, kinds: &[(&str, T)]) -> Option<T> {
        let parts = self.parts(policy, if policy.name == "history" { &["kind", "depth"] } else { &["kind"] });
        let kind = parts.into_iter().find(|part| part.name == "kind")?;
        let suffix = format!("_{}_QOS", policy.name.to_uppercase());
        let found =
            kinds.iter().find(|(name, _)| *name == kind.text.trim_start_matches("DDS_").trim_end_matches(&suffix));
        self.keep(found.map(|(_, value)| *value).ok_or(kind.problem(format!("`{:.60}` is not supported", kind.text))))
    }

    fn duration(&mut self, policy: &Element, name: &str) -> Option<Nanos> {
        let (duration, mut sum) = (*self.parts(policy, &[name]).first()?, Duration::ZERO);
        for part in self.parts(duration, &["sec", "nanosec"]) {
            if part.text.contains("INFINIT") {
                return Some(Nanos::INFINITE);
            }
            let count =
                if part.text.contains("ZERO") { 0 } else { self.value::<Between<0, 2_147_483_647>>(part)?.0.into() };
            sum += if part.name == "sec" { Duration::from_secs(count) } else { Duration::from_nanos(count) };
        }
        Some(Nanos(sum.as_nanos().try_into().unwrap_or(i64::MAX)))
    }
}
