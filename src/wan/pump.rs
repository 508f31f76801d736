//! Moves one writer's queue to one peer, over whichever lane its session has at the time.
//!
//! The stream opens with the writer's GUID, and the peer answers with the id of its inlet. Then items go one way, and
//! counts of the bytes that were taken in come back. What is unacknowledged is sent again on the next stream, so a
//! change of lane or a new link loses nothing; and little is, so a backlog stays in the queue, where QoS applies.

use std::collections::VecDeque;
use std::future::poll_fn;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};
use std::sync::{Arc, Mutex};
use std::task::Poll;
use std::time::{Duration, Instant};

use quinn::{RecvStream, SendStream};
use tokio::io::AsyncReadExt;
use tokio::sync::watch;
use tokio::task::JoinHandle;
use tokio::time::{sleep, sleep_until};

use super::frames::{Encoder, Item, LIGHT};
use super::lane::Lane;
use super::meter::clock;
use super::pacing::Bucket;
use super::peer::Peer;
use super::processor::{Processor, Sent, Tally};
use super::quic::{DATAGRAM_BUFFER, FINISHED, STREAM_WINDOW};
use super::source::Source;
use crate::content::compression;
use crate::model::{BitRate, Dscp, Guid, Sample};
use crate::signalling::Gate;
use crate::{lock, seldom};

/// What may be unacknowledged, beyond twice the lane's congestion window.
const LEAST_WINDOW: u64 = 40 << 10;
const FASTEST_LINK: BitRate = BitRate(10_000_000_000);
/// A datagram's GUID, prefix and longest head.
const DATAGRAM_HEAD: usize = 128;
const SPACING: Duration = Duration::from_millis(1);
const RETRY: Duration = Duration::from_millis(100);

/// What a session allows its pumps.
#[derive(Default)]
pub struct Valve {
    lane: watch::Sender<Option<Dscp>>,
    bucket: Arc<Mutex<Bucket>>,
    tally: Arc<Mutex<Tally>>,
}

impl Valve {
    pub fn sent(&self) -> Sent {
        lock(&self.tally).sent
    }

    pub fn last_failure(&self) -> Option<String> {
        lock(&self.tally).last_failure.clone()
    }

    /// For one of its pumps.
    pub fn processor(&self) -> Arc<Processor> {
        Arc::new(Processor::new(self.tally.clone()))
    }

    /// Whether the reservation has made a pump wait since the last call.
    pub fn has_held_back(&self) -> bool {
        std::mem::take(&mut lock(&self.bucket).has_held_back)
    }

    pub fn set(&self, gate: &Gate) {
        let grant = if let Gate::Open(grant) = gate { Some(grant) } else { None };
        grant.iter().for_each(|grant| lock(&self.bucket).set(grant));
        let lane = grant.map(|grant| grant.dscp);
        self.lane.send_if_modified(|old| std::mem::replace(old, lane) != lane);
    }
}

pub struct Pump {
    writer: Guid,
    source: Arc<Source>,
    peer: Arc<Peer>,
    lane: watch::Receiver<Option<Dscp>>,
    bucket: Arc<Mutex<Bucket>>,
    processor: Arc<Processor>,
    /// A batch that is being processed on another thread, and whether it may be lost. It outlasts a change of lane.
    away: tokio::sync::Mutex<Option<(JoinHandle<Vec<Item>>, bool)>>,
    is_away: AtomicBool,
    /// That of the last sample that was taken.
    number: AtomicU64,
    /// Each item with the offset of its end, and whether it may be lost.
    unacknowledged: Mutex<VecDeque<(u64, Item, bool)>>,
}

/// A stream that is left discards what it has not yet sent.
struct Abandoned(SendStream);

impl Drop for Abandoned {
    fn drop(&mut self) {
        _ = self.0.reset(FINISHED);
    }
}

