//! The policy server's side of COPS, for any number of gateways and one ledger. No I/O.
//!
//! A gateway's reservations belong to its name, not to its connection: its data keeps flowing while it reconnects,
//! so they last until it closes, deletes them, leaves them out of a synchronisation, or falls silent.

use std::collections::{BTreeMap, BTreeSet};
use std::net::IpAddr;
use std::time::{Duration, Instant};

use tracing::{info, warn};

use crate::cops::{Answer, Ask, Fault, Handle, Link, Message, Ports, Verdict};
use crate::ledger::Ledger;
use crate::policy::Policy;
use crate::tc::Sender;
use crate::units::Name;

pub const KEEP_ALIVE: Duration = Duration::from_secs(10);
/// Longer than gateways take to reconnect, and shorter than they wait for a decision.
const RECOVERY: Duration = Duration::from_millis(1250);
pub const MAX_GATEWAYS: usize = 256;
pub const MAX_REQUESTS: usize = 65_536;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct ConnectionId(pub u64);

#[derive(Debug, PartialEq)]
pub enum Output {
    Send(ConnectionId, Message),
    Disconnect(ConnectionId),
}

/// What is known about a connection before it says anything.
#[derive(Clone, Debug, Default)]
pub struct Caller {
    /// None for the gateway that embeds this server.
    pub address: Option<IpAddr>,
    /// The name that its key belongs to, if it showed one.
    pub name: Option<Name>,
}

struct Connection {
    caller: Caller,
    site: Option<Name>,
    heard: Instant,
}

struct Gateway {
    connection: ConnectionId,
    address: Option<IpAddr>,
    heard: Instant,
    configuration: Option<(Handle, Ports)>,
    handles: BTreeSet<Handle>,
    /// Requests from an earlier connection that have not been made again.
    stale: BTreeSet<Handle>,
}

pub struct Pdp {
    ledger: Ledger<(Name, Handle)>,
    connections: BTreeMap<ConnectionId, Connection>,
    gateways: BTreeMap<Name, Gateway>,
    /// Until when new requests wait, and those that do.
    recovery: Option<(Instant, Vec<(ConnectionId, Message)>)>,
    /// Each is logged once.
    complaints: BTreeSet<(String, u16)>,
    output: Vec<Output>,
}

impl Pdp {
    pub fn new(policy: Policy) -> Pdp {
        Pdp {
            ledger: Ledger::new(policy),
            connections: BTreeMap::new(),
            gateways: BTreeMap::new(),
            recovery: None,
            complaints: BTreeSet::new(),
            output: Vec::new(),
        }
    }

    /// Gateways may still be sending under reservations from before this start. Nothing new is given away until
    /// they have had time to say so.
    pub fn recover(&mut self, now: Instant) {
        self.recovery = Some((now + RECOVERY, Vec::new()));
    }

    pub fn ledger(&self) -> &Ledger<(Name, Handle)> {
        &self.ledger
    }

    pub fn take_output(&mut self) -> Vec<Output> {
        std::mem::take(&mut self.output)
    }

    /// The gateways whose packets may enter the classes.
    pub fn senders(&self) -> Vec<Sender> {
        let sender =
            |gateway: &Gateway| Some(Sender { address: gateway.address, ports: gateway.configuration.clone()?.1 });
        self.gateways.values().filter_map(sender).collect()
    }

    pub fn connected(&mut self, id: ConnectionId, caller: Caller, now: Instant) {
        self.connections.insert(id, Connection { caller, site: None, heard: now });
        if self.connections.len() > 2 * MAX_GATEWAYS {
            self.close(id, Fault::UNABLE);
        }
    }

    pub fn disconnected(&mut self, id: ConnectionId) {
        self.connections.remove(&id);
    }

    pub fn receive(&mut self, id: ConnectionId, message: Result<Message, Fault>, now: Instant) {
        let Some(connection) = self.connections.get_mut(&id) else { return };
        connection.heard = now;
        let can_wait = match &message {
            Ok(Message::Request { ask: Ask::Admission(flow), .. }) => flow.holding.0 == 0,
            other => matches!(other, Ok(Message::Delete { .. })),
        };
        if let Some((_, waiting)) =
            self.recovery.as_mut().filter(|(_, waiting)| can_wait && waiting.len() < MAX_REQUESTS)
        {
            return waiting.extend(message.map(|message| (id, message)));
        }
        let result = match (message, connection.site.clone()) {
            (Err(fault), _) => Err(fault),
            (Ok(Message::Open { site }), None) => self.open(id, &site, now),
            (Ok(message), Some(site)) => self.serve(site, message, now),
            (Ok(_), None) => Err(Fault::BAD_FORMAT),
        };
        if let Err(fault) = result {
            let caller = self.connections.get(&id).map(|connection| connection.caller.clone()).unwrap_or_default();
            let who = caller
                .name
                .map(|name| name.to_string())
                .or(caller.address.map(|address| address.to_string()))
                .unwrap_or_default();
            if self.complaints.len() < MAX_GATEWAYS && self.complaints.insert((who.clone(), fault.0)) {
                warn!("closing the COPS connection of {who}: {fault}");
            }
            self.close(id, fault);
        }
    }

    pub fn reload(&mut self, policy: Policy) {
        let before = self.link();
        let changes = self.ledger.reload(policy);
        self.announce(changes, None);
        let link = self.link();
        for gateway in self.gateways.values().filter(|_| link != before) {
            if let Some((handle, _)) = gateway.configuration {
                let message = Message::Decision { handle, solicited: false, answer: Answer::Configuration(link) };
                self.output.push(Output::Send(gateway.connection, message));
            }
        }
    }

