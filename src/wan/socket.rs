//! The UDP socket that all lanes share, which marks each connection's packets with that connection's DSCP.
//!
//! quinn's own socket erases a DSCP with its ECN control message, and does not say which connection a packet belongs
//! to. But it makes one poller per connection and asks it before every send, on one thread. So a poller names its
//! connection's mark, and the send that follows uses it.

use std::cell::{Cell, RefCell};
use std::io::{self, IoSlice, IoSliceMut};
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr, TcpListener, UdpSocket};
use std::os::fd::{AsFd, AsRawFd};
use std::pin::Pin;
use std::sync::atomic::{AtomicBool, AtomicU8, AtomicUsize, Ordering::Relaxed};
use std::sync::{Arc, Mutex};
use std::task::{Context, Poll};
use std::time::Duration;

use nix::errno::Errno;
use nix::libc;
use nix::sys::socket::{ControlMessage, MsgFlags, SockaddrStorage, sendmsg, setsockopt, sockopt};
use quinn::udp::{RecvMeta, Transmit, UdpSocketState};
use quinn::{AsyncUdpSocket, UdpPoller};
use socket2::{Domain, SockRef, Type};
use tokio::io::Interest;
use tokio::io::unix::AsyncFd;
use tokio::sync::Notify;

use super::batch::{Batch, Envelope};
use crate::lock;
use crate::model::{BitRate, Dscp};

/// Packets count against the send buffer while they wait in a class, so it must outsize the best-effort queue.
const BUFFER: usize = 16 << 20;
/// Passes any tunnel that IPv6 passes, even where ICMP does not.
const TCP_SEGMENT: u32 = 1200;

thread_local! {
    static NEXT_MARK: RefCell<Mark> = RefCell::default();
    static SENDING: Cell<u8> = const { Cell::new(0) };
}

/// The DSCP of one connection.
#[derive(Clone, Debug, Default)]
pub struct Mark(Arc<AtomicU8>);

impl Mark {
    pub fn set(&self, dscp: Dscp) {
        self.0.store(dscp.value(), Relaxed);
    }

    pub fn get(&self) -> Dscp {
        Dscp::new(self.0.load(Relaxed)).unwrap_or_default()
    }

    /// Applies to the connection that `create` makes.
    pub fn attach<T>(&self, create: impl FnOnce() -> T) -> T {
        NEXT_MARK.set(self.clone());
        create()
    }
}

impl UdpPoller for Mark {
    /// A packet that finds the buffer full is lost, as it would be in a full queue.
    fn poll_writable(self: Pin<&mut Self>, _: &mut Context) -> Poll<io::Result<()>> {
        SENDING.set(self.0.load(Relaxed));
        Poll::Ready(Ok(()))
    }
}

#[derive(Debug)]
pub struct Socket {
    socket: AsyncFd<UdpSocket>,
    state: UdpSocketState,
    batch: AtomicUsize,
    batches_fail: AtomicBool,
    held: Mutex<Batch>,
    is_holding: Notify,
    pub probes: super::probe::Probes,
}

