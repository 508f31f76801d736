//! Keeps the link with one peer: the control lane, the SIP connection and the lanes, which whoever dialled the
//! control lane dials too. So one side needs no open port.

use std::collections::{BTreeMap, VecDeque};
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

use anyhow::{Context, anyhow, bail};
use quinn::{RecvStream, SendStream};
use tokio::net::TcpStream;
use tokio::sync::mpsc;
use tokio::task::JoinSet;
use tokio::time::{sleep, timeout};
use tokio_rustls::TlsStream;
use tracing::warn;

use super::control::{self, Change, Definitions, Message};
use super::dial::{ATTEMPT, Dialler, Greeted};
use super::lane::Lane;
use super::meter::clock;
use super::peer::{Inbox, Note, Peer};
use super::quic::{self, Channel, Port};
use super::{Event, Link, Shared, sip};
use crate::lock;
use crate::model::Dscp;
use crate::routing::Catalogue;
use crate::signalling::Hop;

const RETRY: Duration = Duration::from_secs(1);
const PING_EVERY: Duration = Duration::from_secs(6);
/// After this much silence from one of a redundant pair, the other is tried.
const PAIR_SILENCE: Duration = Duration::from_millis(750);
/// How often a link on TCP tries UDP again.
const UPGRADE_EVERY: Duration = Duration::from_secs(15);

pub async fn keep(peer: Arc<Peer>, mut inbox: Inbox, port: Port, shared: Arc<Shared>) {
    let dialler = Dialler { peer: peer.clone(), port, shared: shared.clone() };
    let mut complaint = String::new();
    loop {
        let mut next = establish(&dialler, &mut inbox, &mut complaint).await;
        let began = Instant::now();
        let cause = loop {
            match serve(&dialler, next, &mut inbox).await {
                Ok(replacement) => next = replacement,
                Err(cause) => break quic::explain(&cause),
            }
        };
        *lock(&peer.trouble) = Some(cause.clone());
        _ = shared.events.send(Event::Down(peer.name.clone(), cause)).await;
        sleep(RETRY.saturating_sub(began.elapsed())).await;
        // That it is down has been said. Only a refusal is news.
        complaint = "no answer".into();
    }
}

/// The next control lane that the peer dials.
async fn called(inbox: &mut Inbox) -> Greeted {
    loop {
        match inbox.notes.recv().await {
            Some(Note::Greeted(greeted)) if greeted.greeting.lane.is_none() => return greeted,
            Some(_) => {}
            None => std::future::pending().await,
        }
    }
}

async fn establish(dialler: &Dialler, inbox: &mut Inbox, complaint: &mut String) -> Greeted {
    let (mut addresses, mut pause) = (dialler.peer.addresses.subscribe(), Duration::ZERO);
    loop {
        let reach = async {
            sleep(pause).await;
            _ = addresses.wait_for(|addresses| !addresses.is_empty()).await;
            dialler.clone().reach(true).await
        };
        let began = Instant::now() + pause;
        let result = tokio::select! {
            greeted = called(inbox) => return greeted,
            reached = reach => reached,
        };
        // When both sides dial at once, the one whose name sorts first insists.
        let result = match result {
            Ok(channel) => tokio::select! {
                greeted = called(inbox), if !dialler.insists() => return greeted,
                greeted = dialler.greet(channel, None) => greeted,
            },
            Err(cause) => Err(cause),
        };
        let cause = match result {
            Ok(greeted) => return greeted,
            Err(cause) => {
                quic::explain(&cause)
                    + &lock(&dialler.peer.shown).take().map_or(String::new(), |key| format!(", but {key}"))
            }
        };
        *lock(&dialler.peer.trouble) = Some(cause.clone());
        if complaint.is_empty() || !cause.starts_with(complaint.as_str()) {
            warn!("cannot reach peer {}: {cause}", dialler.peer.name);
            *complaint = cause;
        }
        pause = RETRY.saturating_sub(began.elapsed());
    }
}

impl Dialler {
    fn insists(&self) -> bool {
        self.shared.site < self.peer.name
    }
}

struct Running<'a> {
    dialler: &'a Dialler,
    channel: Channel,
    dialled: bool,
    incarnation: u64,
    /// A task that fails ends the link. One that returns a connection offers it.
    tasks: JoinSet<anyhow::Result<Option<Greeted>>>,
    outgoing: mpsc::Sender<Message>,
    requested: BTreeMap<Dscp, Instant>,
}

impl Drop for Running<'_> {
    fn drop(&mut self) {
        self.dialler.peer.clock_offset.store(i64::MIN, Relaxed);
        self.dialler.peer.lanes.send_replace(None).iter().flatten().for_each(|(_, lane)| lane.close());
    }
}

