//! The session that this site opens for its writers of one topic.
//!
//! Whatever happens, `advance` compares what is wanted with what the policy granted and the peer agreed to, and takes
//! the next step: ask, invite, update or hang up.

use std::time::{Duration, Instant};

use cops_pdp::cops::{Flow, Grant, Handle, Verdict};

use super::agent::DialogId;
use super::dialog::Event;
use super::sdp::{Description, QosLine, Status, Way};
use super::sessions::{Gate, Report, Shared, State, Writers};
use crate::model::{BitRate, Crossing, Dscp};

const FIRST_RETRY: Duration = Duration::from_millis(100);
const LONGEST_RETRY: Duration = Duration::from_secs(10);
/// An INVITE can overtake the catalogue that justifies it, so samples are held through this many refusals.
const TOLERATED_REFUSALS: u32 = 5;
/// How often a receiver that had no room is asked again.
pub const PROMOTION_RETRY: Duration = Duration::from_secs(10);

/// Bytes of a WAN name. A longer one could make an INVITE too large, which would cost the whole connection.
const MAX_TOPIC: usize = 1024;

pub struct Offering {
    crossing: Crossing,
    writers: Writers,
    needed: BitRate,
    handle: Option<Handle>,
    asked: Option<Flow>,
    /// None while the policy server has yet to answer the last request.
    verdict: Option<Verdict>,
    dialog: Option<DialogId>,
    /// The offer that is out, and the last one that was accepted.
    offered: Option<Description>,
    agreed: Option<Description>,
    /// What the samples travel under now.
    active: Option<Grant>,
    refusal: Option<String>,
    failures: u32,
    retry: Option<Instant>,
    /// Until then, the receiver is taken to have no room for more than this.
    ceiling: Option<(Instant, BitRate)>,
    /// The receiver's last word on a reservation was no.
    tentative: bool,
}

impl Offering {
    pub fn new(crossing: Crossing, writers: Writers, now: Instant) -> Offering {
        Offering {
            crossing,
            writers,
            needed: BitRate(0),
            handle: None,
            asked: None,
            verdict: None,
            dialog: None,
            offered: None,
            agreed: None,
            active: None,
            refusal: None,
            failures: 0,
            retry: Some(now),
            ceiling: None,
            tentative: false,
        }
    }

    pub fn dialog(&self) -> Option<&DialogId> {
        self.dialog.as_ref()
    }

    pub fn owns(&self, handle: Handle) -> bool {
        self.handle == Some(handle)
    }

    pub fn set_writers(&mut self, writers: Writers, now: Instant) {
        if writers != self.writers {
            (self.writers, self.refusal, self.failures, self.retry) = (writers, None, 0, Some(now));
        }
    }

    pub fn hurry(&mut self, now: Instant) {
        self.retry = self.retry.map(|_| now);
    }

    /// True if that matters.
    pub fn set_needed(&mut self, needed: BitRate) -> bool {
        let is_measured = matches!(&self.verdict, Some(Verdict::Admitted(grant)) if grant.measured);
        is_measured && std::mem::replace(&mut self.needed, needed) != needed
    }

    pub fn decided(&mut self, verdict: Verdict) {
        // What the ledger has taken back is given up at once. What it adds waits for the peer's word.
        if let (Some(active), Verdict::Admitted(grant)) = (&mut self.active, &verdict)
            && (active.reserved.0 > 0 || grant.reserved.0 == 0)
        {
            *active = Grant { reserved: grant.reserved.min(active.reserved), ..grant.clone() };
        }
        self.verdict = Some(verdict);
    }

    pub fn is_due(&self, now: Instant) -> bool {
        self.retry.is_some_and(|at| at <= now) || self.ceiling.is_some_and(|(until, _)| until <= now)
    }

    pub fn advance(&mut self, shared: &mut Shared) {
        let now = shared.agent.now();
        self.retry.take_if(|at| *at <= now);
        self.ceiling.take_if(|(until, _)| *until <= now);
        if self.crossing.topic.len() > MAX_TOPIC {
            self.verdict = Some(Verdict::Rejected(format!("its name is longer than the limit of {MAX_TOPIC} bytes")));
            return;
        }
        if self.retry.is_some() || self.is_hopeless() {
            return;
        }
        let ceiling = self.ceiling.map(|(_, ceiling)| ceiling);
        let (bandwidth, refused) = (self.needed.min(ceiling.unwrap_or(BitRate::MAX)), ceiling == Some(BitRate(0)));
        self.tentative |= refused;
        let flow = Flow { bandwidth, refused, tentative: self.tentative, ..self.writers.flow.clone() };
        if self.asked.as_ref() != Some(&flow) {
            (self.asked, self.verdict) = (Some(flow.clone()), None);
            shared.ask(&mut self.handle, &self.crossing, flow);
        }
        let grant = match &self.verdict {
            Some(Verdict::Admitted(grant)) if self.offered.is_none() => grant.clone(),
            Some(Verdict::Rejected(_)) => return self.hang_up(shared),
            _ => return,
        };
        let offer = self.describe(&grant);
        match &self.dialog {
            // There is no point in keeping a session on which nothing matches; the new INVITE tells the peer why.
            Some(_) if self.writers.conflict.is_some() => {
                self.hang_up(shared);
                self.advance(shared);
            }
            Some(_) if self.agreed.as_ref() == Some(&offer) => self.active = Some(grant),
            Some(id) => {
                match shared.agent.with(id, |dialog, wire| dialog.can_offer().then(|| dialog.offer(&offer, wire))) {
                    Some(Some(())) => self.offered = Some(offer),
                    _ => self.retry = Some(now + FIRST_RETRY),
                }
            }
            None => {
                self.dialog = shared.agent.call(&self.crossing.peer, &offer);
                self.offered = self.dialog.as_ref().map(|_| offer);
            }
        }
    }

