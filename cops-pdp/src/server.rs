//! Runs the policy server: its connections, its clock, and the classes that it keeps in the kernel.

use std::collections::BTreeMap;
use std::time::{Duration, Instant};

use tokio::sync::{mpsc, oneshot, watch};
use tokio::task::JoinSet;
use tracing::{error, info};

use crate::client::{Stream, exchange, outgoing_queue};
use crate::cops::{Fault, Message};
use crate::pdp::{Caller, ConnectionId, Output, Pdp};
use crate::policy::Policy;
use crate::tc::{self, Plan, Sender, Shaper};
use crate::units::{BitRate, Dscp, Name};

enum Event {
    Connected(Box<dyn Stream>, Caller),
    Received(ConnectionId, Option<Result<Message, Fault>>),
    Reload(Policy, oneshot::Sender<Result<(), tc::Error>>),
    Stop(oneshot::Sender<()>),
}

#[derive(Clone)]
pub struct Server(mpsc::Sender<Event>, watch::Receiver<Vec<Usage>>);

/// A class, and what the kernel has done in it.
#[derive(Clone, Debug)]
pub struct Usage {
    pub name: Name,
    pub dscp: Dscp,
    pub share: BitRate,
    /// Over the last second.
    pub rate: BitRate,
    pub bytes: u64,
    pub drops: u64,
}

impl Server {
    /// Installs the policy's classes on `interface`, and serves until [`Server::stop`].
    pub async fn start(policy: Policy, interface: &str, outlived_by_gateways: bool) -> Result<Server, tc::Error> {
        let shaper = Shaper::install(interface, Plan::new(&policy, &[]), policy.replace_qdisc).await?;
        let names: Vec<_> = policy
            .classes
            .iter()
            .map(|class| format!("{} (DSCP {}, {})", class.name, class.dscp, class.rate))
            .collect();
        info!("classes on {interface} at {}: {}", policy.rate, names.join(", "));
        let (events, inbox) = mpsc::channel(256);
        let mut running = Running {
            pdp: Pdp::new(policy),
            shaper,
            senders: Vec::new(),
            is_bare: false,
            connections: BTreeMap::new(),
            usage: watch::Sender::default(),
            measured: Instant::now(),
        };
        outlived_by_gateways.then(|| running.pdp.recover(Instant::now()));
        running.measure();
        let usage = running.usage.subscribe();
        tokio::spawn(running.serve(events.clone(), inbox));
        Ok(Server(events, usage))
    }

    pub fn usage(&self) -> Vec<Usage> {
        self.1.borrow().clone()
    }

    pub async fn accept(&self, stream: Box<dyn Stream>, caller: Caller) {
        _ = self.0.send(Event::Connected(stream, caller)).await;
    }

    /// If the kernel refuses the new classes, the old policy stays.
    pub async fn reload(&self, policy: Policy) -> Result<(), tc::Error> {
        let (done, result) = oneshot::channel();
        _ = self.0.send(Event::Reload(policy, done)).await;
        result.await.unwrap_or(Ok(()))
    }

    /// Closes the connections and removes the classes.
    pub async fn stop(&self) {
        let (done, stopped) = oneshot::channel();
        _ = self.0.send(Event::Stop(done)).await;
        _ = stopped.await;
    }
}

struct Running {
    pdp: Pdp,
    shaper: Shaper,
    senders: Vec<Sender>,
    /// The classes have gone, and cannot be put back yet.
    is_bare: bool,
    connections: BTreeMap<ConnectionId, mpsc::Sender<Message>>,
    usage: watch::Sender<Vec<Usage>>,
    measured: Instant,
}

