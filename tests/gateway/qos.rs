//! Each DDS policy does across gateways what it does on one LAN.

use nix::sys::signal::{SIGCONT, SIGSTOP};

use crate::support::*;

#[test]
fn the_strongest_writer_owns_an_instance_as_strengths_change_and_writers_leave() {
    with_two(|a, b| {
        b.tell("reader r t exclusive");
        a.tell("writer backup t exclusive strength=1; writer primary t exclusive strength=9");
        b.expect("matches r", "2");
        a.expect("matches backup", "1");
        a.expect("matches primary", "1");
        a.tell("write primary k 1");
        b.expect("seen r", "k:1");
        a.tell("write backup k 2; write backup marker 3");
        b.expect("seen r", "k:1 marker:3");
        a.tell("change backup strength=20 user=raised");
        b.expect("announced t", "///puppet raised///puppet");
        a.tell("write backup k 4");
        b.expect("seen r", "k:1 marker:3 k:4");
        a.tell("delete backup");
        b.expect("matches r", "1");
        a.tell("write primary k 5");
        b.expect("seen r", "k:1 marker:3 k:4 k:5");
    });
}

const ALIVE: &str = "status t liveliness_changed alive_count";

#[test]
fn liveliness_by_topic_lapses_in_silence_and_returns_with_a_write() {
    with_two(|a, b| {
        connect(a, b, "t", "by-topic=1000");
        for seq in 1..=2 {
            a.tell(format!("write t k {seq}"));
            b.expect(ALIVE, "1");
            b.expect(ALIVE, "0");
        }
    });
}

#[test]
fn liveliness_by_participant_lasts_while_the_participant_asserts_it() {
    with_two(|a, b| {
        connect(a, b, "t", "by-participant=2000");
        a.tell("write t k 1");
        b.expect(ALIVE, "1");
        let start = std::time::Instant::now();
        eventually("two leases to pass", || {
            a.tell("assert_liveliness");
            assert_eq!(b.ask(ALIVE), "1");
            start.elapsed().as_secs() >= 4
        });
        b.expect(ALIVE, "0");
    });
}

#[test]
fn automatic_liveliness_lapses_while_the_application_is_frozen() {
    with_two(|a, b| {
        connect(a, b, "t", "automatic=1000");
        b.expect(ALIVE, "1");
        a.process.signal(SIGSTOP).unwrap();
        b.expect(ALIVE, "0");
        a.process.signal(SIGCONT).unwrap();
        cross(a, b, "t", 1, 10);
        b.expect(ALIVE, "1");
    });
}

#[test]
fn a_missed_deadline_reaches_the_reader_and_the_operator() {
    with_sites(2, |rig| {
        let [mut a, mut b] = start(rig)?;
        connect(&mut a, &mut b, "t", "deadline=100");
        a.tell("write t k 1");
        b.until("status t requested_deadline_missed total_count", "two", |count| count.parse::<u32>().unwrap() >= 2);
        a.tell("write t k 2");
        rig.sites[1].wait_for_session("t", |session| {
            session.measured.is_some_and(|figures| (figures.samples, figures.missed_deadlines) == (2, 1))
        })?;
        logs(&rig.sites[1], "broke its QoS: 0 samples over the latency budget, 1 missed deadlines");
        Ok(())
    });
}

#[test]
fn destination_order_and_time_filter_judge_by_the_source_timestamp() {
    with_two(|a, b| {
        let now = std::time::UNIX_EPOCH.elapsed().unwrap().as_nanos();
        let ago = |seconds: u128| now - seconds * 1_000_000_000;
        connect(a, b, "sorted", "by-source");
        a.tell(format!("write sorted k 1 0 {}; write sorted k 2 0 {}; write sorted k 3", ago(1), ago(500)));
        b.expect("seen sorted", "k:1 k:3");
        connect(a, b, "sparse", "separation=100000");
        a.tell(format!("write sparse k 1 0 {}; write sparse k 2 0 {}; write sparse k 3", ago(500), ago(499)));
        b.expect("seen sparse", "k:1 k:3");
    });
}

#[test]
fn a_mirror_announces_every_policy_as_the_endpoint_does() {
    with_sites(2, |rig| {
        let ([mut a, mut far], mut near) = (start(rig)?, Puppet::at(&rig.sites[0], Vendor::Cyclone11));
        let both = "durable depth=7 blocking=3 exclusive by-topic=900 deadline=800 budget=700 by-source ordered xcdr2 partition=p,q*";
        a.tell(format!(
            "writer w out {both} kept=2 autodispose strength=4 lifespan=600 priority=5; reader r in {both} separation=9"
        ));
        for question in ["policies out", "policies in"] {
            far.expect(question, &near.until(question, "some", |policies| policies.contains("Deadline")));
        }
        Ok(())
    });
}

#[test]
fn user_topic_and_group_data_are_announced_and_follow_changes() {
    with_two(|a, b| {
        a.tell("writer w t user=one about=topic group=team; reader r u user=two");
        b.expect("announced t", "one/topic/team/puppet");
        b.expect("announced u", "two///puppet");
        a.tell("change r user=three; delete w");
        b.expect("announced u", "three///puppet");
        b.expect("announced t", "");
    });
}

#[test]
fn each_incompatibility_is_reported_to_both_applications_and_in_status() {
    with_sites(2, |rig| {
        let [mut a, mut b] = start(rig)?;
        let cases = [
            ("RELIABILITY", "lossy", ""),
            ("DURABILITY", "", "durable"),
            ("DEADLINE", "deadline=200", "deadline=100"),
            ("LATENCY_BUDGET", "budget=200", "budget=100"),
            ("LIVELINESS", "", "by-topic=1000"),
            ("OWNERSHIP", "exclusive", ""),
            ("DESTINATION_ORDER", "", "by-source"),
            ("PRESENTATION", "", "ordered"),
            ("DATA_REPRESENTATION", "xcdr2", "xcdr1"),
        ];
        for (policy, offered, requested) in cases {
            a.tell(format!("writer {policy} {policy} {offered}"));
            b.tell(format!("reader {policy} {policy} {requested}"));
            a.until(format!("status {policy} offered_incompatible_qos total_count"), "some", |count| count != "0");
            b.until(format!("status {policy} requested_incompatible_qos total_count"), "some", |count| count != "0");
            for place in &rig.sites {
                place.wait_for_session(policy, |session| {
                    session.state == "rejected" && session.reason.as_ref().unwrap().ends_with(policy)
                })?;
            }
        }
        b.tell("reader willing RELIABILITY lossy");
        rig.sites[0].wait_for_session("RELIABILITY", |session| session.state == "established")?;
        a.tell("flood RELIABILITY 1 400 0 10");
        b.until("seen willing", "some", |seen| !seen.is_empty());
        Ok(())
    });
}

#[test]
fn a_writer_that_changes_partition_changes_readers() {
    with_sites(2, |rig| {
        rig.start()?;
        let [mut a, mut b] = [0, 1].map(|at| Puppet::at(&rig.sites[at], Vendor::FastDds));
        b.tell("reader old t");
        a.tell("writer w t");
        a.expect("matches w", "1");
        a.tell("write w k 1");
        b.expect("seen old", "k:1");
        // A reader starts in the default partition, where it could have been the match above.
        b.tell("reader new t; move new north");
        a.tell("move w north");
        b.expect("matches new", "1");
        a.expect("matches w", "1");
        a.tell("write w k 2");
        b.expect("seen new", "k:2");
        b.expect("seen old", "k:1");
        Ok(())
    });
}
