//! One writer's samples on their way out: a queue per peer, under one lock that no other writer takes.

use std::collections::BTreeMap;
use std::sync::{Arc, Mutex};
use std::task::{Context, Poll, Waker};
use std::time::Instant;

use cyclone::Flow;

use super::frames::Item;
use super::meter::clock;
use super::processor::Processor;
use super::queue::{Load, Queue, Subscriber};
use crate::lock;
use crate::model::{Guid, Qos, Sample, SiteName};
use crate::signalling::Gate;

/// What a source tells its owner, never while a tap is feeding it.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Notice {
    /// The writer that was paused may go on.
    Resume,
    /// The writer has ended, and a peer now has all that it wrote.
    Drained,
    /// This far reader needs the writer's history again.
    Renew(Guid),
}

#[derive(Default)]
struct State {
    queues: BTreeMap<SiteName, Queue>,
    paused: bool,
    ended: bool,
    /// Inlets that relay into this source, and wait for room.
    waiting: Vec<Waker>,
}

pub struct Source {
    qos: Qos,
    state: Mutex<State>,
    notify: Box<dyn Fn(Notice) + Send + Sync>,
}

impl State {
    /// KEEP_ALL waits for the slowest peer. An unknown history waits only when all peers are slow.
    fn must_wait(&self, now: i64) -> bool {
        let votes = || self.queues.values().filter_map(|queue| queue.pressure(self.paused, now));
        votes().any(|(full, insists)| full && insists) || votes().map(|(full, _)| full).min() == Some(true)
    }

    fn flow(&mut self, now: i64) -> Flow {
        self.paused = self.paused || self.must_wait(now);
        if self.paused {
            return Flow::Pause;
        }
        self.queues.values_mut().for_each(Queue::limit_lag);
        Flow::Continue
    }
}

impl Source {
    pub fn new(qos: Qos, notify: impl Fn(Notice) + Send + Sync + 'static) -> Source {
        Source { qos, state: Mutex::default(), notify: Box::new(notify) }
    }

    pub fn push(&self, peer: &SiteName, sample: Sample) -> Flow {
        let now = clock(Instant::now());
        let mut state = lock(&self.state);
        let waker = state.queues.get_mut(peer).and_then(|queue| {
            queue.push(sample, now);
            queue.waker.take()
        });
        let flow = state.flow(now);
        drop(state);
        waker.into_iter().for_each(Waker::wake);
        flow
    }

    /// Pushes to every peer that has a reader.
    pub fn relay(&self, sample: &Sample) {
        let now = clock(Instant::now());
        self.feed(|queue| _ = queue.has_readers().then(|| queue.push(sample.clone(), now))).flow(now);
    }

    /// Ready unless relayed samples must wait.
    pub fn poll_room(&self, context: &mut Context<'_>) -> Poll<()> {
        let mut state = lock(&self.state);
        if state.paused && !state.waiting.iter().any(|waker| waker.will_wake(context.waker())) {
            state.waiting.push(context.waker().clone());
        }
        if state.paused { Poll::Pending } else { Poll::Ready(()) }
    }

    pub fn join(&self, subscriber: &Subscriber, samples: Vec<Sample>, upto: u64) {
        let mut state = lock(&self.state);
        let queue = state.queues.entry(subscriber.peer.clone()).or_insert_with(|| Queue::new(&self.qos));
        queue.join(subscriber, samples, upto);
        queue.waker.take().into_iter().for_each(Waker::wake);
    }

    /// With `is_gone`, the reader itself has left, and not the writer or the match. Without a peer, at any.
    pub fn leave(&self, peer: Option<&SiteName>, reader: Guid, is_gone: bool) {
        let mut state = lock(&self.state);
        for (_, queue) in state
            .queues
            .iter_mut()
            .filter(|(name, queue)| peer.is_none_or(|peer| peer == *name) && queue.serves(reader))
        {
            queue.leave(reader, is_gone);
            queue.waker.take().into_iter().for_each(Waker::wake);
        }
    }

    /// Starts a volatile reader again at the oldest sample that is still queued.
    pub fn rejoin(&self, reader: Guid) {
        drop(self.feed(|queue| drop(queue.restart(Some(reader)))));
    }

    pub fn assert_liveliness(&self) {
        drop(self.feed(Queue::assert_liveliness));
    }

