//! The checks that take minutes, or that are about speed or memory, each on sites of its own.

use std::process::Command;
use std::thread::sleep;
use std::time::{Duration, Instant};

use anyhow::{Context, Result};
use netns_testbed::wait_for;
use serde_json::json;

use super::apps::{App, Counter, Publisher, Steering, lossless};
use super::{Outcome, Place, Rig, Setup, is_flat, progress};
use crate::model::{History, Qos};

const SECOND: Duration = Duration::from_secs(1);
const PATIENCE: Duration = Duration::from_secs(30);

/// Whether it holds, and the figures.
type Finding = Result<(bool, String)>;
type Check = (&'static str, &'static str, fn(&Setup) -> Finding);

pub const CHECKS: [Check; 9] = [
    ("churn", "10,000 readers come and go: memory levels off", churn),
    ("images", "1 MB images at 30 Hz: memory is flat", images),
    ("idle", "230 topics on 110 participants, idle: under 1% of a core, and a new peer has data within 5 s", idle),
    ("clouds", "5 MB samples on a 50 Mbit/s link: goodput over 85% of it", clouds),
    ("bulk", "A bulk topic fills the link: a control topic's 99th percentile rises by under 3 ms", bulk),
    (
        "overload",
        "A reliable writer offers 100 times the link's rate: under 150 MB, and SIGTERM takes under 2 s",
        overload,
    ),
    ("failover", "The active gateway of a pair is killed: samples flow again within 2 s", failover),
    ("blackout", "The WAN is black for 60 s: nothing is lost, and flow resumes within 5 s", blackout),
    (
        "silence",
        "A NAT forgets idle bindings after 30 s, and a topic is silent for 2 min: the next sample arrives",
        silence,
    ),
];

pub fn run(setup: &Setup, only: &[String]) -> Result<Outcome> {
    let (mut text, mut results, mut all_hold) = (String::new(), Vec::new(), true);
    for (name, claim, check) in CHECKS.iter().filter(|check| only.is_empty() || only.iter().any(|name| name == check.0))
    {
        progress(claim);
        let (holds, figures) = check(setup).unwrap_or_else(|cause| (false, format!("{cause:#}")));
        text += &format!("\n{:<6}{name:<10}{figures}", if holds { "holds" } else { "FAILS" });
        results.push(json!({"name": name, "claim": claim, "holds": holds, "figures": figures}));
        all_hold &= holds;
    }
    Ok(Outcome { html: None, text, json: json!({"checks": results}), holds: all_hold })
}

/// Starts the gateways, and a topic from the first site to the second.
fn connect(rig: &mut Rig, qos: Qos) -> Result<(Publisher, Counter, [App; 2])> {
    rig.start()?;
    let apps = [App::at(&rig.sites[0])?, App::at(&rig.sites[1])?];
    let (mut writer, reader) = (apps[0].writer("data", qos.clone())?, apps[1].tally("data", qos)?);
    writer.wait_for_readers(1)?;
    writer.try_write(0);
    reader.wait_for(1, PATIENCE)?;
    Ok((writer, reader, apps))
}

/// Of the larger gateway: now, and at its peak.
fn memory(rig: &Rig) -> Result<(u64, u64)> {
    rig.sites.iter().try_fold((0, 0), |most, place| {
        Ok(place.process()?.memory().map(|(now, peak)| (now.max(most.0), peak.max(most.1)))?)
    })
}

fn churn(setup: &Setup) -> Finding {
    let mut rig = setup.rig(2)?;
    let (mut writer, _reader, [_, far]) = connect(&mut rig, lossless())?;
    let mut marks = Vec::new();
    for _ in 0..200 {
        let app = far.sibling()?;
        let readers = (0..50).map(|_| app.tally("data", lossless())).collect::<Result<Vec<_>>>()?;
        writer.wait_for_readers(51)?;
        writer.try_write(100);
        readers.iter().try_for_each(|reader| reader.wait_for(writer.written, PATIENCE))?;
        drop(readers);
        writer.wait_for_readers(1)?;
        marks.push(memory(&rig)?.0);
    }
    let (early, late) = (marks[39], marks[199]);
    Ok((is_flat(early, late), format!("{} MB after 2,000 readers, {} MB after 10,000", early >> 20, late >> 20)))
}

