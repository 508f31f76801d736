//! The QUIC connection that carries one DSCP to one peer, and whatever that peer sends back in the same class.

use std::pin::pin;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::task::{Context, Poll, Waker};
use std::time::Duration;

use anyhow::Context as _;
use bytes::Bytes;
use quinn::{Connection, RecvStream, SendStream};
use tokio::io::AsyncWriteExt;
use tokio::sync::Notify;
use tokio::task::JoinSet;
use tokio::time::{Instant, sleep, timeout};
use tracing::warn;

use super::Shared;
use super::frames::{Decoder, Malformed};
use super::inlet::{Inlet, Reception};
use super::peer::Peer;
use super::quic::{self, Channel};
use crate::model::{Dscp, Guid};
use crate::routing::Catalogue;

/// A stream is acknowledged after this many bytes, or once it has been quiet for between one and two delays.
const ACKNOWLEDGE_BYTES: u64 = 24 << 10;
const ACKNOWLEDGE_DELAY: Duration = Duration::from_millis(10);
/// The most delays that a stream which is never quiet goes without it.
const MOST_DELAYS: u32 = 10;
/// From these on, it joins a sample that goes the other way, which spares each side a packet.
const EARLY_BYTES: u64 = ACKNOWLEDGE_BYTES - (2 << 10);
const EARLY_DELAYS: u32 = MOST_DELAYS - 2;
/// How long a stream may be ahead of its writer's listing.
const LISTING_DELAY: Duration = Duration::from_secs(5);

pub struct Lane {
    channel: Channel,
    dscp: Dscp,
    senders: AtomicUsize,
    departures: Notify,
    shared: Arc<Shared>,
}

/// While one of these exists, this site has a session in the lane's class.
pub struct Sending<'a>(&'a Lane);

impl Drop for Sending<'_> {
    fn drop(&mut self) {
        self.0.senders.fetch_sub(1, Relaxed);
        self.0.remark();
    }
}

impl Lane {
    pub(super) fn new(channel: Channel, dscp: Dscp, shared: Arc<Shared>) -> Arc<Lane> {
        let lane = Lane { channel, dscp, senders: AtomicUsize::new(0), departures: Notify::new(), shared };
        lane.remark();
        Arc::new(lane)
    }

    pub fn connection(&self) -> &Connection {
        &self.channel.connection
    }

    pub fn close(&self) {
        self.connection().close(quic::FINISHED, b"the link has ended");
    }

