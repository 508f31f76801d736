//! What one writer has for one peer and the link has not yet taken. The writer's history QoS decides what happens
//! when it grows. No I/O; times are microseconds on the gateway's clock.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::task::Waker;

use cyclone::{Backlog, Group};

use super::frames::{Item, Joined};
use super::pacing::wire_cost;
use super::processor::Processor;
use crate::model::{Guid, History, Qos, Sample, SiteName, Treatment};

/// A queue whose oldest sample has waited this long, or that holds this much, is behind the writer. Until then
/// nothing is dropped, so that a burst crosses whole.
const PATIENCE: i64 = 250_000;
const SLACK: usize = 1 << 20;
/// A writer that must lose nothing is paused here, and resumes at half of it.
const FULL: usize = 2 << 20;
/// Beyond these the oldest samples go: for a writer of unknown history whose other peers keep up, and for the
/// instances of a KEEP_LAST writer together.
const LONGEST_LAG: usize = 8 << 20;
const MOST_KEPT: usize = 64 << 20;
/// Positions below this are for what must go before all else.
const FIRST_POSITION: u64 = 1 << 32;

/// A far reader, as queues see it.
#[derive(Clone, Debug, PartialEq)]
pub struct Subscriber {
    pub reader: Guid,
    pub peer: SiteName,
    pub reliable: bool,
    pub wants_history: bool,
    pub treatment: Treatment,
}

/// How hard a writer presses on the link.
#[derive(Clone, Copy, Debug, Default)]
pub struct Load {
    /// What it has offered since the last look, in bytes on the wire.
    pub offered: u64,
    pub is_behind: bool,
}

struct Member {
    subscriber: Subscriber,
    /// Of its `Joined`.
    position: u64,
}

pub struct Queue {
    items: Backlog<Item>,
    members: BTreeMap<Guid, Member>,
    reliable_members: usize,
    writer_is_reliable: bool,
    /// The writer's history, and the one that applies under the rule.
    announced: History,
    history: History,
    lifespan: i64,
    /// With `max-rate`: the period, when the next one starts, and the positions that this one may send.
    period: i64,
    next_period: i64,
    released: u64,
    next_position: u64,
    next_urgent: u64,
    alive_position: u64,
    last_seq: u64,
    count: u64,
    offered: u64,
    discarding: bool,
    /// The session is established.
    flowing: bool,
    /// The pump holds items that the peer has not acknowledged.
    pub busy: bool,
    /// The inlet that the items have gone to.
    pub inlet: Option<u64>,
    pub waker: Option<Waker>,
    /// Set while the writer has a recipe for this peer.
    pub processor: Option<Arc<Processor>>,
}

impl Queue {
    pub fn new(writer: &Qos) -> Queue {
        Queue {
            items: Backlog::default(),
            members: BTreeMap::new(),
            reliable_members: 0,
            writer_is_reliable: writer.reliable,
            announced: writer.history,
            history: writer.history,
            lifespan: writer.lifespan.0 / 1000,
            period: 0,
            next_period: i64::MIN,
            released: 0,
            next_position: FIRST_POSITION,
            next_urgent: FIRST_POSITION,
            alive_position: 0,
            last_seq: 0,
            count: 0,
            offered: 0,
            discarding: false,
            flowing: false,
            busy: false,
            inlet: None,
            waker: None,
            processor: None,
        }
    }

    pub fn is_empty(&self) -> bool {
        self.items.is_empty()
    }

    pub fn has_readers(&self) -> bool {
        !self.members.is_empty()
    }

    pub fn serves(&self, reader: Guid) -> bool {
        self.members.contains_key(&reader)
    }

    /// No reader at the peer is promised every sample.
    pub fn is_lossy(&self) -> bool {
        !self.writer_is_reliable || self.reliable_members == 0
    }

