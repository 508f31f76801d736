//! libp2p on the gateway's own TLS, so that the directory needs no port of its own and admits only the realm's members.
//!
//! A node's id is its key's fingerprint. Each side first says where it serves the directory: a byte of length and
//! `HOST:PORT`, or the length 0 for a client. Then yamux follows.

use std::io;
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll};
use std::time::Duration;

use cops_pdp::client::Stream;
use cops_pdp::tls::{Chain, Fingerprint};
use libp2p_core::multiaddr::{Multiaddr, Protocol};
use libp2p_core::muxing::StreamMuxerBox;
use libp2p_core::transport::{DialOpts, ListenerId, TransportError, TransportEvent};
use libp2p_core::upgrade::{InboundConnectionUpgrade, OutboundConnectionUpgrade};
use libp2p_core::{PeerId, multihash::Multihash};
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::sync::{mpsc, watch};
use tokio_util::compat::TokioAsyncReadCompatExt;

use super::Member;
use crate::config::{Address, WithPort};

/// In TLS's ALPN.
pub const PROTOCOL: &[u8] = b"netqsip-directory/1";
const PATIENCE: Duration = Duration::from_secs(3);
const SHA_256: u64 = 0x12;

type Pending<T> = Pin<Box<dyn Future<Output = io::Result<T>> + Send>>;

/// A connection whose other side has proved that it holds the key of this chain.
pub type Call = (Box<dyn Stream>, Chain);
pub type Dial = Arc<dyn Fn(Address) -> Pending<Call> + Send + Sync>;

pub struct Transport {
    pub member: watch::Receiver<Member>,
    pub dial: Dial,
    pub calls: mpsc::Receiver<Call>,
    /// Told where each node that it meets serves.
    pub met: mpsc::Sender<(PeerId, Option<Address>)>,
}

pub fn id_of(key: Fingerprint) -> PeerId {
    let hash = Multihash::wrap(SHA_256, key.bytes()).expect("32 bytes fit");
    PeerId::from_multihash(hash).expect("an id may be a SHA-256")
}

pub fn multiaddr(address: &Address) -> Multiaddr {
    let host =
        address.host.parse::<std::net::IpAddr>().map_or(Protocol::Dns(address.host.as_str().into()), Protocol::from);
    Multiaddr::from_iter([host, Protocol::Tcp(address.port)])
}

pub fn address_of(multiaddr: &Multiaddr) -> Option<Address> {
    let mut parts = multiaddr.iter();
    let host = match parts.next()? {
        Protocol::Ip4(ip) => ip.to_string(),
        Protocol::Ip6(ip) => ip.to_string(),
        Protocol::Dns(name) => name.into_owned(),
        _ => return None,
    };
    if let Protocol::Tcp(port) = parts.next()? { Some(Address { host, port }) } else { None }
}

impl Transport {
    fn greet(&self, call: Pending<Call>, dialled: bool) -> Pending<(PeerId, StreamMuxerBox)> {
        let (Member { authority, serves_at, .. }, met) = (self.member.borrow().clone(), self.met.clone());
        let greeting = async move {
            let (mut stream, chain) = call.await?;
            let key = authority.site_of(&chain).and(Fingerprint::of_peer(Some(&chain)));
            let id = id_of(key.ok_or(io::Error::other("it is no member of the realm"))?);
            let ours = serves_at.map(|address| address.to_string()).filter(|text| text.len() < 256).unwrap_or_default();
            stream.write_all(&[&[ours.len() as u8], ours.as_bytes()].concat()).await?;
            stream.flush().await?;
            let mut theirs = vec![0; stream.read_u8().await?.into()];
            stream.read_exact(&mut theirs).await?;
            _ = met
                .try_send((id, String::from_utf8_lossy(&theirs).parse::<WithPort<0>>().ok().map(|address| address.0)));
            let (mut yamux, stream) = (libp2p_yamux::Config::default(), stream.compat());
            yamux.set_max_num_streams(128);
            let muxer = if dialled { yamux.upgrade_outbound(stream, "") } else { yamux.upgrade_inbound(stream, "") };
            Ok((id, StreamMuxerBox::new(muxer.await?)))
        };
        Box::pin(async { tokio::time::timeout(PATIENCE, greeting).await? })
    }
}

impl libp2p_core::Transport for Transport {
    type Output = (PeerId, StreamMuxerBox);
    type Error = io::Error;
    type ListenerUpgrade = Pending<Self::Output>;
    type Dial = Pending<Self::Output>;

    /// Calls come from the gateway's own listener.
    fn listen_on(&mut self, _: ListenerId, address: Multiaddr) -> Result<(), TransportError<io::Error>> {
        Err(TransportError::MultiaddrNotSupported(address))
    }

    fn remove_listener(&mut self, _: ListenerId) -> bool {
        false
    }

    fn dial(&mut self, to: Multiaddr, _: DialOpts) -> Result<Self::Dial, TransportError<io::Error>> {
        let address = address_of(&to).ok_or(TransportError::MultiaddrNotSupported(to))?;
        Ok(self.greet((self.dial)(address), true))
    }

    fn poll(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<TransportEvent<Self::Dial, io::Error>> {
        let Poll::Ready(Some(call)) = self.calls.poll_recv(context) else { return Poll::Pending };
        Poll::Ready(TransportEvent::Incoming {
            listener_id: ListenerId::next(),
            upgrade: self.greet(Box::pin(async { Ok(call) }), false),
            local_addr: Multiaddr::empty(),
            send_back_addr: Multiaddr::empty(),
        })
    }
}
