//! What a policy admits, and what it enforces.

use std::net::UdpSocket;

use netqsip::admin::status::Session;

use crate::support::*;

pub fn policy(rules: &str) -> String {
    format!(
        r#"<policy version="1"><link rate="10mbit"/>
        <class name="control" dscp="CS6" share="5%"/><class name="gold" dscp="EF" share="40%"/>
        <class name="silver" dscp="AF11" share="20%"/><class name="rest" dscp="0" share="35%"/>{rules}</policy>"#
    )
}

pub fn holds(class: &str, reserved: u64) -> impl Fn(&Session) -> bool {
    move |session| {
        session.state == "established" && session.class.as_deref() == Some(class) && session.reserved_bps == reserved
    }
}

pub fn explains(state: &str, reason: &str) -> impl Fn(&Session) -> bool {
    move |session| {
        session.state == state
            && session.reserved_bps == 0
            && session.reason.as_ref().is_some_and(|given| given.contains(reason))
    }
}

pub fn sent(host: &netns_testbed::Host, dscp: u8) -> u64 {
    Place::sent_in_class(host, dscp).unwrap()
}

fn reload(rig: &Rig, text: &str) -> anyhow::Result<()> {
    std::fs::write(rig.folder.join("policy.xml"), text)?;
    rig.sites[0].reload()
}

#[test]
fn a_full_class_downgrades_or_rejects_and_an_important_session_preempts_until_it_leaves() {
    with_sites(2, |rig| {
        rig.set_policy(&policy(
            r#"<rule topic="vital" class="gold" bandwidth="3mbit" importance="9"/>
               <rule topic="proud" class="gold" bandwidth="3mbit" when-full="reject"/>
               <rule topic="*" class="gold" bandwidth="3mbit"/>"#,
        ))?;
        let ([mut a, mut b], paris) = (start(rig)?, &rig.sites[0]);
        connect(&mut a, &mut b, "first", "");
        paris.wait_for_session("first", holds("gold", 3_000_000))?;
        ["second", "proud"].iter().for_each(|topic| connect(&mut a, &mut b, topic, ""));
        paris.wait_for_session("second", explains("established", "class gold is full"))?;
        paris.wait_for_session("proud", explains("rejected", "class gold is full"))?;
        cross(&mut a, &mut b, "second", 1, 50);

        a.tell("flood first 1 1500 100 2");
        connect(&mut a, &mut b, "vital", "");
        paris.wait_for_session("vital", holds("gold", 3_000_000))?;
        paris.wait_for_session("first", explains("established", "pre-empted"))?;
        b.tell("delete vital");
        paris.wait_for_session("first", holds("gold", 3_000_000))?;
        b.expect("numbers first", "1-1500");

        b.tell("delete first; delete second");
        paris.wait_for_session("proud", holds("gold", 3_000_000))?;
        cross(&mut a, &mut b, "proud", 1, 50);
        Ok(())
    });
}

