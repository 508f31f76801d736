//! Gateways' sessions, their policy clients and their policy servers, joined by a simulated network and clock.

mod codecs;
mod dialogs;
mod faults;

use std::collections::BTreeMap;
use std::net::{IpAddr, SocketAddr};
use std::time::{Duration, Instant};

use cops_pdp::client::Command;
use cops_pdp::cops::{Flow, Ports};
use cops_pdp::ledger::Pool;
use cops_pdp::pdp::{self, Caller, ConnectionId, Pdp};
use cops_pdp::pep::{self, Pep};
use cops_pdp::policy::Policy;
use cops_pdp::xml::Document;

use super::message::Message;
use super::*;
use crate::model::{Crossing, Nanos, Profile};

const TICK: Duration = Duration::from_millis(50);
const NAMES: [&str; 3] = ["a", "b", "c"];
/// `a` and `b` share the first policy server.
const SERVER_OF: [usize; 3] = [0, 0, 1];
const RELIABLE: Profile = Profile { deadline: Nanos::INFINITE, latency_budget: Nanos(0), reliable: true };
const POLICY: &str = r#"<policy version="1"><link rate="10mbit" downlink="4mbit"/>
    <class name="gold" dscp="EF" share="30%"/>
    <rule topic="vital*" class="gold" bandwidth="2mbit" importance="5"/>
    <rule topic="proud*" class="gold" bandwidth="1mbit" when-full="reject"/>
    <rule topic="plain*" class="best-effort"/>
    <rule class="gold" bandwidth="1mbit"/></policy>"#;

fn policy() -> Policy {
    Policy::from_document(&Document::parse("policy".as_ref(), POLICY.as_bytes()).unwrap()).unwrap().0
}

fn address(node: usize) -> SocketAddr {
    ([10, 0, 0, node as u8], 5060).into()
}

fn crossing(peer: usize, topic: &str) -> Crossing {
    Crossing { peer: NAMES[peer].parse().unwrap(), topic: topic.into() }
}

fn settings(node: usize, registrar: Option<usize>) -> Settings {
    let proxy = registrar.filter(|registrar| *registrar != node).map(|registrar| Hop::Udp(address(registrar)));
    let route = |peer: usize| (NAMES[peer].parse().unwrap(), proxy.clone().unwrap_or(Hop::Udp(address(peer))));
    let (routes, site) = ((0..3).filter(|peer| *peer != node).map(route).collect(), NAMES[node].parse().unwrap());
    Settings {
        site,
        domain: "test".into(),
        plain: Some(address(node)),
        proxy,
        password: None,
        registrar: registrar == Some(node),
        routes,
    }
}

/// Every site has a reliable writer and a reliable reader of every topic.
struct Everything;

impl Topics for Everything {
    fn readers(&self, crossing: &Crossing) -> Result<Readers, String> {
        Ok(Readers {
            local_name: crossing.topic.clone(),
            profiles: vec![Profile { latency_budget: Nanos(20_000_000), ..RELIABLE }],
            conflict: None,
        })
    }

    fn writers(&self, crossing: &Crossing) -> Result<Writers, String> {
        Ok(Writers {
            flow: Flow { topic: crossing.topic.clone(), ..Flow::default() },
            profile: RELIABLE,
            conflict: None,
        })
    }
}

struct Node {
    sessions: Sessions,
    pep: Pep,
    connection: Option<ConnectionId>,
    next_try: Instant,
}

/// Says when the copies of a message arrive, if at all.
type Network = Box<dyn FnMut(&Message) -> Vec<Duration>>;

struct Sim {
    now: Instant,
    nodes: [Option<Node>; 3],
    servers: [Option<Pdp>; 2],
    registrar: Option<usize>,
    network: Network,
    flying: BTreeMap<(Instant, u64), (usize, usize, String)>,
    count: u64,
    /// All that was sent, with its sender.
    sent: Vec<(usize, Message)>,
}

impl Sim {
    fn new(registrar: Option<usize>) -> Sim {
        let (nodes, flying, sent) = Default::default();
        let servers = [0; 2].map(|_| Some(Pdp::new(policy())));
        let mut sim = Sim {
            now: Instant::now(),
            nodes,
            servers,
            registrar,
            network: Box::new(|_| vec![Duration::ZERO]),
            flying,
            count: 0,
            sent,
        };
        (0..3).for_each(|node| sim.boot(node));
        sim.run(1);
        sim
    }

    fn boot(&mut self, node: usize) {
        self.count += 1;
        let mut seed = [0; 32];
        seed[..8].copy_from_slice(&self.count.to_be_bytes());
        let sessions = Sessions::new(settings(node, self.registrar), seed, self.now);
        self.nodes[node] = Some(Node {
            sessions,
            pep: Pep::new(NAMES[node].parse().unwrap(), Ports::default()),
            connection: None,
            next_try: self.now,
        });
    }

    fn crash_server(&mut self, server: usize) {
        self.servers[server] = None;
        for node in self.nodes.iter_mut().zip(SERVER_OF).filter(|(_, its)| *its == server).flat_map(|(node, _)| node) {
            node.pep.disconnected();
            node.connection = None;
        }
    }