impl Pump {
    pub fn new(writer: Guid, source: Arc<Source>, peer: Arc<Peer>, valve: &Valve, processor: Arc<Processor>) -> Pump {
        Pump {
            writer,
            source,
            peer,
            lane: valve.lane.subscribe(),
            bucket: valve.bucket.clone(),
            processor,
            away: Default::default(),
            is_away: AtomicBool::new(false),
            number: AtomicU64::new(0),
            unacknowledged: Mutex::default(),
        }
    }

    pub async fn run(self) {
        let mut lane = self.lane.clone();
        while let Ok(Some(dscp)) = lane.wait_for(Option::is_some).await.map(|lane| *lane) {
            tokio::select! {
                biased;
                _ = seldom(lane.changed()) => {}
                () = async { _ = self.stream(dscp).await; sleep(RETRY).await } => {}
            }
        }
    }

    async fn stream(&self, dscp: Dscp) -> anyhow::Result<()> {
        poll_fn(|context| self.source.poll_needed(context, &self.peer.name)).await;
        let lane = self.peer.lane(dscp).await;
        let _sending = lane.sending();
        let (send, mut receive) = lane.connection().open_bi().await?;
        let mut send = Abandoned(send);
        send.0.write_all(&self.writer.0).await?;
        let is_same_inlet = self.source.reaches(&self.peer.name, receive.read_u64().await?);

        // Another mirror's readers may have had these already, and best effort is never sent late.
        let mut encoder = Encoder::default();
        lock(&self.unacknowledged).retain_mut(|(end, item, lossy)| {
            let again = is_same_inlet && !(*lossy && matches!(item, Item::Sample { .. }));
            again.then(|| encoder.encode(item));
            *end = encoder.offset;
            again
        });
        self.acknowledge(0);
        let acknowledged = watch::Sender::new(0);
        tokio::select! {
            biased;
            ended = self.send(&lane, &mut send.0, encoder, acknowledged.subscribe()) => ended,
            ended = seldom(self.listen(receive, &acknowledged)) => ended,
        }
    }

    async fn listen(&self, mut receive: RecvStream, acknowledged: &watch::Sender<u64>) -> anyhow::Result<()> {
        loop {
            let offset = receive.read_u64().await?;
            self.acknowledge(offset);
            acknowledged.send_replace(offset);
        }
    }

    fn acknowledge(&self, offset: u64) {
        let mut items = lock(&self.unacknowledged);
        let count = items.partition_point(|(end, ..)| *end <= offset);
        items.drain(..count);
        if items.is_empty() && !self.is_away.load(Relaxed) {
            self.source.settled(&self.peer.name);
        }
    }

    async fn send(
        &self,
        lane: &Lane,
        send: &mut SendStream,
        mut encoder: Encoder,
        mut acknowledged: watch::Receiver<u64>,
    ) -> anyhow::Result<()> {
        let (mut batch, mut written, mut window) = (Vec::new(), 0u64, LEAST_WINDOW);
        // A datagram must not overtake what the stream has up to `fence`, or what it has only just been given.
        let (mut fence, mut streamed) = (encoder.offset, Instant::now());
        loop {
            while written.saturating_sub(*acknowledged.borrow_and_update()) >= window {
                acknowledged.changed().await?;
                let path = lane.connection().stats().path;
                // On a short path, the congestion window grows far beyond what any link can use. The time beyond
                // the round trip is what the peer may spend on writing a large sample to its LAN.
                let useful = FASTEST_LINK.bytes_in(path.min_rtt + Duration::from_millis(2));
                window = (LEAST_WINDOW + (2 * path.cwnd).min(useful)).min(STREAM_WINDOW.into());
            }
            let piece = lock(&self.bucket).piece().min(window as usize);
            if encoder.is_empty() {
                let lossy = self.next(piece, &mut batch).await;
                self.count(&batch);
                // The rest of a batch is lost if the lane changes while a datagram waits for its turn.
                let is_expendable = lossy && batch.iter().all(|item| matches!(item, Item::Sample { .. } | Item::Alive));
                for item in batch.drain(..) {
                    let suits = lossy && suits_datagram(&item, lane);
                    let is_clear =
                        || *acknowledged.borrow() >= fence && encoder.is_empty() && streamed.elapsed() >= SPACING;
                    if suits && is_expendable && is_clear() {
                        let datagram = Encoder::datagram(self.writer, &item);
                        self.pace(datagram.len()).await;
                        lane.connection().send_datagram(datagram)?;
                    } else {
                        encoder.encode(&item);
                        fence = if suits || item == Item::Alive { fence } else { encoder.offset };
                        lock(&self.unacknowledged).push_back((encoder.offset, item, lossy));
                    }
                }
                if encoder.is_empty() {
                    self.acknowledge(0);
                    continue;
                }
            }
            let chunk = encoder.take(piece);
            written += chunk.len() as u64;
            self.pace(chunk.len()).await;
            lane.announce_departure();
            send.write_chunk(chunk).await?;
            streamed = Instant::now();
            tokio::task::consume_budget().await;
        }
    }

