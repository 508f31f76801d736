//! From a policy file to a validated policy.

use std::ops::RangeInclusive;
use std::path::Path;
use std::str::FromStr;
use std::time::Duration;

use serde::Deserialize;

use super::{Bandwidth, Class, Conditions, Policy, Rule};
use crate::pattern::Pattern;
use crate::units::{Between, BitRate, Dscp, Flag, Name, Share, Time};
use crate::xml::{Document, Element, Problem, Value, fits, given, hint};

const MAX_RULES: usize = 4096;

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct LinkElement {
    #[serde(rename = "@rate")]
    rate: Value<BitRate>,
    #[serde(rename = "@downlink")]
    downlink: Option<Value<BitRate>>,
    #[serde(rename = "@replace-qdisc")]
    replace_qdisc: Option<Value<Flag>>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct ClassElement {
    #[serde(rename = "@name")]
    name: Value<Name>,
    #[serde(rename = "@dscp")]
    dscp: Value<Dscp>,
    #[serde(rename = "@share")]
    share: Value<Share>,
    #[serde(rename = "@queue")]
    queue: Option<Value<Time>>,
    #[serde(rename = "@trust")]
    trust: Option<Value<Flag>>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct RuleElement {
    #[serde(rename = "@topic")]
    topic: Option<Value<Pattern>>,
    #[serde(rename = "@type")]
    type_name: Option<Value<Pattern>>,
    #[serde(rename = "@partition")]
    partition: Option<Value<Pattern>>,
    #[serde(rename = "@peer")]
    peer: Option<Value<Pattern>>,
    #[serde(rename = "@transport-priority")]
    priority: Option<Value<Priorities>>,
    #[serde(rename = "@max-latency-budget")]
    max_latency_budget: Option<Value<Time>>,
    #[serde(rename = "@max-deadline")]
    max_deadline: Option<Value<Time>>,
    #[serde(rename = "@class")]
    class: Value<Name>,
    #[serde(rename = "@bandwidth")]
    bandwidth: Option<Value<Bandwidth>>,
    #[serde(rename = "@burst-size")]
    burst: Option<Value<Between<1, 1_000_000_000>>>,
    #[serde(rename = "@resolution")]
    resolution: Option<Value<Time>>,
    #[serde(rename = "@when-full")]
    when_full: Option<Value<Rejects>>,
    #[serde(rename = "@importance")]
    importance: Option<Value<Between<0, 100>>>,
}

struct Priorities(RangeInclusive<i32>);

impl FromStr for Priorities {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Priorities, Self::Err> {
        let (low, high) = text.split_once('-').unwrap_or((text, text));
        match (low.trim().parse(), high.trim().parse()) {
            (Ok(low), Ok(high)) if low <= high => Ok(Priorities(low..=high)),
            _ => Err("is neither a priority such as 46 nor a rising range such as 32-45"),
        }
    }
}

struct Rejects(bool);

impl FromStr for Rejects {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Rejects, Self::Err> {
        ["downgrade", "reject"]
            .contains(&text)
            .then_some(Rejects(text == "reject"))
            .ok_or("is neither downgrade nor reject")
    }
}

impl FromStr for Bandwidth {
    type Err = String;

    fn from_str(text: &str) -> Result<Bandwidth, String> {
        if text == "auto" {
            return Ok(Bandwidth::Measured);
        }
        text.parse().map(Bandwidth::Fixed).map_err(|cause| format!("{cause}, or auto"))
    }
}

impl Policy {
    /// The policy, and warnings about it.
    pub fn read(file: &Path) -> Result<(Policy, Vec<Problem>), Problem> {
        Policy::from_document(&Document::read(file)?)
    }

    /// Checks each element by itself, in the file's order.
    pub fn check_elements(document: &Document) -> Result<(), Problem> {
        document.expect(
            "policy",
            &[("link", fits::<LinkElement>), ("class", fits::<ClassElement>), ("rule", fits::<RuleElement>)],
        )
    }

    pub fn from_document(document: &Document) -> Result<(Policy, Vec<Problem>), Problem> {
        Policy::check_elements(document)?;
        let link: LinkElement = document.one("link")?.attributes()?;
        let classes = read_classes(document, link.rate.0)?;
        let mut warnings = Vec::new();
        if !classes.iter().any(Class::is_control) {
            warnings.push(
                document.root.problem("no class is named `control`, so signalling waits behind best-effort traffic"),
            );
        }
        let mut rules: Vec<Rule> = Vec::new();
        for element in document.all("rule") {
            if rules.len() == MAX_RULES {
                return Err(element.problem(format!("more rules than the limit of {MAX_RULES}")));
            }
            let rule = read_rule(element, &classes)?;
            if let Some(earlier) = rules.iter().find(|earlier| earlier.when.cover(&rule.when)) {
                let line = earlier.line;
                warnings.push(
                    element
                        .problem(format!("this rule can never match: the one on line {line} takes all that it would")),
                );
            }
            rules.push(rule);
        }
        let replace_qdisc = given(link.replace_qdisc) == Some(Flag(true));
        Ok((Policy { rate: link.rate.0, downlink: given(link.downlink), replace_qdisc, classes, rules }, warnings))
    }
}

fn read_classes(document: &Document, link: BitRate) -> Result<Vec<Class>, Problem> {
    let (mut classes, mut total) = (Vec::<Class>::new(), 0);
    for element in document.all("class") {
        let ClassElement { name: Value(name), dscp: Value(dscp), share: Value(share), queue, trust } =
            element.attributes()?;
        if classes.iter().any(|class| class.name == name) {
            return Err(element.problem(format!("a second class named `{name}`")));
        }
        if let Some(other) = classes.iter().find(|class| class.dscp == dscp) {
            return Err(element.problem(format!("classes `{}` and `{name}` both have DSCP {dscp}", other.name)));
        }
        total += share.0;
        if total > Share::WHOLE.0 {
            return Err(
                element.problem(format!("the shares add up to {}% here, which is over 100%", total as f64 / 1e4))
            );
        }
        let queue = given(queue).map(|time| time.0);
        if queue.is_some_and(|queue| queue.is_zero() || queue > Duration::from_secs(10)) {
            return Err(element.problem("a queue must be above 0ms, and at most 10s"));
        }
        classes.push(Class { name, dscp, rate: share.of(link), queue, trusted: given(trust) == Some(Flag(true)) });
    }
    if !classes.iter().any(|class| class.dscp == Dscp::BEST_EFFORT) {
        let name: Name = "best-effort".parse().expect("this is a valid name");
        if total == Share::WHOLE.0 || classes.iter().any(|class| class.name == name) {
            return Err(document.root.problem("all other traffic needs a class with DSCP 0; one is added only if a share and the name best-effort are left"));
        }
        let rate = Share(Share::WHOLE.0 - total).of(link);
        classes.push(Class { name, dscp: Dscp::BEST_EFFORT, rate, queue: None, trusted: false });
    }
    Ok(classes)
}

fn read_rule(element: &Element, classes: &[Class]) -> Result<Rule, Problem> {
    let rule: RuleElement = element.attributes()?;
    let Some(index) = classes.iter().position(|class| class.name.as_str() == rule.class.0.as_str()) else {
        let names: Vec<_> = classes.iter().map(|class| class.name.as_str()).collect();
        return Err(element.problem(format!(
            "unknown class `{}`{}",
            rule.class.0,
            hint(rule.class.0.as_str(), &names)
        )));
    };
    let class = &classes[index];
    let burst = given(rule.burst).map(|size| size.0);
    let bandwidth = match (given(rule.bandwidth), burst, given(rule.resolution)) {
        (Some(_), _, Some(_)) => return Err(element.problem("give either `bandwidth` or `resolution`, not both")),
        (None, Some(bytes), Some(Time(period))) if !period.is_zero() => {
            Bandwidth::Fixed(BitRate((f64::from(bytes) * 8.0 / period.as_secs_f64()).round().max(1.0) as u64))
        }
        (None, _, Some(_)) => {
            return Err(element.problem("`resolution` must be above 0ms, and needs a `burst-size` in bytes"));
        }
        (Some(bandwidth), _, None) => bandwidth,
        (None, _, None) if class.dscp == Dscp::BEST_EFFORT => Bandwidth::Unreserved,
        (None, _, None) => Bandwidth::Measured,
    };
    if let Bandwidth::Fixed(rate) = bandwidth
        && rate > class.rate
    {
        return Err(element.problem(format!(
            "a reservation of {rate} is larger than class `{}`, which has {}",
            class.name, class.rate
        )));
    }
    let specific = |pattern: Option<Value<Pattern>>| given(pattern).filter(|pattern| pattern.to_string() != "*");
    let when = Conditions {
        topic: specific(rule.topic).map(|pattern| pattern.dds_forms()),
        type_name: specific(rule.type_name),
        partition: specific(rule.partition),
        peer: specific(rule.peer),
        priority: given(rule.priority).map(|range| range.0),
        max_latency_budget: given(rule.max_latency_budget).map(|time| time.0),
        max_deadline: given(rule.max_deadline).map(|time| time.0),
    };
    let reject_when_full = given(rule.when_full).is_some_and(|rejects| rejects.0);
    let importance = given(rule.importance).map_or(0, |importance| importance.0);
    Ok(Rule { line: element.line, when, class: index, bandwidth, burst, reject_when_full, importance })
}
