//! Each cause that `netqsip why` can name, at the site that sends and at the one that receives.

use serde_json::Value;

use crate::admission::policy;
use crate::support::*;

#[test]
fn a_topic_that_crosses_exits_with_0_and_says_how() {
    with_sites(2, |rig| {
        rig.set_policy(&policy(r#"<rule topic="/t" class="gold" bandwidth="512kbit"/>"#))?;
        let [mut a, mut b] = start(rig)?;
        connect(&mut a, &mut b, "rt/t", "");
        cross(&mut a, &mut b, "rt/t", 1, 3);
        let how = "it crosses in class gold, with DSCP 46 and 512 kbit/s reserved; samples so far: 3\n";
        assert_eq!(netqsip(&rig.folder, "why gateway1.xml /t"), (0, format!("rt/t to tokyo: {how}"), String::new()));
        assert_eq!(netqsip(&rig.folder, "why gateway2.xml rt/t").1, format!("rt/t from paris: {how}"));
        Ok(())
    });
}

#[test]
fn a_missing_writer_or_reader_is_named_with_similar_topics() {
    with_sites(2, |rig| {
        let [mut a, mut b] = start(rig)?;
        a.tell("writer w temperature");
        b.tell("reader r temprature");
        explains(&rig.sites, "temperature", "no-reader", "no application at tokyo reads it");
        explains(&rig.sites, "temprature", "no-writer", "no application at paris writes it");
        explains(&rig.sites[..1], "Temperature", "unknown-topic", "DDS domain 1 on lan0");
        let (code, text, _) = netqsip(&rig.folder, "why gateway2.xml temprature");
        assert!(code == 1 && text.ends_with("Similar names: `temperature`\n"), "{text}");
        Ok(())
    });
}

#[test]
fn a_rule_that_stops_or_renames_a_topic_is_named_with_its_site() {
    with_sites(2, |rig| {
        rig.sites[0].edit(r#"<export topic="*"/>"#, "<export topic='open*'/>\n<export topic='old' as='new'/>")?;
        rig.sites[1].edit(
            r#"<import topic="*"/>"#,
            "<import topic='open2' as='other'/>\n<import topic='closed'/>\n<import topic='old'/><import topic='new'/>",
        )?;
        let [mut a, mut b] = start(rig)?;
        for topic in ["closed", "open1", "open2", "old"] {
            a.tell(format!("writer {topic} {topic}"));
            b.tell(format!("reader {topic} {topic}"));
        }
        explains(&rig.sites, "closed", "not-exported", "no <export> in paris's site file lets it go to tokyo");
        explains(&rig.sites, "open1", "not-imported", "no <import> in tokyo's site file lets it in from paris");
        explains(&rig.sites[1..], "open2", "renamed", "line 7 of tokyo's site file gives it the name `other`");
        explains(&rig.sites[1..], "old", "renamed", "line 7 of paris's site file sends it as `new`");
        explains(&rig.sites[..1], "old", "no-reader", "reads it as `new`, the name from line 7");
        Ok(())
    });
}

#[test]
fn a_policy_or_type_that_does_not_match_is_named_with_both_values() {
    with_sites(2, |rig| {
        let [mut a, mut b] = start(rig)?;
        let cases = [
            (
                "lossy",
                "",
                "qos",
                "RELIABILITY does not match: the writer at paris has BEST_EFFORT, and the reader at tokyo RELIABLE",
            ),
            ("deadline=200", "deadline=100", "qos", "has 200ms, and the reader at tokyo 100ms"),
            ("", "durable", "qos", "DURABILITY does not match"),
            ("partition=north", "partition=s*", "qos", "PARTITION does not match: the writer at paris has `north`"),
            (
                "",
                "type=keyless",
                "type",
                "`test::Track` with a key, and the reader at tokyo the type `test::Keyless` without",
            ),
            ("type=keyless", "type=older", "type", "the reader at tokyo the type `test::Evolving`"),
        ];
        for (number, (writer, reader, cause, text)) in cases.into_iter().enumerate() {
            a.tell(format!("writer w{number} t{number} {writer}"));
            b.tell(format!("reader r{number} t{number} {reader}"));
            explains(&rig.sites, &format!("t{number}"), cause, text);
        }
        Ok(())
    });
}

#[test]
fn a_refused_admission_is_named_with_its_reason() {
    with_sites(2, |rig| {
        rig.set_policy(&policy(r#"<rule topic="t*" class="gold" bandwidth="3mbit" when-full="reject"/>"#))?;
        let [mut a, mut b] = start(rig)?;
        connect(&mut a, &mut b, "t1", "");
        cross(&mut a, &mut b, "t1", 1, 1);
        connect(&mut a, &mut b, "t2", "");
        explains(&rig.sites, "t2", "admission", "gold");
        Ok(())
    });
}

#[test]
fn a_session_that_cannot_be_negotiated_and_a_peer_that_is_down_are_named() {
    with_sites(2, |rig| {
        for rule in [
            "add table ip t",
            "add chain ip t c { type filter hook output priority 0 ; }",
            "add rule ip t c ip protocol tcp drop",
        ] {
            rig.sites[0].host.run(&format!("nft {rule}"))?;
        }
        let [mut a, mut b] = start(rig)?;
        connect(&mut a, &mut b, "t", "");
        explains(&rig.sites, "t", "negotiating", "SIP (on TCP)");
        rig.sites[1].stop()?;
        explains(&rig.sites[..1], "t", "peer-down", "peer tokyo is down: ");
        Ok(())
    });
}

#[test]
fn a_site_without_peers_and_a_partner_on_standby_say_so() {
    with_sites(1, |rig| {
        let [mut a] = start(rig)?;
        a.tell("writer w t");
        explains(&rig.sites, "t", "no-peers", "paris has no peers");
        rig.add_partner(0)?;
        rig.sites[1].start()?;
        explains(&rig.sites[1..], "t", "standby", "ask its partner");
        let found: Value = serde_json::from_str(&netqsip(&rig.folder, "why gateway2.xml t --json").1)?;
        assert_eq!((&found["findings"][0]["cause"], &found["findings"][0]["peer"]), (&"standby".into(), &Value::Null));
        Ok(())
    });
}