    /// As `take`, with the recipe applied. What could delay other topics is done on another thread.
    async fn next(&self, bytes: usize, batch: &mut Vec<Item>) -> bool {
        let mut away = self.away.lock().await;
        let (job, lossy) = match &mut *away {
            Some(away) => away,
            None => {
                let lossy = self.take(bytes, batch).await;
                let Some(recipe) = self.processor.recipe() else { return lossy };
                if !recipe.blocks && batch.iter().flat_map(Item::samples).map(Sample::weight).sum::<usize>() <= LIGHT {
                    self.processor.apply(&recipe, batch);
                    return lossy;
                }
                let (processor, mut items) = (self.processor.clone(), std::mem::take(batch));
                self.is_away.store(true, Relaxed);
                away.insert((
                    tokio::task::spawn_blocking(move || {
                        processor.apply(&recipe, &mut items);
                        items
                    }),
                    lossy,
                ))
            }
        };
        let lossy = *lossy;
        *batch = job.await.unwrap_or_default();
        *away = None;
        self.is_away.store(false, Relaxed);
        lossy
    }

    /// Returns whether the items may be lost.
    async fn take(&self, bytes: usize, batch: &mut Vec<Item>) -> bool {
        let mut timer = None;
        poll_fn(|context| {
            let (lossy, again) = self.source.take(context, &self.peer.name, bytes, batch);
            if !batch.is_empty() {
                return Poll::Ready(lossy);
            }
            let wait = again.map(|at| Duration::from_micros((at - clock(Instant::now())).max(0) as u64));
            timer = wait.map(|wait| Box::pin(sleep(wait)));
            if timer.as_mut().is_some_and(|timer| timer.as_mut().poll(context).is_ready()) {
                context.waker().wake_by_ref();
            }
            Poll::Pending
        })
        .await
    }

    fn count(&self, batch: &[Item]) {
        let sent = &mut lock(&self.processor.tally).sent;
        for item in batch {
            if let Item::Sample { number, .. } = item {
                let last = self.number.swap(*number, Relaxed);
                sent.dropped += if last > 0 { number.saturating_sub(last + 1) } else { 0 };
            }
            let samples = item.samples();
            sent.samples += samples.len() as u64;
            sent.bytes += samples.iter().map(|sample| sample.payload.len() as u64).sum::<u64>();
        }
    }

    async fn pace(&self, bytes: usize) {
        let allowed = lock(&self.bucket).charge(bytes, Instant::now());
        if let Some(allowed) = allowed {
            sleep_until(allowed.into()).await;
        }
    }
}

/// QUIC sends datagrams before streams, so on a lane that is behind, a sample takes its turn in the stream.
fn suits_datagram(item: &Item, lane: &Lane) -> bool {
    let (Item::Sample { sample, .. }, connection) = (item, lane.connection()) else { return false };
    connection.max_datagram_size().is_some_and(|most| sample.payload.len() + DATAGRAM_HEAD <= most.min(1400))
        && compression::original_size(&sample.payload).is_none_or(|size| size <= LIGHT)
        && connection.datagram_send_buffer_space() > DATAGRAM_BUFFER - (8 << 10)
}
