//! All of a gateway's sessions: those that it offers for its writers, and those that it answers.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Instant;

use cops_pdp::client::Command;
use cops_pdp::cops::{Flow, Grant, Handle, Verdict};
use cops_pdp::ladder::{self, Subject};

use super::agent::{Agent, DialogId};
use super::answering::Answering;
use super::dialog::Event;
use super::message::Message;
use super::offering::Offering;
use super::sdp::Description;
use super::{Hop, Settings};
use crate::model::{BitRate, Crossing, Profile, SiteName};

/// This site's writers of a topic.
#[derive(Clone, Debug, PartialEq)]
pub struct Writers {
    /// What the policy is asked about.
    pub flow: Flow,
    /// The strictest among them.
    pub profile: Profile,
    /// The policy that keeps them from every reader at the peer.
    pub conflict: Option<&'static str>,
}

/// This site's readers of a topic.
pub struct Readers {
    pub local_name: String,
    pub profiles: Vec<Profile>,
    /// The policy that keeps them from every writer at the peer.
    pub conflict: Option<&'static str>,
}

/// What an offer is judged against. An error says why the topic cannot cross.
pub trait Topics {
    fn readers(&self, crossing: &Crossing) -> Result<Readers, String>;
    fn writers(&self, crossing: &Crossing) -> Result<Writers, String>;
}

