//! One dialog at a time.

use Direction::{Receive, Send};

use super::super::agent::Agent;
use super::super::dialog::Event;
use super::super::sdp::Description;
use super::*;

const SET_UP: [&str; 7] = ["a INVITE", "c 100", "c 183", "a PRACK", "c 200", "c 200", "a ACK"];

/// Loses the first `count` messages that have this label.
fn losing(label: &'static str, mut count: u32) -> Network {
    Box::new(move |message| {
        let is_it =
            label == format!("{}{}", message.code().map_or(String::new(), |code| format!("{code} ")), message.method());
        if is_it && count > 0 { (count -= 1, Vec::new()).1 } else { vec![Duration::ZERO] }
    })
}

/// The answer of `c` to an offer from a caller that is not a gateway.
fn offered(sim: &mut Sim, lines: &str) -> Message {
    sim.nodes[0] = None;
    sim.count += 1;
    let invite = Message::request("INVITE", "sip:c@test")
        .with("Via", "SIP/2.0/UDP x;branch=1")
        .with("From", "<sip:a@test>;tag=1")
        .with("To", "<sip:c@test>");
    let invite = invite
        .with("Call-ID", sim.count)
        .with("CSeq", "1 INVITE")
        .with_sdp(Some(format!("v=0\r\nb=AS:512\r\na=dds-topic:t\r\n{lines}\r\n")));
    sim.inject(0, 2, &invite);
    sim.sent.drain(..).rev().find(|(_, message)| message.call_id() == invite.call_id()).unwrap().1
}

#[test]
fn a_session_is_set_up_with_a_reservation_at_each_end_and_released() {
    let mut sim = Sim::new(None);
    sim.want(0, 2, "t", true);
    assert!(
        sim.sent[0].1.body.contains("b=AS:1000\r\n")
            && sim.sent[0].1.body.contains("desired 2147483647 2147483647 0 0 R 46 send")
    );
    assert_eq!((sim.flow(), sim.reserved()), (SET_UP.map(String::from).into(), [1_000_000; 2]));
    assert_eq!([sim.state(0, 2, "t", Send), sim.state(2, 0, "t", Receive)], [Some(State::Established); 2]);
    sim.want(0, 2, "t", false);
    assert_eq!(
        (sim.flow().join(", "), sim.reserved(), sim.state(2, 0, "t", Receive)),
        ("a BYE, c 200".into(), [0; 2], None)
    );
}

#[test]
fn a_topic_with_no_reservation_gets_a_best_effort_session() {
    let mut sim = Sim::new(None);
    sim.want(0, 2, "plain", true);
    assert!(!sim.sent[0].1.body.contains("b=AS") && sim.sent[0].1.body.ends_with(" R 0 send\r\n"));
    assert_eq!((sim.state(0, 2, "plain", Send), sim.reserved()), (Some(State::Established), [0; 2]));
}

#[test]
fn any_message_of_the_set_up_may_be_lost_twice() {
    for label in ["INVITE", "183 INVITE", "PRACK", "200 PRACK", "200 INVITE", "ACK"] {
        let mut sim = Sim::new(None);
        sim.network = losing(label, 2);
        sim.want(0, 2, "t", true);
        sim.run(3);
        assert_eq!(
            [sim.state(0, 2, "t", Send), sim.state(2, 0, "t", Receive)],
            [Some(State::Established); 2],
            "{label}"
        );
        assert!(
            sim.sent.len() > SET_UP.len()
                && sim.sent.iter().all(|(_, message)| message.call_id() == sim.sent[0].1.call_id()),
            "{label}"
        );
    }
}

#[test]
fn a_set_up_that_is_no_longer_wanted_is_cancelled() {
    let mut sim = Sim::new(None);
    sim.network = losing("183 INVITE", 1);
    sim.want(0, 2, "t", true);
    sim.flow();
    sim.want(0, 2, "t", false);
    assert_eq!((sim.flow().join(", "), sim.reserved()), ("a CANCEL, c 200, c 487, a ACK".into(), [0; 2]));
}

