//! Export and import rules: from a local name to a WAN name, and back.

use std::collections::BTreeSet;

use cops_pdp::pattern::Pattern;

use super::Terms;
use crate::directory::SCHEME;
use crate::model::{Listing, RosNode, SiteName, Treatment};

const ROS_PREFIXES: [&str; 3] = ["rt/", "rq/", "rr/"];

#[derive(Clone, Debug, PartialEq)]
pub struct Rule {
    /// The DDS topics that it matches, and what each becomes.
    forms: Vec<(Pattern, Option<Pattern>)>,
    peer: Option<Pattern>,
    pub treatment: Treatment,
    pub terms: Terms,
    /// In the site file.
    pub line: u64,
}

/// A URI is the same with a last slash and without.
fn canonical(pattern: &Pattern) -> Pattern {
    let text = pattern.to_string();
    text.trim_end_matches('/').parse().ok().filter(|_| text.starts_with(SCHEME)).unwrap_or_else(|| pattern.clone())
}

/// A ROS topic has the URI itself. Requests and replies add `/.rq` and `/.rr`, and come first so that a `*` leaves them.
fn uri_forms(ros: &Pattern, uri: &Pattern) -> impl Iterator<Item = (Pattern, Pattern)> {
    let (name, mut forms) = (ros.to_string(), ros.dds_forms());
    forms.sort_by_key(|form| form.to_string().starts_with("rt/"));
    forms.into_iter().filter_map(move |form| {
        let text = form.to_string();
        let (kind, suffix) = (text.get(..2).filter(|_| !form.is_ros_name())?, text[2..].strip_prefix(&name)?);
        let mark = if kind == "rt" { String::new() } else { format!("/.{kind}") };
        Some((form, format!("{uri}{suffix}{mark}").parse().ok()?))
    })
}

impl Rule {
    pub fn new(
        topic: &Pattern,
        becomes: Option<&Pattern>,
        peer: Option<Pattern>,
        treatment: Treatment,
    ) -> Result<Rule, &'static str> {
        let (topic, becomes) = (&canonical(topic), becomes.map(canonical));
        let is_ros_uri = |ros: &Pattern, uri: &Pattern| ros.is_ros_name() && uri.to_string().starts_with(SCHEME);
        let forms = match &becomes {
            Some(uri) if is_ros_uri(topic, uri) => {
                Some(uri_forms(topic, uri).map(|(ros, uri)| (ros, Some(uri))).collect())
            }
            Some(ros) if is_ros_uri(ros, topic) => {
                Some(uri_forms(ros, topic).map(|(ros, uri)| (uri, Some(ros))).collect())
            }
            _ => None,
        };
        if let Some(becomes) = &becomes {
            // Readers are listed by working the rule backwards, so that must have one result.
            if topic.stars() > 1 || topic.stars() != becomes.stars() {
                return Err("`topic` and `as` must have one `*` each, or none");
            }
            if topic.is_ros_name() != becomes.is_ros_name() && forms.is_none() {
                return Err("`topic` and `as` must both be ROS names, which start with `/`, or both be DDS names");
            }
        }
        let mut renamed = becomes.iter().flat_map(|becomes| becomes.dds_forms());
        let forms = forms.unwrap_or_else(|| topic.dds_forms().into_iter().map(|form| (form, renamed.next())).collect());
        Ok(Rule { forms, peer, treatment, terms: Terms::default(), line: 0 })
    }

    pub fn with(self, line: u64, terms: Terms) -> Rule {
        Rule { line, terms, ..self }
    }

    /// Whether this rule leaves nothing for `later`.
    pub fn covers(&self, later: &Rule) -> bool {
        let wider = |ours: &Pattern| later.peer.as_ref().is_some_and(|theirs| ours.covers(theirs));
        self.peer.as_ref().is_none_or(wider)
            && later.forms.iter().all(|theirs| self.forms.iter().any(|ours| ours.0.covers(&theirs.0)))
    }

    pub fn renames(&self) -> bool {
        self.forms[0].1.is_some()
    }

    fn serves(&self, peer: &SiteName) -> bool {
        self.peer.as_ref().is_none_or(|pattern| pattern.matches(peer.as_str()))
    }

    fn apply(&self, name: &str) -> Option<String> {
        let renamed = |(from, to): &(Pattern, Option<Pattern>)| {
            Some(match (from.capture(name)?, to) {
                (captured, Some(to)) => to.fill(captured),
                (_, None) => name.to_owned(),
            })
        };
        self.forms.iter().find_map(renamed).filter(|renamed| !renamed.is_empty() && self.terms.topics.has(name))
    }

    /// The names that `as` might turn into `name`.
    fn undo<'a>(&'a self, name: &'a str) -> impl Iterator<Item = String> {
        self.forms.iter().filter_map(|(from, to)| Some(from.fill(to.as_ref()?.capture(name)?)))
    }
}

