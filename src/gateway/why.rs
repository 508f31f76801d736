//! Finds what stops a topic.
//!
//! The sending site knows most, so it judges each way, for itself or for the peer that asks. A peer learns whether the
//! rules let a topic through, and about endpoints only where they do.

use std::collections::BTreeSet;

use cops_pdp::pattern::{Pattern, similar};

use super::Gateway;
use super::topics::Topic;
use crate::admin::findings::{Explanation, Finding, Verdict, cause};
use crate::admin::text::rate;
use crate::model::{Crossing, Listing, SiteName, conflict_among, describe_conflict};
use crate::routing::Rule;
use crate::signalling::{Direction, State};
use crate::wan::Sent;
use crate::wan::control::{Answer, Inquiry};

/// The WAN names of one topic that a peer is asked about.
const MAX_NAMES: usize = 16;

/// One topic with one peer, as far as this site can tell.
struct Case {
    topic: String,
    peer: String,
    /// Those that the peer has no say in.
    settled: Vec<(Option<&'static str>, Verdict)>,
    sending: Option<Verdict>,
    receives: bool,
}

impl Gateway {
    pub(super) fn why(&mut self, asked: &str) -> impl Future<Output = Explanation> + use<> {
        let far = self.peers.iter().flat_map(|(name, peer)| peer.theirs.all().map(move |listing| (name, listing)));
        let far = far.flat_map(|(peer, listing)| {
            let here = self.names_here(listing, peer);
            if here.is_empty() { listing.topics.clone() } else { Vec::from_iter(here) }
        });
        let known: BTreeSet<String> = self.lan.endpoints().map(|(_, one)| one.topic.clone()).chain(far).collect();
        let forms: Vec<String> =
            asked.parse::<Pattern>().iter().flat_map(Pattern::dds_forms).map(|form| form.to_string()).collect();
        let mut topics: Vec<&str> = forms.iter().filter(|form| known.contains(*form)).map(String::as_str).collect();
        let is_known = !topics.is_empty();
        topics.extend((!is_known).then(|| forms.first().map_or(asked, String::as_str)));
        let near = similar(topics[0], known.iter().map(String::as_str).filter(|name| !topics.contains(name)));

        let (site, mut cases) = (self.site.name.clone(), Vec::new());
        for (topic, peer) in topics
            .iter()
            .flat_map(|topic| self.peers.keys().map(move |peer| (*topic, peer.clone())))
            .collect::<Vec<_>>()
        {
            let (case, inquiry) = self.open_case(topic, &peer);
            cases.push((case, inquiry.map(|inquiry| self.inquire(&peer, inquiry))));
        }
        let overall = match (self.peers.is_empty(), is_known) {
            (_, false) => Some(Verdict::new(
                cause::UNKNOWN_TOPIC,
                format!(
                    "no application at {site} has this topic, and no peer lists it. The gateway listens in DDS domain {} on {}",
                    self.site.lan.domain,
                    self.lan.interface()
                ),
            )),
            (true, _) if self.realm.is_none() => Some(Verdict::new(cause::NO_PEERS, format!("{site} has no peers"))),
            _ => None,
        };
        let (name, of_directory) = (topics[0].to_owned(), self.judge_directory(topics[0]).filter(|_| is_known));
        let mut explanation =
            overall.map_or_else(Explanation::default, |verdict| Explanation::of_all(topics[0], verdict));
        async move {
            for (case, answer) in cases {
                let answer = match answer {
                    Some(answer) => answer.await,
                    None => None,
                };
                let findings =
                    case.close(&site, answer).filter(|finding| is_known || !finding.verdict.lacks_endpoint());
                explanation.findings.extend(findings);
            }
            if let Some(verdict) = of_directory.filter(|_| !explanation.crosses()) {
                explanation.findings.extend(Explanation::of_all(&name, verdict).findings);
            }
            let is_lacking = explanation.findings.iter().any(|finding| finding.verdict.lacks_endpoint());
            Explanation { near: if is_lacking && !explanation.crosses() { near } else { Vec::new() }, ..explanation }
        }
    }

    /// Whether `topic` has such an endpoint on this LAN, or at a hub one that is relayed to `peer`.
    fn has_endpoint(&self, topic: &str, peer: &SiteName, is_writer: bool) -> bool {
        let listed = self.peers[peer].ours.all().map(|listing| (listing.guid, &listing.local_name));
        let mut all = self.lan.endpoints().map(|(guid, one)| (guid, &one.topic)).chain(listed);
        all.any(|(guid, name)| guid.is_writer() == is_writer && name == topic)
    }

