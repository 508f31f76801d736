//! What operators are told about sessions: a log line per change, and their recent rates.

use std::collections::VecDeque;
use std::time::{Duration, Instant};

use cops_pdp::logging::printable;
use tracing::{info, warn};

use crate::model::Crossing;
use crate::signalling::{Direction, Report, State};
use crate::wan::{Figures, Sent};

const DIRECTIONS: [Direction; 2] = [Direction::Send, Direction::Receive];
/// The least time between two complaints about one session's latency or deadline.
const COMPLAIN_EVERY: Duration = Duration::from_secs(60);

const LOOK_EVERY: Duration = Duration::from_millis(950);
pub const RECENT_SECONDS: usize = 60;

/// How much a session carries, from one look to the next.
#[derive(Default)]
pub struct Pulse {
    /// Samples and bytes at the last look.
    counts: (u64, u64),
    pub samples_per_second: f64,
    pub bits_per_second: u64,
    /// The latency if it is measured, else the rate, at the last looks that found new samples.
    pub recent: VecDeque<u32>,
}

impl Pulse {
    fn update(&mut self, counts: (u64, u64), latency: Option<u64>, elapsed: Duration) {
        let (before, seconds) = (std::mem::replace(&mut self.counts, counts), elapsed.as_secs_f64());
        self.samples_per_second = ((counts.0 - before.0) as f64 / seconds * 10.).round() / 10.;
        self.bits_per_second = ((counts.1 - before.1) as f64 * 8. / seconds) as u64;
        if counts.0 > before.0 {
            self.recent.drain(..self.recent.len().saturating_sub(RECENT_SECONDS - 1));
            self.recent.push_back(latency.unwrap_or(self.bits_per_second).try_into().unwrap_or(u32::MAX));
        }
    }
}

/// A topic's two sessions with one peer.
#[derive(Default)]
pub struct Watch {
    reports: [Option<Report>; 2],
    logged: [Option<(State, String)>; 2],
    violations: (u64, u64),
    quiet_until: Option<Instant>,
    pulses: [Pulse; 2],
    looked: Option<Instant>,
    /// Samples that have failed: by the last look, and by the last complaint, with its time.
    failed: u64,
    reported: Option<(u64, Instant)>,
}

fn subject(report: &Report, direction: Direction, crossing: &Crossing) -> String {
    format!("{:?} {} {}", report.local_name, if direction == Direction::Send { "to" } else { "from" }, crossing.peer)
}

impl Watch {
    pub fn report(&self, direction: Direction) -> Option<&Report> {
        self.reports[direction as usize].as_ref()
    }

    pub fn pulse(&self, direction: Direction) -> &Pulse {
        &self.pulses[direction as usize]
    }

    pub fn is_of(&self, local_name: &str) -> bool {
        self.reports.iter().flatten().any(|report| report.local_name == local_name)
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

    /// Looks at what has crossed, about once a second.
    pub fn look(&mut self, crossing: &Crossing, counts: impl FnOnce() -> (Sent, Figures), now: Instant) {
        let elapsed = now - *self.looked.get_or_insert(now);
        if elapsed >= LOOK_EVERY {
            let ((sent, figures), [sending, receiving]) = (counts(), &mut self.pulses);
            sending.update((sent.samples, sent.bytes), None, elapsed);
            receiving.update((figures.samples, figures.bytes), Some(figures.latency_us), elapsed);
            (self.looked, self.failed) = (Some(now), sent.failed);
            self.check(crossing, &figures, now);
        }
    }

    pub fn complain_of_failures(&mut self, crossing: &Crossing, cause: impl FnOnce() -> Option<String>, now: Instant) {
        let count = self.failed - self.reported.map_or(0, |(count, _)| count);
        if count > 0
            && self.reported.is_none_or(|(_, at)| now - at >= COMPLAIN_EVERY)
            && let Some(report) = self.report(Direction::Send)
        {
            let (subject, cause) =
                (subject(report, Direction::Send, crossing), printable(&cause().unwrap_or_default()));
            warn!("session {subject} has dropped {count} samples; of the last, {cause}");
            self.reported = Some((self.failed, now));
        }
    }

    /// Complains if what is received has broken the agreed budget or deadline since the last complaint.
    fn check(&mut self, crossing: &Crossing, figures: &Figures, now: Instant) {
        let Some(report) = self.reports[Direction::Receive as usize]
            .as_ref()
            .filter(|_| self.quiet_until.is_none_or(|until| until <= now))
        else {
            return;
        };

        let (late, missed) = (figures.over_budget - self.violations.0, figures.missed_deadlines - self.violations.1);
        if late + missed > 0 {
            self.quiet_until = Some(now + COMPLAIN_EVERY);
            self.violations = (figures.over_budget, figures.missed_deadlines);
            warn!(
                "session {} broke its QoS: {late} samples over the latency budget, {missed} missed deadlines",
                subject(report, Direction::Receive, crossing)
            );
        }
    }
}
