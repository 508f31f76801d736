//! What operators are told about sessions: a log line per change, and the status document.

use std::time::{Duration, Instant};

use cops_pdp::logging::printable;
use tracing::{info, warn};

use super::Gateway;
use crate::admin::status::{self, Status};
use crate::model::Crossing;
use crate::signalling::{Direction, Report, State};
use crate::wan::Meter;

const DIRECTIONS: [Direction; 2] = [Direction::Send, Direction::Receive];
/// The least time between two complaints about one session's latency or deadline.
const COMPLAIN_EVERY: Duration = Duration::from_secs(60);

/// A topic's two sessions with one peer.
#[derive(Default)]
pub struct Watch {
    reports: [Option<Report>; 2],
    logged: [Option<(State, String)>; 2],
    violations: (u64, u64),
    quiet_until: Option<Instant>,
}

fn subject(report: &Report, direction: Direction, crossing: &Crossing) -> String {
    format!("{:?} {} {}", report.local_name, if direction == Direction::Send { "to" } else { "from" }, crossing.peer)
}

impl Watch {
    pub fn report(&self, direction: Direction) -> Option<&Report> {
        self.reports[direction as usize].as_ref()
    }

    pub fn is_empty(&self) -> bool {
        self.reports.iter().all(Option::is_none)
    }

    pub fn update(&mut self, crossing: &Crossing, reports: [Option<Report>; 2]) {
        let before = std::mem::replace(&mut self.reports, reports);
        for (at, direction) in DIRECTIONS.into_iter().enumerate() {
            let Some(report) = &self.reports[at] else {
                if let (Some((State::Established, _)), Some(old)) = (self.logged[at].take(), &before[at]) {
                    info!("session {} ended", subject(old, direction, crossing));
                }
                continue;
            };
            let grant = &report.grant;
            let class = grant.class.as_ref().map_or(String::new(), |class| format!("class {}, ", printable(class)));
            let reserved = if grant.reserved.0 > 0 { format!(", {} reserved", grant.reserved) } else { String::new() };
            let reason = grant.reason.as_deref().map(printable);
            let text = match report.state {
                State::Negotiating => continue,
                State::Rejected => format!("rejected: {}", reason.as_deref().unwrap_or_default()),
                State::Established => format!(
                    "established: {class}DSCP {}{reserved}{}",
                    grant.dscp,
                    reason.as_ref().map_or(String::new(), |reason| format!("; {reason}"))
                ),
            };
            if self.logged[at].replace((report.state, text.clone())).is_none_or(|(_, old)| old != text) {
                let subject = subject(report, direction, crossing);
                if reason.is_some() { warn!("session {subject} {text}") } else { info!("session {subject} {text}") }
            }
        }
    }

    /// Complains if what is received has broken the agreed budget or deadline since the last complaint.
    pub fn check(&mut self, crossing: &Crossing, meter: &Meter, now: Instant) {
        let Some(report) = self.reports[Direction::Receive as usize]
            .as_ref()
            .filter(|_| self.quiet_until.is_none_or(|until| until <= now))
        else {
            return;
        };
        let figures = meter.figures();
        let (late, missed) = (figures.over_budget - self.violations.0, figures.missed_deadlines - self.violations.1);
        self.quiet_until = Some(now + if late + missed > 0 { COMPLAIN_EVERY } else { Duration::from_secs(1) });
        if late + missed > 0 {
            self.violations = (figures.over_budget, figures.missed_deadlines);
            warn!(
                "session {} broke its QoS: {late} samples over the latency budget, {missed} missed deadlines",
                subject(report, Direction::Receive, crossing)
            );
        }
    }
}

impl Gateway {
    pub(super) fn status(&self) -> Status {
        let peers = self.peers.iter().map(|(name, peer)| status::Peer {
            name: name.to_string(),
            state: if peer.link.is_some() { "up" } else { "down" }.into(),
            transport: peer.link.as_ref().map(|link| if link.over_tcp { "tcp" } else { "udp" }.into()),
            reason: crate::lock(&peer.handle.trouble).clone().filter(|_| peer.link.is_none()),
        });
        let all =
            self.topics.iter().flat_map(|(crossing, topic)| DIRECTIONS.map(|direction| (crossing, topic, direction)));
        let sessions = all.filter_map(|(crossing, topic, direction)| {
            let Report { local_name, state, grant, .. } = topic.watch.report(direction)?.clone();
            Some(status::Session {
                topic: local_name,
                peer: crossing.peer.to_string(),
                direction: format!("{direction:?}").to_lowercase(),
                state: format!("{state:?}").to_lowercase(),
                class: grant.class,
                dscp: grant.dscp.value(),
                reserved_bps: grant.reserved.0,
                reason: grant.reason,
                measured: (direction == Direction::Receive).then(|| topic.meter.figures()),
            })
        });
        Status {
            site: self.site.name.to_string(),
            standby: false,
            peers: peers.collect(),
            sessions: sessions.collect(),
        }
    }
}