    pub fn on_event(&mut self, event: Event, shared: &mut Shared) {
        let now = shared.agent.now();
        match event {
            Event::Agreed(answer) => {
                let Some(offer) = self.offered.take() else { return };
                let chosen =
                    answer.lines.iter().find(|line| matches!(line.status, Status::Acceptable | Status::Current));
                match chosen.and_then(|chosen| offer.lines.iter().position(|line| line.priority == chosen.priority)) {
                    Some(0) => {
                        self.tentative &= offer.bandwidth.0 == 0;
                        (self.agreed, self.refusal, self.failures) = (Some(offer), None, 0);
                    }
                    Some(_) => (self.agreed, self.ceiling) = (None, Some((now + PROMOTION_RETRY, BitRate(0)))),
                    None => self.fail(Some("the answer accepts none of the profiles".into()), shared),
                }
            }
            Event::Refused { code: 580, .. } if self.offered.as_ref().is_some_and(|offer| offer.bandwidth.0 > 0) => {
                let kept = self.active.as_ref().filter(|grant| grant.measured && self.ceiling.is_none());
                self.ceiling = Some((now + PROMOTION_RETRY, kept.map_or(BitRate(0), |grant| grant.reserved)));
                self.offered = None;
                if self.active.is_none() {
                    self.hang_up(shared);
                }
            }
            Event::Refused { code, reason } => self.fail((![408, 480, 503].contains(&code)).then_some(reason), shared),
            Event::Ended(_) => self.fail(None, shared),
            Event::Offered(offer) => self.counter(offer, shared),
            Event::Confirmed => {}
        }
    }

    /// Leaves no dialog and no reservation.
    pub fn stop(&mut self, shared: &mut Shared) {
        self.hang_up(shared);
        shared.release(&mut self.handle);
        (self.asked, self.verdict) = (None, None);
    }

    pub fn gate(&self) -> Gate {
        match (&self.active, self.rejection()) {
            (_, Some(_)) => Gate::Discard,
            (Some(grant), None) => Gate::Open(grant.clone()),
            (None, None) => Gate::Hold,
        }
    }

    pub fn report(&self) -> Report {
        let (state, grant) = match (&self.active, self.rejection()) {
            (_, Some(reason)) => (State::Rejected, Grant { reason: Some(reason.clone()), ..Grant::default() }),
            (Some(grant), None) => (State::Established, grant.clone()),
            (None, None) => (State::Negotiating, Grant::default()),
        };
        Report { local_name: self.writers.flow.topic.clone(), state, profile: Some(self.writers.profile), grant }
    }

    fn rejection(&self) -> Option<&String> {
        match &self.verdict {
            Some(Verdict::Rejected(reason)) => Some(reason),
            _ => self.refusal.as_ref().filter(|_| self.is_hopeless() || self.failures > TOLERATED_REFUSALS),
        }
    }

    /// Refused for a cause that only a change of writers or readers can lift.
    fn is_hopeless(&self) -> bool {
        self.refusal.is_some() && self.writers.conflict.is_some()
    }

    /// The topic map: the reservation first, then the same profile as best effort.
    fn describe(&self, grant: &Grant) -> Description {
        let line =
            |priority| QosLine { status: Status::Desired, profile: self.writers.profile, priority, way: Way::Send };
        let mut lines = vec![line(grant.dscp)];
        // A measured session that cannot grow keeps what it has.
        let grows = grant.measured && self.active.as_ref().is_some_and(|active| active.reserved.0 > 0);
        if grant.reserved.0 > 0 && grant.dscp != Dscp::BEST_EFFORT && !grows {
            lines.push(line(Dscp::BEST_EFFORT));
        }
        let unchanged =
            self.agreed.as_ref().filter(|agreed| (agreed.bandwidth, agreed.lines[0]) == (grant.reserved, lines[0]));
        unchanged.cloned().unwrap_or(Description {
            topic: self.crossing.topic.clone(),
            bandwidth: grant.reserved,
            lines,
        })
    }

    /// The receiver may ask for other terms, and gets them if the writers meet them as they are.
    fn counter(&mut self, offer: Description, shared: &mut Shared) {
        let met = offer
            .lines
            .iter()
            .any(|line| line.way == Way::Recv && self.writers.profile.conflict(line.profile).is_none());
        let (Some(id), Some(grant)) = (&self.dialog, &self.active) else { return self.fail(None, shared) };
        let line =
            QosLine { status: Status::Current, profile: self.writers.profile, priority: grant.dscp, way: Way::Send };
        let current = Description { topic: self.crossing.topic.clone(), bandwidth: grant.reserved, lines: vec![line] };
        shared.agent.with(id, |dialog, wire| match met && offer.topic == current.topic {
            true => dialog.accept(&current, wire),
            false => dialog.refuse(488, "the writers do not offer that", Some(&current), wire),
        });
    }

    fn fail(&mut self, refusal: Option<String>, shared: &mut Shared) {
        self.stop(shared);
        let conflict = self.writers.conflict.map(|policy| format!("no writer and reader agree on {policy}"));
        self.refusal = refusal.map(|refusal| conflict.unwrap_or(refusal));
        self.retry = Some(shared.agent.now() + (FIRST_RETRY * (1 << self.failures.min(10))).min(LONGEST_RETRY));
        self.failures += 1;
    }

    fn hang_up(&mut self, shared: &mut Shared) {
        if let Some(dialog) = self.dialog.take() {
            shared.hang_up(&dialog, "no longer wanted");
        }
        (self.offered, self.agreed, self.active) = (None, None, None);
    }
}
