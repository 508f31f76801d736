//! Raw frames: capturing them, and background traffic.

use std::io::{self, Write};
use std::net::{SocketAddr, UdpSocket};
use std::os::fd::{AsRawFd, OwnedFd};
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::sync::{Arc, Mutex, PoisonError, Weak};
use std::time::{Duration, Instant, UNIX_EPOCH};

use nix::sys::socket::{self, AddressFamily, LinkAddr, MsgFlags, SockFlag, SockProtocol, SockType, sockopt};
use nix::sys::time::TimeVal;

use crate::Host;

const LARGEST_FRAME: usize = 1 << 17;
/// A capture keeps this many bytes, and nothing after them.
const LARGEST_CAPTURE: usize = 256 << 20;

/// One interface's frames.
pub(crate) struct Raw(OwnedFd);

impl Raw {
    pub fn open(host: &Host, interface: &str) -> io::Result<Raw> {
        host.enter(|| {
            let raw =
                socket::socket(AddressFamily::Packet, SockType::Raw, SockFlag::SOCK_CLOEXEC, SockProtocol::EthAll)?;
            let mut found = nix::ifaddrs::getifaddrs()?.filter(|one| one.interface_name == interface);
            let address = found.find_map(|one| one.address?.as_link_addr().copied()).ok_or(io::ErrorKind::NotFound)?;
            socket::bind(raw.as_raw_fd(), &address)?;
            socket::setsockopt(&raw, sockopt::ReceiveTimeout, &TimeVal::new(0, 100_000))?;
            _ = socket::setsockopt(&raw, sockopt::RcvBufForce, &(8 << 20));
            Ok(Raw(raw))
        })
    }

    /// Hands each frame that comes in to `take`, on a thread that ends with `owner`.
    pub fn listen<T: Send + Sync + 'static>(
        self: Arc<Raw>,
        owner: Weak<T>,
        mut take: impl FnMut(&T, &[u8]) + Send + 'static,
    ) {
        std::thread::spawn(move || {
            let mut frame = vec![0; LARGEST_FRAME];
            loop {
                let received = socket::recvfrom::<LinkAddr>(self.0.as_raw_fd(), &mut frame);
                match (owner.upgrade(), received) {
                    (None, _) => return,
                    (Some(owner), Ok((length, Some(from)))) if from.pkttype() != nix::libc::PACKET_OUTGOING => {
                        take(&owner, &frame[..length])
                    }
                    _ => {}
                }
            }
        });
    }

    pub fn send(&self, frame: &[u8]) {
        _ = socket::send(self.0.as_raw_fd(), frame, MsgFlags::empty());
    }
}

#[derive(Default)]
struct Frames {
    all: Vec<(Duration, Vec<u8>)>,
    bytes: usize,
}

/// The frames that come in on some interfaces.
#[derive(Default)]
pub struct Capture(Arc<Mutex<Frames>>);

impl Capture {
    pub fn add(&self, host: &Host, interface: &str) -> io::Result<()> {
        Arc::new(Raw::open(host, interface)?).listen(Arc::downgrade(&self.0), |frames, frame| {
            let mut frames = frames.lock().unwrap_or_else(PoisonError::into_inner);
            frames.bytes += frame.len();
            if frames.bytes <= LARGEST_CAPTURE {
                frames.all.push((UNIX_EPOCH.elapsed().unwrap_or_default(), frame.to_vec()));
            }
        });
        Ok(())
    }

    /// In the pcap format.
    pub fn write(&self, mut to: impl Write) -> io::Result<()> {
        let words = |words: &[u32]| words.iter().flat_map(|word| word.to_le_bytes()).collect::<Vec<_>>();
        let mut frames = self.0.lock().unwrap_or_else(PoisonError::into_inner);
        frames.all.sort_by_key(|(time, _)| *time);
        // Magic, version 2.4, no zone, no accuracy, longest frame, Ethernet.
        to.write_all(&words(&[0xa1b2_c3d4, 0x0004_0002, 0, 0, LARGEST_FRAME as u32, 1]))?;
        for (time, frame) in &frames.all {
            to.write_all(&words(&[
                time.as_secs() as u32,
                time.subsec_micros(),
                frame.len() as u32,
                frame.len() as u32,
            ]))?;
            to.write_all(frame)?;
        }
        to.flush()
    }
}

/// UDP traffic at a steady rate between two hosts, until this is dropped or its time is up.
pub struct Flood(Arc<Counts>);

#[derive(Default)]
struct Counts {
    sent: AtomicU64,
    received: AtomicU64,
}

impl Flood {
    /// `source` is the socket to send from, and `to` an address of `sink`.
    pub fn start(
        source: UdpSocket,
        sink: &Host,
        to: SocketAddr,
        megabits: f64,
        longest: Duration,
    ) -> io::Result<Flood> {
        let (sink, counts) = (sink.enter(|| UdpSocket::bind(to))?, Arc::new(Counts::default()));
        let (wanted, start, mut packet) = (Arc::downgrade(&counts), Instant::now(), [0; 1200]);
        source.set_nonblocking(true)?;
        sink.set_nonblocking(true)?;
        std::thread::spawn(move || {
            let mut bits = 0.0;
            while let Some(counts) = wanted.upgrade().filter(|_| start.elapsed() < longest) {
                while sink.recv(&mut packet).is_ok() {
                    counts.received.fetch_add(1, Relaxed);
                }
                while bits < start.elapsed().as_secs_f64() * megabits * 1e6 {
                    _ = source.send_to(&packet, to);
                    counts.sent.fetch_add(1, Relaxed);
                    bits += 8.0 * packet.len() as f64;
                }
                std::thread::sleep(Duration::from_micros(500));
            }
        });
        Ok(Flood(counts))
    }

    /// Packets so far: sent, and received.
    pub fn counts(&self) -> (u64, u64) {
        (self.0.sent.load(Relaxed), self.0.received.load(Relaxed))
    }
}