fn images(setup: &Setup) -> Finding {
    let (mut rig, time) = (setup.rig(2)?, setup.duration.unwrap_or(600 * SECOND));
    let (mut writer, reader, _) = connect(&mut rig, Qos { history: History::KeepLast(5), ..Qos::default() })?;
    writer.offer(1 << 20, 30, time / 5);
    let early = memory(&rig)?.0;
    writer.offer(1 << 20, 30, time * 4 / 5);
    let late = memory(&rig)?.0;
    reader.wait_for(writer.written, PATIENCE)?;
    let (samples, written, seconds) = (reader.get().samples, writer.written, time.as_secs());
    let figures = format!(
        "{} MB after {} s, {} MB after {seconds} s; {samples} of {written} delivered",
        early >> 20,
        seconds / 5,
        late >> 20
    );
    Ok((is_flat(early, late), figures))
}

fn idle(setup: &Setup) -> Finding {
    let mut rig = setup.rig(3)?;
    rig.sites[..2].iter_mut().try_for_each(Place::start)?;
    let apps = rig.sites.iter().map(App::at).collect::<Result<Vec<_>>>()?;
    let nodes = (0..110).map(|_| apps[0].sibling()).collect::<Result<Vec<_>>>()?;
    let pair = |n: usize| {
        Ok((nodes[n % 110].writer(&format!("t{n}"), lossless())?, apps[1].tally(&format!("t{n}"), lossless())?))
    };
    let mut pairs = (0..230).map(pair).collect::<Result<Vec<_>>>()?;
    for (writer, reader) in &mut pairs {
        writer.wait_for_readers(1)?;
        writer.try_write(100);
        reader.wait_for(1, PATIENCE)?;
    }
    let used =
        |rig: &Rig| rig.sites[..2].iter().map(|place| Ok(place.process()?.cpu_time()?)).collect::<Result<Vec<_>>>();
    sleep(5 * SECOND);
    let before = used(&rig)?;
    sleep(50 * SECOND);
    let percent =
        used(&rig)?.iter().zip(before).map(|(after, before)| (*after - before).as_secs_f64() * 2.0).fold(0.0, f64::max);

    let (newcomer, start) = (apps[2].tally("t0", lossless())?, Instant::now());
    rig.sites[2].start()?;
    wait_for("the new peer's first sample", PATIENCE, || {
        (pairs[0].0.try_write(100) && newcomer.get().samples > 0).then_some(())
    })?;
    let took = start.elapsed();
    Ok((
        percent < 1.0 && took < 5 * SECOND,
        format!("{percent:.2}% of a core; a new peer had its first sample {took:.2?} after its start"),
    ))
}

fn clouds(setup: &Setup) -> Finding {
    let mut rig = setup.rig(2)?;
    rig.sites[1].port.bottleneck("50mbit", "50ms")?;
    let (mut writer, reader, _) = connect(&mut rig, lossless())?;
    let start = Instant::now();
    writer.offer(5_000_000, 20, 20 * SECOND);
    reader.wait_for(writer.written, PATIENCE)?;
    let megabits = reader.get().bytes as f64 * 8e-6 / start.elapsed().as_secs_f64();
    Ok((megabits > 42.5 && reader.get().gaps.is_empty(), format!("{megabits:.1} Mbit/s")))
}

fn bulk(setup: &Setup) -> Finding {
    let mut rig = setup.rig(2)?;
    rig.set_policy(super::demo::POLICY)?;
    rig.sites.iter().try_for_each(|place| place.port.bottleneck("10mbit", "100ms"))?;
    let (mut writer, reader, [near, far]) = connect(&mut rig, lossless())?;
    let mut steering = Steering::between(&near, &far)?;
    let alone = steering.measure(10 * SECOND)?;
    let beside = std::thread::scope(|scope| {
        scope.spawn(|| writer.offer(100_000, 50, 12 * SECOND));
        sleep(2 * SECOND);
        steering.measure(10 * SECOND)
    })?;
    let megabits = reader.get().bytes as f64 * 8e-6 / 12.0;
    let figures = format!("{:.1} ms alone, {:.1} ms beside {megabits:.1} Mbit/s of bulk", alone.p99_ms, beside.p99_ms);
    Ok((beside.p99_ms < alone.p99_ms + 3.0 && beside.lost == 0 && megabits > 7.0, figures))
}

