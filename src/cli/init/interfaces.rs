//! Guesses which interface faces the WAN, and which the applications.

use std::net::IpAddr;

use nix::net::if_::InterfaceFlags;

use crate::lan::addresses;

/// Those of containers, virtual machines and VPNs are seldom where the applications are.
const VIRTUAL: [&str; 7] = ["docker", "virbr", "veth", "br-", "cni", "tailscale", "wg"];

/// The one with the preferred default route.
pub fn towards_wan() -> Option<String> {
    let read = |file| std::fs::read_to_string(file).unwrap_or_default();
    let (v4, v6) = (read("/proc/net/route"), read("/proc/net/ipv6_route"));
    let routes =
        v4.lines().chain(v6.lines()).filter_map(|line| match line.split_whitespace().collect::<Vec<_>>()[..] {
            [name, "00000000", _, _, _, _, metric, "00000000", ..] => Some((4, metric.parse::<u32>().ok()?, name)),
            [_, "00", _, _, _, metric, _, _, _, name] if name != "lo" => {
                Some((6, u32::from_str_radix(metric, 16).ok()?, name))
            }
            _ => None,
        });
    routes.min().map(|(_, _, name)| name.to_owned())
}

/// Those that DDS can use, the likeliest first.
pub fn for_applications(wan: Option<&str>) -> Vec<String> {
    let usable = InterfaceFlags::IFF_UP | InterfaceFlags::IFF_RUNNING | InterfaceFlags::IFF_MULTICAST;
    let all = nix::ifaddrs::getifaddrs().into_iter().flatten();
    let all = all.filter(|one| one.flags.contains(usable) && !one.flags.contains(InterfaceFlags::IFF_LOOPBACK));
    let mut names: Vec<String> = all
        .filter(|one| one.address.is_some_and(|address| address.as_sockaddr_in().is_some()))
        .map(|one| one.interface_name)
        .collect();
    names.dedup();
    names.sort_by_key(|name| (VIRTUAL.iter().any(|prefix| name.starts_with(prefix)), Some(name.as_str()) == wan));
    names
}

pub fn address_of(name: &str) -> Option<IpAddr> {
    let is_link_local = |address: &IpAddr| matches!(address, IpAddr::V6(v6) if v6.is_unicast_link_local());
    addresses(name).into_iter().filter(|address| !is_link_local(address)).min_by_key(IpAddr::is_ipv6)
}