    fn open_case(&self, topic: &str, peer: &SiteName) -> (Case, Option<Inquiry>) {
        let (site, rules, state) = (&self.site.name, &self.site.rules, &self.peers[peer]);
        let mut case =
            Case { topic: topic.into(), peer: peer.to_string(), settled: Vec::new(), sending: None, receives: false };
        if state.link.is_none() {
            case.settled.push((None, Verdict::new(cause::PEER_DOWN, self.why_down(peer))));
            return (case, None);
        }
        let (offered, wanted) = (rules.export(topic, peer).map(|(wan, _)| wan), rules.imported_as(topic, peer));
        let is_wanted_there = !state.theirs.readers(offered.as_deref().unwrap_or(topic)).is_empty();
        let is_written_there =
            wanted.iter().map(String::as_str).chain([topic]).any(|wan| !state.theirs.writers(wan).is_empty());
        let sends = self.has_endpoint(topic, peer, true) || is_wanted_there;
        case.sending = sends.then(|| self.judge_sending(topic, peer));
        case.receives = self.has_endpoint(topic, peer, false) || is_written_there || !sends;
        if case.receives && wanted.is_empty() {
            let verdict = match rules.importing(topic, peer) {
                Some((name, Rule { line, .. })) => Verdict::new(
                    cause::RENAMED,
                    format!("the <import> on line {line} of {site}'s site file gives it the name `{name}` there"),
                ),
                None => not_imported(site.as_str(), peer.as_str()),
            };
            case.settled.push((Some("receive"), verdict));
            case.receives = false;
        }
        (case, Some(Inquiry::Topic { wanted: wanted.into_iter().take(MAX_NAMES).collect(), offered }))
    }

    pub(super) fn explain_to(&self, peer: &SiteName, wanted: &[String], offered: Option<&str>) -> Answer {
        let (site, rules) = (&self.site.name, &self.site.rules);
        let judge = |wan: &String| {
            let locals = rules.exported_as(wan, peer);
            let verdicts = locals.iter().map(|local| self.judge_sending(local, peer));
            verdicts.min_by_key(|verdict| verdict.cause == cause::NO_WRITER).unwrap_or_else(|| {
                match rules.exporting(wan, peer) {
                    Some((name, Rule { line, .. })) => Verdict::new(
                        cause::RENAMED,
                        format!("the <export> on line {line} of {site}'s site file sends it as `{name}`"),
                    ),
                    None => not_exported(site, peer),
                }
            })
        };
        let mut sending: Vec<Verdict> =
            wanted.iter().take(MAX_NAMES).filter(|_| self.peers.contains_key(peer)).map(judge).collect();
        // Of several WAN names, those that got furthest say most.
        let progress = |verdict: &Verdict| {
            [cause::NOT_EXPORTED, cause::RENAMED, cause::NO_WRITER]
                .iter()
                .position(|early| verdict.cause == *early)
                .unwrap_or(3)
        };
        let furthest = sending.iter().map(progress).max();
        sending.retain(|verdict| Some(progress(verdict)) == furthest);
        sending.dedup();
        Answer::Topic { sending, imports: offered.is_some_and(|wan| rules.import(wan, peer).is_some()) }
    }

