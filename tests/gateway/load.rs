//! When the link or a reader is slower than the writer, the writer's history decides, and nobody else waits.

use crate::support::*;

fn last(numbers: &str) -> u32 {
    numbers.rsplit('-').next().and_then(|last| last.parse().ok()).unwrap_or(0)
}

#[test]
fn keep_last_keeps_the_newest_of_each_instance_for_a_slow_peer_and_all_for_a_fast_one() {
    with_sites(3, |rig| {
        rig.sites[2].port.bottleneck("1mbit", "50ms")?;
        let [mut a, mut fast, mut slow] = start(rig)?;
        a.tell("writer w t depth=5");
        [&mut fast, &mut slow].into_iter().for_each(|puppet| puppet.tell("reader r t"));
        a.expect("matches w", "2");
        a.tell("write w rare 1");
        [&mut fast, &mut slow].into_iter().for_each(|puppet| puppet.expect("seen r", "rare:1"));
        a.tell("flood w 2 400 10000 10 4");
        fast.until("seen r", "all", |seen| seen.split(' ').count() == 400);
        let newest = ["rare:1", "k1:397", "k2:398", "k3:399", "k0:400"];
        let seen = slow.until("seen r", "the newest", |seen| newest.iter().all(|sample| seen.contains(sample)));
        assert!(seen.split(' ').count() < 300);
        rig.sites[2].wait_for_session("t", |session| {
            session.measured.is_some_and(|figures| figures.lost + figures.samples == 400)
        })
    });
}

#[test]
fn keep_all_waits_for_a_slow_link_and_loses_nothing() {
    with_sites(2, |rig| {
        rig.sites[1].port.bottleneck("20mbit", "50ms")?;
        let [mut a, mut b] = start(rig)?;
        connect(&mut a, &mut b, "bulk", "blocking=10");
        a.tell("flood bulk 1 120 100000");
        a.expect("blocked bulk", "1");
        b.expect("numbers bulk", "1-120");
        Ok(())
    });
}

#[test]
fn a_fast_dds_writer_whose_history_is_unknown_loses_nothing_on_a_slow_link() {
    with_sites(2, |rig| {
        rig.sites[1].port.bottleneck("30mbit", "50ms")?;
        let ([_, mut b], mut a) = (start(rig)?, Puppet::at(&rig.sites[0], Vendor::FastDds));
        connect(&mut a, &mut b, "bulk", "");
        (1..=300).for_each(|seq| a.tell(format!("write bulk k {seq} 50000")));
        b.expect("numbers bulk", "1-300");
        Ok(())
    });
}

#[test]
fn a_far_reader_that_stalls_holds_back_its_writer_and_no_other() {
    with_sites(2, |rig| {
        let ([mut a, mut b], mut stalled) = (start(rig)?, Puppet::at(&rig.sites[1], Vendor::Cyclone11));
        connect(&mut a, &mut stalled, "bulk", "blocking=200");
        let mut c = Puppet::at(&rig.sites[0], Vendor::Cyclone11);
        connect(&mut c, &mut b, "other", "");
        stalled.process.signal(nix::sys::signal::SIGSTOP)?;
        a.tell("flood bulk 1 400 100000");
        a.expect("blocked bulk", "1");
        cross(&mut c, &mut b, "other", 1, 200);
        assert!(a.ask("written bulk").parse::<u32>()? < 400);
        stalled.process.signal(nix::sys::signal::SIGCONT)?;
        stalled.expect("numbers bulk", "1-400");
        Ok(())
    });
}

#[test]
fn a_peer_that_is_cut_off_delays_no_topic_of_another() {
    with_sites(3, |rig| {
        let [mut a, mut b, mut c] = start(rig)?;
        let mut d = Puppet::at(&rig.sites[0], Vendor::Cyclone11);
        connect(&mut d, &mut b, "near", "");
        connect(&mut a, &mut c, "far", "blocking=200");
        rig.sites[2].port.set_cut(true)?;
        a.tell("flood far 1 100 100000");
        a.expect("blocked far", "1");
        cross(&mut d, &mut b, "near", 1, 200);
        rig.sites[2].port.set_cut(false)?;
        c.expect("numbers far", "1-100");
        Ok(())
    });
}

