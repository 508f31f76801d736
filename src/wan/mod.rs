//! Everything that touches the WAN, on the data thread: links and their lanes, SIP's transports, and the path of
//! a sample from a source's queue through a pump to the far site's inlet.

mod batch;
mod congestion;
pub mod control;
mod dial;
pub mod frames;
mod inlet;
mod lane;
mod link;
mod listen;
mod meter;
mod pacing;
mod peer;
mod probe;
mod processor;
mod pump;
mod queue;
mod quic;
mod roster;
mod sip;
mod socket;
mod source;
mod tunnel;

use std::sync::atomic::{AtomicU8, Ordering};
use std::sync::{Arc, Mutex};
use std::time::Duration;

use anyhow::Context;
use cops_pdp::cops;
use cops_pdp::tls::{Identity, Trust};
pub use inlet::{Inlet, Relay};
pub use meter::{Figures, Meter};
pub use pacing::Demand;
pub use peer::Peer;
pub use probe::{Echo, PROBES};
pub use processor::{Processor, Sent};
pub use pump::Valve;
pub use queue::{Load, Subscriber};
pub use socket::tune;
pub use source::{Notice, Source};
use tokio::runtime::Handle;
use tokio::sync::mpsc;
use tokio::task::AbortHandle;

use crate::config::Site;
use crate::directory::{Call, Dial};
use crate::lock;
use crate::model::{Dscp, Guid, SiteName};
use crate::signalling::Hop;
use crate::signalling::message::Message;

/// What the WAN tells the gateway.
pub enum Event {
    /// It replaces any earlier link with that peer.
    Up(SiteName, Link),
    Down(SiteName, String),
    Listed(SiteName, control::Change),
    /// A message of the control lane that is not about the catalogue or the link.
    Said(SiteName, control::Message),
    /// There is a new SIP connection with the peer.
    SipReady(SiteName),
    Sip(Hop, Message),
}

/// The way to a peer's catalogue. The link ends when this is dropped.
pub struct Link {
    /// Differs once the peer has restarted.
    pub incarnation: u64,
    pub address: std::net::SocketAddr,
    pub over_tcp: bool,
    pub changes: mpsc::Sender<control::Change>,
    pub messages: mpsc::Sender<control::Message>,
    connection: quinn::Connection,
}

/// A task that ends when this is dropped.
pub struct Task(AbortHandle);

impl Drop for Task {
    fn drop(&mut self) {
        self.0.abort();
    }
}

/// What all of the WAN's tasks share.
struct Shared {
    site: SiteName,
    incarnation: u64,
    identity: Mutex<Identity>,
    roster: Mutex<roster::Roster>,
    events: mpsc::Sender<Event>,
    /// The DSCP of the policy's control class, or [`NO_POLICY`].
    control: AtomicU8,
    /// Takes the calls for the directory, at a site that has one.
    directory: std::sync::OnceLock<mpsc::Sender<Call>>,
}

const NO_POLICY: u8 = u8::MAX;

impl Shared {
    fn control_dscp(&self) -> Option<Dscp> {
        Dscp::new(self.control.load(Ordering::Relaxed))
    }

    fn control_mark(&self) -> socket::Mark {
        let mark = socket::Mark::default();
        mark.set(self.control_dscp().unwrap_or_default());
        mark
    }

    fn identity(&self) -> Identity {
        lock(&self.identity).clone()
    }

    fn trusting_all_peers(self: &Arc<Self>) -> Trust {
        let shared = self.clone();
        Arc::new(move |chain| lock(&shared.roster).identify(chain).is_some())
    }
}

pub struct Wan {
    runtime: Handle,
    shared: Arc<Shared>,
    port: quic::Port,
    plain: Option<mpsc::Sender<(Hop, Message)>>,
}

/// The gateway's port on UDP and TCP, taken but not yet served.
pub struct Sockets {
    udp: std::net::UdpSocket,
    tcp: std::net::TcpListener,
    plain: Option<(std::net::UdpSocket, std::net::TcpListener)>,
}

impl Sockets {
    pub fn port(&self) -> u16 {
        self.udp.local_addr().map_or(0, |address| address.port())
    }

    pub fn bind(site: &Site) -> anyhow::Result<Sockets> {
        if site.is_inner() {
            // The number that UDP gets may be taken on TCP.
            let attempt = || socket::bind((std::net::Ipv4Addr::LOCALHOST, 0).into());
            let (udp, tcp) = (0..8)
                .find_map(|_| attempt().ok())
                .map_or_else(attempt, Ok)
                .context("cannot use a port on loopback")?;
            return Ok(Sockets { udp, tcp, plain: None });
        }
        let port = site.wan.port;
        let advice =
            || format!("cannot use port {port}; stop what holds it, or choose another with <wan port=\"...\"/>");
        let (udp, tcp) = socket::bind_everywhere(port).with_context(advice)?;
        let plain = site
            .sip
            .plain
            .map(|address| socket::bind(address).with_context(|| format!("cannot use {address} for <sip plain>")));
        Ok(Sockets { udp, tcp, plain: plain.transpose()? })
    }
}

