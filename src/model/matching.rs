//! Whether a writer and a reader can match (DDS 1.4 section 2.2.3).
//!
//! DDS itself decides who gets a sample. This only decides whether a session is worth opening, and names the policy
//! when it is not, so where it is unsure it says yes.

use super::{Listing, Nanos, Qos};

/// The policies that SDP carries.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Profile {
    pub deadline: Nanos,
    pub latency_budget: Nanos,
    pub reliable: bool,
}

impl Profile {
    pub fn of(qos: &Qos) -> Profile {
        Profile { deadline: qos.deadline, latency_budget: qos.latency_budget, reliable: qos.reliable }
    }

    pub fn stricter(self, other: Profile) -> Profile {
        Profile {
            deadline: self.deadline.min(other.deadline),
            latency_budget: self.latency_budget.min(other.latency_budget),
            reliable: self.reliable || other.reliable,
        }
    }

    /// The policy in which this offer falls short of `requested`.
    pub fn conflict(self, requested: Profile) -> Option<&'static str> {
        first_failed([
            ("RELIABILITY", self.reliable >= requested.reliable),
            ("DEADLINE", self.deadline <= requested.deadline),
            ("LATENCY_BUDGET", self.latency_budget <= requested.latency_budget),
        ])
    }
}

fn first_failed<const N: usize>(checks: [(&'static str, bool); N]) -> Option<&'static str> {
    checks.into_iter().find(|(_, holds)| !holds).map(|(policy, _)| policy)
}

fn conflict(writer: &Listing, reader: &Listing) -> Option<&'static str> {
    let (offered, requested) = (&writer.qos, &reader.qos);
    let assignable = writer.definition.is_some() && reader.definition.is_some();
    let presents = offered.scope >= requested.scope
        && offered.coherent >= requested.coherent
        && offered.ordered >= requested.ordered;
    let represents = offered.representations.first().is_none_or(|used| requested.representations.contains(used));
    Profile::of(offered).conflict(Profile::of(requested)).or(first_failed([
        ("DURABILITY", offered.durability >= requested.durability),
        ("LIVELINESS", offered.liveliness >= requested.liveliness && offered.lease <= requested.lease),
        ("OWNERSHIP", offered.exclusive == requested.exclusive),
        ("DESTINATION_ORDER", offered.ordered_by_source >= requested.ordered_by_source),
        ("PRESENTATION", presents),
        ("DATA_REPRESENTATION", represents || requested.representations.is_empty()),
        ("PARTITION", may_share_partition(&offered.partitions, &requested.partitions)),
        ("TYPE_CONSISTENCY", writer.keyed == reader.keyed && (assignable || writer.type_name == reader.type_name)),
    ]))
}

/// What a writer and a reader each have of `policy`.
pub fn describe_conflict(policy: &str, writer: &Listing, reader: &Listing) -> [String; 2] {
    let time = |nanos: Nanos| nanos.finite().map_or("infinite".into(), |time| format!("{time:?}"));
    let either = |holds: bool, yes: &str, no: &str| if holds { yes } else { no }.to_owned();
    let describe = |Listing { qos, type_name, keyed, .. }: &Listing| match policy {
        "RELIABILITY" => either(qos.reliable, "RELIABLE", "BEST_EFFORT"),
        "DEADLINE" => time(qos.deadline),
        "LATENCY_BUDGET" => time(qos.latency_budget),
        "DURABILITY" => format!("{:?}", qos.durability),
        "LIVELINESS" => format!("{:?} with a lease of {}", qos.liveliness, time(qos.lease)),
        "OWNERSHIP" => either(qos.exclusive, "EXCLUSIVE", "SHARED"),
        "DESTINATION_ORDER" => either(qos.ordered_by_source, "BY_SOURCE_TIMESTAMP", "BY_RECEPTION_TIMESTAMP"),
        "PRESENTATION" => format!("scope {:?}, coherent {}, ordered {}", qos.scope, qos.coherent, qos.ordered),
        "DATA_REPRESENTATION" => qos
            .representations
            .iter()
            .map(|id| either(*id == 2, "XCDR2", if *id == 0 { "XCDR1" } else { "XML" }))
            .collect::<Vec<_>>()
            .join(" or "),
        "PARTITION" if qos.partitions.is_empty() => "the default partition".into(),
        "PARTITION" => format!("`{}`", qos.partitions.join("`, `")),
        _ => format!("the type `{type_name}` {} a key", either(*keyed, "with", "without")),
    };
    match [writer, reader].map(describe) {
        [offered, requested] if offered == requested => [offered, "another definition of it".into()],
        both => both,
    }
}

fn may_share_partition(ours: &[String], theirs: &[String]) -> bool {
    let default = [String::new()];
    let (ours, theirs) =
        (if ours.is_empty() { &default } else { ours }, if theirs.is_empty() { &default } else { theirs });
    ours.iter().chain(theirs).any(|name| name.contains(['*', '?', '[']))
        || ours.iter().any(|name| theirs.contains(name))
}

/// A policy that keeps a pair apart, unless there is no pair or one of them can match.
pub fn conflict_among(writers: &[&Listing], readers: &[&Listing]) -> Option<&'static str> {
    let mut pairs = writers.iter().flat_map(|writer| readers.iter().map(|reader| conflict(writer, reader)));
    let first = pairs.next()??;
    pairs.all(|conflict| conflict.is_some()).then_some(first)
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::model::Durability;

    fn with(qos: Qos) -> Listing {
        Listing { qos, ..Listing::default() }
    }

    #[test]
    fn a_conflict_is_named_only_when_no_pair_can_match() {
        let (plain, lossy) = (with(Qos::default()), with(Qos { reliable: false, ..Qos::default() }));
        let durable = with(Qos { durability: Durability::TransientLocal, ..Qos::default() });
        assert_eq!(conflict_among(&[&lossy], &[&plain]), Some("RELIABILITY"));
        assert_eq!(conflict_among(&[&plain], &[&durable]), Some("DURABILITY"));
        assert_eq!(conflict_among(&[&lossy, &plain], &[&durable, &plain]), None);
        assert_eq!(conflict_among(&[], &[&plain]), None);
    }

    #[test]
    fn partitions_must_meet_unless_a_wildcard_might() {
        let within = |name: &str| with(Qos { partitions: vec![name.into()], ..Qos::default() });
        assert_eq!(conflict_among(&[&within("north")], &[&with(Qos::default())]), Some("PARTITION"));
        assert_eq!(conflict_among(&[&within("north")], &[&within("*th")]), None);
        assert_eq!(conflict_among(&[&within("")], &[&with(Qos::default())]), None);
    }
}
