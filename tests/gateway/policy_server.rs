//! `cops-pdp` as a program of its own, and the classes in the kernel.

use std::process::Command;

use cops_pdp::tls::Identity;
use netns_testbed::{Host, Process, Switch};

use crate::admission::{explains, holds, policy, sent};
use crate::support::*;

/// A router between the first two sites and the third, which is on another network.
struct Edge {
    router: Host,
    command: Command,
    _far: Switch,
}

impl Edge {
    fn new(rig: &Rig) -> anyhow::Result<Edge> {
        let (router, far) = (Host::new()?, Switch::new(None)?);
        rig.wan.connect(&router, "inside", &["10.200.0.99/24"])?;
        far.connect(&router, "wan0", &["10.201.0.99/24"])?;
        far.connect(&rig.sites[2].host, "far0", &["10.201.0.3/24"])?;
        router.enter(|| std::fs::write("/proc/sys/net/ipv4/ip_forward", "1"))?;
        rig.sites[2].host.run("ip address flush dev wan0")?;
        rig.sites[2].host.run("ip route add default via 10.201.0.99")?;
        let (file, key) = (rig.folder.join("policy.xml"), rig.folder.join("edge.key"));
        std::fs::write(&file, policy(r#"<rule class="gold" bandwidth="3mbit"/>"#))?;
        let (fingerprint, mut command) = (Identity::generate(&key)?.fingerprint(), Command::new(cops_pdp()));
        command.arg("serve").arg(file).args(["--interface", "wan0", "--key"]).arg(key);
        for place in &rig.sites[..2] {
            place.host.run("ip route add default via 10.200.0.99")?;
            place.edit("10.200.0.3", "10.201.0.3")?;
            place.add(&format!(r#"<policy server="10.200.0.99" fingerprint="{fingerprint}"/>"#))?;
            command.arg(format!("--gateway={}={}", place.name, place.fingerprint));
        }
        far.wait().and(rig.wan.wait())?;
        Ok(Edge { router, command, _far: far })
    }

    fn serve(&mut self) -> Process {
        self.router.spawn(&mut self.command).unwrap()
    }
}

#[test]
fn gateways_share_one_ledger_through_a_restart_of_the_server_and_the_death_of_one() {
    with_sites(3, |rig| {
        let mut edge = Edge::new(rig)?;
        let server = edge.serve();
        let [mut a, mut b, mut c] = start(rig)?;
        connect(&mut b, &mut c, "first", "");
        rig.sites[1].wait_for_session("first", holds("gold", 3_000_000))?;
        connect(&mut a, &mut c, "second", "");
        rig.sites[0].wait_for_session("second", explains("established", "class gold is full"))?;
        cross(&mut b, &mut c, "first", 1, 200);
        assert!(sent(&edge.router, 46) > 20_000);

        drop(server);
        logs(&rig.sites[1], "no policy server");
        cross(&mut b, &mut c, "first", 201, 400);
        let mut server = edge.serve();
        rig.sites[..2].iter().for_each(|place| logs(place, "the policy server answers again"));
        cross(&mut b, &mut c, "first", 401, 600);
        assert!(sent(&edge.router, 46) > 0 && rig.sites[1].log().matches("established").count() == 1);

        rig.sites[1].process = None;
        rig.sites[0].wait_for_session("second", holds("gold", 3_000_000))?;
        std::fs::write(rig.folder.join("policy.xml"), policy(r#"<rule class="silver" bandwidth="1mbit"/>"#))?;
        server.signal(nix::sys::signal::SIGHUP)?;
        rig.sites[0].wait_for_session("second", holds("silver", 1_000_000))?;
        server.signal(nix::sys::signal::SIGTERM)?;
        assert!(server.wait(PATIENCE)?.success() && !edge.router.run("tc qdisc show dev wan0")?.contains("htb"));
        Ok(())
    });
}

#[test]
fn a_gateway_that_the_server_does_not_know_goes_best_effort() {
    with_sites(3, |rig| {
        let edge = Edge::new(rig)?;
        let known: Vec<_> = edge
            .command
            .get_args()
            .filter(|one| !one.to_string_lossy().contains("=paris="))
            .map(ToOwned::to_owned)
            .collect();
        let _server = edge.router.spawn(Command::new(cops_pdp()).args(known))?;
        let [mut a, _, mut c] = start(rig)?;
        connect(&mut a, &mut c, "t", "");
        cross(&mut a, &mut c, "t", 1, 10);
        rig.sites[0].wait_for_session("t", explains("established", "the policy server does not answer"))
    });
}

/// Without what differs from run to run: counters, the handles and priorities of filters, and the last digits of
/// a burst, which tc rounds to a microsecond.
fn kernel_state(host: &Host) -> Vec<String> {
    let shown = |what| host.run(&format!("tc -details {what} show dev wan0")).unwrap();
    let filters = shown("filter")
        .split("filter ")
        .filter_map(|filter| Some(format!("{} {}", filter.split(' ').nth(3)?, filter.split_once("flowid")?.1)))
        .collect::<Vec<_>>();
    let rounded = |word: &str| {
        word.strip_suffix("b/1")
            .and_then(|bytes| bytes.parse::<u32>().ok())
            .map_or(word.into(), |bytes| format!("{}", (bytes + 50) / 100))
    };
    let without_counts = |line: &str| {
        line.split(" direct_packets_stat").next().unwrap().split(' ').map(rounded).collect::<Vec<String>>().join(" ")
    };
    let mut state: Vec<_> = (shown("qdisc") + &shown("class")).lines().map(without_counts).chain(filters).collect();
    state.sort();
    state
}

#[test]
fn each_script_is_current_and_gives_the_kernel_what_netlink_does() {
    with_sites(2, |rig| {
        rig.sites[0].add(r#"<policy file="policy.xml"/>"#)?;
        let scripts: Vec<_> =
            std::fs::read_dir(in_checkout("tc-scripts"))?.map(|entry| entry.unwrap().path()).collect();
        assert_eq!(
            scripts.len(),
            std::fs::read_dir(in_checkout("policies"))?
                .filter(|entry| entry.as_ref().unwrap().path().to_string_lossy().ends_with("-policy.xml"))
                .count()
        );
        for script in scripts {
            let policy = in_checkout(&format!("policies/{}-policy.xml", script.file_stem().unwrap().display()));
            let printed = rig.wan.host.output(Command::new(cops_pdp()).arg("script").arg(&policy))?;
            assert!(printed == std::fs::read_to_string(&script)?, "`make tc-scripts` renews {}", script.display());
            rig.sites[1].host.output(Command::new("sh").arg(script).arg("wan0"))?;
            std::fs::copy(policy, rig.folder.join("policy.xml"))?;
            rig.sites[0].start()?;
            let scripted = kernel_state(&rig.sites[1].host);
            assert!(scripted.len() > 12);
            _ = netns_testbed::wait_for("", PATIENCE, || (kernel_state(&rig.sites[0].host) == scripted).then_some(()));
            assert_eq!(kernel_state(&rig.sites[0].host), scripted);
            rig.sites[0].stop()?;
            rig.sites[1].host.run("tc qdisc del dev wan0 root")?;
        }
        Ok(())
    });
}

#[test]
fn classes_are_adopted_after_a_crash_and_a_strangers_qdisc_stays_unless_the_policy_says_so() {
    with_sites(1, |rig| {
        rig.set_policy(&policy(""))?;
        let paris = &mut rig.sites[0];
        paris.host.run("tc qdisc add dev wan0 root tbf rate 1mbit burst 4000 latency 1ms")?;
        paris.start()?;
        assert_eq!(paris.process.take().unwrap().wait(PATIENCE)?.code(), Some(1));
        assert!(
            paris.log().contains("someone else configured")
                && paris.host.run("tc qdisc show dev wan0")?.contains("tbf")
        );

        for (text, line) in [
            (policy("").replace("<link ", r#"<link replace-qdisc="true" "#), "classes on wan0"),
            (policy(""), "taking over the classes"),
        ] {
            std::fs::write(rig.folder.join("policy.xml"), text)?;
            paris.process = None;
            paris.start()?;
            logs(paris, line);
        }
        paris.stop()?;
        assert!(paris.host.run("tc qdisc show dev wan0")?.contains("noqueue"));
        Ok(())
    });
}

#[test]
fn explain_names_the_rule_and_the_class() {
    let output = Command::new(cops_pdp())
        .args(["explain", "policies/plant-policy.xml", "x", "--transport-priority=40"])
        .output()
        .unwrap();
    let wanted =
        "rule: policies/plant-policy.xml:14\nclass: assured (DSCP 34)\nreservation: 1mbit\nwhen full: reject\n";
    assert_eq!(String::from_utf8_lossy(&output.stdout), wanted);
}
