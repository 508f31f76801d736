//! Filters, transformations and QoS adaptation between real applications.

use crate::support::*;

pub const EXPORT: &str = r#"<export topic="*"/>"#;
pub const IMPORT: &str = r#"<import topic="*"/>"#;

pub fn track_types() -> String {
    format!("<types file='{}'/>", in_checkout("tests/apps/track.idl").display())
}

/// Two sites with these elements before the usual rules.
fn with_rules(
    paris: &str,
    tokyo: &str,
    scenario: impl FnOnce(&mut Rig, &mut Puppet, &mut Puppet) -> anyhow::Result<()>,
) {
    with_sites(2, |rig| {
        rig.sites.iter().zip([paris, tokyo]).try_for_each(|(place, elements)| place.add(elements))?;
        let [mut a, mut b] = start(rig)?;
        scenario(rig, &mut a, &mut b)
    });
}

#[test]
fn filters_of_both_sites_run_at_the_sender_and_disposals_pass() {
    let export = r#"<export topic="t" filter="seq &gt; 10 AND name LIKE 'k%'"><redact field="text"/></export>"#;
    with_rules(export, r#"<import topic="t" filter="seq NOT BETWEEN 21 AND 190"/>"#, |rig, a, b| {
        connect(a, b, "t", "");
        let before = rig.sites[0].port.bytes_from_host()?;
        a.tell("write t other 15 50000; flood t 1 200 50000");
        b.expect("numbers t", "11-20 191-200");
        assert_eq!(b.ask("sizes t"), ["0"; 20].join(" "));
        assert!(rig.sites[0].port.bytes_from_host()? - before < 50_000);
        explains(&rig.sites, "t", "none", "samples so far: 20; kept back by a filter: 181");
        a.tell("dispose t k0");
        b.expect("states t", "k0:disposed");
        rig.sites[0].wait_for_session("t", |session| session.sent.is_some_and(|sent| sent.filtered == 181))?;
        rig.sites[1].wait_for_session("t", |session| session.measured.is_some_and(|figures| figures.lost == 0))
    });
}

#[test]
fn each_peer_has_its_own_filter_for_history_too_and_a_reload_changes_it() {
    with_sites(3, |rig| {
        rig.sites[0]
            .add("<export topic='t' peer='tokyo' filter='seq &lt; 3'/><export topic='t' filter='seq &gt;= 3'/>")?;
        let [mut a, mut b, mut c] = start(rig)?;
        a.tell("writer t t durable kept=all; write t k 1; write t k 2; write t k 3; write t k 4");
        for (reader, numbers) in [(&mut b, "1-2"), (&mut c, "3-4")] {
            reader.tell("reader t t durable");
            reader.expect("numbers t", numbers);
        }
        rig.sites[0].edit("seq &lt; 3", "seq = 6")?;
        rig.sites[0].reload()?;
        rig.sites[0].status()?;
        a.tell("write t k 5; write t k 6");
        b.expect("numbers t", "1-2 6-6");
        c.expect("numbers t", "3-6");
        Ok(())
    });
}

#[test]
fn an_importers_filter_passes_a_hub_to_the_writers_site() {
    with_sites(3, |rig| {
        crate::topologies::keep_links(rig, &[(0, 2), (1, 2)])?;
        crate::topologies::make_hubs(rig, [2])?;
        rig.sites[1].add("<import topic='t' filter='seq &gt; 7'/>")?;
        let [mut a, mut b] = start(rig)?;
        connect(&mut a, &mut b, "t", "");
        a.tell("flood t 1 9");
        b.expect("numbers t", "8-9");
        rig.sites[0].wait_for_session("t", |session| session.sent.is_some_and(|sent| sent.samples == 2))
    });
}

#[test]
fn a_rate_limit_delivers_the_latest_value_of_each_instance_that_passes_the_filter() {
    with_rules("<export topic='t' max-rate='2Hz' filter='seq &lt;= 400'/>", "", |_, a, b| {
        connect(a, b, "t", "");
        a.tell("flood t 1 500 0 1 2");
        let seen = b.until("seen t", "the latest", |seen| seen.contains("k0:400") && seen.contains("k1:399"));
        assert!(seen.split(' ').count() < 200, "{seen}");
        Ok(())
    });
}