    /// Samples are held while neither flag is set.
    pub fn set_mode(&mut self, flowing: bool, discarding: bool) {
        if discarding && !self.discarding {
            // No inlet has this id, so the readers are started afresh when the session opens.
            (self.items, self.inlet, self.busy) = (Backlog::default(), Some(0), false);
        }
        (self.flowing, self.discarding) = (flowing, discarding);
    }

    pub fn push(&mut self, sample: Sample, now: i64) {
        // Each of the peer's readers brings the same sample.
        if sample.seq <= self.last_seq {
            return;
        }
        self.last_seq = sample.seq;
        if self.processor.as_ref().is_some_and(|processor| processor.refuses(&sample)) {
            return;
        }
        self.count += 1;
        if self.discarding {
            return;
        }
        let (position, cost) = (self.advance(), wire_cost(sample.payload.len() + 32) as u64);
        let group = matches!(self.history, History::KeepLast(_)).then(|| Group::new(sample.key, sample.status));
        let (weight, item) = (sample.weight(), Item::Sample { sample, number: self.count, arrived: now });
        self.items.insert_in(group, position, weight, item);
        let (thinned, most) = match self.history {
            History::KeepLast(depth) => {
                let superseding = group.filter(|_| self.period > 0 || self.is_behind(now));
                (superseding.map_or(0, |group| self.items.thin(group, depth)), MOST_KEPT)
            }
            _ if self.is_lossy() => (0, FULL),
            History::Unknown | History::KeepAll => (0, usize::MAX),
        };
        // What `max-rate` leaves out was never meant to cross.
        self.offered += if self.period > 0 && thinned > 0 { 0 } else { cost };
        let drops_stale = self.is_lossy() && !matches!(self.history, History::KeepLast(_));
        while self.items.len() > 1
            && let Some((oldest, arrived)) = self.oldest_sample().filter(|(oldest, _)| *oldest != position)
            && (self.items.bytes() > most || drops_stale && now - arrived > 4 * PATIENCE)
        {
            self.items.remove(oldest);
        }
    }

    /// For when the writer goes on although this queue is full.
    pub fn limit_lag(&mut self) {
        while self.history == History::Unknown
            && self.items.bytes() > LONGEST_LAG
            && let Some((oldest, _)) = self.oldest_sample().filter(|(oldest, _)| oldest + 1 < self.next_position)
        {
            self.items.remove(oldest);
        }
    }

    pub fn join(&mut self, subscriber: &Subscriber, samples: Vec<Sample>, upto: u64) {
        let Subscriber { reader, reliable, treatment, .. } = *subscriber;
        self.period = treatment.period.map_or(0, |period| period.as_micros() as i64);
        self.history = treatment.period.map(|_| History::KeepLast(1)).or(treatment.history).unwrap_or(self.announced);
        self.last_seq = samples.iter().map(|sample| sample.seq).fold(self.last_seq.max(upto), u64::max);
        let (position, weight) = (self.advance(), samples.iter().map(Sample::weight).sum::<usize>());
        if !self.discarding {
            self.offered += weight as u64;
            self.items.insert(
                position,
                weight + 256,
                Item::Joined(Arc::new(Joined { reader, reliable, upto, samples })),
            );
        }
        self.members.insert(reader, Member { subscriber: subscriber.clone(), position });
        self.count_members();
    }

    /// With `is_gone`, the reader itself has left, and needs nothing that is still queued for it alone.
    pub fn leave(&mut self, reader: Guid, is_gone: bool) {
        let Some(member) = self.members.remove(&reader) else { return };
        self.count_members();
        let never_told = is_gone && self.items.remove(member.position).is_some();
        if !never_told && !self.discarding {
            let position = self.advance();
            self.items.insert(position, 256, Item::Left(reader));
        }
    }

    pub fn assert_liveliness(&mut self) {
        if self.has_readers() && !self.discarding {
            self.items.remove(self.alive_position);
            self.alive_position = self.advance();
            self.items.insert(self.alive_position, 256, Item::Alive);
        }
    }