impl Socket {
    pub fn new(socket: UdpSocket) -> io::Result<Socket> {
        let state = UdpSocketState::new((&socket).into())?;
        setsockopt(&socket, sockopt::SndBufForce, &BUFFER)
            .or_else(|_| setsockopt(&socket, sockopt::SndBuf, &BUFFER))?;
        setsockopt(&socket, sockopt::RcvBufForce, &BUFFER)
            .or_else(|_| setsockopt(&socket, sockopt::RcvBuf, &BUFFER))?;
        #[allow(
            deprecated,
            reason = "it is unsound only for a value that can swap its descriptor, which a socket cannot"
        )]
        let socket = AsyncFd::with_interest(socket, Interest::READABLE)?;
        Ok(Socket {
            socket,
            state,
            batch: AtomicUsize::new(usize::MAX),
            batches_fail: AtomicBool::new(false),
            held: Mutex::default(),
            is_holding: Notify::new(),
            probes: Default::default(),
        })
    }

    /// Sends a datagram that is not QUIC's.
    pub fn send_bare(&self, contents: &[u8], dscp: u8, src_ip: Option<IpAddr>, destination: SocketAddr) {
        SENDING.set(dscp);
        _ = self.try_send(&Transmit { destination, ecn: None, contents, segment_size: None, src_ip });
    }

    /// Sends what was held for a batch that has not come.
    pub async fn send_leftovers(&self) {
        loop {
            self.is_holding.notified().await;
            tokio::task::yield_now().await;
            lock(&self.held).flush(|to, what| self.send(to, what));
        }
    }

    fn send(&self, Envelope { destination, source, tos, segment }: Envelope, contents: &[u8]) {
        let (class, segment) = (i32::from(tos), segment.unwrap_or(0) as u16);
        let is_v4 = destination.ip().to_canonical().is_ipv4();
        let mark = if is_v4 { ControlMessage::Ipv4Tos(&tos) } else { ControlMessage::Ipv6TClass(&class) };
        let (mut controls, mut count) = ([mark; 3], 1);
        let mut add = |control| (controls[count], count) = (control, count + 1);
        if segment > 0 {
            add(ControlMessage::UdpGsoSegments(&segment));
        }
        // An answer must come from the address that was called.
        let (v4, v6);
        match source.map(|address| address.to_canonical()) {
            Some(IpAddr::V4(address)) => {
                let (any, ours) =
                    (libc::in_addr { s_addr: 0 }, libc::in_addr { s_addr: u32::from_ne_bytes(address.octets()) });
                v4 = libc::in_pktinfo { ipi_ifindex: 0, ipi_spec_dst: ours, ipi_addr: any };
                add(ControlMessage::Ipv4PacketInfo(&v4));
            }
            Some(IpAddr::V6(address)) => {
                v6 = libc::in6_pktinfo { ipi6_ifindex: 0, ipi6_addr: libc::in6_addr { s6_addr: address.octets() } };
                add(ControlMessage::Ipv6PacketInfo(&v6));
            }
            None => {}
        }
        let (to, contents) = (SockaddrStorage::from(destination), [IoSlice::new(contents)]);
        // Any error is loss to QUIC. These two mean that the driver cannot split a batch.
        let sent = sendmsg(self.socket.as_raw_fd(), &contents, &controls[..count], MsgFlags::empty(), Some(&to));
        if segment > 0 && matches!(sent, Err(Errno::EIO | Errno::EINVAL)) {
            self.batches_fail.store(true, Relaxed);
        }
    }

    /// While probes are expected, datagrams are read one by one, and probes are taken out.
    fn receive(&self, buffers: &mut [IoSliceMut<'_>], meta: &mut [RecvMeta]) -> io::Result<(usize, bool)> {
        let socket = self.socket.get_ref();
        while let Some(dscp) = self.probes.peek(socket).transpose()? {
            self.state.recv(socket.into(), &mut buffers[..1], meta)?;
            match self.probes.take(&buffers[0][..meta[0].len], dscp) {
                Some(echo) => {
                    echo.iter().for_each(|(echo, dscp)| self.send_bare(echo, *dscp, meta[0].dst_ip, meta[0].addr))
                }
                None => return Ok((1, false)),
            }
        }
        let count = self.state.recv(socket.into(), buffers, meta)?;
        Ok((count, count < buffers.len()))
    }

    /// The shaper takes a batch of packets as one, and all classes wait for it. It may last a millisecond.
    pub fn set_rate(&self, link: BitRate) {
        self.batch.store((link.bytes_in(Duration::from_millis(1)) / 1500).max(1) as usize, Relaxed);
    }
}

impl AsyncUdpSocket for Socket {
    fn create_io_poller(self: Arc<Self>) -> Pin<Box<dyn UdpPoller>> {
        Box::pin(NEXT_MARK.take())
    }

    fn try_send(&self, transmit: &Transmit) -> io::Result<()> {
        let Transmit { destination, src_ip: source, segment_size: segment, ecn, contents } = *transmit;
        let envelope =
            Envelope { destination, source, segment, tos: SENDING.take() << 2 | ecn.map_or(0, |ecn| ecn as u8) };
        if lock(&self.held).add(envelope, contents, self.max_transmit_segments(), |to, what| self.send(to, what)) {
            self.is_holding.notify_one();
        }
        vigil::note(contents.len());
        Ok(())
    }

