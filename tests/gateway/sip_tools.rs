//! Signalling against other people's SIP: SIPp and Kamailio.

use std::process::{Command, Stdio};

use netns_testbed::{Host, Process};

use crate::admission::{holds, policy};
use crate::support::*;

const RULE: &str = r#"<rule topic="t" class="gold" bandwidth="1mbit"/>"#;

/// SIPp speaks for tokyo, from that gateway's host.
fn prepare_for_sipp(rig: &Rig) -> anyhow::Result<()> {
    rig.set_policy(&policy(RULE))?;
    rig.sites[0].add(r#"<sip plain="10.200.0.1:5060"/>"#)?;
    rig.sites[0].edit("<peer ", r#"<peer sip="udp:10.200.0.2:5070" "#)
}

fn sipp(rig: &Rig, scenario: &str, more: &[&str]) -> anyhow::Result<Process> {
    let mut command = Command::new("sipp");
    command
        .arg("-sf")
        .arg(in_checkout("tests/sipp").join(scenario))
        .args("-nr -nostdin -m 1 -i 10.200.0.2 -p 5070".split(' '))
        .args(more);
    let process = rig.sites[1].host.spawn(command.current_dir(&rig.folder).stdout(Stdio::null()))?;
    eventually("SIPp to listen", || !more.is_empty() || rig.sites[1].host.run("ss -lun").unwrap().contains(":5070"));
    Ok(process)
}

#[test]
fn sipp_calls_the_gateway_with_lost_and_repeated_messages() {
    with_sites(2, |rig| {
        prepare_for_sipp(rig)?;
        let [mut a, mut b] = start(rig)?;
        a.tell("reader r t user=ready");
        b.expect("announced t", "ready///puppet");
        assert!(sipp(rig, "caller.xml", &["10.200.0.1:5060"])?.wait(PATIENCE)?.success());
        for line in [
            "from tokyo established: DSCP 34, 512kbit",
            "from tokyo established: DSCP 46, 1024kbit",
            "from tokyo ended",
        ] {
            logs(&rig.sites[0], line);
        }
        Ok(())
    });
}

#[test]
fn the_gateway_calls_sipp_with_lost_and_repeated_messages() {
    with_sites(2, |rig| {
        prepare_for_sipp(rig)?;
        let ([mut a, mut b], mut callee) = (start(rig)?, sipp(rig, "callee.xml", &[])?);
        connect(&mut a, &mut b, "t", "");
        rig.sites[0].wait_for_session("t", holds("gold", 1_000_000))?;
        eventually("the second ACK", || rig.sites[0].log().matches("SIP > ACK").count() == 2);
        a.tell("delete t");
        assert!(callee.wait(PATIENCE)?.success());
        Ok(())
    });
}

fn through_kamailio(transport: &str) {
    with_sites(2, |rig| {
        let proxy = Host::new()?;
        rig.wan.connect(&proxy, "wan0", &["10.200.0.99/24"])?;
        rig.wan.wait()?;
        let mut command = Command::new("kamailio");
        command.arg("-f").arg(in_checkout("policies/kamailio.cfg")).args([
            "-DD",
            "-E",
            "-l",
            &format!("{transport}:10.200.0.99:5060"),
            "-Y",
        ]);
        let _kamailio = proxy.spawn(command.arg(&rig.folder).stdout(Stdio::null()))?;
        eventually("Kamailio to listen", || proxy.run("ss -ltun").unwrap().contains(":5060"));

        rig.set_policy(&policy(RULE))?;
        for (place, password) in rig.sites.iter().zip(["wrong", "change-me-tokyo"]) {
            place.add(&format!(
                r#"<sip plain="{}:5060" proxy="{transport}:10.200.0.99" password="{password}"/>"#,
                place.address
            ))?;
        }
        let [mut a, mut b] = start(rig)?;
        logs(&rig.sites[0], "cannot register");
        rig.sites[0].stop()?;
        rig.sites[0].edit("wrong", "change-me-paris")?;
        rig.sites[0].start()?;
        rig.sites.iter().for_each(|place| logs(place, "registered with"));

        connect(&mut a, &mut b, "t", "");
        cross(&mut a, &mut b, "t", 1, 100);
        std::fs::write(rig.folder.join("policy.xml"), policy(&RULE.replace("1mbit", "2mbit")))?;
        rig.sites[0].reload()?;
        rig.sites[1].wait_for_session("t", |session| session.reserved_bps == 2_000_000)?;
        rig.sites[0].stop()?;
        logs(&rig.sites[1], "ended");
        assert!(
            ["407 INVITE", "200 UPDATE", "200 BYE"]
                .iter()
                .all(|response| rig.sites[0].log().contains(&format!("SIP < {response}")))
        );
        Ok(())
    });
}

#[test]
fn sessions_pass_through_kamailio_over_udp() {
    through_kamailio("udp");
}

#[test]
fn sessions_pass_through_kamailio_over_tcp() {
    through_kamailio("tcp");
}

#[test]
fn a_gateway_is_the_proxy_for_two_others_over_tls() {
    with_sites(3, |rig| {
        (0..2).try_for_each(|at| rig.sites[at].add(r#"<sip proxy="lima"/>"#))?;
        rig.sites[2].add(r#"<sip registrar="true"/>"#)?;
        let [mut a, mut b] = start(rig)?;
        connect(&mut a, &mut b, "t", "");
        cross(&mut a, &mut b, "t", 1, 100);
        assert!(rig.sites[2].log().contains("SIP > PRACK") && rig.sites[2].status()?.sessions.is_empty());
        rig.sites[0].stop()?;
        logs(&rig.sites[2], "paris unregistered");
        Ok(())
    });
}