#[test]
fn topics_in_one_class_share_it_fairly_whatever_their_sample_size() {
    with_sites(2, |rig| {
        rig.sites[1].port.bottleneck("10mbit", "50ms")?;
        let [mut a, mut b] = start(rig)?;
        ["large", "small"].iter().for_each(|topic| connect(&mut a, &mut b, topic, "blocking=10"));
        a.tell("flood large 1 1000 200000; flood small 1 20000 10000");
        b.until("numbers large", "4 MB", |numbers| last(numbers) >= 20);
        let (large, small) = (last(&b.ask("numbers large")) * 20, last(&b.ask("numbers small")));
        assert!(large * 2 > small && small * 2 > large, "{large} against {small}");
        Ok(())
    });
}

#[test]
fn a_capped_topic_is_thinned_and_its_latest_value_arrives() {
    with_sites(2, |rig| {
        rig.sites[0].add(r#"<export topic="images" max-rate="5Hz"/>"#)?;
        let [mut a, mut b] = start(rig)?;
        connect(&mut a, &mut b, "images", "");
        let start = std::time::Instant::now();
        a.tell("flood images 1 90 1000000 30");
        b.until("numbers images", "the last", |numbers| last(numbers) == 90);
        let count = b.ask("sizes images").split(' ').count() as f64;
        assert!(count > 3.0 && count <= start.elapsed().as_secs_f64() * 5.0 + 2.0, "{count}");
        assert_eq!(rig.sites[0].log().matches("session ").count(), 1);
        Ok(())
    });
}

#[test]
fn a_gateway_under_overload_stops_on_sigterm_and_its_mirrors_go() {
    with_sites(2, |rig| {
        rig.set_policy(&crate::admission::policy(""))?;
        let [mut a, mut b] = start(rig)?;
        connect(&mut a, &mut b, "bulk", "blocking=10");
        a.tell("flood bulk 1 10000 100000");
        a.expect("blocked bulk", "1");
        rig.sites[0].stop()?;
        assert!(!rig.sites[0].host.run("tc qdisc show dev wan0")?.contains("htb"));
        b.expect("matches bulk", "0");
        rig.sites[1].wait_until("no sessions", |status| status.sessions.is_empty())
    });
}

#[test]
fn a_lan_that_loses_packets_never_blocks_the_gateway() {
    with_sites(2, |rig| {
        let [mut a, mut b] = start(rig)?;
        connect(&mut a, &mut b, "t", "blocking=600000");
        for place in &rig.sites {
            let rules = "add table ip t; add chain ip t c { type filter hook input priority 0; }; add rule ip t c numgen inc mod 20 0 drop";
            (if place.domain == 1 { &place.host } else { &place.lan.host })
                .output(std::process::Command::new("nft").arg(rules))?;
        }
        a.tell("flood t 1 1000 3000");
        b.expect("numbers t", "1-1000");
        Ok(())
    });
}

#[test]
fn best_effort_samples_that_a_long_path_loses_are_not_sent_again() {
    with_sites(2, |rig| {
        let path = |loss| netns_testbed::Impairment { delay: std::time::Duration::from_millis(30), loss, seed: 1 };
        rig.sites[0].host.run("ip link set wan0 gso_max_segs 1")?;
        rig.sites[1].impair(path(0.0))?;
        let [mut a, mut b] = start(rig)?;
        connect(&mut a, &mut b, "t", "lossy");
        a.tell("flood t 1 4000 0 10");
        b.until("numbers t", "a hundred", |numbers| last(numbers) > 100);
        rig.sites[1].impair(path(0.05))?;
        b.until("numbers t", "gaps", |numbers| numbers.split(' ').count() > 5);
        Ok(())
    });
}
