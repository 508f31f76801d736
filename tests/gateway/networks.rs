//! Outages, NAT, moving addresses, and paths that pass less than they should.

use std::process::Command;

use netns_testbed::{Host, Switch};

use crate::admission::{holds, policy};
use crate::support::*;

fn nft(host: &Host, rules: &str) -> anyhow::Result<()> {
    host.output(Command::new("nft").arg(rules))?;
    Ok(())
}

fn drop_input(host: &Host, what: &str) -> anyhow::Result<()> {
    nft(
        host,
        &format!(
            "add table inet t; add chain inet t c {{ type filter hook input priority 0; }}; add rule inet t c iifname wan0 {what} drop"
        ),
    )
}

/// A reserved and a best-effort topic in each direction.
struct Traffic([Puppet; 2], u32);

impl Traffic {
    const TOPICS: [(&str, bool); 4] = [("gold/out", true), ("gold/back", false), ("out", true), ("back", false)];

    fn start(rig: &mut Rig) -> anyhow::Result<Traffic> {
        rig.set_policy(&policy(r#"<rule topic="gold/*" class="gold" bandwidth="2mbit"/>"#))?;
        let mut traffic = Traffic(start(rig)?, 0);
        traffic.each(|from, to, topic| connect(from, to, topic, ""));
        traffic.flows();
        rig.sites[1].wait_for_session("gold/back", holds("gold", 2_000_000))?;
        Ok(traffic)
    }

    fn each(&mut self, act: impl Fn(&mut Puppet, &mut Puppet, &str)) {
        let [a, b] = &mut self.0;
        Traffic::TOPICS.iter().for_each(|(topic, out)| if *out { act(a, b, topic) } else { act(b, a, topic) });
    }

    fn write(&mut self) {
        let first = self.1 + 1;
        self.1 += 30;
        self.each(|from, _, topic| {
            (first..first + 30).for_each(|seq| from.tell(format!("write {topic} k {seq} 3000")))
        });
    }

    /// More samples arrive, and none has ever been lost, repeated or reordered.
    fn flows(&mut self) {
        self.write();
        let all = format!("1-{}", self.1);
        self.each(|_, to, topic| to.expect(format!("numbers {topic}"), &all));
    }
}

/// Tokyo does not call, and paris, which it cannot call, does.
fn only_paris_dials(rig: &Rig) -> anyhow::Result<()> {
    rig.sites[1].edit(r#" address="10.200.0.1""#, "")
}

fn no_session_ended(rig: &Rig) {
    assert!(rig.sites.iter().all(|place| !place.log().contains(" ended")));
}

#[test]
fn within_the_grace_period_mirrors_stay_and_nothing_is_lost() {
    with_sites(2, |rig| {
        let mut traffic = Traffic::start(rig)?;
        rig.sites[0].port.set_cut(true)?;
        traffic.write();
        rig.sites.iter().for_each(|place| logs(place, "is down: silent for 5 s"));
        traffic.write();
        rig.sites[0].port.set_cut(false)?;
        traffic.flows();
        assert_eq!(traffic.0[1].ask("status out subscription_matched total_count"), "1");
        assert_eq!(rig.sites[0].log().matches(" WARN ").count(), 1);
        Ok(())
    });
}

#[test]
fn after_the_grace_period_mirrors_go_and_come_back_with_the_link() {
    with_sites(2, |rig| {
        rig.sites.iter().try_for_each(|place| place.edit("<wan ", r#"<wan grace="1s" "#))?;
        let [mut a, mut b] = start(rig)?;
        connect(&mut a, &mut b, "t", "");
        cross(&mut a, &mut b, "t", 1, 10);
        rig.sites[0].port.set_cut(true)?;
        [&mut a, &mut b].into_iter().for_each(|puppet| puppet.expect("matches t", "0"));
        rig.sites[0].port.set_cut(false)?;
        a.expect("matches t", "1");
        cross(&mut a, &mut b, "t", 11, 20);
        Ok(())
    });
}

#[test]
fn a_site_behind_nat_only_dials_out_and_keeps_its_sessions_when_the_nat_moves() {
    with_sites(2, |rig| {
        let (nat, inside, paris) = (Host::new()?, Switch::new(None)?, &rig.sites[0].host);
        paris.run("ip link delete wan0")?;
        inside.connect(paris, "wan0", &["192.168.1.2/24"])?;
        inside.connect(&nat, "inside", &["192.168.1.1/24"])?;
        rig.wan.connect(&nat, "outside", &["10.200.0.50/24"])?;
        paris.run("ip route add default via 192.168.1.1")?;
        nat.enter(|| std::fs::write("/proc/sys/net/ipv4/ip_forward", "1"))?;
        nft(
            &nat,
            "add table ip t; add chain ip t c { type nat hook postrouting priority 100; }; add rule ip t c oifname outside masquerade random",
        )?;
        inside.wait().and(rig.wan.wait())?;
        only_paris_dials(rig)?;
        let mut traffic = Traffic::start(rig)?;

        nat.run("ip address flush dev outside")?;
        nat.run("ip address add 10.200.0.51/24 dev outside")?;
        traffic.flows();
        let [a, b] = &mut traffic.0;
        connect(b, a, "later", "");
        cross(b, a, "later", 1, 10);
        no_session_ended(rig);
        Ok(())
    });
}

#[test]
fn a_roaming_site_keeps_its_sessions() {
    with_sites(2, |rig| {
        only_paris_dials(rig)?;
        let mut traffic = Traffic::start(rig)?;
        rig.sites[0].host.run("ip -4 address flush dev wan0")?;
        rig.sites[0].host.run("ip address add 10.200.0.77/24 dev wan0")?;
        traffic.flows();
        no_session_ended(rig);
        Ok(())
    });
}

#[test]
fn a_name_that_moves_to_a_new_address_is_resolved_again() {
    with_sites(2, |rig| {
        let hosts = rig.folder.join("hosts");
        std::fs::write(&hosts, "10.200.0.2 tokyo.test\n")?;
        // The mount is seen only by this test's processes.
        rig.wan.host.run(&format!("mount --bind {} /etc/hosts", hosts.display()))?;
        rig.sites[0].edit("10.200.0.2", "tokyo.test")?;
        only_paris_dials(rig)?;
        let mut traffic = Traffic::start(rig)?;
        rig.sites[1].host.run("ip -4 address flush dev wan0")?;
        rig.sites[1].host.run("ip address add 10.200.0.88/24 dev wan0")?;
        std::fs::write(&hosts, "10.200.0.88 tokyo.test\n")?;
        traffic.flows();
        logs(&rig.sites[0], "up at 10.200.0.88");
        no_session_ended(rig);
        Ok(())
    });
}

#[test]
fn hosts_with_only_ipv6_work_and_their_packets_enter_the_classes() {
    with_sites(2, |rig| {
        for (place, other) in rig.sites.iter().zip([2, 1]) {
            place.host.run("ip -4 address flush dev wan0")?;
            place.edit(&format!("10.200.0.{other}"), &format!("[fd00:200::{other}]:5061"))?;
        }
        Traffic::start(rig)?;
        assert!(crate::admission::sent(&rig.sites[0].host, 46) > 90_000);
        Ok(())
    });
}

#[test]
fn hosts_with_only_ipv4_work_on_a_path_that_silently_drops_large_packets() {
    with_sites(2, |rig| {
        for place in &rig.sites {
            place.host.enter(|| std::fs::write("/proc/sys/net/ipv6/conf/all/disable_ipv6", "1"))?;
            place.host.run("ip link set wan0 gso_max_segs 1")?;
            rig.wan.host.run(&format!("ip link set {} mtu 1280", place.port.name()))?;
        }
        Traffic::start(rig)?.flows();
        Ok(())
    });
}

#[test]
fn where_udp_is_blocked_lanes_use_tcp_in_their_classes_until_it_passes_again() {
    with_sites(2, |rig| {
        drop_input(&rig.sites[1].host, "ip protocol udp")?;
        only_paris_dials(rig)?;
        let mut traffic = Traffic::start(rig)?;
        for place in &rig.sites {
            assert_eq!(place.status()?.peers[0].transport.as_deref(), Some("tcp"));
            assert!(crate::admission::sent(&place.host, 46) > 90_000);
        }
        nft(&rig.sites[1].host, "flush ruleset")?;
        rig.sites[1].wait_until("UDP", |status| status.peers[0].transport.as_deref() == Some("udp"))?;
        traffic.flows();
        no_session_ended(rig);
        Ok(())
    });
}

#[test]
fn two_gateways_share_a_host_on_different_ports_and_domains() {
    with_sites(2, |rig| {
        rig.sites[0].edit("10.200.0.2", "127.0.0.1:5062")?;
        rig.sites[1].edit("10.200.0.1", "localhost")?;
        rig.sites[1].edit("<wan ", r#"<wan port="5062" "#)?;
        (rig.sites[1].host, rig.sites[1].lan) = (rig.sites[0].host.clone(), rig.sites[0].lan.clone());
        let [mut a, mut b] = start(rig)?;
        connect(&mut a, &mut b, "t", "");
        cross(&mut a, &mut b, "t", 1, 100);
        Ok(())
    });
}

#[test]
fn classes_return_with_a_wan_interface_that_is_made_anew() {
    with_sites(2, |rig| {
        let mut traffic = Traffic::start(rig)?;
        rig.sites[0].host.run("ip link delete wan0")?;
        logs(&rig.sites[0], "the classes have gone from the kernel");
        rig.sites[0].reload()?;
        rig.wan.connect(&rig.sites[0].host, "wan0", &["10.200.0.1/24"])?;
        rig.sites[1].host.run("ip neighbour flush dev wan0")?;
        logs(&rig.sites[0], "are installed again");
        traffic.flows();
        assert!(crate::admission::sent(&rig.sites[0].host, 46) > 90_000 && !rig.sites[0].log().contains("refused"));
        Ok(())
    });
}

#[test]
fn a_gateway_follows_a_change_of_its_lan_address() {
    with_sites(2, |rig| {
        let [mut a, mut b] = start(rig)?;
        rig.sites[0].host.run("ip address flush dev lan0")?;
        rig.sites[0].host.run("ip address add 10.1.0.9/24 dev lan0")?;
        logs(&rig.sites[0], "the LAN interface has changed");
        connect(&mut a, &mut b, "t", "");
        cross(&mut a, &mut b, "t", 1, 10);
        Ok(())
    });
}
