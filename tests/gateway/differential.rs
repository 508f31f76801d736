//! Plays random scripts on one LAN and across gateways. After every step, all readers must have the same in both.

use std::collections::BTreeMap;

use crate::support::*;

const STEPS: usize = 120;

#[derive(Clone)]
struct Endpoint {
    side: usize,
    writes: bool,
    topic: u8,
    reliable: bool,
    durable: bool,
    partitions: &'static str,
    /// The instances that a writer has registered.
    instances: Vec<String>,
}

impl Endpoint {
    fn meets(&self, other: &Endpoint) -> bool {
        let (writer, reader) = if self.writes { (self, other) } else { (other, self) };
        let shared =
            writer.partitions.split(',').any(|name| reader.partitions.contains(name) || reader.partitions == "*");
        writer.writes
            && !reader.writes
            && writer.topic == reader.topic
            && writer.reliable >= reader.reliable
            && writer.durable >= reader.durable
            && shared
    }
}

/// The two applications on one LAN, and the two at different sites.
struct Worlds {
    worlds: [[Puppet; 2]; 2],
    endpoints: BTreeMap<String, Endpoint>,
    script: Vec<String>,
}

impl Worlds {
    fn play(&mut self, side: usize, command: String) {
        self.worlds.iter_mut().for_each(|world| world[side].tell(&command));
        self.script.push(format!("{side}: {command}"));
    }

    fn step(&mut self, random: &mut fastrand::Rng, number: usize) {
        let chosen = random.choice(&self.endpoints).map(|(name, endpoint)| (name.clone(), endpoint.clone()));
        match (random.u8(..10), chosen) {
            (0, Some((name, endpoint))) => {
                self.endpoints.remove(&name);
                self.play(endpoint.side, format!("delete {name}"));
            }
            (action @ 2.., Some((name, endpoint))) if endpoint.writes => {
                // A late joiner gets the histories of two writers in no set order, so those keep to their own instances.
                let instance = format!("{}{}", if endpoint.durable { name.as_str() } else { "shared" }, random.u8(..2));
                let instances = &mut self.endpoints.get_mut(&name).unwrap().instances;
                let known = instances.iter().position(|one| *one == instance).map(|at| instances.remove(at)).is_some();
                let command = match action {
                    2 if known => format!("unregister {name} {instance}"),
                    3 if known => format!("dispose {name} {instance}"),
                    _ => format!("write {name} {instance} {number} {}", random.choice([0, 10, 3000]).unwrap()),
                };
                instances.extend((!command.starts_with("unregister")).then_some(instance));
                self.play(endpoint.side, command);
            }
            _ if self.endpoints.len() < 10 => self.create(random, format!("e{number}")),
            _ => {}
        }
    }

    fn create(&mut self, random: &mut fastrand::Rng, name: String) {
        let (writes, reliable) = (random.bool(), random.u8(..4) > 0);
        let partitions = random.choice(if writes { ["p", "p", "q", "p,q"] } else { ["p", "q", "p,q", "*"] }).unwrap();
        let durable = reliable && random.bool();
        let endpoint = Endpoint {
            side: random.usize(..2),
            writes,
            topic: random.u8(..4) / 3,
            reliable,
            durable,
            partitions,
            instances: Vec::new(),
        };
        let flags = [
            ("lossy", !reliable),
            ("durable", durable),
            ("autodispose", writes && random.bool()),
            ("depth=3", writes && random.bool()),
        ];
        let flags: Vec<_> = flags.iter().filter(|flag| flag.1).map(|flag| flag.0).collect();
        let (kind, kept) = (if writes { "writer" } else { "reader" }, random.u8(1..=3));
        self.play(
            endpoint.side,
            format!("{kind} {name} t{} partition={partitions} kept={kept} {}", endpoint.topic, flags.join(" ")),
        );
        self.endpoints.insert(name, endpoint);
    }

    fn observe(&mut self, world: usize) -> Vec<String> {
        let readers = self.endpoints.iter().filter(|(_, endpoint)| !endpoint.writes);
        let observed = readers.map(|(name, endpoint)| {
            let puppet = &mut self.worlds[world][endpoint.side];
            let seen = puppet.ask(format!("seen {name}"));
            let mut by_instance: Vec<_> = seen.split(' ').collect();
            by_instance.sort_by_key(|sample| sample.split(':').next());
            format!("{name} has {by_instance:?} and {}", puppet.ask(format!("states {name}")))
        });
        observed.collect()
    }

    fn settle(&mut self) {
        for (name, endpoint) in &self.endpoints {
            let matches = self.endpoints.values().filter(|other| endpoint.meets(other)).count().to_string();
            self.worlds.iter_mut().for_each(|world| world[endpoint.side].expect(format!("matches {name}"), &matches));
            if endpoint.writes && endpoint.reliable {
                self.worlds
                    .iter_mut()
                    .for_each(|world| world[endpoint.side].expect(format!("acknowledged {name}"), "1"));
            }
        }
        let (mut seen, mut streak) = Default::default();
        let agreed = netns_testbed::wait_for("", PATIENCE, || {
            let now = (self.observe(0), self.observe(1));
            streak = if now.0 == now.1 && now == seen { streak + 1 } else { 0 };
            seen = now;
            (streak == 2).then_some(())
        });
        assert!(agreed.is_ok(), "after {:#?}\non one LAN: {:#?}\nacross gateways: {:#?}", self.script, seen.0, seen.1);
    }
}

fn compare(seed: u64) {
    with_sites(3, |rig| {
        (0..2).try_for_each(|at| rig.sites[at].start())?;
        let worlds = [[2, 2], [0, 1]].map(|sites| sites.map(|at| Puppet::at(&rig.sites[at], Vendor::Cyclone11)));
        let mut worlds = Worlds { worlds, endpoints: BTreeMap::new(), script: Vec::new() };
        let seed = seed + std::env::var("FIRST_SEED").map_or(0, |first| first.parse().unwrap());
        let (mut random, mut most) = (fastrand::Rng::with_seed(seed), 0);
        for number in 0..STEPS {
            worlds.step(&mut random, number);
            worlds.settle();
            most = worlds.observe(1).concat().matches(':').count().max(most);
        }
        assert!(most >= 5, "this script delivers next to nothing");
        Ok(())
    });
}

#[test]
fn script_1_ends_the_same_on_one_lan_and_across_gateways() {
    compare(1);
}

#[test]
fn script_2_ends_the_same_on_one_lan_and_across_gateways() {
    compare(2);
}

#[test]
fn script_3_ends_the_same_on_one_lan_and_across_gateways() {
    compare(3);
}
