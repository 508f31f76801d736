//! Takes calls on the WAN port. Until a caller has shown a peer's key, it costs one of a few bounded handshakes.

use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use anyhow::Context;
use tokio::net::{TcpListener, TcpStream};
use tokio::task::{AbortHandle, JoinSet};
use tracing::debug;

use super::dial::Greeted;
use super::peer::Note;
use super::quic::{self, Channel, Port};
use super::{Shared, socket, tunnel};
use crate::{directory, lock};

/// Handshakes at once, on UDP and on TCP. One more ends the oldest, so that idle callers cannot shut peers out.
const MAX_HANDSHAKES: usize = 128;
/// From this many on, a caller on UDP must first prove its address.
const BUSY: usize = 16;
/// New handshakes a second, on UDP and on TCP.
const MAX_RATE: u32 = 500;

struct Handshakes {
    running: JoinSet<()>,
    order: std::collections::VecDeque<AbortHandle>,
    second: (std::time::Instant, u32),
}

impl Handshakes {
    fn new() -> Handshakes {
        Handshakes { running: JoinSet::new(), order: Default::default(), second: (std::time::Instant::now(), 0) }
    }

    fn count(&mut self) -> usize {
        while self.running.try_join_next().is_some() {}
        self.order.retain(|task| !task.is_finished());
        self.order.len()
    }

    /// Beyond the rate, `handshake` is dropped, which refuses the caller.
    fn start(&mut self, from: SocketAddr, handshake: impl Future<Output = anyhow::Result<()>> + Send + 'static) {
        if self.second.0.elapsed() >= Duration::from_secs(1) {
            self.second = (std::time::Instant::now(), 0);
        }
        self.second.1 += 1;
        if self.second.1 > MAX_RATE {
            return;
        }
        if self.count() >= MAX_HANDSHAKES {
            self.order.pop_front().iter().for_each(AbortHandle::abort);
        }
        self.order.push_back(self.running.spawn(async move {
            if let Ok(Err(cause)) = tokio::time::timeout(quic::SILENCE, handshake).await {
                debug!("refused a call from {from}: {cause:#}");
            }
        }));
    }
}

pub async fn on_udp(port: Port, shared: Arc<Shared>) {
    let mut handshakes = Handshakes::new();
    while let Some(incoming) = port.endpoint.accept().await {
        if handshakes.count() >= BUSY && !incoming.remote_address_validated() {
            _ = incoming.retry();
            continue;
        }
        let (port, shared) = (port.clone(), shared.clone());
        handshakes.start(incoming.remote_address(), async move {
            hear(port.accept(incoming, shared.control_mark()).await?, &port, &shared).await
        });
    }
}

pub async fn on_tcp(listener: TcpListener, port: Port, shared: Arc<Shared>) {
    let mut handshakes = Handshakes::new();
    loop {
        match listener.accept().await {
            Ok((stream, from)) => handshakes.start(from, secure(stream, from, port.clone(), shared.clone())),
            Err(_) => tokio::time::sleep(Duration::from_millis(100)).await,
        }
    }
}

async fn secure(stream: TcpStream, from: SocketAddr, udp: Port, shared: Arc<Shared>) -> anyhow::Result<()> {
    let mark = shared.control_mark();
    socket::tune(&stream, mark.get());
    let mut config = shared.identity().server(shared.trusting_all_peers());
    config.alpn_protocols = vec![tunnel::PROTOCOL.to_vec(), b"sip/2".to_vec()];
    config.alpn_protocols.extend(shared.directory.get().map(|_| directory::PROTOCOL.to_vec()));
    let stream = tokio_rustls::TlsAcceptor::from(Arc::new(config)).accept(stream).await?;
    let session = stream.get_ref().1;
    if session.alpn_protocol() == Some(tunnel::PROTOCOL) {
        let port = tunnel::open(stream.into(), from, mark.clone(), &shared)?;
        let incoming = port.endpoint.accept().await.context("the tunnel is empty")?;
        return hear(port.accept(incoming, mark).await?, &udp, &shared).await;
    }
    if let Some(calls) = shared.directory.get().filter(|_| session.alpn_protocol() == Some(directory::PROTOCOL)) {
        let chain = session.peer_certificates().unwrap_or_default().to_vec();
        return calls.try_send((Box::new(stream), chain)).ok().context("the directory is busy");
    }
    let roster = lock(&shared.roster);
    let peer = roster
        .identify(session.peer_certificates().unwrap_or_default())
        .and_then(|name| roster.peer(&name))
        .context("it has no link")?;
    _ = peer.notes.try_send(Note::Sip(Box::new(stream.into())));
    Ok(())
}

async fn hear(channel: Channel, udp: &Port, shared: &Arc<Shared>) -> anyhow::Result<()> {
    let streams = channel.connection.accept_bi().await?;
    let greeted = Greeted::hear(channel, streams, false).await?;
    let peer = lock(&shared.roster).admit(greeted.channel.chain(), udp, shared).context("there are too many peers")?;
    let reason = if greeted.greeting.site != peer.name.as_str() {
        format!("it knows this site's key under the name {}", peer.name)
    } else if greeted.greeting.to != shared.site.as_str() {
        format!("it calls itself {}", shared.site)
    } else {
        return peer.notes.try_send(Note::Greeted(greeted)).ok().context("it calls too often");
    };
    greeted.channel.connection.close(quic::REFUSED, reason.as_bytes());
    anyhow::bail!(reason)
}