#[test]
fn a_session_is_refreshed_while_its_caller_lives_and_expires_when_it_has_died() {
    let mut sim = Sim::new(None);
    sim.want(0, 2, "t", true);
    sim.flow();
    sim.run(100);
    assert_eq!(sim.flow(), ["a UPDATE", "c 200"].repeat(2));
    sim.nodes[0] = None;
    sim.run(11);
    assert_eq!(sim.reserved(), [0, 1_000_000]);
    sim.run(60);
    assert_eq!((sim.reserved(), sim.state(2, 0, "t", Receive)), ([0; 2], None));
}

#[test]
fn a_change_of_qos_is_an_update_within_the_dialog() {
    let mut sim = Sim::new(None);
    sim.want(0, 2, "t", true);
    sim.flow();
    let (profile, crossing, now) = (Profile { deadline: Nanos(5_000_000), ..RELIABLE }, crossing(2, "t"), sim.now);
    sim.sessions(0).want(
        &crossing,
        Some(Writers { profile, ..Everything.writers(&crossing).unwrap() }),
        &Everything,
        now,
    );
    sim.settle();
    assert_eq!(
        (sim.flow().join(", "), sim.report(2, 0, "t", Receive).unwrap().profile),
        ("a UPDATE, c 200".into(), Some(profile))
    );
}

#[test]
fn the_first_acceptable_profile_of_a_topic_map_is_chosen() {
    let mut sim = Sim::new(None);
    let map = ["0 0 BE 46", "1 0 R 46", "0 5 R 34", "0 0 R 10"]
        .map(|terms| format!("a=qos-dds-send:desired 1 0 {terms} send"));
    let answer = offered(&mut sim, &map.join("\r\n"));
    assert!(
        answer.code() == Some(200) && answer.body.ends_with("t\r\na=qos-dds-recv:acceptable 1 0 0 5 R 34 recv\r\n"),
        "{answer}"
    );
    let refusal = offered(&mut sim, &map[..2].join("\r\n"));
    assert_eq!((refusal.code(), refusal.body.matches(":unacceptable ").count()), (Some(488), 2));
    assert_eq!(refusal.complaint(), "no writer and reader agree on RELIABILITY");
}

#[test]
fn a_caller_may_ask_to_receive_or_to_do_both() {
    let mut sim = Sim::new(None);
    let answer = offered(&mut sim, "a=qos-dds-recv:desired 2147483647 0 0 0 BE 0 recv");
    assert!(answer.body.contains("a=qos-dds-send:acceptable ") && answer.body.ends_with(" BE 46 send\r\n"), "{answer}");
    let answer = offered(&mut sim, "a=qos-dds-sendrecv:current 2147483647 0 0 0 R 46 send-recv");
    assert!(answer.body.ends_with(" R 46 send-recv\r\n"), "{answer}");
    assert_eq!(offered(&mut sim, "a=qos-dds-send:desired soon").code(), Some(400));
}

#[test]
fn a_stranger_is_refused_before_it_costs_anything() {
    let mut sim = Sim::new(None);
    sim.network = losing("INVITE", 1);
    sim.want(0, 2, "t", true);
    let invite = sim.sent.remove(0).1;
    sim.inject(1, 2, &invite);
    assert_eq!((sim.flow().join(""), sim.reserved()[1]), ("c 403".into(), 0));
}

#[test]
fn a_gateway_is_registrar_and_proxy_for_others_until_they_leave() {
    let mut sim = Sim::new(Some(1));
    sim.run(130);
    assert_eq!(sim.flow().iter().filter(|label| *label == "a REGISTER").count(), 3);
    sim.want(0, 2, "t", true);
    assert!(
        sim.sent
            .iter()
            .any(|(node, message)| *node == 0 && message.method() == "ACK" && message.header("Route").is_some())
    );
    assert_eq!(sim.flow().iter().filter(|label| label.starts_with('b')).count(), SET_UP.len());
    assert_eq!(sim.state(2, 0, "t", Receive), Some(State::Established));
    let now = sim.now;
    sim.sessions(2).leave(now);
    sim.settle();
    assert!(sim.sessions(2).leave(now) && sim.sent[0].1.header("Expires") == Some("0"));
    sim.flow();
    sim.want(0, 2, "u", true);
    assert_eq!(sim.flow(), ["a INVITE", "b 480", "a ACK"]);
}

