//! Domain routes, from site files and from the files of RTI Routing Service.

use netns_testbed::Capture;

use crate::content::{EXPORT, IMPORT};
use crate::support::*;

/// One gateway, and an application in each of the domains 1 and 7 of its LAN. `file` replaces its site file.
fn with_two_domains(file: impl FnOnce(String) -> String, scenario: impl FnOnce(&Rig, &mut Puppet, &mut Puppet)) {
    with_sites(1, |rig| {
        let place = &mut rig.sites[0];
        let text = file(std::fs::read_to_string(&place.file)?);
        // A file that names no interface leaves the choice to Cyclone.
        (!text.contains("lan0")).then(|| place.host.run("ip link delete wan0")).transpose()?;
        std::fs::write(&place.file, text)?;
        let [mut a, mut b] = [1, 7].map(|domain| Puppet::in_domain(place, domain, Vendor::Cyclone11));
        rig.start()?;
        scenario(rig, &mut a, &mut b);
        Ok(())
    });
}

fn routes(sessions: &str) -> String {
    format!(
        "<domain_route name='r'><participant_1><domain_id>1</domain_id></participant_1>\
         <participant_2><domain_id>7</domain_id></participant_2>\n<session name='s'>{sessions}</session></domain_route>"
    )
}

#[test]
fn two_domains_are_routed_both_ways_with_the_rules_of_a_peer_and_without_a_loop() {
    let rules = "<domain name='lab' id='7'/><export topic='t' peer='lab' filter='seq &gt; 2'/>";
    with_two_domains(
        |file| file.replace(EXPORT, &format!("{rules}{EXPORT}")),
        |_, a, b| {
            connect(a, b, "t", "");
            a.tell("flood t 1 5");
            b.expect("numbers t", "3-5");
            [&mut *a, b].into_iter().for_each(|puppet| puppet.tell("writer w chat; reader r chat"));
            [&mut *a, b].into_iter().for_each(|puppet| puppet.expect("matches w", "2"));
            a.tell("write w a 1");
            b.expect("seen r", "a:1");
            b.tell("write w b 2");
            [a, b].into_iter().for_each(|puppet| puppet.expect("seen r", "a:1 b:2"));
        },
    );
}

#[test]
fn a_mirror_that_is_made_on_match_waits_for_an_endpoint_to_match() {
    let domain = "<domain name='lab' id='7' create='on-match'/>";
    with_two_domains(
        |file| file.replace(EXPORT, &format!("{domain}{EXPORT}")),
        |_, a, b| {
            a.tell("writer lonely lonely user=mark");
            connect(a, b, "t", "");
            cross(a, b, "t", 1, 2);
            assert_eq!(b.ask("announced lonely"), "");
            b.tell("reader lonely lonely");
            b.expect("announced lonely", "mark///puppet");
        },
    );
}

#[test]
fn two_gateways_meet_over_plain_unicast_rtps_where_a_capture_has_nothing_filtered_or_redacted() {
    with_sites(2, |rig| {
        for (place, other) in rig.sites.iter().zip(rig.sites.iter().rev()) {
            place.edit(
                &other.as_peer(),
                &format!("<domain name='wan' id='9' interface='wan0' unicast='{}'/>", other.address),
            )?;
        }
        rig.sites[0].add("<export topic='t' filter=\"name &lt;&gt; 'classified'\"><redact field='text'/></export>")?;
        rig.sites[1].edit(IMPORT, "<import topic='t'/>")?;
        let (capture, mut frames) = (Capture::default(), Vec::new());
        capture.add(&rig.wan.host, rig.sites[0].port.name())?;
        let [mut a, mut b] = start(rig)?;
        connect(&mut a, &mut b, "t", "");
        a.tell("write t classified 1; write t published 7 40; dispose t published; write t closing 8");
        b.expect("seen t", "published:7 closing:8");
        let has = |frames: &[u8], text: &[u8]| frames.windows(text.len()).any(|window| window == text);
        eventually("the last sample's frame", || capture.write(&mut frames).is_ok() && has(&frames, b"closing"));
        assert!(has(&frames, b"published") && !has(&frames, b"classified") && !has(&frames, &[b'7'; 12]));
        assert!(!has(&frames, &[239, 255, 0, 1]), "there is multicast");
        Ok(())
    });
}

