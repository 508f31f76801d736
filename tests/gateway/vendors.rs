//! Every pair of DDS stacks. Fast DDS 3 is in `ros2`.

use crate::support::*;

fn from(writing: Vendor) {
    with_sites(2, |rig| {
        rig.start()?;
        let mut a = Puppet::at(&rig.sites[0], writing);
        for (n, reading) in [Vendor::Cyclone11, Vendor::OldCyclone, Vendor::FastDds].into_iter().enumerate() {
            eprintln!("to {reading:?}");
            let (mut b, long) = (Puppet::at(far(rig), reading), "a-key-of-more-than-sixteen-bytes");
            connect(&mut a, &mut b, &format!("t{n}"), "");
            a.tell(format!("write t{n} a 1; write t{n} {long} 2; write t{n} {long}2 3 200000"));
            b.expect_any_order(format!("seen t{n}"), &format!("a:1 {long}:2 {long}2:3"));
            // Fast DDS sends these as a key hash with no payload, which Cyclone cannot read on one LAN either.
            if !matches!(writing, Vendor::FastDds) || matches!(reading, Vendor::FastDds) {
                a.tell(format!("dispose t{n} {long}; unregister t{n} {long}2"));
                b.expect_any_order(format!("states t{n}"), &format!("a:alive {long}:disposed {long}2:abandoned"));
            }

            a.tell(format!("writer l{n} l{n} durable depth=1; write l{n} a 1; write l{n} b 2; write l{n} a 3"));
            b.tell(format!("reader first l{n} durable"));
            b.expect_any_order("seen first", "b:2 a:3");
            b.tell(format!("reader second l{n} durable"));
            b.expect_any_order("seen second", "b:2 a:3");
            b.tell(format!("reader volatile l{n}"));
            a.expect(format!("matches l{n}"), "3");
            a.tell(format!("write l{n} b 4"));
            b.expect("seen volatile", "b:4");
            b.expect_any_order("seen first", "b:2 a:3 b:4");

            connect(&mut a, &mut b, &format!("e{n}"), "lossy");
            a.tell(format!("write e{n} a 1"));
            b.expect(format!("seen e{n}"), "a:1");
        }
        Ok(())
    });
}

#[test]
fn cyclone_11_reaches_every_vendor() {
    from(Vendor::Cyclone11);
}

#[test]
fn the_systems_cyclone_reaches_every_vendor() {
    from(Vendor::OldCyclone);
}

#[test]
fn fast_dds_2_reaches_every_vendor() {
    from(Vendor::FastDds);
}

#[test]
fn a_writer_and_a_reader_at_both_sites_on_fast_dds_get_one_copy_each() {
    with_sites(2, |rig| {
        rig.start()?;
        let mut puppets = [0, 1].map(|at| Puppet::at(&rig.sites[at], Vendor::FastDds));
        puppets.iter_mut().for_each(|puppet| puppet.tell("writer w chat; reader r chat"));
        puppets.iter_mut().for_each(|puppet| puppet.expect("matches w", "2"));
        let mut all = String::new();
        for seq in 0..10 {
            puppets[seq % 2].tell(format!("write w k {seq}"));
            all += &format!(" k:{seq}");
            puppets.iter_mut().for_each(|puppet| puppet.expect("seen r", all.trim()));
        }
        let crossed = |place: &Place| {
            place
                .status()
                .unwrap()
                .sessions
                .iter()
                .filter_map(|session| session.measured)
                .map(|figures| figures.samples)
                .sum()
        };
        assert_eq!(rig.sites.iter().map(crossed).collect::<Vec<u64>>(), [5, 5]);
        Ok(())
    });
}