#[test]
fn offers_that_cross_are_both_refused_and_then_made_in_turn() {
    let mut now = Instant::now();
    let mut agents = [0, 2].map(|node| Agent::new(settings(node, None), [node as u8; 32], now));
    let (offer, mut ids, mut codes, mut agreed) =
        (Description { topic: "t".into(), ..Description::default() }, [None, None], Vec::new(), Vec::new());
    agents[0].call(&"c".parse().unwrap(), &offer);
    for step in 0..100 {
        now += TICK * 2;
        let sent = [0, 1].map(|side| {
            let agent = &mut agents[side];
            agent.set_time(now);
            agent.tick();
            while let Some((id, event)) = agent.events.pop_front() {
                matches!(event, Event::Offered(_)).then(|| agent.with(&id, |dialog, wire| dialog.accept(&offer, wire)));
                agreed.extend(matches!(event, Event::Agreed(_)).then_some(side));
                ids[side] = Some(id);
            }
            (step == 10).then(|| agent.with(ids[side].as_ref().unwrap(), |dialog, wire| dialog.offer(&offer, wire)));
            agent.take_outgoing()
        });
        for (side, message) in sent
            .into_iter()
            .enumerate()
            .flat_map(|(side, all)| all.into_iter().map(move |(_, message)| (side, message)))
        {
            codes.extend(message.code().filter(|_| message.method() == "UPDATE"));
            agents[1 - side].receive(Hop::Udp(address(2 * side)), message);
        }
    }
    assert_eq!((codes, agreed), (vec![491, 491, 200, 200], vec![0, 1, 0]));
}

#[test]
fn a_session_and_its_reservation_outlast_an_outage_that_begins_during_a_refresh() {
    let mut sim = Sim::new(None);
    let set_down = |sim: &mut Sim, is_down, now| {
        [(0, "c"), (2, "a")].map(|(node, peer)| sim.sessions(node).set_down(&peer.parse().unwrap(), is_down, now))
    };
    sim.want(0, 2, "t", true);
    sim.network = Box::new(|_| Vec::new());
    for (seconds, is_down) in [(47, true), (200, false)] {
        sim.run(seconds);
        let now = sim.now;
        set_down(&mut sim, is_down, now);
    }
    sim.network = Box::new(|_| vec![Duration::ZERO]);
    sim.run(100);
    assert!(sim.reserved() == [1_000_000; 2] && !sim.flow().iter().any(|label| label.ends_with("BYE")));
}

#[test]
fn a_change_is_agreed_while_the_policy_servers_are_away() {
    let mut sim = Sim::new(None);
    sim.want(0, 2, "t", true);
    (0..2).for_each(|server| sim.crash_server(server));
    let (profile, crossing, now) = (Profile { deadline: Nanos(5_000_000), ..RELIABLE }, crossing(2, "t"), sim.now);
    let flow = Flow { topic: "t".into(), priority: 1, ..Flow::default() };
    sim.sessions(0).want(&crossing, Some(Writers { flow, profile, conflict: None }), &Everything, now);
    sim.run(5);
    assert_eq!(
        sim.report(2, 0, "t", Receive).map(|report| (report.profile, report.grant.reserved.0)),
        Some((Some(profile), 1_000_000))
    );
}

#[test]
fn a_session_that_its_receiver_keeps_refusing_displaces_nobody_when_it_tries_again() {
    let mut sim = Sim::new(None);
    let mut narrow = policy();
    narrow.downlink = Some(crate::model::BitRate(1000));
    sim.servers[1].as_mut().unwrap().reload(narrow);
    sim.want(0, 2, "vital", true);
    ["one", "two"].iter().for_each(|topic| sim.want(0, 1, topic, true));
    sim.flow();
    sim.run(35);
    assert_eq!(sim.flow(), [""; 0]);
}

#[test]
fn a_name_over_the_limit_is_rejected_without_a_word_to_the_peer() {
    let (mut sim, name) = (Sim::new(None), "x".repeat(33_000));
    sim.want(0, 2, &name, true);
    assert_eq!((sim.state(0, 2, &name, Send), sim.flow().len()), (Some(State::Rejected), 0));
}