#[test]
fn a_routing_service_bridges_two_domains_both_ways_but_for_what_it_denies() {
    let route = |from| {
        format!(
            "<auto_topic_route name='from{from}'><publish_with_original_info>true</publish_with_original_info>\
             <input participant='{from}'><allow_topic_name_filter>*</allow_topic_name_filter>\
             <deny_topic_name_filter>secret*,x</deny_topic_name_filter>\
             <allow_registered_type_name_filter>*\n</allow_registered_type_name_filter>\
             <creation_mode>ON_DOMAIN_AND_ROUTE_MATCH</creation_mode></input>\
             <output><creation_mode>ON_DOMAIN_AND_ROUTE_MATCH</creation_mode></output></auto_topic_route>"
        )
    };
    let file = format!("<routing_service name='both'>{}</routing_service>", routes(&(route(1) + &route(2))));
    with_two_domains(
        |_| file,
        |_, a, b| {
            a.tell("writer s secret1");
            b.tell("reader s secret1");
            connect(a, b, "out", "");
            cross(a, b, "out", 1, 20);
            connect(b, a, "back", "");
            cross(b, a, "back", 1, 20);
            assert_eq!([a.ask("matches s"), b.ask("matches s")], ["0", "0"]);
        },
    );
}

#[test]
fn topic_routes_rename_filter_and_assign_and_one_topic_can_take_two() {
    let route = |to: &str, input: &str, output: &str| {
        format!(
            "<topic_route><input participant='1'><registered_type_name>test::Track</registered_type_name>\
             <topic_name>Square</topic_name>{input}</input><output><topic_name>{to}</topic_name>{output}</output></topic_route>"
        )
    };
    let filter = "<content_filter><expression>seq &gt; %0</expression><parameter>1</parameter></content_filter>";
    let assignment = "<transformation plugin_name='lib::assign'><property><value>\
        <element><name>name</name><value>blue</value></element></value></property></transformation>";
    let file = format!(
        "<dds><dds_is>{}</dds_is></dds>",
        routes(&(route("Circle", filter, "") + &route("Star", "", assignment)))
    );
    with_two_domains(
        |_| file,
        |rig, a, b| {
            a.tell("writer w Square");
            b.tell("reader circle Circle; reader star Star");
            a.expect("matches w", "2");
            a.tell("write w red 1; write w red 2; dispose w red");
            b.expect("seen circle", "red:2");
            b.expect("seen star", "blue:1 blue:2");
            b.expect("states star", "blue:disposed");
            assert_eq!(netqsip(&rig.folder, "why gateway1.xml Square").0, 0);
        },
    );
}

#[test]
fn each_element_that_is_not_supported_is_reported_with_its_line() {
    let folder = tempfile::tempdir().unwrap();
    let check = |sessions: &str| {
        std::fs::write(folder.path().join("r.xml"), routes(sessions)).unwrap();
        netqsip(folder.path(), "check r.xml")
    };
    let route =
        "<auto_topic_route><input participant='1'><topic_name>a</topic_name></input><output/></auto_topic_route>";
    let (code, _, warning) = check(&format!("{route}\n<thread/>"));
    assert_eq!((code, warning.as_str()), (0, "r.xml:3: warning: <thread> has no effect\n"));
    let (code, _, errors) = check(&route.replace("<output/>", "\n<output><adapter/></output>\n<processor/>"));
    let expected = "r.xml:3: <adapter> in <output> is not supported\nr.xml:4: <processor> in <auto_topic_route> is not supported\n";
    assert_eq!((code, errors.as_str()), (1, expected));
}