/// What happens to a topic's samples for a peer.
#[derive(Clone, Debug, PartialEq)]
pub enum Gate {
    Hold,
    Open(Grant),
    Discard,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Direction {
    Send,
    Receive,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum State {
    Negotiating,
    Established,
    Rejected,
}

#[derive(Clone, Debug, PartialEq)]
pub struct Report {
    pub local_name: String,
    pub state: State,
    pub profile: Option<Profile>,
    /// Its reason explains a rejection or a downgrade.
    pub grant: Grant,
}

/// What an offering or an answering acts through.
pub struct Shared {
    pub agent: Agent,
    commands: Vec<Command>,
    owners: BTreeMap<Handle, Crossing>,
    last_handle: u32,
}

impl Shared {
    /// Makes or replaces the request in `slot`.
    pub fn ask(&mut self, slot: &mut Option<Handle>, crossing: &Crossing, flow: Flow) {
        let handle = *slot.get_or_insert_with(|| {
            loop {
                self.last_handle = self.last_handle.wrapping_add(1).max(1);
                if !self.owners.contains_key(&Handle(self.last_handle)) {
                    break Handle(self.last_handle);
                }
            }
        });
        self.owners.insert(handle, crossing.clone());
        self.commands.push(Command::Ask(handle, flow));
    }

    pub fn release(&mut self, slot: &mut Option<Handle>) {
        if let Some(handle) = slot.take() {
            self.owners.remove(&handle);
            self.commands.push(Command::Release(handle));
        }
    }

    pub fn hang_up(&mut self, dialog: &DialogId, reason: &str) {
        self.agent.with(dialog, |dialog, wire| dialog.hang_up(reason, wire));
    }
}

/// One line of the call flow, which `NETQSIP_LOG=ladder=debug` shows.
fn trace(arrow: char, message: &Message) {
    let code = || message.code().map_or(String::new(), |code| format!("{code} "));
    let offer = || Description::parse(&message.body).ok().filter(|offer| !offer.topic.is_empty());
    let sites = || ["From", "To"].iter().filter_map(|header| Some(message.site(header)?.to_string())).collect();
    let subject = || offer().map(|offer| Subject { topic: offer.topic, sites: sites() });
    ladder::note("SIP", arrow == '>', || (code() + message.method(), message.call_id().to_owned(), subject()));
}

pub struct Sessions {
    shared: Shared,
    offerings: BTreeMap<Crossing, Offering>,
    answerings: BTreeMap<Crossing, Answering>,
    dialogs: BTreeMap<DialogId, Crossing>,
    changed: BTreeSet<Crossing>,
}

impl Sessions {
    pub fn new(settings: Settings, seed: [u8; 32], now: Instant) -> Sessions {
        let shared = Shared {
            agent: Agent::new(settings, seed, now),
            commands: Vec::new(),
            owners: BTreeMap::new(),
            last_handle: 0,
        };
        Sessions {
            shared,
            offerings: BTreeMap::new(),
            answerings: BTreeMap::new(),
            dialogs: BTreeMap::new(),
            changed: BTreeSet::new(),
        }
    }

    pub fn take_messages(&mut self) -> Vec<(Hop, Message)> {
        let messages = self.shared.agent.take_outgoing();
        messages.iter().for_each(|(_, message)| trace('>', message));
        messages
    }

    /// Requests for the policy server. Each `Ask` must be met by [`Sessions::decided`].
    pub fn take_commands(&mut self) -> Vec<Command> {
        std::mem::take(&mut self.shared.commands)
    }

    /// The topics whose gate or reports may have changed.
    pub fn take_changed(&mut self) -> BTreeSet<Crossing> {
        std::mem::take(&mut self.changed)
    }

    pub fn gate(&self, crossing: &Crossing) -> Gate {
        match self.answerings.get(crossing).and_then(Answering::sending) {
            Some(grant) => Gate::Open(grant.clone()),
            None => self.offerings.get(crossing).map_or(Gate::Hold, Offering::gate),
        }
    }

    pub fn report(&self, crossing: &Crossing, direction: Direction) -> Option<Report> {
        let answered = self.answerings.get(crossing).and_then(|answering| answering.report(direction));
        answered.or_else(|| self.offerings.get(crossing).filter(|_| direction == Direction::Send).map(Offering::report))
    }

    pub fn set_routes(&mut self, routes: BTreeMap<SiteName, Hop>) {
        self.shared.agent.set_routes(routes);
    }

    /// Says which writers have a reader at the peer; with none, the session ends.
    pub fn want(&mut self, crossing: &Crossing, writers: Option<Writers>, topics: &impl Topics, now: Instant) {
        self.shared.agent.set_time(now);
        match (writers, self.offerings.get_mut(crossing)) {
            (Some(writers), Some(offering)) => offering.set_writers(writers, now),
            (Some(writers), None) => {
                _ = self.offerings.insert(crossing.clone(), Offering::new(crossing.clone(), writers, now))
            }
            (None, _) => _ = self.offerings.remove(crossing).map(|mut offering| offering.stop(&mut self.shared)),
        }
        self.advance(crossing);
        self.process(topics);
    }

    /// Forgets an offer that was refused, once there is nothing left to say about it.
    pub fn forget_refusal(&mut self, crossing: &Crossing) {
        if self.answerings.get(crossing).is_some_and(|answering| answering.dialog().is_none()) {
            self.answerings.remove(crossing);
            self.changed.insert(crossing.clone());
        }
    }

    pub fn receive(&mut self, hop: Hop, message: Message, topics: &impl Topics, now: Instant) {
        self.shared.agent.set_time(now);
        trace('<', &message);
        self.shared.agent.receive(hop, message);
        self.process(topics);
    }

    pub fn decided(&mut self, handle: Handle, verdict: Verdict, topics: &impl Topics, now: Instant) {
        self.shared.agent.set_time(now);
        let Some(crossing) = self.shared.owners.get(&handle).cloned() else { return };
        match self.offerings.get_mut(&crossing).filter(|offering| offering.owns(handle)) {
            Some(offering) => offering.decided(verdict),
            None => {
                _ = self
                    .answerings
                    .get_mut(&crossing)
                    .map(|answering| answering.decided(handle, verdict, &mut self.shared))
            }
        }
        self.advance(&crossing);
        self.process(topics);
    }

    /// Says what a session would need to carry what its writers offer.
    pub fn measured(&mut self, crossing: &Crossing, needed: BitRate, now: Instant) {
        self.shared.agent.set_time(now);
        if self.offerings.get_mut(crossing).is_some_and(|offering| offering.set_needed(needed)) {
            self.advance(crossing);
        }
    }

    /// Sessions outlast an outage for as long as the gateway keeps them.
    pub fn set_down(&mut self, peer: &SiteName, is_down: bool, now: Instant) {
        self.shared.agent.set_time(now);
        self.shared.agent.set_down(peer, is_down);
        let waiting = self.offerings.iter_mut().filter(|(crossing, _)| crossing.peer == *peer);
        waiting.for_each(|(_, offering)| offering.hurry(now));
    }

    /// There is a new SIP connection with `peer`.
    pub fn reconnected(&mut self, peer: &SiteName, now: Instant) {
        self.shared.agent.set_time(now);
        self.shared.agent.reconnected(peer);
    }

    /// Ends the sessions with the peers that `gone` picks.
    pub fn end(&mut self, gone: impl Fn(&SiteName) -> bool, topics: &impl Topics, now: Instant) {
        self.shared.agent.set_time(now);
        let Sessions { shared, offerings, answerings, changed, .. } = self;
        let mut ends = |crossing: &Crossing| gone(&crossing.peer).then(|| changed.insert(crossing.clone()));
        offerings.retain(|crossing, offering| ends(crossing).map(|_| offering.stop(shared)).is_none());
        answerings.retain(|crossing, answering| ends(crossing).map(|_| answering.stop(shared)).is_none());
        self.process(topics);
    }

    /// After the last session has been ended: true once all is said.
    pub fn leave(&mut self, now: Instant) -> bool {
        self.shared.agent.set_time(now);
        self.shared.agent.leave()
    }

    pub fn tick(&mut self, topics: &impl Topics, now: Instant) {
        self.shared.agent.set_time(now);
        self.shared.agent.tick();
        self.process(topics);
        let due = self.offerings.iter().filter(|(_, offering)| offering.is_due(now));
        for crossing in due.map(|(crossing, _)| crossing.clone()).collect::<Vec<_>>() {
            self.advance(&crossing);
        }
    }

    fn advance(&mut self, crossing: &Crossing) {
        self.changed.insert(crossing.clone());
        let Some(offering) = self.offerings.get_mut(crossing) else { return };
        // A peer that asked to receive has opened the session for us.
        if self.answerings.get(crossing).and_then(Answering::sending).is_some() {
            return offering.stop(&mut self.shared);
        }
        offering.advance(&mut self.shared);
        self.dialogs.extend(offering.dialog().map(|dialog| (dialog.clone(), crossing.clone())));
    }

    fn process(&mut self, topics: &impl Topics) {
        while let Some((id, event)) = self.shared.agent.events.pop_front() {
            let known = if matches!(event, Event::Ended(_)) {
                self.dialogs.remove(&id)
            } else {
                self.dialogs.get(&id).cloned()
            };
            let crossing = match (known, &event) {
                (Some(crossing), _) => crossing,
                (None, Event::Offered(offer)) => {
                    let crossing = Crossing { peer: id.peer.clone(), topic: offer.topic.clone() };
                    // The caller has lost the old dialog, or it would not have opened another.
                    if let Some(mut old) =
                        self.answerings.insert(crossing.clone(), Answering::new(crossing.clone(), id.clone()))
                    {
                        old.stop(&mut self.shared);
                    }
                    self.dialogs.insert(id.clone(), crossing.clone());
                    crossing
                }
                (None, _) => continue,
            };
            if let Some(offering) = self.offerings.get_mut(&crossing).filter(|offering| offering.dialog() == Some(&id))
            {
                offering.on_event(event, &mut self.shared);
            } else if let Some(answering) =
                self.answerings.get_mut(&crossing).filter(|answering| answering.dialog() == Some(&id))
            {
                answering.on_event(event, topics, &mut self.shared);
                if answering.is_finished() {
                    self.answerings.remove(&crossing);
                }
            }
            self.advance(&crossing);
        }
    }
}
