//! A plan as the plain tc commands that would install it.

use super::{Dscp, FRAME, LINK, MAJOR, Plan, Protocol, minor_of};

impl Plan {
    /// A shell script that takes the interface as its argument.
    pub fn script(&self) -> String {
        let (link, burst, default) = (self.rate * 8, self.burst, minor_of(Dscp::BEST_EFFORT));
        let class = |parent: String, minor: u16, rate: u64, priority: u32| {
            format!(
                "tc class add dev \"$dev\" parent {parent} classid {MAJOR:x}:{minor:x} htb rate {rate}bit ceil {link}bit \
                 burst {burst} cburst {burst} quantum {FRAME} prio {priority}"
            )
        };
        let mut lines = vec![
            "#!/bin/sh\n# Printed by `cops-pdp script`.\nset -eu\ndev=${1:?name the WAN interface}\n".to_owned(),
            format!("tc qdisc add dev \"$dev\" root handle {MAJOR:x}: htb default {default:x}"),
            class(format!("{MAJOR:x}:"), LINK, link, 0),
        ];
        for leaf in &self.leaves {
            let queue = format!("tc qdisc add dev \"$dev\" parent {MAJOR:x}:{0:x} handle {0:x}:", leaf.minor);
            let fair = if leaf.fair { format!("{queue} fq_codel 2>/dev/null ||\n  ") } else { String::new() };
            lines.push(format!("\n# {}", leaf.name));
            lines.push(class(format!("{MAJOR:x}:{LINK:x}"), leaf.minor, leaf.rate * 8, leaf.priority));
            lines.push(format!("{fair}{queue} bfifo limit {}", leaf.queue_bytes));
            for filter in self.filters.iter().filter(|filter| filter.minor == leaf.minor) {
                let protocol = match filter.protocol {
                    Protocol::Ip => "ip",
                    Protocol::Ipv6 => "ipv6",
                    Protocol::Arp => "arp",
                };
                let keys = filter
                    .keys
                    .iter()
                    .map(|key| format!(" match u32 {:#010x} {:#010x} at {}", key.value, key.mask, key.at));
                lines.push(format!(
                    "tc filter add dev \"$dev\" parent {MAJOR:x}: protocol {protocol} prio {} u32{} flowid {MAJOR:x}:{:x}",
                    filter.protocol as u16,
                    keys.collect::<String>(),
                    leaf.minor
                ));
            }
        }
        lines.join("\n") + "\n"
    }
}