impl Wan {
    pub fn start(site: &Site, sockets: Sockets, handle: &Handle, events: mpsc::Sender<Event>) -> anyhow::Result<Wan> {
        let _entered = handle.enter();
        let shared = Arc::new(Shared {
            site: site.name.clone(),
            incarnation: u64::from_ne_bytes(crate::random()),
            identity: Mutex::new(site.identity.clone()),
            roster: Mutex::default(),
            control: AtomicU8::new(NO_POLICY),
            directory: Default::default(),
            events,
        });
        let port = quic::Port::udp(sockets.udp, &shared)?;
        let plain = sockets.plain.map(|(udp, tcp)| sip::serve_plain(udp, tcp, shared.clone())).transpose()?;
        let wan = Wan { runtime: handle.clone(), shared, port, plain };
        wan.configure(site);
        tokio::spawn(listen::on_udp(wan.port.clone(), wan.shared.clone()));
        tokio::spawn(listen::on_tcp(
            tokio::net::TcpListener::from_std(sockets.tcp)?,
            wan.port.clone(),
            wan.shared.clone(),
        ));
        Ok(wan)
    }

    /// Takes over the key and the peers. A peer that is no longer listed, or whose key is not, is cut off.
    pub fn configure(&self, site: &Site) {
        let _entered = self.runtime.enter();
        *lock(&self.shared.identity) = site.identity.clone();
        self.port.renew_key(&self.shared);
        lock(&self.shared.roster).configure(site, &self.port, &self.shared);
    }

    pub fn peer(&self, name: &SiteName) -> Option<Arc<Peer>> {
        lock(&self.shared.roster).peer(name)
    }

    /// The way to the directory's other nodes, and their calls.
    pub fn open_directory(&self) -> (Dial, mpsc::Receiver<Call>) {
        let ((taker, calls), shared) = (mpsc::channel(128), self.shared.clone());
        _ = shared.directory.set(taker);
        (Arc::new(move |address| Box::pin(dial::directory(address, shared.clone()))), calls)
    }

    /// Forgets a member of the fleet until it calls again.
    pub fn dismiss(&self, name: &SiteName) {
        lock(&self.shared.roster).dismiss(name);
    }

    pub fn set_link(&self, link: cops::Link) {
        self.shared.control.store(link.control.value(), Ordering::Relaxed);
        self.port.set_rate(link.rate);
    }

    /// A message that finds its queue full is lost, and its transaction times out or repeats it.
    pub fn send_sip(&self, hop: Hop, message: Message) {
        match (&hop, &self.plain) {
            (Hop::Peer(name), _) => _ = self.peer(name).map(|peer| peer.send_sip(message)),
            (_, Some(plain)) => _ = plain.try_send((hop, message)),
            (_, None) => {}
        }
    }

    /// Sends what `source` queues for `peer`, as `valve` allows.
    pub fn pump(
        &self,
        writer: Guid,
        source: Arc<Source>,
        peer: Arc<Peer>,
        valve: &Valve,
        processor: Arc<Processor>,
    ) -> Task {
        Task(self.runtime.spawn(pump::Pump::new(writer, source, peer, valve, processor).run()).abort_handle())
    }

    /// Echoes the probes that bear `token`, for a few seconds.
    pub fn echo(&self, token: probe::Token) {
        self.port.udp.iter().for_each(|socket| socket.probes.echo(token));
    }

    /// Nothing is sent before this is awaited.
    pub fn probe(&self, link: &Link, token: probe::Token, dscps: Vec<Dscp>) -> impl Future<Output = Vec<Echo>> + use<> {
        let path = (link.connection.local_ip(), link.connection.remote_address());
        let (runtime, socket) = (self.runtime.clone(), self.port.udp.clone());
        async move {
            let Some(socket) = socket else { return Vec::new() };
            runtime.spawn(probe::measure(socket, path, token, dscps)).await.unwrap_or_default()
        }
    }

    /// Tells the peers, so that they need not wait for a time-out.
    pub async fn close(self) {
        _ = tokio::time::timeout(Duration::from_millis(200), self.port.close()).await;
        *lock(&self.shared.roster) = roster::Roster::default();
    }
}
