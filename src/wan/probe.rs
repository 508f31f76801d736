//! Probes that time a path with one DSCP, and show which DSCP arrives.
//!
//! They are bare datagrams beside QUIC on the lanes' socket, so that they meet the same classes, routers and NATs. Both
//! sites listen for them only for a few seconds, and only with a token that has crossed on the control lane. A probe
//! is the token, whether it is an echo, its number, the DSCP that it was sent with, and the one that it arrived with.

use std::io::IoSliceMut;
use std::net::{IpAddr, SocketAddr};
use std::os::fd::AsRawFd;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};

use nix::sys::socket::{ControlMessageOwned, MsgFlags, recvmsg};
use tokio::sync::mpsc;

use super::socket::Socket;
use crate::lock;
use crate::model::Dscp;

pub type Token = [u8; 16];

/// Probes with each DSCP, the time between them, and how long the last may take.
pub const PROBES: u8 = 10;
const SPACING: Duration = Duration::from_millis(100);
const PATIENCE: Duration = Duration::from_secs(2);
const LIFETIME: Duration = Duration::from_secs(10);
const MAX_TOKENS: usize = 16;
const MAX_PACKETS: usize = 64 * PROBES as usize;

pub struct Echo {
    pub dscp: u8,
    pub round_trip: Duration,
    pub dscp_there: u8,
    pub dscp_back: u8,
}

#[derive(Debug)]
struct Expected {
    token: Token,
    until: Instant,
    packets: usize,
    /// Where echoes go: the probe's last three bytes, the echo's DSCP, and its time. None at the site that echoes.
    echoes: Option<mpsc::Sender<([u8; 3], u8, Instant)>>,
}

#[derive(Debug, Default)]
pub struct Probes {
    expected: Mutex<Vec<Expected>>,
    any: AtomicBool,
}

impl Probes {
    pub fn echo(&self, token: Token) {
        self.expect(token, None);
    }

    fn expect(&self, token: Token, echoes: Option<mpsc::Sender<([u8; 3], u8, Instant)>>) {
        let mut expected = lock(&self.expected);
        expected.truncate(MAX_TOKENS - 1);
        expected.insert(0, Expected { token, until: Instant::now() + LIFETIME, packets: 0, echoes });
        self.any.store(true, Relaxed);
    }

    /// The DSCP of the next datagram, while probes are expected. quinn's own call reads only the ECN bits.
    pub fn peek(&self, socket: &impl AsRawFd) -> Option<std::io::Result<u8>> {
        if !self.any.load(Relaxed) {
            return None;
        }
        let mut expected = lock(&self.expected);
        expected.retain(|one| one.until > Instant::now());
        self.any.store(!expected.is_empty(), Relaxed);
        let (mut none, mut controls) = ([IoSliceMut::new(&mut [])], vec![0; 256]);
        let peeked = recvmsg::<()>(socket.as_raw_fd(), &mut none, Some(&mut controls), MsgFlags::MSG_PEEK);
        let dscp = |control| match control {
            ControlMessageOwned::Ipv4Tos(tos) => Some(tos >> 2),
            ControlMessageOwned::Ipv6TClass(class) => Some(class as u8 >> 2),
            _ => None,
        };
        Some(
            peeked.map(|message| message.cmsgs().into_iter().flatten().find_map(dscp).unwrap_or(0)).map_err(Into::into),
        )
    }

    /// None if `datagram` is not for these. Else the echo that it calls for, if any, with its DSCP.
    pub fn take(&self, datagram: &[u8], arrived: u8) -> Option<Option<(Vec<u8>, u8)>> {
        let (token, &[is_echo, number, dscp, there]) = datagram.split_first_chunk::<16>()? else { return None };
        let mut expected = lock(&self.expected);
        let one = expected.iter_mut().find(|one| one.token == *token)?;
        one.packets += 1;
        Some(match &one.echoes {
            Some(echoes) => echoes.try_send(([number, dscp, there], arrived, Instant::now())).ok().and(None),
            None => (is_echo == 0 && dscp < 64 && one.packets <= MAX_PACKETS)
                .then(|| ([&token[..], &[1, number, dscp, arrived]].concat(), dscp)),
        })
    }
}

/// Probes the path from `near` to `far`, where `token` is expected.
pub async fn measure(
    socket: Arc<Socket>,
    (near, far): (Option<IpAddr>, SocketAddr),
    token: Token,
    dscps: Vec<Dscp>,
) -> Vec<Echo> {
    let ((echoes, mut arrivals), mut departures) = (mpsc::channel(MAX_PACKETS), std::collections::HashMap::new());
    socket.probes.expect(token, Some(echoes));
    for number in 0..PROBES {
        tokio::time::sleep(if number > 0 { SPACING } else { Duration::ZERO }).await;
        for dscp in dscps.iter().map(|dscp| dscp.value()) {
            departures.insert((number, dscp), Instant::now());
            socket.send_bare(&[&token[..], &[0, number, dscp, 0]].concat(), dscp, near, far);
            tokio::task::yield_now().await;
        }
    }
    let (deadline, mut echoes) = (tokio::time::Instant::now() + PATIENCE, Vec::new());
    while !departures.is_empty()
        && let Ok(Some(([number, dscp, dscp_there], dscp_back, at))) =
            tokio::time::timeout_at(deadline, arrivals.recv()).await
    {
        let departed = departures.remove(&(number, dscp));
        echoes.extend(departed.map(|departed| Echo { dscp, round_trip: at - departed, dscp_there, dscp_back }));
    }
    echoes
}
