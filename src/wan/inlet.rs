//! Where a far writer's items go: to its mirror, and at a hub on to other peers.

use std::collections::HashMap;
use std::future::poll_fn;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, Mutex};
use std::task::{Context, Poll};
use std::time::{Duration, Instant};

use cyclone::Admission;
use tokio::sync::watch;
use tokio::time::{sleep, sleep_until};

use super::frames::{Item, Joined, LIGHT, MAX_HISTORY, detached};
use super::meter::{Meter, Trail};
use super::peer::Peer;
use super::queue::Subscriber;
use super::source::Source;
use crate::content::compression;
use crate::lan::MirrorWriter;
use crate::lock;
use crate::model::{Guid, Sample};

/// How long a reader that is here may take to match a mirror, and a caller's reply reader to get a mirror.
const MATCH_DELAY: Duration = Duration::from_secs(2);
const LOOK_EVERY: Duration = Duration::from_millis(2);
/// A best-effort reader cannot ask for what was sent before it had discovered the mirror, or had its heartbeat.
const DISCOVERY_DELAY: Duration = Duration::from_millis(50);

/// What a hub passes a writer's items to.
#[derive(Clone)]
pub struct Relay {
    pub source: Arc<Source>,
    /// The far readers that the hub lists to others, by GUID.
    pub subscribers: Arc<Mutex<HashMap<Guid, Subscriber>>>,
}

pub struct Inlet {
    /// Changes when what was delivered so far no longer counts. Never 0.
    pub id: u64,
    pub mirror: Option<Arc<MirrorWriter>>,
    pub relay: Option<Relay>,
    meter: Arc<Meter>,
    trail: Mutex<Trail>,
    open: watch::Sender<bool>,
}

impl Inlet {
    /// With neither a mirror nor a relay, it takes items in and drops them.
    pub fn new(mirror: Option<Arc<MirrorWriter>>, relay: Option<Relay>, meter: Arc<Meter>) -> Inlet {
        let id = u64::from_ne_bytes(crate::random()).max(1);
        Inlet { id, mirror, relay, meter, trail: Mutex::default(), open: watch::Sender::new(true) }
    }

    pub(super) fn close(&self) {
        self.open.send_replace(false);
    }

    pub(super) async fn closed(&self) {
        _ = self.open.subscribe().wait_for(|open| !open).await;
    }

    pub(super) fn flush(&self) {
        self.mirror.iter().for_each(|mirror| mirror.writer.flush());
    }

    fn poll_room(&self, context: &mut Context<'_>) -> Poll<()> {
        if self.relay.as_ref().is_some_and(|relay| relay.source.poll_room(context).is_pending()) {
            self.flush();
            return Poll::Pending;
        }
        self.mirror.as_ref().map_or(Poll::Ready(()), |mirror| mirror.writer.poll_room(context))
    }

    /// For a sample that cannot wait.
    pub(super) fn deliver_now(&self, item: Item, peer: &Peer) {
        if expanded_size(&item) <= LIGHT
            && let Some(Item::Sample { sample, number, arrived }) = expanded(item)
        {
            self.write(sample, number, arrived, peer);
            self.flush();
        }
    }

    fn write(&self, mut sample: Sample, number: u64, arrived: i64, peer: &Peer) {
        let offset = Some(peer.clock_offset.load(Relaxed)).filter(|offset| *offset != i64::MIN);
        self.meter.record(&mut lock(&self.trail), number, offset.map(|offset| arrived.saturating_sub(offset)), &sample);
        self.relay.iter().for_each(|relay| relay.source.relay(&detached(&sample)));
        if let Some(mirror) = &self.mirror {
            mirror.aliases.inward(&mut sample);
            mirror.writer.write(&sample);
        }
    }
}

/// What those of its samples that are compressed claim to have had.
fn expanded_size(item: &Item) -> usize {
    item.samples()
        .iter()
        .filter_map(|sample| compression::original_size(&sample.payload))
        .map(|size| size.max(1))
        .fold(0, usize::saturating_add)
}

