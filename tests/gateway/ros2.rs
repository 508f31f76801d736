//! ROS 2 on Fast DDS 3, and applications that speak the wire format of Cyclone's rmw.

use crate::support::*;

fn nodes<const N: usize>(rig: &mut Rig, nodes: [(usize, &'static str); N]) -> anyhow::Result<[Puppet; N]> {
    let nodes = nodes.map(|(at, name)| Puppet::at(&rig.sites[at], Vendor::Ros(name)));
    rig.start()?;
    Ok(nodes)
}

#[test]
fn topics_parameters_and_the_graph_cross() {
    with_sites(2, |rig| {
        let [mut robot, mut desk] = nodes(rig, [(0, "robot"), (1, "desk")])?;
        robot.tell("publisher map latched; publish map old; publish map new; publisher chatter; service arm");
        desk.tell("subscription map latched; subscription chatter");
        robot.expect("subscribers chatter", "1");
        robot.tell("publish chatter one; publish chatter x 3000000; publish chatter two");
        desk.expect("heard chatter", "one (3000000) two");
        desk.expect("heard map", "new");
        assert_eq!([desk.ask("set_speed /robot 7"), desk.ask("speed /robot")], ["True", "7"]);
        desk.expect("nodes", "/desk /robot");
        desk.expect("offers / robot", "/arm /chatter /map");
        robot.process.0.stdin = None;
        desk.expect("nodes", "/desk");
        Ok(())
    });
}

#[test]
fn two_clients_call_one_far_service_at_once_and_a_new_clients_first_call_is_answered() {
    with_sites(2, |rig| {
        let [mut robot, mut one, mut other] = nodes(rig, [(0, "robot"), (1, "one"), (1, "other")])?;
        robot.tell("service double");
        one.send("call double 0 50");
        other.send("call double 1000 50");
        assert_eq!([one.answer(), other.answer()], ["50", "50"]);
        (0..15).for_each(|_| assert_eq!(one.ask("call double 5 1"), "1"));
        assert_eq!(robot.ask("served"), "115");
        Ok(())
    });
}

#[test]
fn a_local_call_runs_once_though_another_site_is_connected() {
    with_sites(2, |rig| {
        let [mut robot, mut near, mut far] = nodes(rig, [(0, "robot"), (0, "near"), (1, "far")])?;
        robot.tell("service double");
        assert_eq!(
            [far.ask("call double 0 1"), near.ask("call double 0 20"), far.ask("call double 0 1")],
            ["1", "20", "1"]
        );
        assert_eq!(robot.ask("served"), "22");
        Ok(())
    });
}

#[test]
fn an_action_that_rules_name_gives_feedback_and_can_be_cancelled() {
    with_sites(2, |rig| {
        for place in &rig.sites {
            place.edit(r#"<export topic="*"/>"#, r#"<export topic="/dock"/>"#)?;
        }
        let [mut robot, mut desk] = nodes(rig, [(0, "robot"), (1, "desk")])?;
        robot.tell("action dock; publisher secret");
        desk.tell("start dock 5");
        assert_eq!(desk.ask("finish"), "succeeded [5]");
        desk.tell("start dock 1000");
        desk.expect("progressing", "True");
        assert_eq!([desk.ask("cancel"), desk.ask("finish")], ["1", "canceled []"]);
        desk.expect("nodes", "/desk /robot");
        assert!(!desk.ask("offers / robot").contains("secret"));
        Ok(())
    });
}

/// It outlasts every timer of the gateway's, the 90 s of a SIP session included.
#[test]
fn the_result_of_an_action_that_runs_for_two_minutes_arrives() {
    with_sites(2, |rig| {
        let [mut robot, mut desk] = nodes(rig, [(0, "robot"), (1, "desk")])?;
        robot.tell("action dock");
        desk.tell("start dock 1200");
        assert_eq!(desk.ask("finish 300"), "succeeded [1200]");
        assert!(rig.sites[0].log().contains("SIP > UPDATE") && !rig.sites[0].log().contains(" ended"));
        Ok(())
    });
}

#[test]
fn a_namespace_per_site_keeps_identical_robots_apart() {
    with_sites(3, |rig| {
        (1..=2).try_for_each(|n| rig.sites[n].add(&format!(r#"<ros namespace="/r{n}"/>"#)))?;
        let [mut hub, mut one, mut two] = nodes(rig, [(0, "hub"), (1, "base"), (2, "base")])?;
        hub.tell("subscription /r1/odom; subscription /r2/odom; publisher /r2/cmd latched; publish /r2/cmd go");
        for (robot, text) in [(&mut one, "first"), (&mut two, "second")] {
            robot.tell("publisher odom; subscription cmd latched; service arm");
            robot.expect("subscribers odom", "1");
            robot.tell(format!("publish odom {text}"));
        }
        hub.expect("heard /r1/odom", "first");
        hub.expect("heard /r2/odom", "second");
        two.expect("heard cmd", "go");
        assert_eq!(
            [hub.ask("call /r2/arm 1 3"), one.ask("served"), two.ask("served"), one.ask("heard cmd")],
            ["3", "0", "3", ""]
        );
        hub.expect("nodes", "/hub /r1/base /r2/base");
        Ok(())
    });
}

#[test]
fn services_on_cyclones_rmw_work_and_nodes_appear_with_either_size_of_gid() {
    with_sites(3, |rig| {
        let [mut server, mut one, mut other] = [(0, "server"), (1, "one"), (1, "other")]
            .map(|(at, name)| Puppet::at(&rig.sites[at], Vendor::HumbleOnCyclone(name)));
        let [mut modern] = nodes(rig, [(2, "modern")])?;
        server.tell("service /double");
        one.send("call /double 0 30");
        other.send("call /double 100 30");
        assert_eq!([one.answer(), other.answer()], ["30", "30"]);
        modern.expect("nodes", "/modern /one /other /server");
        server.expect("nodes", "/modern /one /other /server");
        Ok(())
    });
}