#[derive(Clone, Debug, Default, PartialEq)]
pub struct Rules {
    pub exports: Vec<Rule>,
    pub imports: Vec<Rule>,
    /// This site's ROS names lie under it on the WAN, as in `/robot1`, unless a rule has `as`.
    pub namespace: Option<String>,
}

impl Rules {
    /// The WAN name under which a local topic's data may go to `peer`.
    pub fn export(&self, local: &str, peer: &SiteName) -> Option<(String, Treatment)> {
        self.exporting(local, peer).map(|(name, rule)| (name, rule.treatment))
    }

    /// The local name under which data may come in from `peer`.
    pub fn import(&self, wan: &str, peer: &SiteName) -> Option<String> {
        self.importing(wan, peer).map(|(name, _)| name)
    }

    /// As `export`, with the rule that applies.
    pub fn exporting(&self, local: &str, peer: &SiteName) -> Option<(String, &Rule)> {
        self.first_export(local, peer, |_| true)
    }

    /// The same among the rules that take this writer.
    pub fn exporting_writer(&self, local: &str, writer: &Listing, peer: &SiteName) -> Option<(String, &Rule)> {
        self.first_export(local, peer, |rule| rule.terms.takes(writer))
    }

    pub fn depend_on_matches(&self) -> bool {
        self.exports.iter().chain(&self.imports).any(|rule| rule.terms.depends_on_match())
    }

    fn first_export(&self, local: &str, peer: &SiteName, takes: impl Fn(&Rule) -> bool) -> Option<(String, &Rule)> {
        self.exports.iter().filter(|rule| rule.serves(peer) && takes(rule)).find_map(|rule| {
            let name = rule.apply(local)?;
            Some((if rule.renames() { name } else { self.qualified(&name) }, rule))
        })
    }

    pub fn importing(&self, wan: &str, peer: &SiteName) -> Option<(String, &Rule)> {
        let plain = self.unqualified(wan);
        let mut rules = self.imports.iter().filter(|rule| rule.serves(peer));
        rules.find_map(|rule| Some((rule.apply(if rule.renames() { wan } else { plain.as_ref()? })?, rule)))
    }

    /// The local topics that go to `peer` as `wan`.
    pub fn exported_as(&self, wan: &str, peer: &SiteName) -> BTreeSet<String> {
        let candidates = self.exports.iter().flat_map(|rule| rule.undo(wan)).chain(self.unqualified(wan));
        candidates.filter(|local| self.export(local, peer).is_some_and(|(name, _)| name == wan)).collect()
    }

    /// The WAN names that come in from `peer` as `local`.
    pub fn imported_as(&self, local: &str, peer: &SiteName) -> BTreeSet<String> {
        let candidates = self.imports.iter().flat_map(|rule| rule.undo(local)).chain([self.qualified(local)]);
        candidates.filter(|wan| self.import(wan, peer).is_some_and(|name| name == local)).collect()
    }

    /// The WAN names under which a local topic may go to some peer or other, or come from one. No namespace is added.
    pub fn wan_names(&self, local: &str, is_writer: bool) -> BTreeSet<String> {
        fn results(rules: &[Rule], name: &str) -> BTreeSet<String> {
            let mut all = BTreeSet::new();
            for (rule, result) in rules.iter().filter_map(|rule| Some((rule, rule.apply(name)?))) {
                all.insert(result);
                if rule.peer.is_none() {
                    break;
                }
            }
            all
        }
        if is_writer {
            return results(&self.exports, local);
        }
        let candidates = self.imports.iter().flat_map(|rule| rule.undo(local)).chain([local.to_owned()]);
        candidates.filter(|wan| results(&self.imports, wan).contains(local)).collect()
    }

    /// A local node, as other sites know it.
    pub fn node_on_wan(&self, node: &RosNode) -> RosNode {
        let outer = self.namespace.as_ref().map(|outer| format!("{outer}{}", node.namespace.trim_end_matches('/')));
        RosNode { namespace: outer.unwrap_or_else(|| node.namespace.clone()), ..node.clone() }
    }