fn overload(setup: &Setup) -> Finding {
    let mut peaks = Vec::new();
    for history in [History::KeepAll, History::KeepLast(10)] {
        let mut rig = setup.rig(2)?;
        rig.sites[1].port.bottleneck("4mbit", "100ms")?;
        let (mut writer, _reader, _) = connect(&mut rig, Qos { history, ..Qos::default() })?;
        writer.offer(100_000, 500, 20 * SECOND);
        let (peak, start) = (memory(&rig)?.1 >> 20, Instant::now());
        rig.sites[0].stop()?;
        peaks.push((peak, start.elapsed()));
    }
    let ((all, _), (last, _), exit) = (peaks[0], peaks[1], peaks[0].1.max(peaks[1].1));
    Ok((
        all.max(last) < 150 && exit < 2 * SECOND,
        format!("peak {all} MB with KEEP_ALL, {last} MB with KEEP_LAST; exit in {exit:.2?}"),
    ))
}

fn failover(setup: &Setup) -> Finding {
    let mut rig = setup.rig(2)?;
    // The harder case: the pair cannot call its peer.
    rig.sites[0].edit(&format!(" address=\"{}\"", rig.sites[1].address), "")?;
    rig.sites[1].edit("10.200.0.1", "10.200.0.1 10.200.0.3")?;
    let (mut out, far_reader, [near, far]) = connect(&mut rig, lossless())?;
    let (mut back, near_reader) = (far.writer("back", lossless())?, near.tally("back", lossless())?);
    rig.add_partner(0)?;
    let mut longest = Duration::ZERO;
    for (active, standby) in [(0, 2), (2, 0)].repeat(3) {
        rig.sites[standby].start()?;
        rig.sites[standby].wait_until("standby", |status| status.standby)?;
        sleep(2 * SECOND);
        rig.sites[active].process = None;
        let (start, marks) = (Instant::now(), (out.written, back.written));
        wait_for("the partner", PATIENCE, || {
            _ = (out.try_write(100), back.try_write(100));
            (far_reader.get().highest > marks.0 && near_reader.get().highest > marks.1).then_some(())
        })?;
        longest = longest.max(start.elapsed());
    }
    let repeated = far_reader.get().out_of_order + near_reader.get().out_of_order;
    Ok((
        longest < 2 * SECOND && repeated == 0,
        format!("the longest of 6 took {longest:.2?}; {repeated} samples repeated"),
    ))
}

fn blackout(setup: &Setup) -> Finding {
    let mut rig = setup.rig(2)?;
    let (mut writer, reader, _) = connect(&mut rig, lossless())?;
    rig.sites[0].port.set_cut(true)?;
    writer.offer(200, 50, 60 * SECOND);
    rig.sites[0].port.set_cut(false)?;
    let start = Instant::now();
    reader.wait_for(writer.written, PATIENCE)?;
    let (took, tally) = (start.elapsed(), reader.get());
    let figures = format!("{} of {} delivered, {took:.2?} after the link's return", tally.samples, writer.written);
    Ok((took < 5 * SECOND && tally.samples == writer.written && tally.gaps.is_empty(), figures))
}

/// The second site's host lets in only what answers its own packets, as a NAT does.
fn silence(setup: &Setup) -> Finding {
    const RULES: &str = "add table ip t; add chain ip t c { type filter hook input priority 0; }; \
                         add rule ip t c iifname wan0 ct state != established drop";
    let mut rig = setup.rig(2)?;
    rig.sites[0].edit(&format!(" address=\"{}\"", rig.sites[1].address), "")?;
    rig.sites[1].host.output(Command::new("nft").arg(RULES)).context("this check needs nftables")?;
    for timer in ["udp_timeout", "udp_timeout_stream", "tcp_timeout_established"] {
        rig.sites[1].host.enter(|| std::fs::write(format!("/proc/sys/net/netfilter/nf_conntrack_{timer}"), "30"))?;
    }
    let (mut writer, reader, _) = connect(&mut rig, lossless())?;
    sleep(120 * SECOND);
    let start = Instant::now();
    writer.try_write(100);
    reader.wait_for(2, PATIENCE)?;
    Ok((
        start.elapsed() < SECOND && !rig.sites[0].log().contains("is down"),
        format!("it arrived within {:.0?}", start.elapsed()),
    ))
}