/// Runs a link until it fails, or until a better one comes, which it returns.
async fn serve(dialler: &Dialler, greeted: Greeted, inbox: &mut Inbox) -> anyhow::Result<Greeted> {
    let Dialler { peer, shared, .. } = dialler;
    let Greeted { channel, greeting, mut send, receive, dialled } = greeted;
    if !dialled {
        send.write_all(&dialler.greeting(None)).await?;
    }
    let ((changes, unsent), (outgoing, others)) = (mpsc::channel(4 * Catalogue::MAX_ENDPOINTS), mpsc::channel(256));
    let (incarnation, address, over_tcp, chain) =
        (greeting.incarnation, channel.address, channel.over_tcp, channel.chain());
    let (messages, connection) = (outgoing.clone(), channel.connection.clone());
    _ = shared
        .events
        .send(Event::Up(peer.name.clone(), Link { incarnation, address, over_tcp, changes, messages, connection }))
        .await;
    peer.lanes.send_replace(Some(BTreeMap::new()));

    let mut link =
        Running { dialler, channel, dialled, incarnation, tasks: JoinSet::new(), outgoing, requested: BTreeMap::new() };
    link.tasks.spawn(write_control(send, unsent, others));
    link.tasks.spawn(read_control(receive, dialler.clone(), link.outgoing.clone()));
    if dialled && over_tcp {
        link.tasks.spawn(upgrade(dialler.clone()));
    }
    let is_pair = dialled && peer.addresses.borrow().len() > 1;
    if is_pair {
        link.tasks.spawn(find_partner(dialler.clone(), link.channel.connection.clone()));
    }
    let (streams, accepted) = mpsc::channel(1);
    let mut sip = std::pin::pin!(carry_sip(dialler, dialled.then_some(address), accepted, &mut inbox.sip));
    let (mut reloads, mut pings) =
        (peer.addresses.subscribe(), tokio::time::interval(if is_pair { PAIR_SILENCE / 3 } else { PING_EVERY }));
    loop {
        let offered = tokio::select! {
            () = &mut sip => None,
            Some(finished) = link.tasks.join_next() => finished?.inspect_err(|cause| link.fail(cause))?,
            Some(note) = inbox.notes.recv() => match note {
                Note::Greeted(greeted) => Some(greeted),
                Note::Sip(stream) => streams.try_send(*stream).ok().and(None),
                Note::WantLane(dscp) => link.request(dscp),
            },
            _ = reloads.changed() => None,
            _ = pings.tick() => link.ping(),
        };
        if !dialler.trust()(&chain) {
            bail!("its key is no longer trusted");
        }
        match offered {
            Some(greeted) if greeted.greeting.lane.is_some() => link.adopt(greeted).await,
            Some(greeted) if link.yields_to(&greeted) => return Ok(greeted),
            _ => {}
        }
    }
}

impl Running<'_> {
    fn yields_to(&self, other: &Greeted) -> bool {
        let better = self.channel.over_tcp && !other.channel.over_tcp;
        other.greeting.incarnation != self.incarnation
            || other.dialled == self.dialled
            || better
            || !self.dialler.insists()
    }

    fn fail(&self, cause: &anyhow::Error) {
        self.channel.connection.close(quic::MALFORMED, format!("it reports: {cause}").as_bytes());
    }

    fn ping(&self) -> Option<Greeted> {
        self.channel.mark.set(self.dialler.shared.control_dscp().unwrap_or_default());
        self.dialler.peer.lanes.borrow().iter().flatten().for_each(|(_, lane)| lane.remark());
        self.outgoing.try_send(Message::Ping { sent: clock(Instant::now()) }).ok().and(None)
    }

    fn request(&mut self, dscp: Dscp) -> Option<Greeted> {
        let is_open = |lane: &Arc<Lane>| lane.connection().close_reason().is_none();
        let exists =
            self.dialler.peer.lanes.borrow().as_ref().is_some_and(|lanes| lanes.get(&dscp).is_some_and(is_open));
        if exists || self.requested.get(&dscp).is_some_and(|at| at.elapsed() < ATTEMPT) {
            return None;
        }
        self.requested.insert(dscp, Instant::now());
        if self.dialled {
            let dial = self.dialler.clone().lane(self.channel.address, self.channel.over_tcp, dscp);
            self.tasks.spawn(async move { Ok(timeout(ATTEMPT, dial).await.ok().and_then(Result::ok)) });
        } else {
            _ = self.outgoing.try_send(Message::WantLane(dscp.value()));
        }
        None
    }

    async fn adopt(&mut self, mut greeted: Greeted) {
        let Some(dscp) =
            greeted.greeting.lane.and_then(Dscp::new).filter(|_| greeted.greeting.incarnation == self.incarnation)
        else {
            return;
        };
        if !greeted.dialled && greeted.send.write_all(&self.dialler.greeting(Some(dscp))).await.is_err() {
            return;
        }
        self.requested.remove(&dscp);
        let lane = Lane::new(greeted.channel, dscp, self.dialler.shared.clone());
        self.dialler
            .peer
            .lanes
            .send_modify(|lanes| _ = lanes.get_or_insert_default().insert(dscp, lane.clone()).map(|old| old.close()));
        let peer = self.dialler.peer.clone();
        self.tasks.spawn(async move {
            lane.receive(peer).await;
            Ok(None)
        });
    }
}