    pub fn tick(&mut self, now: Instant) {
        for (id, message) in
            self.recovery.take_if(|(until, _)| *until <= now).into_iter().flat_map(|(_, waiting)| waiting)
        {
            self.receive(id, Ok(message), now);
        }
        let silent = |heard: Instant, address: Option<IpAddr>| address.is_some() && now >= heard + KEEP_ALIVE;
        let connections = self.connections.iter().filter(|(_, one)| silent(one.heard, one.caller.address));
        for id in connections.map(|(id, _)| *id).collect::<Vec<_>>() {
            self.close(id, Fault::SILENCE);
        }
        let gateways = self.gateways.iter().filter(|(_, one)| silent(one.heard, one.address));
        for site in gateways.map(|(site, _)| site.clone()).collect::<Vec<_>>() {
            warn!("gateway {site} fell silent; its reservations are free");
            self.forget(&site);
        }
    }

    pub fn shut_down(&mut self) {
        for id in self.connections.keys().copied().collect::<Vec<_>>() {
            self.close(id, Fault::SHUTTING_DOWN);
        }
    }

    fn open(&mut self, id: ConnectionId, claimed: &str, now: Instant) -> Result<(), Fault> {
        let site: Name = claimed.parse().map_err(|_| Fault::BAD_FORMAT)?;
        let connection = self.connections.get_mut(&id).ok_or(Fault::UNABLE)?;
        if connection.caller.name.as_ref().is_some_and(|name| *name != site) {
            return Err(Fault::AUTHENTICATION);
        }
        if self.gateways.len() >= MAX_GATEWAYS && !self.gateways.contains_key(&site) {
            return Err(Fault::UNABLE);
        }
        connection.site = Some(site.clone());
        let address = connection.caller.address;
        let mut gateway = Gateway {
            connection: id,
            address,
            heard: now,
            configuration: None,
            handles: BTreeSet::new(),
            stale: BTreeSet::new(),
        };
        if let Some(old) = self.gateways.remove(&site) {
            self.close(old.connection, Fault::SILENCE);
            (gateway.configuration, gateway.stale, gateway.handles) =
                (old.configuration, old.handles.clone(), old.handles);
        }
        if let Some(address) = address {
            info!("gateway {site} connected from {address}");
        }
        self.gateways.insert(site, gateway);
        self.output.push(Output::Send(id, Message::Accept { keep_alive: KEEP_ALIVE.as_secs() as u16 }));
        self.output.push(Output::Send(id, Message::Synchronise));
        Ok(())
    }

    fn serve(&mut self, site: Name, message: Message, now: Instant) -> Result<(), Fault> {
        let link = self.link();
        let gateway = self.gateways.get_mut(&site).ok_or(Fault::UNABLE)?;
        gateway.heard = now;
        let id = gateway.connection;
        let reply = |handle, answer| Output::Send(id, Message::Decision { handle, solicited: true, answer });
        match message {
            Message::KeepAlive => self.output.push(Output::Send(id, Message::KeepAlive)),
            Message::Request { handle, ask: Ask::Configuration(ports) } => {
                gateway.configuration = Some((handle, ports));
                self.output.push(reply(handle, Answer::Configuration(link)));
            }
            Message::Request { handle, .. }
                if gateway.handles.len() >= MAX_REQUESTS && !gateway.handles.contains(&handle) =>
            {
                self.output.push(reply(handle, Answer::Error(Fault::UNABLE)));
            }
            Message::Request { handle, ask: Ask::Admission(flow) } => {
                gateway.handles.insert(handle);
                gateway.stale.remove(&handle);
                let changes = self.ledger.request((site.clone(), handle), flow);
                self.announce(changes, Some(&(site, handle)));
            }
            Message::Delete { handle } => self.release(&site, [handle].into()),
            Message::Synchronised => {
                let stale = std::mem::take(&mut gateway.stale);
                self.release(&site, stale);
            }
            Message::Close(_) => {
                self.forget(&site);
                self.connections.remove(&id);
                self.output.push(Output::Disconnect(id));
            }
            Message::Report { .. } => {}
            Message::Open { .. } | Message::Accept { .. } | Message::Decision { .. } | Message::Synchronise => {
                return Err(Fault::BAD_FORMAT);
            }
        }
        Ok(())
    }

    fn link(&self) -> Link {
        Link { control: self.ledger.policy().control_dscp(), rate: self.ledger.policy().rate }
    }

    fn forget(&mut self, site: &Name) {
        if let Some(gateway) = self.gateways.remove(site) {
            self.release(site, gateway.handles);
        }
    }

    fn release(&mut self, site: &Name, handles: BTreeSet<Handle>) {
        if let Some(gateway) = self.gateways.get_mut(site) {
            handles.iter().for_each(|handle| _ = gateway.handles.remove(handle));
        }
        let changes = self.ledger.release(handles.into_iter().map(|handle| (site.clone(), handle)));
        self.announce(changes, None);
    }

    fn announce(&mut self, changes: Vec<((Name, Handle), Verdict)>, asked: Option<&(Name, Handle)>) {
        for (key, verdict) in changes {
            if let Some(gateway) = self.gateways.get(&key.0).filter(|gateway| !gateway.stale.contains(&key.1)) {
                let message = Message::Decision {
                    handle: key.1,
                    solicited: asked == Some(&key),
                    answer: Answer::Admission(verdict),
                };
                self.output.push(Output::Send(gateway.connection, message));
            }
        }
    }

    fn close(&mut self, id: ConnectionId, fault: Fault) {
        if self.connections.remove(&id).is_some() {
            self.output.extend([Output::Send(id, Message::Close(fault)), Output::Disconnect(id)]);
        }
    }
}