    fn judge_sending(&self, topic: &str, peer: &SiteName) -> Verdict {
        let (site, state) = (&self.site.name, &self.peers[peer]);
        let Some((wan, rule)) = self.site.rules.exporting(topic, peer) else { return not_exported(site, peer) };
        let (writers, readers) = (state.ours.writers(&wan), state.theirs.readers(&wan));
        if writers.is_empty() {
            let behind = if self.site.transit { ", and no other site lets it relay a writer" } else { "" };
            return Verdict::new(cause::NO_WRITER, format!("no application at {site} writes it{behind}"));
        }
        if readers.is_empty() {
            let line = (wan != topic).then_some(rule.line);
            let name = line.map(|line| format!(" as `{wan}`, the name from line {line} of {site}'s site file"));
            return Verdict::new(
                cause::NO_READER,
                format!("no application at {peer} reads it{}", name.unwrap_or_default()),
            );
        }
        if let Some(fault) = writers.iter().find_map(|writer| writer.fault.as_ref()) {
            return Verdict::new(
                cause::CONTENT,
                format!("{site} cannot filter or transform it, so it stops it: {fault}"),
            );
        }
        let mismatch = |policy: &str| {
            let cause = if policy == "TYPE_CONSISTENCY" { cause::TYPE } else { cause::QOS };
            let [offered, requested] = describe_conflict(policy, writers[0], readers[0]);
            Verdict::new(
                cause,
                format!(
                    "{policy} does not match: the writer at {site} has {offered}, and the reader at {peer} {requested}"
                ),
            )
        };
        if let Some(policy) = conflict_among(&writers, &readers) {
            return mismatch(policy);
        }
        let crossing = Crossing { peer: peer.clone(), topic: wan };
        let is_matched = |writer: &&Listing| self.source(writer.guid).is_some_and(|source| source.has_readers_at(peer));
        let (writer, reader) = (writers[0], readers[0]);
        match self.sessions.report(&crossing, Direction::Send) {
            Some(report) if report.state == State::Rejected => Verdict::new(
                cause::ADMISSION,
                format!("its session is rejected: {}", report.grant.reason.unwrap_or_default()),
            ),
            Some(report) if report.state == State::Established && writers.iter().any(is_matched) => {
                let (grant, topic) = (report.grant, self.topics.get(&crossing));
                let Sent { samples, filtered, failed, .. } = topic.map(Topic::sent).unwrap_or_default();
                let failure = topic
                    .and_then(Topic::last_failure)
                    .map_or(String::new(), |cause| format!("; failed: {failed}, the last because {cause}"));
                if samples == 0 && filtered + failed > 0 {
                    return Verdict::new(
                        cause::CONTENT,
                        format!("no sample has crossed; kept back by a filter: {filtered}{failure}"),
                    );
                }
                let class = grant.class.map_or(String::new(), |class| format!("in class {class}, "));
                let reserved = if grant.reserved.0 > 0 {
                    format!(" and {} reserved", rate(grant.reserved.0))
                } else {
                    String::new()
                };
                let count = if samples == 0 {
                    "nothing has been written in this session".into()
                } else {
                    format!("samples so far: {samples}")
                };
                let filter = if filtered > 0 { format!("; kept back by a filter: {filtered}") } else { String::new() };
                let downgrade = grant.reason.map_or(String::new(), |reason| format!("; {reason}"));
                Verdict::new(
                    cause::NONE,
                    format!(
                        "it crosses {class}with DSCP {}{reserved}; {count}{filter}{failure}{downgrade}",
                        grant.dscp
                    ),
                )
            }
            // These are the two matters that are left to DDS, which has not matched the mirror.
            Some(report) if report.state == State::Established && writer.qos.partitions != reader.qos.partitions => {
                mismatch("PARTITION")
            }
            Some(report) if report.state == State::Established && writer.definition != reader.definition => {
                mismatch("TYPE_CONSISTENCY")
            }
            _ => Verdict::new(
                cause::NEGOTIATING,
                format!(
                    "its session is being set up. If that lasts, SIP (on TCP) or a policy server is out of reach of {site} or {peer}"
                ),
            ),
        }
    }
}

fn not_exported(site: &SiteName, peer: &SiteName) -> Verdict {
    Verdict::new(cause::NOT_EXPORTED, format!("no <export> in {site}'s site file lets it go to {peer}"))
}

fn not_imported(site: &str, peer: &str) -> Verdict {
    Verdict::new(cause::NOT_IMPORTED, format!("no <import> in {site}'s site file lets it in from {peer}"))
}

impl Case {
    fn close(self, site: &SiteName, answer: Option<Answer>) -> impl Iterator<Item = Finding> + use<> {
        let Case { topic, peer, mut settled, sending, receives } = self;
        let (receiving, imports) = match answer {
            Some(Answer::Topic { sending, imports }) => (sending, imports),
            _ => (vec![Verdict::new(cause::PEER_DOWN, format!("{peer} does not answer"))], true),
        };
        let refused = |verdict: &Verdict| verdict.cause == cause::NO_READER && !imports;
        let sending =
            sending.map(|verdict| if refused(&verdict) { not_imported(&peer, site.as_str()) } else { verdict });
        settled.extend(sending.map(|verdict| (Some("send"), verdict)));
        settled.extend(receiving.into_iter().filter(|_| receives).map(|verdict| (Some("receive"), verdict)));
        settled.into_iter().map(move |(direction, verdict)| Finding {
            topic: topic.clone(),
            peer: Some(peer.clone()),
            direction: direction.map(str::to_owned),
            verdict,
        })
    }
}
