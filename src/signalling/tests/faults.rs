//! Many sessions, under seeded loss, repeats, delay and crashes.

use std::collections::BTreeSet;

use super::*;

const TOPICS: [&str; 7] = ["one", "two", "three", "vital", "proud1", "proud2", "plain"];

fn each_session() -> impl Iterator<Item = (usize, &'static str)> {
    (0..2).flat_map(|node| TOPICS.map(|topic| (node, topic)))
}

/// What the senders are letting into the gold class.
fn in_use(sim: &Sim) -> u64 {
    let gates =
        each_session().filter_map(|(node, topic)| Some(sim.nodes[node].as_ref()?.sessions.gate(&crossing(2, topic))));
    gates.map(|gate| if let Gate::Open(grant) = gate { grant.reserved.0 } else { 0 }).sum()
}

fn restart_server(sim: &mut Sim, server: usize) {
    let mut pdp = Pdp::new(policy());
    pdp.recover(sim.now);
    sim.servers[server] = Some(pdp);
}

fn storm(seed: u64) {
    let (mut sim, mut random, mut wanted) = (Sim::new(None), fastrand::Rng::with_seed(seed), BTreeSet::new());
    let mut dice = random.fork();
    sim.network = Box::new(move |_| {
        (0..[0, 1, 1, 1, 2][dice.usize(..5)]).map(|_| Duration::from_millis(dice.u64(..400))).collect()
    });
    let revive = |sim: &mut Sim, node: usize, wanted: &BTreeSet<(usize, &str)>| {
        sim.boot(node);
        wanted.iter().filter(|(owner, _)| *owner == node).for_each(|(_, topic)| sim.want(node, 2, topic, true));
    };
    let mut peak = 0;
    for _ in 0..6000 {
        let (node, server) = (random.usize(..3), random.usize(..2));
        match (random.u32(..1000), sim.nodes[node].is_some(), sim.servers[server].is_some()) {
            (..60, true, _) if node < 2 => {
                let topic = random.choice(TOPICS).unwrap();
                let is_wanted = !wanted.remove(&(node, topic)) && wanted.insert((node, topic));
                sim.want(node, 2, topic, is_wanted);
            }
            (60..62, true, _) => sim.nodes[node] = None,
            (62..90, false, _) => revive(&mut sim, node, &wanted),
            (90..92, _, true) => sim.crash_server(server),
            (92..120, _, false) => restart_server(&mut sim, server),
            _ => {}
        }
        sim.tick();
        sim.sent.clear();
        let [gold, downlink] = sim.reserved();
        peak = peak.max(in_use(&sim));
        assert!(
            peak.max(gold) <= 3_000_000 && downlink <= 4_000_000,
            "seed {seed}: {peak} in use, {gold} and {downlink} reserved"
        );
    }
    assert_eq!(peak, 3_000_000, "seed {seed} never filled the class");

    sim.network = Box::new(|_| vec![Duration::ZERO]);
    (0..2).for_each(|server| _ = sim.servers[server].is_none().then(|| restart_server(&mut sim, server)));
    (0..3).for_each(|node| _ = sim.nodes[node].is_none().then(|| revive(&mut sim, node, &wanted)));
    sim.run(150);
    for (node, topic) in each_session() {
        let states = [sim.state(node, 2, topic, Direction::Send), sim.state(2, node, topic, Direction::Receive)];
        let is_refused = topic.starts_with("proud") && states[0] == Some(State::Rejected);
        let is_right = if wanted.contains(&(node, topic)) {
            is_refused || states == [Some(State::Established); 2]
        } else {
            states[0].is_none()
        };
        assert!(is_right, "seed {seed}: {topic} of {node} is {states:?}");
    }
    assert_eq!(sim.reserved(), [in_use(&sim); 2], "seed {seed}");
    wanted.iter().for_each(|(node, topic)| sim.want(*node, 2, topic, false));
    assert_eq!(sim.reserved(), [0; 2], "seed {seed}");
}

#[test]
fn no_reservation_leaks_and_no_class_is_ever_over_admitted() {
    (0..60).for_each(storm);
}

#[test]
fn after_a_restart_of_the_server_reservations_stay_with_those_who_had_them() {
    let mut sim = Sim::new(None);
    ["one", "two", "three"].iter().for_each(|topic| sim.want(1, 2, topic, true));
    sim.want(0, 2, "late", true);
    sim.flow();
    sim.crash_server(0);
    sim.run(3);
    restart_server(&mut sim, 0);
    sim.run(3);
    assert_eq!(
        (sim.flow().len(), sim.reserved()[0], sim.report(0, 2, "late", Direction::Send).unwrap().grant.reserved.0),
        (0, 3_000_000, 0)
    );
}
