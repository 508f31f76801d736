//! A session that a peer opened: picks the first acceptable profile for each direction, and asks the policy.

use cops_pdp::cops::{Flow, Grant, Handle, Verdict};

use super::agent::DialogId;
use super::dialog::Event;
use super::sdp::{Description, QosLine, Status, Way};
use super::sessions::{Direction, Report, Shared, State, Topics};
use crate::model::{BitRate, Crossing, Dscp};

/// One direction of an offer that is being considered.
struct Proposal {
    flow: Flow,
    /// The lines that the applications here can live with.
    candidates: Vec<QosLine>,
    verdict: Option<Verdict>,
}

/// One direction of the session.
#[derive(Default)]
struct Leg {
    handle: Option<Handle>,
    proposal: Option<Proposal>,
    agreed: Option<(Flow, QosLine, Grant)>,
}

pub struct Answering {
    crossing: Crossing,
    dialog: Option<DialogId>,
    offer: Option<Description>,
    /// By `Direction`.
    legs: [Leg; 2],
    confirmed: bool,
    /// Kept for `status` after the dialog has ended: the local name, and the reason.
    refusal: Option<(String, String)>,
}

const DIRECTIONS: [(Direction, Way); 2] = [(Direction::Send, Way::Send), (Direction::Receive, Way::Recv)];

impl Answering {
    pub fn new(crossing: Crossing, dialog: DialogId) -> Answering {
        Answering {
            crossing,
            dialog: Some(dialog),
            offer: None,
            legs: Default::default(),
            confirmed: false,
            refusal: None,
        }
    }

    pub fn dialog(&self) -> Option<&DialogId> {
        self.dialog.as_ref()
    }

    pub fn is_finished(&self) -> bool {
        self.dialog.is_none() && self.refusal.is_none()
    }

    pub fn sending(&self) -> Option<&Grant> {
        self.legs[Direction::Send as usize].agreed.as_ref().filter(|_| self.confirmed).map(|(.., grant)| grant)
    }

    pub fn report(&self, direction: Direction) -> Option<Report> {
        if let Some((local_name, reason)) = self.refusal.clone().filter(|_| direction == Direction::Receive) {
            return Some(Report {
                local_name,
                state: State::Rejected,
                profile: None,
                grant: Grant { reason: Some(reason), ..Grant::default() },
            });
        }
        let (flow, line, grant) = self.legs[direction as usize].agreed.clone()?;
        let state = if self.confirmed { State::Established } else { State::Negotiating };
        Some(Report { local_name: flow.topic, state, profile: Some(line.profile), grant })
    }

    pub fn on_event(&mut self, event: Event, topics: &impl Topics, shared: &mut Shared) {
        match event {
            Event::Offered(offer) => {
                self.offer = Some(offer.clone());
                if let Err((local_name, reason)) = self.propose(&offer, topics, shared) {
                    self.refuse(488, local_name, reason, shared);
                }
            }
            Event::Confirmed => self.confirmed = true,
            Event::Ended(_) => self.stop(shared),
            Event::Agreed(_) | Event::Refused { .. } => {}
        }
    }

    pub fn decided(&mut self, handle: Handle, verdict: Verdict, shared: &mut Shared) {
        let Some(leg) = self.legs.iter_mut().find(|leg| leg.handle == Some(handle)) else { return };
        match (&mut leg.proposal, &leg.agreed, &verdict) {
            (Some(proposal), ..) => proposal.verdict = Some(verdict),
            (None, Some((flow, _, old)), Verdict::Admitted(new)) if flow.incoming || old == new => return,
            // The policy has changed its mind. The caller invites again, and gets what there is now.
            (None, ..) => {
                return self.dialog.iter().for_each(|dialog| shared.hang_up(dialog, "the policy has changed"));
            }
        }
        if self.legs.iter().filter_map(|leg| leg.proposal.as_ref()).all(|proposal| proposal.verdict.is_some()) {
            self.conclude(shared);
        }
    }

    /// Leaves no dialog and no reservation.
    pub fn stop(&mut self, shared: &mut Shared) {
        if let Some(dialog) = self.dialog.take() {
            shared.hang_up(&dialog, "no longer wanted");
        }
        for mut leg in std::mem::take(&mut self.legs) {
            shared.release(&mut leg.handle);
        }
    }

