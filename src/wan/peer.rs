//! What outlives a link: a peer's addresses, inlets and clock, and the way to its current lanes.

use std::collections::{BTreeMap, HashMap};
use std::sync::atomic::{AtomicI64, AtomicU64};
use std::sync::{Arc, Mutex};
use std::time::Duration;

use cops_pdp::tls::Fingerprint;
use tokio::net::TcpStream;
use tokio::sync::{mpsc, watch};
use tokio_rustls::TlsStream;

use super::dial::Greeted;
use super::inlet::Inlet;
use super::lane::Lane;
use crate::config::Address;
use crate::model::{Dscp, Guid, SiteName};
use crate::signalling::message::Message;

/// SIP messages that wait for one connection.
pub const SIP_QUEUE: usize = 65_536;

/// What the task that keeps the link is told.
pub enum Note {
    Greeted(Greeted),
    Sip(Box<TlsStream<TcpStream>>),
    WantLane(Dscp),
}

pub struct Inbox {
    pub notes: mpsc::Receiver<Note>,
    pub sip: mpsc::Receiver<Message>,
}

pub struct Peer {
    pub name: SiteName,
    /// Sent anew with every reload.
    pub(super) addresses: watch::Sender<Vec<Address>>,
    pub(super) notes: mpsc::Sender<Note>,
    /// None while the link is down.
    pub(super) lanes: watch::Sender<Option<BTreeMap<Dscp, Arc<Lane>>>>,
    pub(super) inlets: watch::Sender<HashMap<Guid, Arc<Inlet>>>,
    /// Its clock minus ours, in microseconds, or `i64::MIN` until that is known.
    pub(super) clock_offset: AtomicI64,
    pub(super) round_trip: AtomicI64,
    /// What it has sent of its catalogue and its summaries.
    pub catalogue_bytes: AtomicU64,
    /// Why it was last down or out of reach, and the key that it last showed in vain.
    pub trouble: Mutex<Option<String>>,
    pub(super) shown: Mutex<Option<Fingerprint>>,
    sip: mpsc::Sender<Message>,
}

impl Peer {
    pub(super) fn new(name: SiteName) -> (Arc<Peer>, Inbox) {
        let ((notes, noted), (sip, unsent)) = (mpsc::channel(128), mpsc::channel(SIP_QUEUE));
        let (addresses, lanes, inlets, trouble, shown) = Default::default();
        let peer = Peer {
            name,
            addresses,
            notes,
            lanes,
            inlets,
            trouble,
            shown,
            clock_offset: AtomicI64::new(i64::MIN),
            round_trip: AtomicI64::new(-1),
            catalogue_bytes: AtomicU64::new(0),
            sip,
        };
        (Arc::new(peer), Inbox { notes: noted, sip: unsent })
    }

    /// That of the last ping on the control lane.
    pub fn round_trip_us(&self) -> Option<u64> {
        self.round_trip.load(std::sync::atomic::Ordering::Relaxed).try_into().ok()
    }

    pub(super) fn send_sip(&self, message: Message) {
        _ = self.sip.try_send(message);
    }

    /// Says where a far writer's samples go. A stream into the inlet that this replaces is ended.
    pub fn set_inlet(&self, writer: Guid, inlet: Option<Arc<Inlet>>) {
        let mut old = None;
        self.inlets.send_modify(|inlets| {
            old = match inlet {
                Some(inlet) => inlets.insert(writer, inlet),
                None => inlets.remove(&writer),
            }
        });
        old.iter().for_each(|old| old.close());
    }

    pub(super) async fn lane(&self, dscp: Dscp) -> Arc<Lane> {
        let mut lanes = self.lanes.subscribe();
        loop {
            let found =
                lanes.wait_for(Option::is_some).await.ok().and_then(|lanes| lanes.as_ref()?.get(&dscp).cloned());
            if let Some(lane) = found.filter(|lane| lane.connection().close_reason().is_none()) {
                return lane;
            }
            _ = self.notes.try_send(Note::WantLane(dscp));
            _ = tokio::time::timeout(Duration::from_secs(1), lanes.changed()).await;
        }
    }
}
