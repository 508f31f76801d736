//! The LAN's interface. Cyclone DDS binds to its address once, so the gateway must start again when that changes.

use std::net::IpAddr;
use std::time::{Duration, Instant};

use nix::net::if_::{InterfaceFlags, if_nametoindex};

const LOOK_EVERY: Duration = Duration::from_secs(2);

/// Those of an interface that is up.
pub fn addresses(name: &str) -> Vec<IpAddr> {
    let all = nix::ifaddrs::getifaddrs().into_iter().flatten();
    let own = all.filter(|one| one.interface_name == name && one.flags.contains(InterfaceFlags::IFF_UP));
    let ip = |address: nix::sys::socket::SockaddrStorage| {
        address.as_sockaddr_in().map(|v4| v4.ip().into()).or(address.as_sockaddr_in6().map(|v6| v6.ip().into()))
    };
    own.filter_map(|one| ip(one.address?)).collect()
}

pub struct Interface {
    name: String,
    address: IpAddr,
    index: Option<u32>,
    looked: Instant,
}

impl Interface {
    pub fn new((name, address): (String, IpAddr), now: Instant) -> Interface {
        Interface { index: if_nametoindex(name.as_str()).ok(), name, address, looked: now }
    }

    /// It is usable, but has another address or has been made anew.
    pub fn has_moved(&mut self, now: Instant) -> bool {
        if now - self.looked < LOOK_EVERY {
            return false;
        }
        self.looked = now;
        let addresses = addresses(&self.name);
        let is_same = addresses.contains(&self.address) && if_nametoindex(self.name.as_str()).ok() == self.index;
        !is_same && addresses.iter().any(|address| address.is_ipv4() == self.address.is_ipv4())
    }
}
