//! Takes what a mirror reader receives to the sources of the writers that it came from.
//!
//! What a writer sends while the mirror catches up, such as its history, is meant for that reader alone, and crosses
//! as one `Joined`. So the writer's own DDS decides what a late joiner gets, and the gateway keeps no history.

use std::collections::{BTreeMap, VecDeque};
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, Mutex};

use cyclone::{EndpointId, Flow, Sink};

use super::Sources;
use super::aliases::Aliases;
use crate::lock;
use crate::model::Sample;
use crate::wan::frames::MAX_HISTORY;
use crate::wan::{Source, Subscriber};

struct Match {
    source: Arc<Source>,
    /// The samples and their weight, until the reader has caught up.
    early: Option<(VecDeque<Sample>, usize)>,
}

pub struct Tap {
    pub subscriber: Subscriber,
    sources: Sources,
    aliases: Arc<Aliases>,
    superseded: AtomicBool,
    /// None once closed.
    matches: Mutex<Option<BTreeMap<EndpointId, Match>>>,
}

impl Tap {
    pub fn new(subscriber: Subscriber, sources: Sources, aliases: Arc<Aliases>) -> Tap {
        Tap {
            subscriber,
            sources,
            aliases,
            superseded: AtomicBool::new(false),
            matches: Mutex::new(Some(BTreeMap::new())),
        }
    }

    /// Nothing reaches a source after this, though Cyclone deletes the reader only later.
    pub fn close(&self) {
        for Match { source, .. } in lock(&self.matches).take().into_iter().flat_map(BTreeMap::into_values) {
            source.leave(Some(&self.subscriber.peer), self.subscriber.reader, true);
        }
    }

    /// Another tap takes its place. Until it is dropped, it passes on only the writers that it has caught up with.
    pub fn supersede(&self) {
        self.superseded.store(true, Ordering::Relaxed);
        lock(&self.matches).iter_mut().for_each(|matches| matches.retain(|_, matched| matched.early.is_none()));
    }

    pub fn rejoin(&self) {
        lock(&self.matches).iter().flat_map(BTreeMap::values).for_each(|one| one.source.rejoin(self.subscriber.reader));
    }

    fn with<T>(&self, writer: EndpointId, act: impl FnOnce(&mut Match) -> T) -> Option<T> {
        let mut matches = lock(&self.matches);
        let matches = matches.as_mut()?;
        if let Some(known) = matches.get_mut(&writer) {
            return Some(act(known));
        }
        let source = lock(&self.sources).get(&writer).filter(|_| !self.superseded.load(Ordering::Relaxed))?.clone();
        Some(act(matches.entry(writer).or_insert(Match { source, early: Some(Default::default()) })))
    }

    fn start(&self, matched: &mut Match, upto: u64) {
        if let Some((samples, _)) = matched.early.take() {
            matched.source.join(&self.subscriber, samples.into(), upto);
        }
    }
}

impl Sink for Tap {
    fn sample(&self, writer: EndpointId, mut sample: Sample) -> Flow {
        self.aliases.outward(&mut sample);
        let flow = self.with(writer, |matched| {
            let Some((samples, weight)) = &mut matched.early else {
                return matched.source.push(&self.subscriber.peer, sample);
            };
            *weight += sample.weight();
            samples.push_back(sample);
            while *weight > MAX_HISTORY {
                *weight -= samples.pop_front().map_or(0, |oldest| oldest.weight());
            }
            Flow::Continue
        });
        flow.unwrap_or(Flow::Continue)
    }

    fn caught_up(&self, writer: EndpointId, upto: u64) {
        self.with(writer, |matched| self.start(matched, upto));
    }

    fn unmatched(&self, writer: EndpointId) {
        let Some(mut matched) = lock(&self.matches).as_mut().and_then(|matches| matches.remove(&writer)) else {
            return;
        };
        self.start(&mut matched, 0);
        matched.source.leave(Some(&self.subscriber.peer), self.subscriber.reader, false);
    }
}