    /// The peer's readers wait to be started again, or `only` one does. Returns those that need the history.
    pub fn restart(&mut self, only: Option<Guid>) -> Vec<Guid> {
        let first = self.items.iter().find_map(|(_, item)| match item {
            Item::Sample { sample, .. } => Some(sample.seq - 1),
            Item::Joined(joined) => Some(joined.samples.first().map_or(joined.upto, |sample| sample.seq - 1)),
            _ => None,
        });
        let (upto, mut durable) = (first.unwrap_or(self.last_seq), Vec::new());
        for Member { subscriber, position } in
            self.members.values_mut().filter(|one| only.is_none_or(|only| only == one.subscriber.reader))
        {
            let Subscriber { reader, reliable, wants_history, .. } = *subscriber;
            match (self.items.contains(*position), wants_history) {
                (true, _) => {}
                (false, true) => durable.push(reader),
                (false, false) => {
                    self.next_urgent = self.next_urgent.saturating_sub(1);
                    *position = self.next_urgent;
                    self.items.insert(
                        *position,
                        256,
                        Item::Joined(Arc::new(Joined { reader, reliable, upto, samples: Vec::new() })),
                    );
                }
            }
        }
        durable
    }

    /// Moves about `bytes` into `batch`. If `max-rate` holds something back, returns until when.
    pub fn take(&mut self, bytes: usize, now: i64, batch: &mut Vec<Item>) -> Option<i64> {
        let floor = self.items.bytes().saturating_sub(bytes);
        while let Some((position, is_sample)) =
            self.items.oldest().map(|(at, item)| (at, matches!(item, Item::Sample { .. })))
            && (self.items.bytes() > floor || batch.is_empty())
        {
            if self.period > 0 && is_sample && position >= self.released {
                if now < self.next_period {
                    return Some(self.next_period);
                }
                let on_time = now < self.next_period.saturating_add(self.period / 2);
                (self.released, self.next_period) =
                    (self.next_position, if on_time { self.next_period } else { now } + self.period);
            }
            batch.extend(
                self.items
                    .pop_oldest()
                    .filter(|item| !matches!(item, Item::Sample { arrived, .. } if now - arrived > self.lifespan)),
            );
            self.busy |= !batch.is_empty();
        }
        None
    }

    /// None if this queue has no say. Else whether the writer should wait for it, and whether it insists.
    pub fn pressure(&self, paused: bool, now: i64) -> Option<(bool, bool)> {
        let is_full = self.items.bytes() > if paused { FULL / 2 } else { FULL };
        match self.history {
            _ if self.discarding || !self.has_readers() => None,
            History::KeepAll if !self.is_lossy() => Some((is_full, true)),
            // Once paused, the writer's own history decides what is kept.
            History::Unknown if !self.is_lossy() => Some((is_full || self.flowing && self.has_waited(now), false)),
            _ => Some((false, false)),
        }
    }

    pub fn load(&mut self, now: i64) -> Load {
        Load {
            offered: std::mem::take(&mut self.offered),
            is_behind: self.period == 0 && self.flowing && self.is_behind(now),
        }
    }

    fn is_behind(&self, now: i64) -> bool {
        self.items.bytes() > SLACK || self.has_waited(now)
    }

    fn has_waited(&self, now: i64) -> bool {
        self.oldest_sample().is_some_and(|(_, arrived)| now - arrived > PATIENCE)
    }

    fn oldest_sample(&self) -> Option<(u64, i64)> {
        self.items.iter().find_map(|(position, item)| {
            if let Item::Sample { arrived, .. } = item { Some((position, *arrived)) } else { None }
        })
    }

    fn advance(&mut self) -> u64 {
        self.next_position += 1;
        self.next_position - 1
    }

    fn count_members(&mut self) {
        self.reliable_members = self.members.values().filter(|member| member.subscriber.reliable).count();
    }
}

#[cfg(test)]
mod tests;
