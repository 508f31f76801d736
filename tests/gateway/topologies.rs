//! No loops and no duplicates, however gateways are joined.

use netqsip::admin::status::Status;

use crate::support::*;

/// Leaves only these pairs of sites as peers.
pub fn keep_links(rig: &Rig, links: &[(usize, usize)]) -> anyhow::Result<()> {
    for (from, to) in (0..rig.sites.len()).flat_map(|from| (0..rig.sites.len()).map(move |to| (from, to))) {
        if from != to && !links.contains(&(from, to)) && !links.contains(&(to, from)) {
            rig.sites[from].edit(&rig.sites[to].as_peer(), "")?;
        }
    }
    Ok(())
}

pub fn make_hubs(rig: &Rig, hubs: impl IntoIterator<Item = usize>) -> anyhow::Result<()> {
    hubs.into_iter().try_for_each(|at| rig.sites[at].edit("<site ", r#"<site transit="true" "#))
}

fn everyone_hears_everyone_once(puppets: &mut [Puppet]) {
    let count = puppets.len().to_string();
    puppets.iter_mut().for_each(|puppet| puppet.tell("writer w chat; reader r chat"));
    puppets.iter_mut().for_each(|puppet| puppet.expect("matches r", &count));
    puppets.iter_mut().for_each(|puppet| puppet.expect("matches w", &count));
    let mut all = Vec::new();
    for seq in 0..5 * puppets.len() {
        puppets[seq % puppets.len()].tell(format!("write w k {seq}"));
        all.push(format!("k:{seq}"));
        puppets.iter_mut().for_each(|puppet| puppet.expect("seen r", &all.join(" ")));
    }
}

fn received(status: &Status, peer: &str) -> u64 {
    status
        .sessions
        .iter()
        .filter(|session| session.peer == peer)
        .filter_map(|session| session.measured)
        .map(|figures| figures.samples)
        .sum()
}

/// Writes until a sample arrives, then checks that a hundred more come once each, and that none ever came twice.
fn resumes(from: &mut Puppet, to: &mut Puppet, next: &mut u32) {
    let start = *next;
    let last = |numbers: &str| numbers.rsplit('-').next().and_then(|last| last.parse::<u32>().ok()).unwrap_or(0);
    eventually("flow to resume", || {
        from.tell(format!("write t k0 {next}"));
        *next += 1;
        last(&to.ask("numbers t")) >= start
    });
    from.tell(format!("flood t {next} {}", *next + 99));
    *next += 100;
    let numbers = to.until("numbers t", "the last", |numbers| last(numbers) == *next - 1);
    let runs: Vec<(u32, u32)> =
        numbers.split(' ').map(|run| (run.split('-').next().unwrap().parse().unwrap(), last(run))).collect();
    assert!(runs.windows(2).all(|pair| pair[0].1 < pair[1].0) && runs[runs.len() - 1].0 <= *next - 100, "{numbers}");
}

#[test]
fn three_sites_in_a_mesh_deliver_once_and_in_order() {
    with_sites(3, |rig| start::<3>(rig).map(|mut puppets| everyone_hears_everyone_once(&mut puppets)));
}

#[test]
fn a_ring_of_hubs_has_no_loop() {
    with_sites(4, |rig| {
        keep_links(rig, &[(0, 1), (1, 2), (2, 3), (3, 0)])?;
        make_hubs(rig, 0..4)?;
        everyone_hears_everyone_once(&mut start::<4>(rig)?);
        Ok(())
    });
}

#[test]
fn two_gateways_of_different_names_on_one_lan_deliver_once() {
    with_sites(3, |rig| {
        rig.add_partner(0)?;
        // The fourth gateway is lima, on the LAN of paris.
        rig.sites[3].edit(r#"name="paris" key="paris.key""#, r#"name="lima" key="lima.key""#)?;
        rig.sites[3].edit(&rig.sites[2].as_peer(), &rig.sites[0].as_peer())?;
        (0..2).try_for_each(|at| rig.sites[at].edit(&rig.sites[2].address, &rig.sites[3].address))?;
        rig.sites.remove(2);
        everyone_hears_everyone_once(&mut start::<2>(rig)?);
        Ok(())
    });
}

#[test]
fn five_restarts_of_a_gateway_add_no_duplicate() {
    with_sites(2, |rig| {
        let ([mut a, mut b], mut next) = (start(rig)?, 1);
        connect(&mut a, &mut b, "t", "");
        for at in [1, 1, 0, 1, 1, 1] {
            resumes(&mut a, &mut b, &mut next);
            rig.sites[at].process = None;
            rig.sites[at].start()?;
        }
        resumes(&mut a, &mut b, &mut next);
        b.expect("matches t", "1");
        Ok(())
    });
}

#[test]
fn a_redundant_pair_delivers_once_and_carries_on_when_either_is_killed() {
    with_sites(2, |rig| {
        rig.add_partner(0)?;
        rig.sites[1].edit(&rig.sites[0].address, &format!("{} {}", rig.sites[0].address, rig.sites[2].address))?;
        rig.sites.iter_mut().try_for_each(Place::start)?;
        let ([mut a, mut b], mut c, mut d) =
            (puppets(rig), Puppet::at(&rig.sites[0], Vendor::Cyclone11), Puppet::at(&rig.sites[1], Vendor::Cyclone11));
        connect(&mut a, &mut b, "t", "partition=out");
        connect(&mut d, &mut c, "t", "partition=back");
        let (mut out, mut back) = (1, 1);
        for _ in 0..3 {
            resumes(&mut a, &mut b, &mut out);
            resumes(&mut d, &mut c, &mut back);
            assert_eq!([a.ask("matches t"), b.ask("matches t"), c.ask("matches t")], ["1"; 3]);
            let standby = |at: &usize| rig.sites[*at].status().is_ok_and(|status| status.standby);
            eventually("one to stand by", || [0, 2].iter().any(standby));
            let active = [0, 2].into_iter().find(|at| !standby(at)).unwrap();
            rig.sites[active].process = None;
            rig.sites[2 - active].wait_until("its turn", |status| !status.standby)?;
            rig.sites[active].start()?;
        }
        Ok(())
    });
}

#[test]
fn a_gateway_that_stalled_stands_by_when_it_finds_that_its_partner_took_over() {
    with_sites(2, |rig| {
        let [mut a, mut b] = start(rig)?;
        rig.add_partner(0)?;
        rig.sites[2].start()?;
        rig.sites[2].wait_until("standby", |status| status.standby)?;
        connect(&mut a, &mut b, "t", "");
        rig.sites[0].process()?.signal(nix::sys::signal::SIGSTOP)?;
        rig.sites[2].wait_until("its turn", |status| status.peers[0].state == "up")?;
        rig.sites[0].process()?.signal(nix::sys::signal::SIGCONT)?;
        rig.sites[0].wait_until("standby", |status| status.standby)?;
        resumes(&mut a, &mut b, &mut 1);
        Ok(())
    });
}

#[test]
fn a_hub_relays_history_and_data_with_a_reservation_per_hop_and_keeps_them_off_its_lan() {
    with_sites(3, |rig| {
        keep_links(rig, &[(0, 2), (1, 2)])?;
        make_hubs(rig, [2])?;
        rig.set_policy(&crate::admission::policy(r#"<rule topic="t" class="gold" bandwidth="4mbit"/>"#))?;
        let [mut a, mut b] = start(rig)?;
        a.tell("writer t t durable kept=2; write t k0 0; write t k0 1; write t k0 2");
        b.tell("reader t t durable");
        b.expect("numbers t", "1-2");
        let lan_bytes = || {
            rig.sites[2]
                .host
                .run("ip -statistics link show lan0")
                .unwrap()
                .lines()
                .last()
                .unwrap()
                .split_whitespace()
                .next()
                .unwrap()
                .parse::<u64>()
        };
        let before = lan_bytes()?;
        a.tell("flood t 3 500 2000");
        b.expect("numbers t", "1-500");
        assert!(lan_bytes()? - before < 100_000);
        for at in [0, 2] {
            rig.sites[at]
                .wait_for_session("t", |session| session.direction == "send" && session.reserved_bps == 4_000_000)?;
        }
        a.tell("write t k0 501; delete t");
        b.expect("matches t", "0");
        b.expect("numbers t", "1-501");
        Ok(())
    });
}

#[test]
fn a_path_takes_the_fewest_hops_and_moves_when_a_hub_dies() {
    with_sites(5, |rig| {
        keep_links(rig, &[(0, 2), (2, 1), (0, 3), (3, 4), (4, 1)])?;
        make_hubs(rig, 2..5)?;
        let ([mut a, mut b], mut next) = (start(rig)?, 1);
        connect(&mut a, &mut b, "t", "");
        rig.sites[0].wait_until("the short way alone", |status| {
            status.sessions.iter().map(|session| &session.peer).eq(["lima"])
        })?;
        let before = received(&rig.sites[1].status()?, "cairo");
        resumes(&mut a, &mut b, &mut next);
        assert_eq!(received(&rig.sites[1].status()?, "cairo"), before);
        rig.sites[2].process = None;
        resumes(&mut a, &mut b, &mut next);
        assert!(received(&rig.sites[1].status()?, "cairo") >= 100);
        assert_eq!(b.ask("matches t"), "1");
        Ok(())
    });
}

#[test]
fn a_reader_behind_a_hub_is_served_again_though_it_is_the_last_to_find_the_restarted_hub() {
    with_sites(4, |rig| {
        keep_links(rig, &[(0, 3), (1, 3), (2, 3)])?;
        make_hubs(rig, [3])?;
        let ([mut a, mut late, mut early], mut next) = (start(rig)?, 1);
        connect(&mut a, &mut late, "t", "");
        early.tell("reader t t");
        resumes(&mut a, &mut early, &mut next);
        rig.sites[1].process()?.signal(nix::sys::signal::SIGSTOP)?;
        rig.sites[3].process = None;
        rig.sites[3].start()?;
        resumes(&mut a, &mut early, &mut next);
        rig.sites[1].process()?.signal(nix::sys::signal::SIGCONT)?;
        resumes(&mut a, &mut late, &mut next);
        Ok(())
    });
}