#[test]
fn a_reload_moves_a_reliable_topic_between_lanes_without_loss_and_a_wrong_file_changes_nothing() {
    with_sites(2, |rig| {
        let within =
            |class: &str| policy(&format!(r#"<rule transport-priority="46" class="{class}" bandwidth="2mbit"/>"#));
        rig.set_policy(&within("gold"))?;
        rig.sites[1].impair(netns_testbed::Impairment {
            delay: std::time::Duration::from_millis(15),
            loss: 0.01,
            seed: 1,
        })?;
        let [mut a, mut b] = start(rig)?;
        connect(&mut a, &mut b, "t", "priority=46");
        a.tell("flood t 1 2000 300 2");
        for (class, dscp) in [("silver", 10), ("gold", 46), ("silver", 10)] {
            reload(rig, &within(class))?;
            let before = sent(&rig.sites[0].host, dscp);
            rig.sites[1].wait_for_session("t", |session| session.dscp == dscp)?;
            eventually("the class to be used", || {
                sent(&rig.sites[0].host, dscp) > before + 5000 || a.ask("written t") == "2000"
            });
        }
        reload(rig, &within("platinum"))?;
        logs(&rig.sites[0], "policy.xml:3: unknown class `platinum`");
        rig.sites[0].wait_for_session("t", holds("silver", 2_000_000))?;
        b.expect("numbers t", "1-2000");
        assert!(sent(&rig.sites[0].host, 10) > 10_000);
        Ok(())
    });
}

#[test]
fn the_allow_list_changes_while_other_topics_lose_nothing() {
    with_sites(2, |rig| {
        rig.sites[0].edit(r#"<export topic="*"/>"#, r#"<export topic="steady"/><export topic="old"/>"#)?;
        let [mut a, mut b] = start(rig)?;
        ["steady", "old"].iter().for_each(|topic| connect(&mut a, &mut b, topic, ""));
        a.tell("writer new new; flood steady 1 2000 100 1");
        b.tell("reader new new");
        rig.sites[0].edit(r#""old""#, r#""new""#)?;
        rig.sites[0].reload()?;
        b.expect("matches old", "0");
        a.expect("matches new", "1");
        cross(&mut a, &mut b, "new", 1, 10);
        b.expect("numbers steady", "1-2000");
        Ok(())
    });
}

#[test]
fn a_measured_reservation_grows_to_what_the_topic_needs() {
    with_sites(2, |rig| {
        rig.set_policy(&policy(r#"<rule topic="t" class="gold" bandwidth="auto"/>"#))?;
        let [mut a, mut b] = start(rig)?;
        connect(&mut a, &mut b, "t", "");
        rig.sites[0].wait_for_session("t", holds("gold", 64_000))?;
        a.tell("flood t 1 400 2000 10");
        rig.sites[1].wait_for_session("t", |session| session.reserved_bps > 800_000)?;
        b.expect("numbers t", "1-400");
        Ok(())
    });
}

#[test]
fn the_receiver_refuses_what_its_downlink_cannot_take() {
    with_sites(2, |rig| {
        let rules = r#"<rule topic="proud" class="gold" bandwidth="1mbit" when-full="reject"/><rule class="gold" bandwidth="1mbit"/>"#;
        rig.set_policy(&policy(rules).replace("<link ", r#"<link downlink="1500kbit" "#))?;
        let [mut a, mut b] = start(rig)?;
        connect(&mut a, &mut b, "first", "");
        rig.sites[0].wait_for_session("first", holds("gold", 1_000_000))?;
        ["second", "proud"].iter().for_each(|topic| connect(&mut a, &mut b, topic, ""));
        rig.sites[0].wait_for_session("second", explains("established", "downlink"))?;
        rig.sites[0].wait_for_session("proud", explains("rejected", "downlink"))?;
        b.tell("delete first; delete proud");
        rig.sites[0].wait_for_session("second", holds("gold", 1_000_000))
    });
}

#[test]
fn a_session_that_exceeds_its_reservation_gets_no_more_and_its_neighbour_all() {
    with_sites(2, |rig| {
        rig.set_policy(&policy(r#"<rule class="gold" burst-size="1250" resolution="10ms"/>"#))?;
        let [mut a, mut b] = start(rig)?;
        ["greedy", "modest"].iter().for_each(|topic| connect(&mut a, &mut b, topic, "lossy"));
        rig.sites[0].wait_for_session("modest", holds("gold", 1_000_000))?;
        let start = std::time::Instant::now();
        a.tell("flood greedy 1 2000 20000 1; flood modest 1 200 100 10");
        b.expect("numbers modest", "1-200");
        let (bytes, allowed) = (sent(&rig.sites[0].host, 46), start.elapsed().as_secs_f64() * 125_000.0 + 100_000.0);
        assert!(bytes > 100_000 && (bytes as f64) < allowed, "{bytes} against {allowed}");
        Ok(())
    });
}

#[test]
fn traffic_that_merely_carries_a_dscp_is_best_effort_unless_its_class_trusts_it() {
    with_sites(2, |rig| {
        rig.set_policy(&policy("").replace(r#"name="silver""#, r#"name="silver" trust="true""#))?;
        rig.start()?;
        let host = &rig.sites[0].host;
        for (from, to) in [("0.0.0.0:0", "10.200.0.2:9"), ("[::]:0", "[fd00:200::2]:9")] {
            let (socket, before) = (host.enter(|| UdpSocket::bind(from))?, [0, 10].map(|dscp| sent(host, dscp)));
            for dscp in [46, 10].repeat(5) {
                let options = socket2::SockRef::from(&socket);
                if from.starts_with('[') {
                    options.set_tclass_v6(dscp << 2)?
                } else {
                    options.set_tos_v4(dscp << 2)?
                }
                socket.send_to(&[0; 1000], to)?;
            }
            eventually("both to be sent", || sent(host, 0) >= before[0] + 5000 && sent(host, 10) >= before[1] + 5000);
        }
        assert_eq!(sent(host, 46), 0);
        Ok(())
    });
}

#[test]
fn without_a_policy_the_transport_priority_is_the_dscp_on_the_wire() {
    with_sites(2, |rig| {
        let (mut nft, port) = (std::process::Command::new("nft"), rig.sites[0].port.name());
        nft.arg(format!("add table netdev t; add chain netdev t c {{ type filter hook ingress device {port} priority 0; }}; add rule netdev t c ip dscp 34 counter"));
        rig.wan.host.output(&mut nft)?;
        let [mut a, mut b] = start(rig)?;
        connect(&mut a, &mut b, "t", "priority=34");
        cross(&mut a, &mut b, "t", 1, 500);
        let counted = rig.wan.host.run("nft list chain netdev t c")?;
        assert!(
            counted.split("bytes ").nth(1).and_then(|rest| rest.split_whitespace().next()).unwrap().parse::<u32>()?
                > 50_000
        );
        assert!(!rig.sites[0].host.run("tc qdisc show dev wan0")?.contains("htb"));
        Ok(())
    });
}
