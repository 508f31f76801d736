//! Summaries, and sites that find each other through the directory.

use netqsip::admin::registrations::Registrations;
use netqsip::admin::status::Status;
use netqsip::lab::realm::Realm;

use crate::content::{EXPORT, IMPORT};
use crate::support::*;

const SPACE: &str = "dcps://iotugr.es/jmlvega/home";
const CALLABLE: &str = r#" address="auto""#;

/// No site lists a peer, and each knows only the address of the first.
fn make_realm(rig: &Rig) -> anyhow::Result<Realm> {
    let realm = Realm::new()?;
    crate::topologies::keep_links(rig, &[])?;
    for place in &rig.sites {
        realm.enrol(place)?;
        place.add(&format!(r#"<directory realm="iotugr.es" bootstrap="10.200.0.1"{CALLABLE}/>"#))?;
        place.edit(EXPORT, &format!("<export topic='*' as='{SPACE}/*'/>"))?;
        place.edit(IMPORT, &format!("<import topic='{SPACE}/*/' as='*'/>"))?;
    }
    Ok(realm)
}

fn make_hub(rig: &Rig, at: usize) -> anyhow::Result<()> {
    rig.sites[at].add("<export topic='*'/><import topic='*'/>")?;
    crate::topologies::make_hubs(rig, [at])
}

fn has_peers(place: &Place, names: &[&str]) -> anyhow::Result<()> {
    let names = std::collections::BTreeSet::from_iter(names.iter().map(|name| (*name, "up")));
    place.wait_until(&format!("the peers {names:?}"), |status| {
        status.peers.iter().map(|peer| (peer.name.as_str(), peer.state.as_str())).eq(names.iter().copied())
    })
}

fn is_in_reach(status: &Status) -> bool {
    status.directory.as_ref().is_some_and(|directory| directory.state == "up")
}

/// Waits until `netqsip find` lists these roles and sites.
#[track_caller]
fn finds(place: &Place, uri: &str, wanted: &str) -> Registrations {
    let (mut found, mut seen) = (Registrations::default(), String::new());
    let waited = netns_testbed::wait_for("", PATIENCE, || {
        found = serde_json::from_str(&netqsip("/".as_ref(), &format!("find {} {uri} --json", place.file.display())).1)
            .ok()?;
        seen = found.registrations.iter().map(|one| format!("{}:{}", one.role, one.site)).collect::<Vec<_>>().join(" ");
        (seen == wanted).then_some(())
    });
    assert!(waited.is_ok(), "{} finds `{seen}`, not `{wanted}`", place.name);
    found
}

#[test]
fn with_summaries_only_what_can_match_is_listed_and_a_reload_lists_the_rest() {
    with_sites(2, |rig| {
        rig.sites.iter().try_for_each(|place| place.edit("<wan ", "<wan catalogue='matching' "))?;
        let [mut a, mut b] = start(rig)?;
        a.tell("writer lonely lonely; writer old old durable; write old k 1");
        (0..30).for_each(|number| connect(&mut a, &mut b, &format!("t{number}"), ""));
        cross(&mut a, &mut b, "t29", 1, 50);
        b.tell("reader old old durable");
        b.expect("seen old", "k:1");
        let shows = |topic: &'static str| move |status: &Status| status.topics.iter().any(|one| one.name == topic);
        assert!(!shows("lonely")(&rig.sites[1].status()?));
        b.tell("delete t0");
        rig.sites[1].wait_until("t0 to go", |status| !shows("t0")(status))?;
        rig.sites[1].edit("'matching'", "'all'")?;
        rig.sites[1].reload()?;
        rig.sites[1].wait_until("all topics", shows("lonely"))?;
        cross(&mut a, &mut b, "t29", 51, 100);
        Ok(())
    });
}

#[test]
fn twelve_sites_link_only_where_there_is_interest_and_outlive_their_bootstrap_site() {
    with_sites(12, |rig| {
        make_realm(rig)?;
        rig.sites[10].edit(CALLABLE, r#" address="auto" store="false""#)?;
        rig.sites.iter_mut().try_for_each(Place::start)?;
        let mut apps: Vec<_> = rig.sites.iter().map(|place| Puppet::at(place, Vendor::OldCyclone)).collect();
        let mut pair = |from: usize, to: usize, topic: &str, seq: u32| {
            let [a, b] = apps.get_disjoint_mut([from, to]).unwrap();
            (seq == 1).then(|| connect(a, b, topic, ""));
            a.tell(format!("write {topic} k {seq}"));
            b.until(format!("seen {topic}"), "the sample", |seen| seen.ends_with(&format!("k:{seq}")));
        };
        (0..6).for_each(|at| pair(at, at + 6, &format!("t{at}"), 1));
        let names: Vec<String> = rig.sites.iter().map(|place| place.name.clone()).collect();
        (0..12).try_for_each(|at| has_peers(&rig.sites[at], &[&names[(at + 6) % 12]]))?;
        assert_eq!(rig.sites[10].status()?.directory.unwrap().stored, 0);

        rig.sites[0].process = None;
        (1..6).for_each(|at| pair(at, at + 6, &format!("t{at}"), 2));
        (1..5).for_each(|at| pair(at + 7, at, &format!("new{at}"), 1));
        has_peers(&rig.sites[2], &[&names[8], &names[9]])?;
        finds(&rig.sites[5], &format!("{SPACE}/t3"), "publisher:oslo subscriber:site10");

        apps[2].tell("delete new2");
        has_peers(&rig.sites[2], &[&names[8]])?;
        finds(&rig.sites[5], &format!("{SPACE}/new2"), "publisher:site10");
        Ok(())
    });
}

#[test]
fn sites_without_an_address_meet_at_a_hub_which_also_registers_its_listed_peers() {
    with_sites(4, |rig| {
        let spoke = rig.sites.pop().unwrap();
        rig.sites.iter().try_for_each(|place| place.edit(&spoke.as_peer(), ""))?;
        make_realm(rig)?;
        make_hub(rig, 0)?;
        rig.sites[0].add(&spoke.as_peer())?;
        for place in &rig.sites[1..] {
            place.edit(CALLABLE, "")?;
            spoke.edit(&place.as_peer(), "")?;
        }
        spoke.edit(EXPORT, &format!("<export topic='*' as='{SPACE}/*'/>"))?;
        rig.sites.push(spoke);
        rig.sites.iter_mut().try_for_each(Place::start)?;
        let [mut b, mut c, mut d] = [1, 2, 3].map(|at| Puppet::at(&rig.sites[at], Vendor::Cyclone11));
        connect(&mut b, &mut c, "t", "");
        cross(&mut b, &mut c, "t", 1, 100);
        connect(&mut d, &mut c, "behind", "");
        cross(&mut d, &mut c, "behind", 1, 100);
        (1..3).try_for_each(|at| has_peers(&rig.sites[at], &["paris"]))?;
        finds(&rig.sites[1], &format!("{SPACE}/behind"), "publisher:paris subscriber:lima");
        finds(&rig.sites[1], "dcps://iotugr.es/", "hub:paris");
        Ok(())
    });
}

#[test]
fn a_site_that_waits_at_its_hub_calls_a_newcomer_and_loses_nothing_on_the_way() {
    with_sites(3, |rig| {
        make_realm(rig)?;
        make_hub(rig, 0)?;
        rig.sites[1].edit(CALLABLE, "")?;
        rig.sites.iter_mut().try_for_each(Place::start)?;
        let [mut b, mut c] = [1, 2].map(|at| Puppet::at(&rig.sites[at], Vendor::Cyclone11));
        b.tell("writer t t");
        has_peers(&rig.sites[1], &["paris"])?;
        c.tell("reader t t");
        b.expect("matches t", "1");
        b.tell("flood t 1 3000 1000 1");
        c.expect("numbers t", "1-3000");
        has_peers(&rig.sites[2], &["tokyo"])?;
        rig.sites[1].wait_for_session("t", |session| session.peer == "lima")
    });
}

#[test]
fn two_sites_that_cannot_reach_each_other_fall_back_on_a_hub() {
    with_sites(3, |rig| {
        make_realm(rig)?;
        make_hub(rig, 0)?;
        rig.sites[1].host.run("ip route add blackhole 10.200.0.3")?;
        rig.sites.iter_mut().try_for_each(Place::start)?;
        let [mut b, mut c] = [1, 2].map(|at| Puppet::at(&rig.sites[at], Vendor::Cyclone11));
        connect(&mut b, &mut c, "t", "");
        cross(&mut b, &mut c, "t", 1, 100);
        rig.sites[1].wait_for_session("t", |session| session.peer == "paris")
    });
}

#[test]
fn a_site_that_moves_is_followed_and_sessions_go_on_without_the_directory() {
    with_sites(3, |rig| {
        make_realm(rig)?;
        // Only tokyo calls, and only paris stores.
        rig.sites[1].edit(CALLABLE, r#" lifetime="3s""#)?;
        rig.sites[2].edit(CALLABLE, r#" address="auto" store="false" lifetime="3s""#)?;
        rig.sites.iter_mut().try_for_each(Place::start)?;
        let [mut b, mut c] = [1, 2].map(|at| Puppet::at(&rig.sites[at], Vendor::Cyclone11));
        connect(&mut b, &mut c, "t", "");
        cross(&mut b, &mut c, "t", 1, 10);
        rig.sites[2].host.run("ip address delete 10.200.0.3/24 dev wan0")?;
        rig.sites[2].host.run("ip address add 10.200.0.33/24 dev wan0")?;
        cross(&mut b, &mut c, "t", 11, 20);
        rig.sites[1]
            .wait_until("the new address", |status| status.peers[0].address.as_deref() == Some("10.200.0.33:5061"))?;

        rig.sites[0].process = None;
        rig.sites[1].wait_until("the directory's loss", |status| !is_in_reach(status))?;
        b.tell("writer u u");
        eventually("the cause", || {
            netqsip(&rig.folder, "why gateway2.xml u").1.contains("the directory is out of reach")
        });
        // Every entry expires meanwhile.
        b.tell("flood t 21 100 0 100");
        c.expect("numbers t", "1-100");
        rig.sites[0].start()?;
        finds(&rig.sites[1], &format!("{SPACE}/t"), "publisher:tokyo subscriber:lima");
        Ok(())
    });
}

#[test]
fn a_data_spaces_secret_and_the_realms_authority_keep_others_out() {
    with_sites(4, |rig| {
        make_realm(rig)?;
        std::fs::write(rig.folder.join("secret"), "0123456789abcdef\n")?;
        rig.sites[..2].iter().try_for_each(|place| place.add("<space name='jmlvega/home' secret-file='secret'/>"))?;
        rig.sites[3].edit("<fleet ca=\"oslo-ca.pem\"/>\n<site certificate=\"oslo.pem\" ", "<site ")?;
        Realm::new()?.enrol(&rig.sites[3])?;
        rig.sites.iter_mut().try_for_each(Place::start)?;
        let [mut a, mut b, mut c, mut d] = puppets(rig);
        [&mut c, &mut d].into_iter().for_each(|outsider| outsider.tell("reader r tevent"));
        connect(&mut a, &mut b, "tevent", "");
        cross(&mut a, &mut b, "tevent", 1, 10);

        let [inside, outside] =
            [1, 2].map(|at| finds(&rig.sites[at], &format!("{SPACE}/tevent/.pub/"), "publisher:paris"));
        let [inside, outside] = [&inside.registrations[0], &outside.registrations[0]];
        assert_eq!(inside.resource, "53b573958039726dec72d3ce0e06367f569be4db");
        assert_eq!((inside.address.as_deref(), &inside.types[0][..]), (Some("10.200.0.1:5061"), "test::Track"));
        assert_eq!((outside.encrypted, outside.readable, &outside.address), (true, false, &None));
        finds(&rig.sites[0], SPACE, "participant:paris participant:tokyo");
        finds(&rig.sites[0], &format!("{SPACE}/tevent/.sub"), "subscriber:lima subscriber:tokyo");
        explains(
            &rig.sites[2..3],
            "tevent",
            "directory",
            "home/tevent/.pub/, but the secret of its data space differs",
        );
        explains(&rig.sites[3..], "tevent", "directory", "the directory is out of reach");
        has_peers(&rig.sites[0], &["tokyo"])?;

        rig.sites[1].stop()?;
        finds(&rig.sites[0], SPACE, "participant:paris");
        Ok(())
    });
}

#[test]
fn a_directory_that_cannot_work_is_refused_with_the_cause() {
    with_sites(1, |rig| {
        make_realm(rig)?;
        let sound = std::fs::read_to_string(&rig.sites[0].file)?;
        for (old, new, cause) in [
            ("certificate=\"paris.pem\"", "", "needs a `certificate`"),
            ("realm=\"iotugr.es", "realm=\"example.org", "does not lie in the realm dcps://example.org/"),
            (CALLABLE, " store='true'", "a site that stores needs an `address`"),
            (CALLABLE, " lifetime='1s'", "from 3 s to 24 h"),
        ] {
            std::fs::write(&rig.sites[0].file, sound.replace(old, new))?;
            let (code, _, error) = netqsip(&rig.folder, "check gateway1.xml");
            assert!(code == 1 && error.contains(cause), "{error}");
        }
        Ok(())
    });
}

#[test]
fn the_lab_finds_what_is_registered_among_nodes_that_come_and_go() {
    let (code, text, error) = netqsip("/".as_ref(), "lab directory --nodes 48 --duration 2s --json");
    let result: serde_json::Value = serde_json::from_str(&text).expect(&error);
    assert_eq!((code, &result["nodes"], &result["crashes"]), (0, &48.into(), &1.into()), "{text}");
    assert!(result["lookup_failure_ratio"].as_f64() <= Some(0.01) && result["mean_hops"].as_f64() > Some(0.), "{text}");
}