    fn poll_recv(
        &self,
        context: &mut Context,
        buffers: &mut [IoSliceMut<'_>],
        meta: &mut [RecvMeta],
    ) -> Poll<io::Result<usize>> {
        let count = loop {
            let Poll::Ready(mut readable) = self.socket.poll_read_ready(context)? else {
                match vigil::calls(context.waker()).then(|| self.receive(&mut buffers[..1], meta)) {
                    Some(Ok((count, _))) => break count,
                    _ => return Poll::Pending,
                }
            };
            if let Ok(Ok((count, is_short))) = readable.try_io(|_| self.receive(buffers, meta)) {
                // A short batch has emptied the socket, which spares a call that would only say so.
                if is_short {
                    readable.clear_ready();
                }
                break count;
            }
        };
        vigil::note(meta[..count].iter().map(|one| one.len).sum());
        vigil::heard(context.waker());
        Poll::Ready(Ok(count))
    }

    fn local_addr(&self) -> io::Result<SocketAddr> {
        self.socket.get_ref().local_addr()
    }

    fn max_transmit_segments(&self) -> usize {
        if self.batches_fail.load(Relaxed) { 1 } else { self.batch.load(Relaxed).min(self.state.max_gso_segments()) }
    }

    fn max_receive_segments(&self) -> usize {
        self.state.gro_segments()
    }

    fn may_fragment(&self) -> bool {
        self.state.may_fragment()
    }
}

/// On IPv4 and IPv6, or on IPv4 where the kernel has no IPv6.
pub fn bind_everywhere(port: u16) -> io::Result<(UdpSocket, TcpListener)> {
    match bind((Ipv6Addr::UNSPECIFIED, port).into()) {
        Err(error) if error.kind() != io::ErrorKind::AddrInUse => bind((Ipv4Addr::UNSPECIFIED, port).into()),
        bound => bound,
    }
}

pub fn bind(address: SocketAddr) -> io::Result<(UdpSocket, TcpListener)> {
    let open = |kind, address: SocketAddr| -> io::Result<socket2::Socket> {
        let socket = socket2::Socket::new(Domain::for_address(address), kind, None)?;
        if address.is_ipv6() {
            socket.set_only_v6(false)?;
        }
        socket.set_reuse_address(kind == Type::STREAM)?;
        socket.set_nonblocking(true)?;
        socket.bind(&address.into())?;
        Ok(socket)
    };
    let udp = open(Type::DGRAM, address)?;
    let tcp = open(Type::STREAM, udp.local_addr()?.as_socket().unwrap_or(address))?;
    _ = tcp.set_tcp_mss(TCP_SEGMENT);
    tcp.listen(1024)?;
    Ok((udp.into(), tcp.into()))
}

/// Marks all that a socket sends from now on. One of the two options may not apply to it.
pub fn mark(socket: &impl AsFd, dscp: Dscp) {
    let (socket, tos) = (SockRef::from(socket), u32::from(dscp.value()) << 2);
    _ = socket.set_tos_v4(tos);
    _ = socket.set_tclass_v6(tos);
}

/// Makes a TCP connection prompt, and lets it fail within seconds of its path. The probes also hold a NAT open.
pub fn tune(stream: &impl AsFd, dscp: Dscp) {
    mark(stream, dscp);
    let socket = SockRef::from(stream);
    let probes = socket2::TcpKeepalive::new().with_time(Duration::from_secs(2)).with_interval(Duration::from_secs(1));
    _ = socket.set_tcp_nodelay(true);
    _ = socket.set_tcp_keepalive(&probes);
    _ = socket.set_tcp_user_timeout(Some(super::quic::SILENCE));
}

pub async fn connect(address: SocketAddr, dscp: Dscp) -> io::Result<tokio::net::TcpStream> {
    let socket = if address.is_ipv4() { tokio::net::TcpSocket::new_v4()? } else { tokio::net::TcpSocket::new_v6()? };
    _ = SockRef::from(&socket).set_tcp_mss(TCP_SEGMENT);
    tune(&socket, dscp);
    socket.connect(address).await
}
