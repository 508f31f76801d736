//! What a policy becomes in Linux traffic control: one HTB, a class and a queue per policy class, and u32 filters.

mod netlink;
mod script;

use std::net::IpAddr;
use std::time::Duration;

pub use netlink::{Error, Shaper};

use crate::cops::Ports;
use crate::policy::{Class, Policy};
use crate::units::{BitRate, Dscp, Name};

/// The root qdisc's handle, by which a later run recognises it.
const MAJOR: u16 = 0x5153;
/// The class that stands for the whole link.
const LINK: u16 = 1;
const FRAME: u32 = 1514;
const DEFAULT_QUEUE: Duration = Duration::from_millis(50);
const TCP: u32 = 6;
const UDP: u32 = 17;

/// A gateway, as filters recognise it.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Sender {
    /// None for a gateway on this host.
    pub address: Option<IpAddr>,
    pub ports: Ports,
}

#[derive(Clone, Debug, PartialEq)]
pub struct Plan {
    /// Bytes a second, as are the classes' rates.
    rate: u64,
    /// Bytes that may leave at once, in the link and in each class.
    burst: u32,
    leaves: Vec<Leaf>,
    filters: Vec<Filter>,
}

#[derive(Clone, Debug, PartialEq)]
struct Leaf {
    name: Name,
    /// Follows from the DSCP, so that a reload leaves untouched classes alone.
    minor: u16,
    rate: u64,
    priority: u32,
    queue_bytes: u32,
    /// Use fq_codel instead of the FIFO where the kernel has it.
    fair: bool,
}

#[derive(Clone, Copy, Debug, PartialEq)]
enum Protocol {
    Ip = 1,
    Ipv6 = 2,
    Arp = 3,
}

#[derive(Clone, Debug, PartialEq)]
struct Filter {
    protocol: Protocol,
    keys: Vec<Key>,
    minor: u16,
}

/// The masked 32 bits at an offset from the network header.
#[derive(Clone, Copy, Debug, PartialEq)]
struct Key {
    at: i32,
    value: u32,
    mask: u32,
}

fn minor_of(dscp: Dscp) -> u16 {
    0x100 + u16::from(dscp.value())
}

/// How `tc` names the class with this DSCP.
pub fn class_id(dscp: Dscp) -> String {
    format!("{MAJOR:x}:{:x}", minor_of(dscp))
}

impl Plan {
    pub fn new(policy: &Policy, senders: &[Sender]) -> Plan {
        let mut filters = Vec::new();
        for class in policy.classes.iter().filter(|class| class.dscp != Dscp::BEST_EFFORT) {
            let mut add = |protocol, keys| filters.push(Filter { protocol, keys, minor: minor_of(class.dscp) });
            for protocol in [Protocol::Ip, Protocol::Ipv6] {
                match class.trusted {
                    true => add(protocol, vec![marked(protocol, class.dscp)]),
                    false => senders
                        .iter()
                        .flat_map(|sender| sent_by(sender, protocol, class))
                        .for_each(|keys| add(protocol, keys)),
                }
            }
            if class.is_control() {
                // A lost ARP or neighbour discovery packet stops every class. These are ICMPv6 types 132 to 139.
                add(Protocol::Arp, vec![Key { at: 0, value: 0, mask: 0 }]);
                for first in [132, 136] {
                    let icmp = Key { at: 4, value: 58 << 8, mask: 0xff00 };
                    add(Protocol::Ipv6, vec![icmp, Key { at: 40, value: first << 24, mask: 0xfc00_0000 }]);
                }
            }
        }
        let burst = policy.rate.bytes_in(Duration::from_millis(1)).max(u64::from(2 * FRAME)) as u32;
        let leaves = policy.classes.iter().map(|class| leaf(class, policy.rate)).collect();
        Plan { rate: policy.rate.0 / 8, burst, leaves, filters }
    }
}

fn leaf(class: &Class, link: BitRate) -> Leaf {
    // Within its share, a class with a lower number is served first. Expedited traffic goes before signalling.
    let priority = match class.dscp.value() {
        _ if class.is_control() => 1,
        40.. => 0,
        ..=8 => 7,
        dscp => 6 - u32::from(dscp) / 8,
    };
    let least = if class.queue.is_some() { 2 * FRAME } else { 10 * FRAME };
    let queue_bytes = link.bytes_in(class.queue.unwrap_or(DEFAULT_QUEUE)).clamp(least.into(), 1 << 30) as u32;
    let fair = class.dscp == Dscp::BEST_EFFORT && class.queue.is_none();
    Leaf {
        name: class.name.clone(),
        minor: minor_of(class.dscp),
        rate: (class.rate.0 / 8).max(1),
        priority,
        queue_bytes,
        fair,
    }
}

fn marked(protocol: Protocol, dscp: Dscp) -> Key {
    let shift = if protocol == Protocol::Ip { 18 } else { 22 };
    Key { at: 0, value: u32::from(dscp.value()) << shift, mask: 0x3f << shift }
}

/// The kinds of packet that `sender` may put in `class`. A gateway sends neither IP options nor extension headers.
fn sent_by(sender: &Sender, protocol: Protocol, class: &Class) -> Vec<Vec<Key>> {
    let whole = |at, value| Key { at, value, mask: u32::MAX };
    let source = match (sender.address, protocol) {
        (None, _) => Vec::new(),
        (Some(IpAddr::V4(address)), Protocol::Ip) => vec![whole(12, address.to_bits())],
        (Some(IpAddr::V6(address)), Protocol::Ipv6) => {
            (0..4).map(|i| whole(8 + 4 * i, (address.to_bits() >> (96 - 32 * i)) as u32)).collect()
        }
        _ => return Vec::new(),
    };
    let (transport_at, transport_shift, ports_at) = if protocol == Protocol::Ip { (8, 16, 20) } else { (4, 8, 40) };
    let from = |port: u16| Key { at: ports_at, value: u32::from(port) << 16, mask: 0xffff_0000 };
    let own = [sender.ports.own].into_iter().chain(sender.ports.plain.filter(|_| class.is_control()));
    let mut kinds: Vec<_> = own.flat_map(|port| [(UDP, from(port)), (TCP, from(port))]).collect();
    kinds.extend(
        sender.ports.dialled.iter().map(|port| (TCP, Key { at: ports_at, value: (*port).into(), mask: 0xffff })),
    );
    let keys = |(transport, port): (u32, Key)| {
        let transport = Key { at: transport_at, value: transport << transport_shift, mask: 0xff << transport_shift };
        [&[marked(protocol, class.dscp), transport, port], source.as_slice()].concat()
    };
    kinds.into_iter().map(keys).collect()
}
