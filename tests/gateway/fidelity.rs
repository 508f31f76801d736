//! Instances, history, types and sizes are what they would be on one LAN.

use crate::support::*;

#[test]
fn samples_cross_once_and_in_order_both_ways_under_their_own_names() {
    with_sites(2, |rig| {
        rig.sites[0].add(r#"<export topic="odom/*" as="paris/*"/><import topic="wheel" as="steer"/>"#)?;
        rig.sites[1].add(r#"<import topic="paris/*" as="far/*"/><export topic="helm" as="wheel"/>"#)?;
        let [mut a, mut b] = start(rig)?;
        a.tell("writer w odom/left; reader r steer");
        b.tell("reader r far/left; writer w helm");
        for puppet in [&mut a, &mut b] {
            puppet.expect("matches w", "1");
            puppet.tell("flood w 1 3000");
        }
        a.expect("numbers r", "1-3000");
        b.expect("numbers r", "1-3000");
        rig.sites[1]
            .wait_for_session("far/left", |session| session.direction == "receive" && session.state == "established")
    });
}

#[test]
fn what_is_written_right_after_a_match_arrives_though_the_writer_then_leaves() {
    with_two(|a, b| {
        b.tell("reader r orders");
        for seq in 1..=10 {
            a.tell("writer w orders");
            a.expect("matches w", "1");
            a.tell(format!("write w k {seq}; delete w"));
            b.expect("numbers r", &format!("1-{seq}"));
        }
        b.expect("matches r", "0");
    });
}

#[test]
fn a_late_joiner_gets_one_sample_from_each_of_twenty_latched_writers() {
    with_two(|a, b| {
        (0..20).for_each(|n| {
            a.tell(format!("writer w{n} frames type=keyless durable depth=1; write w{n} w{n} 1; write w{n} w{n} 2"))
        });
        let each: String = (0..20).map(|n| format!("w{n}:2 ")).collect();
        for reader in ["first", "second"] {
            b.tell(format!("reader {reader} frames type=keyless durable"));
            b.expect_any_order(format!("seen {reader}"), &each);
        }
        b.expect_any_order("seen first", &each);
    });
}

#[test]
fn history_is_per_key_and_for_durable_readers_only() {
    with_two(|a, b| {
        a.tell("writer w tracks durable kept=2; write w a 1; write w b 2; write w a 3; write w a 4");
        b.tell("reader early tracks durable");
        b.expect_any_order("seen early", "b:2 a:3 a:4");
        b.tell("reader volatile tracks; reader late tracks durable");
        a.expect("matches w", "3");
        a.tell("write w b 5");
        b.expect("seen volatile", "b:5");
        b.expect_any_order("seen late", "b:2 a:3 a:4 b:5");
        b.expect_any_order("seen early", "b:2 a:3 a:4 b:5");
    });
}

#[test]
fn a_reader_that_joins_a_busy_writer_misses_nothing_after_its_first_sample() {
    with_sites(2, |rig| {
        let ([mut a], [mut b, mut volatile]) = (start(rig)?, [0; 2].map(|_| Puppet::at(far(rig), Vendor::Cyclone11)));
        a.tell("writer w ticks durable kept=all; flood w 1 4000 0 0.2");
        for n in 0..6 {
            volatile.tell(format!("reader r{n} ticks"));
            // On one LAN too, Cyclone may give this volatile reader some of its neighbour's history.
            b.tell(format!("reader neighbour{n} ticks; reader r{n} ticks durable"));
            b.until(format!("numbers r{n}"), "some", |numbers| !numbers.is_empty());
        }
        a.expect("written w", "4000");
        a.expect("matches w", "18");
        a.tell("write w k0 4001");
        for n in 0..6 {
            b.expect(format!("numbers r{n}"), "1-4001");
            volatile.until(format!("numbers r{n}"), "one run", |numbers| {
                numbers.ends_with("-4001") && !numbers.contains(' ')
            });
        }
        Ok(())
    });
}

#[test]
fn each_state_reaches_the_right_instance_in_order_among_writes() {
    with_two(|a, b| {
        connect(a, b, "t", "");
        let long = "k".repeat(300);
        a.tell(format!("write t a 1; write t b 2; write t {long} 3; write t d 4; dispose t a; unregister t b; dispose t {long}; dispose t d; write t d 5"));
        b.expect("states t", &format!("a:disposed b:abandoned d:alive {long}:disposed"));
        a.tell("delete t");
        b.expect("states t", &format!("a:disposed b:abandoned d:abandoned {long}:disposed"));
    });
}

#[test]
fn instances_end_with_their_last_writer_whether_it_leaves_or_dies() {
    with_two(|a, b| {
        b.tell("reader r t");
        a.tell("writer disposing t autodispose; writer dying t");
        a.expect("matches disposing", "1");
        a.expect("matches dying", "1");
        a.tell("write disposing a 1; write dying b 2; delete disposing");
        b.expect("states r", "a:disposed b:alive");
        a.process.0.kill().unwrap();
        b.expect("states r", "a:disposed b:abandoned");
    });
}

#[test]
fn a_writer_in_two_partitions_gives_each_reader_one_copy_or_none() {
    with_two(|a, b| {
        let readers = [("either", "p"), ("other", "q"), ("both", "p,q"), ("wildcard", "*"), ("neither", "r")];
        readers.iter().for_each(|(name, partitions)| b.tell(format!("reader {name} t partition={partitions}")));
        a.tell("writer w t partition=p,q");
        a.expect("matches w", "4");
        a.tell("write w k 1; write w k 2");
        readers[..4].iter().for_each(|(name, _)| b.expect(format!("seen {name}"), "k:1 k:2"));
        assert_eq!((b.ask("seen neither"), b.ask("matches neither")), ("".into(), "0".into()));
    });
}

#[test]
fn best_effort_and_reliable_endpoints_may_appear_in_any_order() {
    with_two(|a, b| {
        for (topic, order) in
            [[0, 1, 2, 3], [3, 2, 1, 0], [0, 3, 1, 2], [2, 0, 3, 1], [1, 3, 0, 2], [2, 1, 0, 3]].into_iter().enumerate()
        {
            for endpoint in order {
                match endpoint {
                    0 => a.tell(format!("writer lossy t{topic} lossy")),
                    1 => a.tell(format!("writer exact t{topic}")),
                    2 => b.tell(format!("reader lenient t{topic} lossy")),
                    _ => b.tell(format!("reader strict t{topic}")),
                }
            }
            a.expect("matches lossy", "1");
            a.expect("matches exact", "2");
            b.expect("matches lenient", "2");
            a.tell("write lossy k 1; write exact k 2");
            b.expect_any_order("seen lenient", "k:1 k:2");
            b.expect("seen strict", "k:2");
        }
    });
}

#[test]
fn versions_of_a_type_meet_and_a_tool_can_fetch_its_definition() {
    with_two(|a, b| {
        a.tell("writer w t type=newer");
        b.expect("fields t", "name seq text added");
        b.tell("reader r t type=older");
        a.expect("matches w", "1");
        a.tell("write w k 1");
        b.expect("seen r", "k:1");
    });
}

#[test]
fn samples_from_the_smallest_to_64_mb_arrive_intact() {
    with_two(|a, b| {
        connect(a, b, "t", "");
        let sizes = [0, 1, 1100, 1400, 65_537, 64 << 20, 2];
        sizes.iter().zip(1..).for_each(|(size, seq)| a.tell(format!("write t k {seq} {size}")));
        b.expect("sizes t", &sizes.map(|size| size.to_string()).join(" "));
        b.expect("numbers t", "1-7");
    });
}

#[test]
fn clocks_that_differ_by_days_change_nothing() {
    with_sites(2, |rig| {
        let library = rig.wan.host.run("faketime now printenv LD_PRELOAD")?.trim().to_owned();
        rig.sites[1].environment =
            vec![("LD_PRELOAD", library), ("FAKETIME", "-3d".into()), ("FAKETIME_DONT_FAKE_MONOTONIC", "1".into())];
        let [mut a, mut b] = start(rig)?;
        connect(&mut a, &mut b, "out", "budget=5000");
        connect(&mut b, &mut a, "back", "budget=5000");
        a.tell("write out k 1 0 1234567890123456789");
        b.expect("timestamps out", "1234567890123456789");
        cross(&mut a, &mut b, "out", 2, 300);
        cross(&mut b, &mut a, "back", 1, 300);
        let stamp: u64 = a.ask("timestamps back").split(' ').next().unwrap().parse()?;
        assert_eq!((std::time::UNIX_EPOCH.elapsed()?.as_secs() - stamp / 1_000_000_000 + 3600) / 86_400, 3);
        assert_ne!(rig.sites[0].log()[..10], rig.sites[1].log()[..10], "the gateways' dates differ too");
        assert!(rig.sites.iter().all(|place| !place.log().contains(" WARN ")));
        Ok(())
    });
}
