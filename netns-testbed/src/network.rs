//! Switches, and the links that join hosts to them.

use std::io;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::time::Duration;

use crate::Host;
use crate::wire::{Impairment, Wire};

/// A bridge named `eth0` in a host of its own. With an address, that host is on it too.
pub struct Switch {
    pub host: Host,
    ports: AtomicUsize,
}

/// The switch's end of a link.
pub struct Port {
    switch: Host,
    name: String,
    wire: Option<Wire>,
}

impl Switch {
    pub fn new(address: Option<&str>) -> io::Result<Switch> {
        let host = Host::new()?;
        host.run("ip link add eth0 up type bridge mcast_snooping 0")?;
        if let Some(address) = address {
            host.run(&format!("ip address add {address} dev eth0"))?;
            host.run("ip route add 224.0.0.0/4 dev eth0")?;
        }
        Ok(Switch { host, ports: AtomicUsize::new(0) })
    }

    /// Gives `host` an interface with these addresses and prefixes. [`Switch::wait`] says when it works.
    pub fn connect(&self, host: &Host, interface: &str, addresses: &[&str]) -> io::Result<Port> {
        let name = format!("port{}", self.ports.fetch_add(1, Ordering::Relaxed));
        self.host
            .run(&format!("ip link add {name} up master eth0 type veth peer name {interface} netns {}", host.path()))?;
        for address in addresses {
            host.run(&format!(
                "ip address add {address} dev {interface} {}",
                if address.contains(':') { "nodad" } else { "" }
            ))?;
        }
        host.run(&format!("ip link set {interface} up"))?;
        Ok(Port { switch: self.host.clone(), name, wire: None })
    }

    /// The kernel reports a new link as running up to a second late.
    pub fn wait(&self) -> io::Result<()> {
        let is_up = |line: &str| line.starts_with("lo ") || line.split_whitespace().nth(1) == Some("UP");
        crate::wait_for("links to come up", Duration::from_secs(20), || {
            self.host.run("ip -brief link").ok()?.lines().all(is_up).then_some(())
        })
    }
}

impl Port {
    /// A carrier's FIFO, blind to DSCP, on the way to the host. Both are in tc's units.
    pub fn bottleneck(&self, rate: &str, queue: &str) -> io::Result<()> {
        self.switch
            .run(&format!("tc qdisc replace dev {} root tbf rate {rate} burst 4000 latency {queue}", self.name))
            .map(drop)
    }

    /// While cut, the link drops everything, and the host is not told.
    pub fn set_cut(&self, cut: bool) -> io::Result<()> {
        let name = if self.wire.is_some() { format!("{}b", self.name) } else { self.name.clone() };
        self.switch.run(&format!("ip link set {name} {}", if cut { "nomaster" } else { "master eth0" })).map(drop)
    }

    /// Delays and loses frames in both directions. The host must send none that is larger than its MTU, which
    /// `ip link set ... gso_max_segs 1` ensures.
    pub fn impair(&mut self, impairment: Impairment) -> io::Result<()> {
        let name = &self.name;
        if let Some(wire) = &self.wire {
            wire.set(impairment);
            return Ok(());
        }
        self.switch.run(&format!("ip link add {name}b up gso_max_segs 1 master eth0 type veth peer name {name}a"))?;
        self.switch.run(&format!("ip link set {name}a up"))?;
        self.switch.run(&format!("ip link set {name} nomaster"))?;
        self.wire = Some(Wire::between(&self.switch, [name, &format!("{name}a")], impairment)?);
        Ok(())
    }

    /// What the host has sent, in bytes.
    pub fn bytes_from_host(&self) -> io::Result<u64> {
        let table = self.switch.enter(|| std::fs::read_to_string("/proc/thread-self/net/dev"))?;
        let count = table.lines().find_map(|line| {
            line.trim().strip_prefix(&format!("{}:", self.name))?.split_whitespace().next()?.parse().ok()
        });
        count.ok_or(io::ErrorKind::NotFound.into())
    }

    pub fn name(&self) -> &str {
        &self.name
    }
}