    fn split<'a>(&'a self, name: &'a str) -> Option<(&'a str, &'a str, &'a str)> {
        let namespace = self.namespace.as_deref()?;
        ROS_PREFIXES.iter().any(|prefix| name.starts_with(prefix)).then(|| (&name[..2], namespace, &name[2..]))
    }

    fn qualified(&self, local: &str) -> String {
        self.split(local).map_or_else(|| local.to_owned(), |(kind, namespace, rest)| format!("{kind}{namespace}{rest}"))
    }

    fn unqualified(&self, wan: &str) -> Option<String> {
        let Some((kind, namespace, rest)) = self.split(wan) else { return Some(wan.to_owned()) };
        rest.strip_prefix(namespace).filter(|rest| rest.starts_with('/')).map(|rest| format!("{kind}{rest}"))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn rule(topic: &str, becomes: Option<&str>, peer: Option<&str>) -> Rule {
        let pattern = |text: &str| text.parse::<Pattern>().unwrap();
        Rule::new(&pattern(topic), becomes.map(pattern).as_ref(), peer.map(pattern), Treatment::default()).unwrap()
    }

    fn both_ways(rules: Vec<Rule>, namespace: Option<&str>) -> (Rules, SiteName) {
        (
            Rules { exports: rules.clone(), imports: rules, namespace: namespace.map(str::to_owned) },
            "tokyo".parse().unwrap(),
        )
    }

    #[test]
    fn the_first_rule_that_matches_the_topic_and_the_peer_applies() {
        let (rules, tokyo) = both_ways(
            vec![rule("a/*", Some("x/*"), Some("lima")), rule("a/*", Some("y/*"), None), rule("*", None, Some("t*"))],
            None,
        );
        assert_eq!(rules.export("a/b", &tokyo).unwrap().0, "y/b");
        assert_eq!(rules.export("c", &tokyo).unwrap().0, "c");
        assert_eq!(rules.export("c", &"lima".parse().unwrap()), None);
    }

    #[test]
    fn working_backwards_finds_every_name_and_none_that_an_earlier_rule_takes() {
        let (rules, tokyo) = both_ways(vec![rule("left", Some("odom"), None), rule("*", None, None)], None);
        assert_eq!(Vec::from_iter(rules.imported_as("odom", &tokyo)), ["left", "odom"]);
        assert!(rules.exported_as("left", &tokyo).is_empty());
    }

    #[test]
    fn a_ros_name_is_renamed_in_all_its_forms() {
        let (rules, tokyo) = both_ways(vec![rule("/dock", Some("/r1/dock"), None)], None);
        assert_eq!(
            rules.export("rr/dock/_action/get_resultReply", &tokyo).unwrap().0,
            "rr/r1/dock/_action/get_resultReply"
        );
        assert_eq!(Vec::from_iter(rules.exported_as("rq/r1/dockRequest", &tokyo)), ["rq/dockRequest"]);
    }

    #[test]
    fn a_ros_name_has_a_uri_for_its_topic_and_for_each_side_of_its_service() {
        let (exports, imports) =
            (vec![rule("/*", Some("dcps://r/s/*/"), None)], vec![rule("dcps://r/s/*", Some("/far/*"), None)]);
        let (rules, peer) = (Rules { exports, imports, namespace: None }, "tokyo".parse().unwrap());
        for (local, uri, far) in [
            ("rt/odom", "dcps://r/s/odom", "rt/far/odom"),
            ("rq/dockRequest", "dcps://r/s/dockRequest/.rq", "rq/far/dockRequest"),
            (
                "rr/go/_action/get_resultReply",
                "dcps://r/s/go/_action/get_resultReply/.rr",
                "rr/far/go/_action/get_resultReply",
            ),
        ] {
            assert_eq!(
                [rules.wan_names(local, true), rules.wan_names(far, false)],
                [0, 1].map(|_| [uri.to_owned()].into())
            );
            assert_eq!(rules.import(uri, &peer).unwrap(), far);
        }
    }

    #[test]
    fn a_namespace_keeps_robots_apart_except_where_a_rule_names_the_topic() {
        let (rules, hub) = both_ways(vec![rule("/clock", Some("/clock"), None), rule("*", None, None)], Some("/r1"));
        let exported = ["rt/odom", "rt/clock", "plain"].map(|name| rules.export(name, &hub).unwrap().0);
        assert_eq!(exported, ["rt/r1/odom", "rt/clock", "plain"]);
        assert_eq!(rules.import("rt/r1/cmd_vel", &hub).unwrap(), "rt/cmd_vel");
        assert_eq!(["rt/r10/cmd_vel", "rt/cmd_vel"].map(|name| rules.import(name, &hub)), [None, None]);
    }
}
