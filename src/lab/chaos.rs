//! Three sites under seeded loss, delay, cuts and kills, with every reliable sample checked.
//!
//! Only a killed gateway may cost samples, and only on its own site's topics: those from the last one that had been
//! delivered until the flow resumed. The first site's gateway is never killed, so that its memory can be judged.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};
use std::thread::sleep;
use std::time::{Duration, Instant};

use anyhow::{Context, Result};
use netns_testbed::Impairment;
use serde::Serialize;

use super::apps::{App, Counter, lossless};
use super::{Outcome, Rig, Setup, is_flat, progress};
use crate::admin::text::table;

const SITES: usize = 3;
const PATIENCE: Duration = Duration::from_secs(60);

/// One site's topic, as another reads it.
struct Flow {
    sites: [usize; 2],
    written: Arc<AtomicU64>,
    counter: Counter,
    /// The first and last number that each kill may have cost.
    excused: Vec<(u64, u64)>,
}

#[derive(Default, Serialize)]
struct Findings {
    seconds: u64,
    seed: u64,
    impairments: u32,
    cuts: u32,
    kills: u32,
    delivered: u64,
    repeated_or_reordered: u64,
    lost_to_network_faults: u64,
    lost_to_kills: u64,
    /// Of the first site's gateway: the most in the first half of the run, and in the second.
    memory_bytes: [u64; 2],
}

pub fn run(setup: &Setup) -> Result<Outcome> {
    let (time, mut random) = (setup.duration.unwrap_or(Duration::from_secs(60)), fastrand::Rng::with_seed(setup.seed));
    progress(format_args!(
        "Three sites for {} s; each writes 100 reliable samples a second, which the others read",
        time.as_secs()
    ));
    let mut rig = setup.rig(SITES)?;
    rig.set_policy(super::demo::POLICY)?;
    rig.sites
        .iter_mut()
        .try_for_each(|place| place.impair(Impairment { seed: random.u64(..), ..Impairment::default() }))?;
    rig.wan.wait()?;
    rig.start()?;
    let apps = rig.sites.iter().map(App::at).collect::<Result<Vec<_>>>()?;
    let (mut flows, mut writers, writing) = (Vec::new(), Vec::new(), Arc::new(AtomicBool::new(true)));
    for (from, topic) in ["steer/paris", "tokyo", "lima"].into_iter().enumerate() {
        let (mut writer, written, writing) =
            (apps[from].writer(topic, lossless())?, Arc::new(AtomicU64::new(0)), writing.clone());
        for to in (0..SITES).filter(|to| *to != from) {
            flows.push(Flow {
                sites: [from, to],
                written: written.clone(),
                counter: apps[to].tally(topic, lossless())?,
                excused: Vec::new(),
            });
        }
        writer.wait_for_readers(2)?;
        writers.push(std::thread::spawn(move || {
            while writing.load(Relaxed) {
                writer.offer(250, 100, Duration::from_millis(10));
                written.store(writer.written, Relaxed);
                sleep(Duration::from_millis(10));
            }
            writer
        }));
    }

    let (mut findings, start) =
        (Findings { seconds: time.as_secs(), seed: setup.seed, ..Findings::default() }, Instant::now());
    while start.elapsed() < time {
        disturb(&mut rig, &mut flows, &mut random, &mut findings)?;
        sleep(Duration::from_millis(random.u64(..4000)));
        let memory = &mut findings.memory_bytes[usize::from(start.elapsed() > time / 2)];
        *memory = rig.sites[0].process()?.memory()?.0.max(*memory);
    }
    writing.store(false, Relaxed);
    let _writers: Vec<_> = writers.into_iter().map(std::thread::JoinHandle::join).collect();
    for flow in &flows {
        flow.counter.wait_for(flow.written.load(Relaxed), PATIENCE).with_context(|| rig.sites[flow.sites[0]].log())?;
        findings.add(flow);
    }
    findings.into_outcome()
}

fn disturb(rig: &mut Rig, flows: &mut [Flow], random: &mut fastrand::Rng, findings: &mut Findings) -> Result<()> {
    let (kind, at) = (random.u8(..10), random.usize(..SITES));
    let place = &mut rig.sites[at];
    if kind < 3 && at > 0 {
        let down = Duration::from_millis(random.u64(..3000));
        progress(format_args!("The gateway of {} is killed, and starts again after {down:?}", place.name));
        let affected: Vec<_> = flows
            .iter_mut()
            .filter(|flow| flow.sites.contains(&at))
            .map(|flow| (flow.counter.get().highest + 1, flow))
            .collect();
        place.process = None;
        sleep(down);
        place.start()?;
        let marks: Vec<_> = affected.iter().map(|(_, flow)| flow.written.load(Relaxed) + 1).collect();
        for ((first, flow), mark) in affected.into_iter().zip(marks) {
            flow.counter.wait_for(mark, PATIENCE).with_context(|| place.log())?;
            flow.excused.push((first, flow.counter.get().highest));
        }
        findings.kills += 1;
    } else if kind < 6 {
        let cut = Duration::from_millis(random.u64(200..15_000));
        progress(format_args!("{} is cut off for {cut:?}", place.name));
        place.port.set_cut(true)?;
        sleep(cut);
        place.port.set_cut(false)?;
        findings.cuts += 1;
    } else {
        let (delay, percent) = (Duration::from_millis(random.u64(..60)), random.u8(..6));
        progress(format_args!("The link of {} delays by {delay:?} and loses {percent}%", place.name));
        place.impair(Impairment { delay, loss: f64::from(percent) / 100.0, seed: 0 })?;
        findings.impairments += 1;
    }
    Ok(())
}

impl Findings {
    fn add(&mut self, flow: &Flow) {
        let tally = flow.counter.get();
        self.delivered += tally.samples;
        self.repeated_or_reordered += tally.out_of_order;
        for (first, last) in tally.gaps {
            let is_excused = flow.excused.iter().any(|(from, to)| *from <= first && last <= *to);
            if !is_excused {
                progress(format_args!(
                    "Samples {first} to {last} were lost between sites {:?}; kills explain {:?}",
                    flow.sites, flow.excused
                ));
            }
            *if is_excused { &mut self.lost_to_kills } else { &mut self.lost_to_network_faults } += last - first + 1;
        }
    }

    fn into_outcome(self) -> Result<Outcome> {
        let [early, late] = self.memory_bytes;
        let rows = [
            (
                "Faults",
                format!("{} changes of delay and loss, {} cuts, {} kills", self.impairments, self.cuts, self.kills),
            ),
            ("Samples delivered", self.delivered.to_string()),
            ("Repeated or reordered", self.repeated_or_reordered.to_string()),
            ("Lost to network faults", self.lost_to_network_faults.to_string()),
            ("Lost while a gateway was dead", self.lost_to_kills.to_string()),
            ("Memory at paris", format!("{} MB in the first half, {} MB in the second", early >> 20, late >> 20)),
        ];
        let text = table(
            ["", &format!("SEED {}, {} S", self.seed, self.seconds)],
            rows.map(|(name, value)| [name.into(), value]),
        );
        let holds =
            self.repeated_or_reordered + self.lost_to_network_faults == 0 && (early == 0 || is_flat(early, late));
        Ok(Outcome { html: None, text: format!("\n{}", text.trim_end()), json: serde_json::to_value(&self)?, holds })
    }
}
