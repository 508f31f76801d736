//! Settles one topic with one peer: whether it needs a session, and the pumps that the session feeds.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Instant;

use super::Gateway;
use super::peers::View;
use super::report::Watch;
use crate::model::{Crossing, Guid};
use crate::signalling::{Direction, Gate, Topics};
use crate::wan::{Demand, Load, Meter, Processor, Sent, Source, Task, Valve};

#[derive(Default)]
pub struct Topic {
    /// Of what is received.
    pub meter: Arc<Meter>,
    pub watch: Watch,
    valve: Valve,
    pumps: BTreeMap<Guid, Feed>,
    demand: Demand,
}

/// One writer's way into a session.
struct Feed {
    source: Arc<Source>,
    processor: Arc<Processor>,
    _pump: Task,
}

impl Topic {
    pub fn last_failure(&self) -> Option<String> {
        self.valve.last_failure()
    }

    pub fn sent(&self) -> Sent {
        self.valve.sent()
    }

    pub fn is_measured(&self) -> bool {
        self.watch.report(Direction::Send).is_some_and(|report| report.grant.measured)
    }
}

impl Gateway {
    pub(super) fn settle_topic(&mut self, crossing: &Crossing, now: Instant) {
        let (view, peer) = (View(&self.peers), self.peers.get(&crossing.peer));
        let is_reached_here = |reader: Guid| self.owners.get(&reader).is_some_and(|owner| owner.0 == crossing.peer);
        let has_readers = peer
            .is_some_and(|peer| peer.theirs.readers(&crossing.topic).iter().any(|reader| is_reached_here(reader.guid)));
        // A relayed writer that has ended has no original, and keeps the recipe that it has.
        let (mut recipes, mut stopped) = (BTreeMap::new(), Vec::new());
        let writers = peer.map_or(Vec::new(), |peer| peer.ours.writers(&crossing.topic));
        for writer in &writers {
            let recipe = self
                .original(writer.guid)
                .map(|original| (self.recipe(&crossing.peer, &writer.local_name, &original), original.fault));
            if recipe
                .as_ref()
                .is_some_and(|(recipe, upstream)| recipe.as_ref().err().or(upstream.as_ref()) != writer.fault.as_ref())
            {
                self.lan.changed.insert(writer.guid);
            }
            match recipe {
                Some((Ok(recipe), _)) => drop(recipes.insert(writer.guid, recipe)),
                Some((Err(_), _)) => stopped.push(writer.guid),
                None => stopped.extend(
                    self.topics
                        .get(crossing)
                        .is_none_or(|topic| !topic.pumps.contains_key(&writer.guid))
                        .then_some(writer.guid),
                ),
            }
        }
        let is_wanted = has_readers && stopped.len() < writers.len();
        self.sessions.want(crossing, is_wanted.then(|| view.writers(crossing).ok()).flatten(), &view, now);
        if peer.is_none_or(|peer| {
            peer.theirs.writers(&crossing.topic).is_empty() || peer.ours.readers(&crossing.topic).is_empty()
        }) {
            self.sessions.forget_refusal(crossing);
        }

        let mut sources: BTreeMap<Guid, Arc<Source>> =
            writers.iter().filter_map(|writer| Some((writer.guid, self.source(writer.guid)?.clone()))).collect();
        if !has_readers {
            std::mem::take(&mut sources).values().for_each(|source| source.forget(&crossing.peer));
        }
        let stopped: Vec<Arc<Source>> = stopped.iter().filter_map(|writer| sources.remove(writer)).collect();
        let Topic { pumps, valve, .. } = self.topics.entry(crossing.clone()).or_default();
        pumps.retain(|guid, Feed { source, .. }| {
            let stays = sources.get(guid).is_some_and(|current| Arc::ptr_eq(current, source));
            // A writer whose liveliness has lapsed keeps its readers, for when it returns.
            if !(stays || has_readers && source.has_readers_at(&crossing.peer)) {
                source.forget(&crossing.peer);
            }
            stays
        });
        stopped.iter().for_each(|source| source.set_gate(&crossing.peer, &Gate::Discard));
        for (peer, (guid, source)) in peer.iter().cycle().zip(sources) {
            let recipe = recipes.remove(&guid);
            let feed = pumps.entry(guid).or_insert_with(|| {
                let processor = valve.processor();
                processor.set(recipe.clone().flatten());
                source.set_gate(&crossing.peer, &Gate::Hold);
                let _pump = self.wan.pump(guid, source.clone(), peer.handle.clone(), valve, processor.clone());
                Feed { source, processor, _pump }
            });
            recipe.into_iter().for_each(|recipe| feed.processor.set(recipe));
            feed.source.set_processor(&crossing.peer, &feed.processor);
        }
    }

    /// Lets the data path follow the session.
    pub(super) fn apply_session(&mut self, crossing: &Crossing) {
        let (gate, topic) = (self.sessions.gate(crossing), self.topics.entry(crossing.clone()).or_default());
        topic.pumps.values().for_each(|Feed { source, .. }| source.set_gate(&crossing.peer, &gate));
        topic.valve.set(&gate);
        let reports = [Direction::Send, Direction::Receive].map(|direction| self.sessions.report(crossing, direction));
        reports[1].iter().flat_map(|report| report.profile).for_each(|profile| topic.meter.agree(profile));
        topic.watch.update(crossing, reports);
        if topic.pumps.is_empty() && topic.watch.is_empty() && Arc::strong_count(&topic.meter) == 1 {
            self.topics.remove(crossing);
        }
    }

    pub(super) fn tick_topics(&mut self, now: Instant) {
        for (crossing, topic) in &mut self.topics {
            topic.watch.look(crossing, || (topic.valve.sent(), topic.meter.figures()), now);
            topic.watch.complain_of_failures(crossing, || topic.valve.last_failure(), now);
            let Some(grant) =
                topic.watch.report(Direction::Send).map(|report| &report.grant).filter(|grant| grant.measured)
            else {
                continue;
            };
            let loads = topic.pumps.values().map(|Feed { source, .. }| source.load(&crossing.peer));
            let load = loads.fold(Load::default(), |sum, one| Load {
                offered: sum.offered + one.offered,
                is_behind: sum.is_behind || one.is_behind,
            });
            // A reader that is slow is no reason to reserve more.
            let load = Load { is_behind: topic.valve.has_held_back() && load.is_behind, ..load };
            self.sessions.measured(crossing, topic.demand.update(load, grant.reserved, now), now);
        }
    }
}