    fn feed(&self, mut act: impl FnMut(&mut Queue)) -> std::sync::MutexGuard<'_, State> {
        let mut state = lock(&self.state);
        for queue in state.queues.values_mut() {
            act(queue);
            queue.waker.take().into_iter().for_each(Waker::wake);
        }
        state
    }

    pub fn set_ending(&self, ending: bool) {
        lock(&self.state).ended = ending;
    }

    /// Whether `peer` has yet to acknowledge something.
    pub fn owes(&self, peer: &SiteName) -> bool {
        lock(&self.state).queues.get(peer).is_some_and(|queue| queue.busy || !queue.is_empty())
    }

    pub fn has_readers_at(&self, peer: &SiteName) -> bool {
        lock(&self.state).queues.get(peer).is_some_and(Queue::has_readers)
    }

    pub fn set_gate(&self, peer: &SiteName, gate: &Gate) {
        lock(&self.state).queues.entry(peer.clone()).or_insert_with(|| Queue::new(&self.qos));
        self.with(peer, |queue| queue.set_mode(matches!(gate, Gate::Open(_)), *gate == Gate::Discard));
    }

    pub fn set_processor(&self, peer: &SiteName, processor: &Arc<Processor>) {
        self.with(peer, |queue| queue.processor = processor.recipe().map(|_| processor.clone()));
    }

    /// Drops all that is queued for `peer`.
    pub fn forget(&self, peer: &SiteName) {
        let mut state = lock(&self.state);
        if state.queues.remove(peer).is_some() {
            self.review(state, true);
        }
    }

    pub fn load(&self, peer: &SiteName) -> Load {
        self.with(peer, |queue| queue.load(clock(Instant::now()))).unwrap_or_default()
    }

    /// Ready when the peer needs a stream: for items, or so that a new mirror is noticed.
    pub(super) fn poll_needed(&self, context: &mut Context<'_>, peer: &SiteName) -> Poll<()> {
        let needed = self.with(peer, |queue| {
            queue.waker = Some(context.waker().clone());
            queue.busy || !queue.is_empty() || queue.inlet.is_some() && queue.has_readers()
        });
        if needed == Some(true) { Poll::Ready(()) } else { Poll::Pending }
    }

    /// False if this is not the inlet that earlier items went to.
    pub(super) fn reaches(&self, peer: &SiteName, inlet: u64) -> bool {
        let renewed = self
            .with(peer, |queue| queue.inlet.replace(inlet).filter(|old| *old != inlet).map(|_| queue.restart(None)));
        renewed
            .flatten()
            .map(|readers| readers.into_iter().for_each(|reader| (self.notify)(Notice::Renew(reader))))
            .is_none()
    }

    /// Fills `batch`, or arranges to be woken. Returns whether the items may be lost, and when to ask again.
    pub(super) fn take(
        &self,
        context: &Context<'_>,
        peer: &SiteName,
        bytes: usize,
        batch: &mut Vec<Item>,
    ) -> (bool, Option<i64>) {
        let taken = self.with(peer, |queue| {
            let again = queue.take(bytes, clock(Instant::now()), batch);
            queue.waker = batch.is_empty().then(|| context.waker().clone());
            (queue.is_lossy() && queue.has_readers() || !self.qos.reliable, again)
        });
        taken.unwrap_or_default()
    }

    /// The pump holds nothing that the peer has not acknowledged.
    pub(super) fn settled(&self, peer: &SiteName) {
        self.with(peer, |queue| queue.busy = false);
    }

    fn with<T>(&self, peer: &SiteName, act: impl FnOnce(&mut Queue) -> T) -> Option<T> {
        let mut state = lock(&self.state);
        let queue = state.queues.get_mut(peer)?;
        let owed = queue.busy || !queue.is_empty();
        let result = act(queue);
        let drained = owed && !queue.busy && queue.is_empty();
        self.review(state, drained);
        Some(result)
    }

    fn review(&self, mut state: std::sync::MutexGuard<'_, State>, drained: bool) {
        let (resumes, ended) = (state.paused && !state.must_wait(clock(Instant::now())), state.ended);
        if resumes {
            state.paused = false;
            state.waiting.drain(..).for_each(Waker::wake);
        }
        drop(state);
        if resumes {
            (self.notify)(Notice::Resume);
        }
        if drained && ended {
            (self.notify)(Notice::Drained);
        }
    }
}