impl Running {
    async fn serve(mut self, events: mpsc::Sender<Event>, mut inbox: mpsc::Receiver<Event>) {
        let (mut ticks, mut exchanges, mut count) =
            (tokio::time::interval(Duration::from_millis(250)), JoinSet::new(), 0);
        let mut checks = tokio::time::interval(Duration::from_secs(1));
        let stopped = loop {
            tokio::select! {
                Some(event) = inbox.recv() => match event {
                    Event::Connected(stream, caller) => {
                        count += 1;
                        let (id, (sender, unsent)) = (ConnectionId(count), outgoing_queue());
                        exchanges.spawn(exchange(stream, unsent, events.clone(), move |message| Event::Received(id, message)));
                        self.connections.insert(id, sender);
                        self.pdp.connected(id, caller, Instant::now());
                    }
                    Event::Received(id, Some(message)) => self.pdp.receive(id, message, Instant::now()),
                    Event::Received(id, None) => self.disconnect(id),
                    Event::Reload(policy, done) => _ = done.send(self.reload(policy).await),
                    Event::Stop(done) => break done,
                },
                Some(_) = exchanges.join_next() => {}
                _ = ticks.tick() => self.pdp.tick(Instant::now()),
                _ = checks.tick() => self.restore().await,
            }
            // The filters come first, so that a gateway's first admitted packet finds its class.
            let senders = self.pdp.senders();
            if senders != self.senders {
                self.senders = senders;
                if !self.is_bare
                    && let Err(cause) = self.apply_current().await
                {
                    error!("{cause}");
                }
            }
            self.send();
        };
        self.pdp.shut_down();
        self.send();
        drop(inbox);
        if let Err(cause) = self.shaper.remove().await {
            error!("{cause}");
        }
        _ = tokio::time::timeout(Duration::from_millis(500), exchanges.join_all()).await;
        _ = stopped.send(());
    }

    async fn restore(&mut self) {
        let policy = self.pdp.ledger().policy();
        let restored = self.shaper.restore(|| Plan::new(policy, &self.senders), policy.replace_qdisc).await;
        match (std::mem::replace(&mut self.is_bare, restored.is_err()), restored) {
            (_, Ok(true)) => info!("the classes had gone from the kernel, and are installed again"),
            (false, Err(cause)) => error!("the classes have gone from the kernel: {cause}"),
            _ => {}
        }
        self.measure();
    }

    fn measure(&mut self) {
        let elapsed = std::mem::replace(&mut self.measured, Instant::now()).elapsed().as_secs_f64();
        let usage = self.pdp.ledger().policy().classes.iter().map(|class| {
            let (bytes, drops) = self.shaper.counts(class.dscp);
            let before = self.usage.borrow().iter().find(|old| old.dscp == class.dscp).map_or(bytes, |old| old.bytes);
            let rate = BitRate((bytes.saturating_sub(before) as f64 * 8. / elapsed.max(0.001)) as u64);
            Usage { name: class.name.clone(), dscp: class.dscp, share: class.rate, rate, bytes, drops }
        });
        self.usage.send_replace(usage.collect());
    }

    async fn apply_current(&mut self) -> Result<(), tc::Error> {
        self.shaper.apply(Plan::new(self.pdp.ledger().policy(), &self.senders)).await
    }

    async fn reload(&mut self, policy: Policy) -> Result<(), tc::Error> {
        self.restore().await;
        if !self.is_bare
            && let Err(cause) = self.shaper.apply(Plan::new(&policy, &self.senders)).await
        {
            _ = self.apply_current().await;
            return Err(cause);
        }
        self.pdp.reload(policy);
        self.measure();
        Ok(())
    }

    fn send(&mut self) {
        for output in self.pdp.take_output() {
            match output {
                Output::Send(id, message) => {
                    if self.connections.get(&id).is_some_and(|queue| queue.try_send(message).is_err()) {
                        self.disconnect(id);
                    }
                }
                Output::Disconnect(id) => self.disconnect(id),
            }
        }
    }

    fn disconnect(&mut self, id: ConnectionId) {
        self.connections.remove(&id);
        self.pdp.disconnected(id);
    }
}