    fn sessions(&mut self, node: usize) -> &mut Sessions {
        &mut self.nodes[node].as_mut().unwrap().sessions
    }

    fn want(&mut self, node: usize, peer: usize, topic: &str, wanted: bool) {
        let (crossing, now) = (crossing(peer, topic), self.now);
        self.sessions(node).want(&crossing, Everything.writers(&crossing).ok().filter(|_| wanted), &Everything, now);
        self.settle();
    }

    fn report(&self, node: usize, peer: usize, topic: &str, direction: Direction) -> Option<Report> {
        self.nodes[node].as_ref()?.sessions.report(&crossing(peer, topic), direction)
    }

    fn state(&self, node: usize, peer: usize, topic: &str, direction: Direction) -> Option<State> {
        self.report(node, peer, topic, direction).map(|report| report.state)
    }

    /// In the gold class of the first server, and on the downlink of the second.
    fn reserved(&self) -> [u64; 2] {
        let pools = [Pool::Class("EF".parse().unwrap()), Pool::Downlink];
        [0, 1].map(|server| self.servers[server].as_ref().map_or(0, |pdp| pdp.ledger().reserved(pools[server]).0))
    }

    /// What has been sent since the last call.
    fn flow(&mut self) -> Vec<String> {
        let label = |(node, message): (usize, Message)| {
            format!("{} {}", NAMES[node], message.code().map_or(message.method().into(), |code| code.to_string()))
        };
        self.sent.drain(..).map(label).collect()
    }

    fn inject(&mut self, from: usize, to: usize, message: &Message) {
        self.count += 1;
        self.flying.insert((self.now, self.count), (from, to, message.to_string()));
        self.settle();
    }

    fn run(&mut self, seconds: u32) {
        (0..seconds * 20).for_each(|_| self.tick());
    }

    fn tick(&mut self) {
        self.now += TICK;
        let now = self.now;
        self.servers.iter_mut().flatten().for_each(|pdp| pdp.tick(now));
        for (at, node) in self.nodes.iter_mut().enumerate().filter_map(|(at, node)| Some((at, node.as_mut()?))) {
            if node.connection.is_none() && node.next_try <= now {
                node.next_try = now + Duration::from_millis(400 + 100 * at as u64);
                if let Some(pdp) = &mut self.servers[SERVER_OF[at]] {
                    self.count += 1;
                    node.connection = Some(ConnectionId(self.count));
                    pdp.connected(
                        ConnectionId(self.count),
                        Caller { address: Some(address(at).ip()), name: None },
                        now,
                    );
                    node.pep.connected(now);
                }
            }
            node.pep.tick(now);
            node.sessions.tick(&Everything, now);
        }
        self.settle();
    }

    /// COPS takes no time.
    fn settle(&mut self) {
        while (0..3).map(|node| self.serve(node)).fold(false, |any, one| any | one) | self.answer() | self.deliver() {}
    }

    fn serve(&mut self, at: usize) -> bool {
        let (Some(node), now) = (&mut self.nodes[at], self.now) else { return false };
        for command in node.sessions.take_commands() {
            match command {
                Command::Ask(handle, flow) => node.pep.ask(handle, flow, now),
                Command::Release(handle) => node.pep.release(handle),
                Command::SetPorts(_) => {}
            }
        }
        let outputs = node.pep.take_output();
        let is_busy = !outputs.is_empty();
        for output in outputs {
            match (output, node.connection, &mut self.servers[SERVER_OF[at]]) {
                (pep::Output::Send(message), Some(id), Some(pdp)) => {
                    pdp.receive(id, cops_pdp::cops::Message::decode(&message.encode()), now)
                }
                (pep::Output::Decided(handle, verdict), ..) => node.sessions.decided(handle, verdict, &Everything, now),
                (pep::Output::Disconnect(_), ..) => node.connection = None,
                _ => {}
            }
        }
        for (hop, message) in node.sessions.take_messages() {
            let Some(IpAddr::V4(to)) = hop.plain_address().map(|to| to.ip()) else { unreachable!("all hops are UDP") };
            for delay in (self.network)(&message) {
                self.count += 1;
                self.flying.insert((now + delay, self.count), (at, to.octets()[3].into(), message.to_string()));
            }
            self.sent.push((at, message));
        }
        is_busy
    }

    fn answer(&mut self) -> bool {
        let outputs: Vec<_> = self.servers.iter_mut().flatten().flat_map(Pdp::take_output).collect();
        for output in &outputs {
            if let pdp::Output::Send(id, message) = output
                && let Some(node) = self.nodes.iter_mut().flatten().find(|node| node.connection == Some(*id))
            {
                node.pep.receive(Ok(message.clone()), self.now);
            }
        }
        !outputs.is_empty()
    }

    fn deliver(&mut self) -> bool {
        let Some((from, to, text)) =
            self.flying.first_entry().filter(|first| first.key().0 <= self.now).map(|first| first.remove())
        else {
            return false;
        };
        if let Some(Some(node)) = self.nodes.get_mut(to) {
            node.sessions.receive(
                Hop::Udp(address(from)),
                Message::parse(text.as_bytes()).unwrap(),
                &Everything,
                self.now,
            );
        }
        true
    }
}