/// A sample that cannot be expanded is lost. So is the history of a reader, beyond its limit.
fn expanded(item: Item) -> Option<Item> {
    let expand = |sample: &Sample| Some(Sample { payload: compression::expand(&sample.payload)?, ..*sample });
    let fits = expanded_size(&item) <= MAX_HISTORY;
    Some(match item {
        Item::Sample { sample, number, arrived } => Item::Sample { sample: expand(&sample)?, number, arrived },
        Item::Joined(joined) => Item::Joined(Arc::new(Joined {
            samples: joined.samples.iter().filter(|_| fits).filter_map(expand).collect(),
            ..*joined
        })),
        other => other,
    })
}

/// One stream's way into an inlet.
pub struct Reception<'a> {
    inlet: &'a Inlet,
    peer: &'a Peer,
    /// The last reply reader that was waited for.
    awaited: Guid,
    has_paused: bool,
}

impl<'a> Reception<'a> {
    pub fn new(inlet: &'a Inlet, peer: &'a Peer) -> Reception<'a> {
        Reception { inlet, peer, awaited: Guid::default(), has_paused: false }
    }

    /// Takes as long as the readers hold it back.
    pub async fn deliver(&mut self, item: Item) {
        let Inlet { mirror, relay, .. } = self.inlet;
        let item = match expanded_size(&item) {
            0 => Some(item),
            1..=LIGHT => expanded(item),
            _ => tokio::task::spawn_blocking(|| expanded(item)).await.ok().flatten(),
        };
        let Some(item) = item else { return };
        match item {
            Item::Sample { sample, number, arrived } => {
                poll_fn(|context| self.inlet.poll_room(context)).await;
                self.await_reply_reader(&sample).await;
                self.inlet.write(sample, number, arrived, self.peer);
            }
            Item::Joined(joined) => self.join(&joined).await,
            Item::Left(reader) => relay.iter().for_each(|relay| relay.source.leave(None, reader, false)),
            Item::Alive => {
                mirror.iter().for_each(|mirror| mirror.writer.assert_liveliness());
                relay.iter().for_each(|relay| relay.source.assert_liveliness());
            }
        }
    }

    async fn join(&mut self, joined: &Joined) {
        self.inlet.meter.record_history(&mut lock(&self.inlet.trail), &joined.samples);
        if let Some(relay) = &self.inlet.relay {
            let subscriber = lock(&relay.subscribers).get(&joined.reader).cloned();
            subscriber.iter().for_each(|subscriber| relay.source.join(subscriber, joined.samples.clone(), joined.upto));
        }
        let Some(mirror) = &self.inlet.mirror else { return };
        let mut samples = joined.samples.clone();
        for sample in &mut samples {
            self.await_reply_reader(sample).await;
            mirror.aliases.inward(sample);
        }
        let deadline = Instant::now() + MATCH_DELAY;
        while mirror.writer.admit(joined.reader, &samples, joined.upto, Instant::now() >= deadline)
            == Admission::TooEarly
        {
            sleep(LOOK_EVERY).await;
        }
        if !joined.reliable && !std::mem::replace(&mut self.has_paused, true) {
            sleep_until((mirror.born + DISCOVERY_DELAY).max(Instant::now() + LOOK_EVERY).into()).await;
        }
    }

    /// A request names the reader of its reply, whose listing travels on another lane.
    async fn await_reply_reader(&mut self, sample: &Sample) {
        let (Some(mirror), Some(related)) = (&self.inlet.mirror, sample.related) else { return };
        let is_callers = related.guid.participant() == mirror.origin.participant() && !related.guid.is_writer();
        if is_callers && std::mem::replace(&mut self.awaited, related.guid) != related.guid {
            let deadline = Instant::now() + MATCH_DELAY;
            while !mirror.aliases.knows(related.guid) && Instant::now() < deadline {
                sleep(LOOK_EVERY).await;
            }
        }
    }
}
