//! Reaches a peer: over UDP if that works, else through TCP.

use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, anyhow};
use cops_pdp::tls::{Fingerprint, Trust};
use quinn::{RecvStream, SendStream};
use tokio::net::TcpStream;
use tokio::task::JoinSet;
use tokio::time::{sleep, timeout};
use tokio_rustls::{TlsConnector, TlsStream};

use super::control::{self, Greeting};
use super::peer::Peer;
use super::quic::{Channel, Port};
use super::socket;
use super::{Shared, tunnel};
use crate::config::Address;
use crate::directory::Call;
use crate::lock;
use crate::model::Dscp;

/// QUIC's repeats grow further apart, so a fresh attempt finds a link that has come back sooner.
pub const ATTEMPT: Duration = Duration::from_secs(4);
/// How long UDP has to itself, at first and again once TCP has shown that the peer is there.
const HEAD_START: Duration = Duration::from_secs(1);
const MAX_ADDRESSES: usize = 8;
const MAX_GREETING: usize = 1024;

/// A connection on which the other side has said who it is.
pub struct Greeted {
    pub channel: Channel,
    pub greeting: Greeting,
    pub send: SendStream,
    pub receive: RecvStream,
    /// If not, its greeting awaits ours.
    pub dialled: bool,
}

impl Greeted {
    pub async fn hear(
        channel: Channel,
        (send, mut receive): (SendStream, RecvStream),
        dialled: bool,
    ) -> anyhow::Result<Greeted> {
        let greeting = control::decode(&control::read_body(&mut receive, MAX_GREETING).await?)?;
        Ok(Greeted { channel, greeting, send, receive, dialled })
    }
}

#[derive(Clone)]
pub struct Dialler {
    pub peer: Arc<Peer>,
    pub port: Port,
    pub shared: Arc<Shared>,
}

impl Dialler {
    /// The first handshake that succeeds at any of the peer's addresses, which are resolved anew.
    pub async fn reach(self, tcp_too: bool) -> anyhow::Result<Channel> {
        let (mut attempts, mut failure) = (JoinSet::new(), None);
        let wanted = self.peer.addresses.borrow().clone();
        for name in &wanted {
            match timeout(ATTEMPT, name.resolve()).await.unwrap_or_else(|late| Err(late.into())) {
                Ok(addresses) => addresses.into_iter().take(MAX_ADDRESSES).for_each(|address| {
                    attempts.spawn(self.clone().over_udp(address));
                    tcp_too.then(|| attempts.spawn(self.clone().fall_back(address)));
                }),
                Err(cause) => failure = Some(anyhow!("cannot resolve {name}: {cause}")),
            }
        }
        let deadline = tokio::time::Instant::now() + ATTEMPT;
        while let Ok(Some(finished)) = tokio::time::timeout_at(deadline, attempts.join_next()).await {
            match finished? {
                Ok(channel) => return Ok(channel),
                // A refusal in the handshake says more than any other failure.
                Err(cause) if cause.is::<quinn::ConnectionError>() => failure = Some(cause),
                Err(_) => {}
            }
        }
        let names: Vec<_> = wanted.iter().map(ToString::to_string).collect();
        Err(failure.unwrap_or_else(|| anyhow!("no answer from {}", names.join(" or "))))
    }

    async fn fall_back(self, address: SocketAddr) -> anyhow::Result<Channel> {
        sleep(HEAD_START).await;
        let stream = self.tls(address, Some(tunnel::PROTOCOL)).await?;
        match timeout(HEAD_START, self.clone().over_udp(address)).await {
            Ok(Ok(channel)) => Ok(channel),
            _ => self.through(stream, address).await,
        }
    }

    async fn over_udp(self, address: SocketAddr) -> anyhow::Result<Channel> {
        self.port.connect(address, self.shared.control_mark(), self.trust(), &self.shared).await
    }

    async fn through(&self, stream: TlsStream<TcpStream>, address: SocketAddr) -> anyhow::Result<Channel> {
        let mark = self.shared.control_mark();
        let port = tunnel::open(stream, address, mark.clone(), &self.shared)?;
        port.connect(address, mark, self.trust(), &self.shared).await
    }

    /// A lane takes the way that the link has found.
    pub async fn lane(self, address: SocketAddr, over_tcp: bool, dscp: Dscp) -> anyhow::Result<Greeted> {
        let channel = match over_tcp {
            true => self.through(self.tls(address, Some(tunnel::PROTOCOL)).await?, address).await?,
            false => self.clone().over_udp(address).await?,
        };
        self.greet(channel, Some(dscp)).await
    }

    pub async fn tls(&self, address: SocketAddr, protocol: Option<&[u8]>) -> anyhow::Result<TlsStream<TcpStream>> {
        let mut config = self.shared.identity().client(self.trust());
        config.alpn_protocols.extend(protocol.map(<[u8]>::to_vec));
        let stream = socket::connect(address, self.shared.control_mark().get()).await?;
        Ok(TlsConnector::from(Arc::new(config)).connect(cops_pdp::tls::any_server_name(), stream).await?.into())
    }

    pub async fn greet(&self, channel: Channel, lane: Option<Dscp>) -> anyhow::Result<Greeted> {
        let (mut send, receive) = channel.connection.open_bi().await?;
        send.write_all(&self.greeting(lane)).await?;
        timeout(ATTEMPT, Greeted::hear(channel, (send, receive), true)).await.context("it does not greet")?
    }

    pub fn greeting(&self, lane: Option<Dscp>) -> Vec<u8> {
        let Shared { site, incarnation, .. } = &*self.shared;
        let mut bytes = Vec::new();
        control::encode(
            &Greeting {
                site: site.to_string(),
                to: self.peer.name.to_string(),
                incarnation: *incarnation,
                lane: lane.map(Dscp::value),
            },
            &mut bytes,
        );
        bytes
    }

    pub fn trust(&self) -> Trust {
        let (peer, shared) = (self.peer.clone(), self.shared.clone());
        Arc::new(move |chain| {
            let is_it = lock(&shared.roster).identify(chain).as_ref() == Some(&peer.name);
            *lock(&peer.shown) = Fingerprint::of_peer(Some(chain)).filter(|_| !is_it);
            is_it
        })
    }
}

/// Calls a node of the directory, in the control class.
pub async fn directory(address: Address, shared: Arc<Shared>) -> std::io::Result<Call> {
    let mut attempts = JoinSet::new();
    for address in address.resolve().await?.into_iter().take(MAX_ADDRESSES) {
        attempts.spawn(socket::connect(address, shared.control_mark().get()));
    }
    let mut stream = Err(std::io::ErrorKind::NotFound.into());
    while stream.is_err()
        && let Some(finished) = attempts.join_next().await
    {
        stream = finished?;
    }
    let mut config = shared.identity().client(shared.trusting_all_peers());
    config.alpn_protocols = vec![crate::directory::PROTOCOL.to_vec()];
    let stream = TlsConnector::from(Arc::new(config)).connect(cops_pdp::tls::any_server_name(), stream?).await?;
    let chain = stream.get_ref().1.peer_certificates().unwrap_or_default().to_vec();
    Ok((Box::new(stream), chain))
}
