//! How NetQSIP's costs grow with topics and peers, and how long its signalling takes.

use std::time::{Duration, Instant};

use anyhow::Result;
use netns_testbed::wait_for;
use netqsip::admin::text::table;
use netqsip::lab::apps::{App, lossless};
use netqsip::lab::{Rig, Setup, paper};

use crate::{NETQSIP, ROUNDS, summary, verdict};

/// It holds one refresh of every session.
const IDLE: Duration = Duration::from_secs(45);

/// The first site writes `topics` topics, and each of its peers reads them all. Returns the seconds from the
/// gateways' start until every reader has a sample, and the first gateway's MB, seconds of CPU, and idle percent.
fn measure(topics: usize, peers: usize, idles: bool) -> Result<[f64; 4]> {
    let mut rig = Rig::new(NETQSIP.as_ref(), peers + 1)?;
    for (place, other) in rig.sites[1..].iter().flat_map(|place| rig.sites[1..].iter().map(move |other| (place, other)))
    {
        _ = place.edit(&other.as_peer(), "");
    }
    let apps = rig.sites.iter().map(App::at).collect::<Result<Vec<_>>>()?;
    let names: Vec<_> = (0..topics).map(|number| format!("t{number}")).collect();
    let mut writers = names.iter().map(|name| apps[0].writer(name, lossless())).collect::<Result<Vec<_>>>()?;
    let readers = apps[1..]
        .iter()
        .flat_map(|app| names.iter().map(|name| app.tally(name, lossless())))
        .collect::<Result<Vec<_>>>()?;
    let start = Instant::now();
    rig.sites.iter_mut().try_for_each(|place| place.start())?;
    for writer in &mut writers {
        writer.wait_for_readers(peers as u32)?;
        writer.try_write(100);
    }
    wait_for("every reader", Duration::from_secs(60), || {
        readers.iter().all(|reader| reader.get().samples > 0).then_some(())
    })?;
    let (took, gateway) = (start.elapsed(), rig.sites[0].process()?);
    let (memory, cpu) = (gateway.memory()?.1, gateway.cpu_time()?);
    let mut idle = Duration::ZERO;
    if idles {
        std::thread::sleep(IDLE / 20);
        let before = gateway.cpu_time()?;
        std::thread::sleep(IDLE);
        idle = gateway.cpu_time()? - before;
    }
    Ok([took.as_secs_f64(), memory as f64 / 1e6, cpu.as_secs_f64(), 100.0 * idle.as_secs_f64() / IDLE.as_secs_f64()])
}

pub fn all() -> Result<String> {
    let mut rows = Vec::new();
    for (small, large) in [((200, 1), (2000, 1)), ((20, 3), (20, 30))] {
        let mut before: Option<[f64; 3]> = None;
        for (topics, peers) in [small, large] {
            eprintln!("- {topics} topics, {peers} peers");
            let runs = (0..ROUNDS)
                .map(|round| measure(topics, peers, round == 0 && before.is_some()))
                .collect::<Result<Vec<_>>>()?;
            let figures @ [time, memory, cpu] = [0, 1, 2].map(|at| summary(runs.iter().map(|run| run[at]).collect()).0);
            // CPU time is counted in steps of 10 ms.
            let in_proportion = before
                .is_none_or(|before| figures.iter().zip(before).all(|(now, before)| *now <= 10.0 * (before + 0.01)));
            let idle = before.replace(figures).map(|_| runs[0][3]);
            let holds = verdict(in_proportion && time < 5.0 && idle.is_none_or(|percent| percent < 1.0));
            let idle = idle.map_or("-".into(), |percent| format!("{percent:.2}%"));
            rows.push([
                format!("{topics} topics, {peers} peers"),
                format!("{time:.2} s"),
                format!("{memory:.0} MB"),
                format!("{cpu:.2} s"),
                idle,
                holds,
            ]);
        }
    }
    let scale = table(["SCALE", "ALL FLOW AFTER", "MEMORY", "CPU UNTIL THEN", "CPU WHEN IDLE", ""], rows);

    let times = paper::signalling_times(&Setup { program: NETQSIP.into(), capture: None, duration: None, seed: 1 })?;
    let most = 6.0 * paper::PATH.as_secs_f64() * 1e3 + 5.0;
    let row = |name: &str, ms: f64, most: f64| {
        [name.into(), format!("{ms:.2} ms"), format!("under {most} ms"), verdict(ms < most)]
    };
    let rows = [
        row("Session set-up, on a round trip of 26 ms", times.set_up, most),
        row("COPS decision on a session", times.decision, 2.0),
        row("COPS decision that changes the kernel's filters", times.configuration, 2.0),
    ];
    Ok(format!("{scale}\n{}", table(["SIGNALLING", "MEDIAN", "TARGET", ""], rows)))
}