    pub fn sending(&self) -> Sending<'_> {
        self.senders.fetch_add(1, Relaxed);
        self.remark();
        Sending(self)
    }

    /// Called just before a stream is given something to send, so that acknowledgements can go with it.
    pub fn announce_departure(&self) {
        self.departures.notify_waiters();
    }

    /// Mere acknowledgements have no reservation in a class, and must not wait behind best effort.
    pub fn remark(&self) {
        let only_acknowledges = self.dscp != Dscp::BEST_EFFORT && self.senders.load(Relaxed) == 0;
        self.channel.mark.set(self.shared.control_dscp().filter(|_| only_acknowledges).unwrap_or(self.dscp));
    }

    /// Takes in the peer's streams and datagrams until the lane closes.
    pub async fn receive(self: Arc<Lane>, peer: Arc<Peer>) {
        let (mut streams, mut allowed) = (JoinSet::new(), quic::FIRST_STREAMS);
        loop {
            tokio::select! {
                datagram = self.connection().read_datagram() => match datagram {
                    Ok(datagram) => _ = take_datagram(datagram, &peer),
                    Err(_) => return,
                },
                Ok((send, receive)) = self.connection().accept_bi() => {
                    streams.spawn(self.clone().take_stream(send, receive, peer.clone()));
                    if 2 * streams.len() > allowed as usize && (allowed as usize) < Catalogue::MAX_ENDPOINTS {
                        allowed *= 4;
                        self.connection().set_max_concurrent_bi_streams(allowed.min(Catalogue::MAX_ENDPOINTS as u32).into());
                    }
                }
                Some(_) = streams.join_next() => {}
            }
        }
    }

    async fn take_stream(self: Arc<Lane>, mut send: SendStream, mut receive: RecvStream, peer: Arc<Peer>) {
        let result = async {
            let inlet = timeout(LISTING_DELAY, find_inlet(&mut receive, &peer)).await??;
            tokio::select! {
                biased;
                ended = self.drain(&mut send, &mut receive, &inlet, &peer) => ended,
                () = crate::seldom(inlet.closed()) => Ok(()),
            }
        };
        let malformed = result.await.err().and_then(|cause| cause.downcast::<Malformed>().ok());
        malformed.iter().for_each(|cause| warn!("peer {} sent a malformed stream: {cause}", peer.name));
        _ = receive.stop(if malformed.is_some() { quic::MALFORMED } else { quic::FINISHED });
    }

    async fn drain(
        &self,
        send: &mut SendStream,
        receive: &mut RecvStream,
        inlet: &Inlet,
        peer: &Peer,
    ) -> anyhow::Result<()> {
        send.set_priority(1)?;
        send.write_u64(inlet.id).await?;
        let (mut decoder, mut reception) = (Decoder::default(), Reception::new(inlet, peer));
        let (mut received, mut acknowledged, mut at_last_look, mut delays) = (0, 0, 0, 0);
        let (mut chunks, mut due) = (std::array::from_fn::<_, 64, _>(|_| Bytes::new()), pin!(sleep(Duration::ZERO)));
        loop {
            let is_near = received - acknowledged >= EARLY_BYTES || received > acknowledged && delays >= EARLY_DELAYS;
            let is_due = tokio::select! {
                biased;
                read = receive.read_chunks(&mut chunks) => {
                    let is_first = received == acknowledged;
                    for chunk in chunks[..read?.context("the stream has ended")?].iter_mut().map(std::mem::take) {
                        decoder.push(&chunk);
                        received += chunk.len() as u64;
                    }
                    self.take_waiting_datagrams(peer);
                    while let Some(item) = decoder.pop()? {
                        reception.deliver(item).await;
                    }
                    inlet.flush();
                    if is_first {
                        (at_last_look, delays) = (received, 0);
                        due.as_mut().reset(Instant::now() + ACKNOWLEDGE_DELAY);
                    }
                    received - acknowledged >= ACKNOWLEDGE_BYTES
                }
                () = &mut due, if received > acknowledged => {
                    due.as_mut().reset(Instant::now() + ACKNOWLEDGE_DELAY);
                    delays += 1;
                    std::mem::replace(&mut at_last_look, received) == received || delays >= MOST_DELAYS
                }
                () = async { self.departures.notified().await }, if is_near => true,
            };
            if is_due {
                send.write_u64(received).await?;
                acknowledged = received;
            }
            tokio::task::consume_budget().await;
        }
    }

    /// They were sent before what a stream has just brought, and would count as late after it.
    fn take_waiting_datagrams(&self, peer: &Peer) {
        while let Poll::Ready(Ok(datagram)) =
            pin!(self.connection().read_datagram()).poll(&mut Context::from_waker(Waker::noop()))
        {
            take_datagram(datagram, peer);
        }
    }
}

async fn find_inlet(receive: &mut RecvStream, peer: &Peer) -> anyhow::Result<Arc<Inlet>> {
    let mut writer = Guid::default();
    receive.read_exact(&mut writer.0).await?;
    Ok(peer.inlets.subscribe().wait_for(|inlets| inlets.contains_key(&writer)).await?[&writer].clone())
}

/// One that is malformed, or whose writer is unknown, is lost like any other.
fn take_datagram(datagram: Bytes, peer: &Peer) -> Option<()> {
    let (writer, frame) = datagram.split_first_chunk()?;
    let inlet = peer.inlets.borrow().get(&Guid(*writer))?.clone();
    let mut decoder = Decoder::default();
    decoder.push(frame);
    inlet.deliver_now(decoder.pop().ok()??, peer);
    Some(())
}