/// The partner that takes over may have no way to call us.
async fn find_partner(dialler: Dialler, connection: quinn::Connection) -> anyhow::Result<Option<Greeted>> {
    let (mut heard, mut since) = (0, Instant::now());
    loop {
        sleep(PAIR_SILENCE / 3).await;
        let count = connection.stats().udp_rx.datagrams;
        if std::mem::replace(&mut heard, count) != count {
            since = Instant::now();
        } else if since.elapsed() >= PAIR_SILENCE
            && let Ok(channel) = dialler.clone().reach(false).await
            && connection.stats().udp_rx.datagrams == count
            && let Ok(greeted) = dialler.greet(channel, None).await
        {
            return Ok(Some(greeted));
        }
    }
}

async fn upgrade(dialler: Dialler) -> anyhow::Result<Option<Greeted>> {
    loop {
        sleep(UPGRADE_EVERY).await;
        if let Ok(channel) = dialler.clone().reach(false).await
            && let Ok(greeted) = dialler.greet(channel, None).await
        {
            return Ok(Some(greeted));
        }
    }
}

async fn write_control(
    mut send: SendStream,
    mut changes: mpsc::Receiver<Change>,
    mut others: mpsc::Receiver<Message>,
) -> anyhow::Result<Option<Greeted>> {
    let (mut definitions, mut batch) = (Definitions::default(), Vec::new());
    loop {
        let mut bytes = Vec::new();
        tokio::select! {
            Some(message) = others.recv() => control::encode(&message, &mut bytes),
            count = changes.recv_many(&mut batch, 64) => match count {
                0 => bail!("a catalogue is over its limit"),
                _ => batch.drain(..).for_each(|change| definitions.encode(change, &mut bytes)),
            },
        }
        send.write_all(&bytes).await?;
    }
}

async fn read_control(
    mut receive: RecvStream,
    dialler: Dialler,
    outgoing: mpsc::Sender<Message>,
) -> anyhow::Result<Option<Greeted>> {
    let Dialler { peer, shared, .. } = dialler;
    let (mut definitions, mut recent) = (Definitions::default(), VecDeque::new());
    loop {
        let body = control::read_body(&mut receive, control::MAX_MESSAGE).await?;
        let now = clock(Instant::now());
        match Message::decode(&body)? {
            Some(Message::WantLane(dscp)) => {
                _ = peer.notes.try_send(Note::WantLane(Dscp::new(dscp).context("a lane's DSCP is over 63")?))
            }
            Some(Message::Ping { sent }) => _ = outgoing.try_send(Message::Pong { ping: sent, sent: now }),
            Some(Message::Pong { ping, sent }) => {
                // As in NTP, the quickest recent round trip gives the best offset.
                recent.truncate(3);
                peer.round_trip.store(now.saturating_sub(ping), Relaxed);
                recent.push_front((now.saturating_sub(ping), sent.saturating_sub(ping.midpoint(now))));
                peer.clock_offset.store(recent.iter().min().map_or(i64::MIN, |best| best.1), Relaxed);
            }
            Some(message @ (Message::Ask(..) | Message::Tell(..))) => {
                _ = shared.events.send(Event::Said(peer.name.clone(), message)).await
            }
            Some(message) => {
                peer.catalogue_bytes.fetch_add(4 + body.len() as u64, Relaxed);
                if let Some(change) = definitions.interpret(message)? {
                    shared
                        .events
                        .send(Event::Listed(peer.name.clone(), change))
                        .await
                        .map_err(|_| anyhow!("shutting down"))?;
                }
            }
            None => {}
        }
    }
}

/// The SIP connection comes and goes by itself: TCP does not survive a change of address, but the link does.
async fn carry_sip(
    dialler: &Dialler,
    dial: Option<std::net::SocketAddr>,
    mut accepted: mpsc::Receiver<TlsStream<TcpStream>>,
    unsent: &mut mpsc::Receiver<crate::signalling::message::Message>,
) {
    let (Dialler { peer, shared, .. }, mut next, mut failures) = (dialler, None, 0);
    loop {
        let began = Instant::now();
        let stream = match (next.take(), dial) {
            (Some(stream), _) => Some(stream),
            (None, Some(address)) => timeout(ATTEMPT, dialler.tls(address, None)).await.ok().and_then(Result::ok),
            (None, None) => accepted.recv().await,
        };
        if let Some(stream) = stream {
            failures = 0;
            _ = shared.events.send(Event::SipReady(peer.name.clone())).await;
            let socket = std::os::fd::AsFd::as_fd(stream.get_ref().0).try_clone_to_owned().ok();
            tokio::select! {
                () = sip::exchange(stream, socket, Hop::Peer(peer.name.clone()), unsent, shared) => {}
                newer = accepted.recv() => next = newer,
            }
        } else {
            failures += 1;
            if failures == 2 && !unsent.is_empty() {
                warn!("peer {} is up, but SIP cannot reach it: open its port for TCP too", peer.name);
            }
        }
        if dial.is_some() {
            sleep(RETRY.saturating_sub(began.elapsed())).await;
        }
    }
}
