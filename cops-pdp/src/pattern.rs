//! Patterns for names, in which `*` matches any characters, and ROS 2 names, which stand for several DDS topics.

use std::fmt;
use std::str::FromStr;

/// What ROS 2 puts around a name to make the DDS topics of a topic, a service and an action.
const ROS_FORMS: &[(&str, &str)] = &[
    ("rt", ""),
    ("rq", "Request"),
    ("rr", "Reply"),
    ("rt", "/_action/feedback"),
    ("rt", "/_action/status"),
    ("rq", "/_action/send_goalRequest"),
    ("rr", "/_action/send_goalReply"),
    ("rq", "/_action/cancel_goalRequest"),
    ("rr", "/_action/cancel_goalReply"),
    ("rq", "/_action/get_resultRequest"),
    ("rr", "/_action/get_resultReply"),
    ("", ""),
];

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Pattern(String);

impl Pattern {
    pub fn any() -> Pattern {
        Pattern("*".into())
    }

    pub fn stars(&self) -> usize {
        self.0.matches('*').count()
    }

    pub fn is_ros_name(&self) -> bool {
        self.0.starts_with('/')
    }

    /// The patterns of the DDS topics behind this one, in an order that is the same for all ROS names.
    pub fn dds_forms(&self) -> Vec<Pattern> {
        let forms = if self.is_ros_name() { ROS_FORMS } else { &[("", "")] };
        forms.iter().map(|(before, after)| Pattern(format!("{before}{}{after}", self.0))).collect()
    }

    pub fn matches(&self, name: &str) -> bool {
        self.capture(name).is_some()
    }

    /// What lies in `name` from the first `*` to the last.
    pub fn capture<'a>(&self, name: &'a str) -> Option<&'a str> {
        let Some((head, rest)) = self.0.split_once('*') else { return (name == self.0).then_some("") };
        let (middle, tail) = rest.rsplit_once('*').unwrap_or(("", rest));
        let captured = name.strip_prefix(head)?.strip_suffix(tail)?;
        middle.split('*').try_fold(captured, |rest, part| Some(rest.split_once(part)?.1))?;
        Some(captured)
    }

    pub fn fill(&self, captured: &str) -> String {
        self.0.replacen('*', captured, 1)
    }

    /// Whether this matches every name that `other` does.
    pub fn covers(&self, other: &Pattern) -> bool {
        self.matches(&other.0)
    }
}

/// Up to five of `names` that may be what was meant by `asked`, the closest first.
pub fn similar<'a>(asked: &str, names: impl Iterator<Item = &'a str>) -> Vec<String> {
    let bare = |name: &str| {
        name.strip_prefix("rt/").unwrap_or(name).trim_matches('/').chars().take(256).collect::<String>().to_lowercase()
    };
    let asked = bare(asked);
    let ends_in = |long: &str, short: &str| long.strip_suffix(short).is_some_and(|rest| rest.ends_with('/'));
    let distance = |name: &str| match bare(name) {
        name if ends_in(&name, &asked) || ends_in(&asked, &name) => Some(1),
        name => Some(strsim::osa_distance(&asked, &name)).filter(|distance| *distance <= (asked.len() / 3).clamp(1, 3)),
    };
    let mut near: Vec<_> = names.filter_map(|name| Some((distance(name)?, name))).collect();
    near.sort_unstable();
    near.into_iter().take(5).map(|(_, name)| name.to_owned()).collect()
}

impl FromStr for Pattern {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Pattern, Self::Err> {
        if text.is_empty() { Err("is empty: `*` matches every name") } else { Ok(Pattern(text.to_owned())) }
    }
}

impl fmt::Display for Pattern {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(f)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn matches(pattern: &str, name: &str) -> bool {
        pattern.parse::<Pattern>().unwrap().dds_forms().iter().any(|form| form.matches(name))
    }

    #[test]
    fn a_star_matches_any_characters_and_nothing_else_is_special() {
        assert!(matches("a/*/c*e", "a/b/b/cde") && matches("*", "") && matches("a?[b]", "a?[b]"));
        assert!(!matches("ab*ba", "aba") && !matches("a?", "ab") && !matches("a*b*c", "acb"));
    }

    #[test]
    fn similar_names_differ_by_a_slip_by_case_or_by_a_namespace() {
        let names = ["rt/robot1/odom", "ODOM", "odmo", "imu", "odometry"];
        assert_eq!(similar("/odom", names.into_iter()), ["ODOM", "odmo", "rt/robot1/odom"]);
    }

    #[test]
    fn a_ros_name_covers_its_topic_service_and_action() {
        for name in
            ["rt/dock", "rq/dockRequest", "rr/dockReply", "rt/dock/_action/status", "rr/dock/_action/get_resultReply"]
        {
            assert!(matches("/dock", name), "{name}");
        }
        assert!(!matches("/dock", "rt/docking") && !matches("/dock", "dock"));
    }
}