#[test]
fn a_writer_that_announces_no_type_is_stopped_until_a_file_gives_it() {
    with_rules("<export topic='t' filter='seq &gt; 2'/>", "", |rig, _, b| {
        let mut fast = Puppet::at(&rig.sites[0], Vendor::FastDds);
        connect(&mut fast, b, "t", "");
        explains(&rig.sites, "t", "content", "no <types> file has the type `test::Track`");
        fast.tell("write t k 9");
        rig.sites[0].add(&track_types())?;
        rig.sites[0].reload()?;
        explains(&rig.sites, "t", "none", "it crosses");
        fast.tell("write t k 1; write t k 3");
        b.until("seen t", "k:3", |seen| seen.ends_with("k:3"));
        assert!(!b.ask("seen t").contains("k:1"));
        Ok(())
    });
}

#[test]
fn an_unknown_field_stops_the_topic_and_is_refused_by_check_where_the_type_is_known() {
    with_rules("<export topic='t'>\n<redact field='txet'/></export>", "", |rig, a, b| {
        connect(a, b, "t", "");
        a.tell("write t k 1 5");
        explains(&rig.sites, "t", "content", "has no field `txet`; did you mean `text`?");
        rig.sites[1].wait_for_session("t", |session| session.state == "rejected" && session.reason.is_some())?;
        connect(a, b, "later", "");
        cross(a, b, "later", 1, 3);
        assert_eq!(b.ask("seen t"), "");
        rig.sites[0].edit("<export topic='t'", &format!("{}<export topic='t' type='test::Track'", track_types()))?;
        let (code, _, error) = netqsip(&rig.folder, "check gateway1.xml");
        assert!(code == 1 && error.starts_with("gateway1.xml:3: `test::Track` has no field `txet`"), "{error}");
        Ok(())
    });
}

#[test]
fn a_sample_reaches_a_reader_of_another_type_and_compression_shrinks_it() {
    let rules = "<types file='k.idl'/><export topic='big' compress='zstd'/>\
        <export topic='t'><scale field='seq' factor='10' offset='1'/><convert to='test::Keyless'/></export>";
    with_sites(2, |rig| {
        let idl = "module test { @final struct Keyless { string name; long long seq; string text; }; };";
        std::fs::write(rig.folder.join("k.idl"), idl)?;
        rig.sites[0].add(rules)?;
        let [mut a, mut b] = start(rig)?;
        a.tell("writer t t");
        b.tell("reader t t type=keyless");
        a.expect("matches t", "1");
        a.tell("write t k 1; write t j 2");
        b.expect("seen t", "k:11 j:21");
        connect(&mut a, &mut b, "big", "");
        let before = rig.sites[0].port.bytes_from_host()?;
        a.tell("flood big 1 20 100000");
        b.expect("numbers big", "1-20");
        assert!(rig.sites[0].port.bytes_from_host()? - before < 100_000);
        Ok(())
    });
}

#[test]
fn the_example_plugin_thins_a_topic_and_a_failing_one_costs_only_its_samples() {
    let program = std::path::Path::new(NETQSIP).with_file_name("examples/plugin");
    let rule = |topic, field| {
        format!("<export topic='{topic}'><plugin program='{}' argument='{field} 4'/></export>", program.display())
    };
    with_rules(&(rule("t", "seq") + &rule("bad", "name")), "", |rig, a, b| {
        ["bad", "t"].into_iter().for_each(|topic| connect(a, b, topic, ""));
        a.tell("flood bad 1 3; flood t 1 9 10");
        b.expect("seen t", "k0:1 k0:5 k0:9");
        explains(&rig.sites, "bad", "content", "failed: 3, the last because the plugin");
        Ok(())
    });
}

#[test]
fn the_far_side_sees_the_qos_and_the_partition_of_the_rule() {
    with_rules("<export topic='t' reliability='reliable' partition='far' deadline='60s'/>", "", |_, a, b| {
        a.tell("writer t t lossy partition=near");
        b.tell("reader t t partition=far deadline=70000; reader other t lossy partition=near");
        b.expect("matches t", "1");
        eventually("a sample", || !(a.ask("write t k 1"), b.ask("seen t")).1.is_empty());
        assert_eq!([b.ask("matches other"), b.ask("seen other")], ["0", ""]);
        Ok(())
    });
}