    /// An error has the topic's local name, if there are readers to tell, and the reason.
    fn propose(
        &mut self,
        offer: &Description,
        topics: &impl Topics,
        shared: &mut Shared,
    ) -> Result<(), (Option<String>, String)> {
        let anonymous = |reason: String| (None, reason);
        if offer.topic.is_empty() || offer.topic != self.crossing.topic {
            return Err(anonymous("the offer must name the session's topic in a=dds-topic".into()));
        }
        let mut proposals = [None, None];
        for (direction, way) in DIRECTIONS {
            let lines = |wanted: fn(Status) -> bool| {
                offer.lines.iter().filter(move |line| line.way.reversed().includes(way) && wanted(line.status))
            };
            // What is merely current counts only where nothing is desired.
            let mut offered: Vec<QosLine> = lines(|status| status == Status::Desired).copied().collect();
            if offered.is_empty() {
                offered.extend(lines(|status| status != Status::Unacceptable));
            }
            if offered.is_empty() {
                continue;
            }
            let (flow, conflicts): (Flow, Vec<_>) = if direction == Direction::Send {
                let writers = topics.writers(&self.crossing).map_err(anonymous)?;
                (
                    Flow { bandwidth: offer.bandwidth, ..writers.flow },
                    offered.iter().map(|line| writers.profile.conflict(line.profile)).collect(),
                )
            } else {
                let readers = topics.readers(&self.crossing).map_err(anonymous)?;
                let conflict = |line: &QosLine| {
                    readers.conflict.or(readers
                        .profiles
                        .iter()
                        .map(|wish| line.profile.conflict(*wish))
                        .min()
                        .flatten())
                };
                let conflicts = offered.iter().map(conflict).collect();
                let peer = self.crossing.peer.to_string();
                (
                    Flow {
                        incoming: true,
                        topic: readers.local_name,
                        peer,
                        bandwidth: offer.bandwidth,
                        ..Flow::default()
                    },
                    conflicts,
                )
            };
            let candidates: Vec<_> = offered
                .iter()
                .zip(&conflicts)
                .filter(|(_, conflict)| conflict.is_none())
                .map(|(line, _)| *line)
                .collect();
            if let (Some(Some(policy)), []) = (conflicts.first(), candidates.as_slice()) {
                return Err((flow.incoming.then_some(flow.topic), format!("no writer and reader agree on {policy}")));
            }
            proposals[direction as usize] = Some(Proposal { flow, candidates, verdict: None });
        }
        if proposals.iter().all(Option::is_none) {
            return Err(anonymous("the offer has no qos-dds profile".into()));
        }
        for (leg, proposal) in self.legs.iter_mut().zip(proposals) {
            proposal.iter().for_each(|proposal| shared.ask(&mut leg.handle, &self.crossing, proposal.flow.clone()));
            leg.proposal = proposal;
        }
        Ok(())
    }

    fn conclude(&mut self, shared: &mut Shared) {
        let mut outcomes = [None, None];
        for (outcome, proposal) in outcomes.iter_mut().zip(self.legs.iter().map(|leg| leg.proposal.as_ref())) {
            let Some(Proposal { flow, candidates, verdict: Some(verdict) }) = proposal else { continue };
            let (first, mut flow) = (candidates[0], flow.clone());
            let fallback = candidates.iter().skip(1).find(|line| flow.incoming && line.priority == Dscp::BEST_EFFORT);
            *outcome = Some(match (verdict.clone(), fallback) {
                (Verdict::Admitted(_), _) if flow.incoming => {
                    let grant = Grant { dscp: first.priority, reserved: flow.bandwidth, ..Grant::default() };
                    (flow, first, grant)
                }
                (Verdict::Admitted(grant), _) => (flow, QosLine { priority: grant.dscp, ..first }, grant),
                (Verdict::Rejected(reason), Some(line)) => {
                    flow.bandwidth = BitRate(0);
                    (flow, *line, Grant { reason: Some(reason), ..Grant::default() })
                }
                (Verdict::Rejected(reason), None) => {
                    return self.refuse(580, flow.incoming.then_some(flow.topic), reason, shared);
                }
            });
        }
        let mut answer = Description { topic: self.crossing.topic.clone(), ..Description::default() };
        for (outcome, (_, way)) in outcomes.iter().zip(DIRECTIONS) {
            let Some((_, line, grant)) = outcome else { continue };
            answer.bandwidth = answer.bandwidth.max(grant.reserved);
            match answer.lines.first_mut().filter(|other| {
                line.way == Way::SendRecv && (other.profile, other.priority) == (line.profile, line.priority)
            }) {
                Some(other) => other.way = Way::SendRecv,
                None => answer.lines.push(QosLine { status: Status::Acceptable, way, ..*line }),
            }
        }
        self.legs.iter_mut().zip(outcomes).for_each(|(leg, outcome)| leg.agreed = outcome);
        self.settle(shared);
        self.dialog.as_ref().map(|id| shared.agent.with(id, |dialog, wire| dialog.accept(&answer, wire)));
    }

    fn refuse(&mut self, code: u16, local_name: Option<String>, reason: String, shared: &mut Shared) {
        let mut answer = self.offer.take().unwrap_or_default();
        answer.lines.iter_mut().for_each(|line| (line.status, line.way) = (Status::Unacceptable, line.way.reversed()));
        self.dialog
            .as_ref()
            .map(|id| shared.agent.with(id, |dialog, wire| dialog.refuse(code, &reason, Some(&answer), wire)));
        self.settle(shared);
        self.refusal = local_name.filter(|_| !self.confirmed).map(|name| (name, reason));
    }

    /// Brings the requests to the policy server in line with what is agreed.
    fn settle(&mut self, shared: &mut Shared) {
        for leg in &mut self.legs {
            match (leg.proposal.take(), &leg.agreed) {
                (_, None) => shared.release(&mut leg.handle),
                (Some(proposal), Some((flow, ..))) if proposal.flow != *flow => {
                    shared.ask(&mut leg.handle, &self.crossing, flow.clone())
                }
                _ => {}
            }
        }
    }
}
