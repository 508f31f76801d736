//! Speed on a bare link, and on a slow one that loses packets.

use std::process::{Command, Stdio};
use std::time::Duration;

use anyhow::Result;
use netns_testbed::{Impairment, Process};
use netqsip::admin::text::table;
use netqsip::lab::{Rig, plot};

use crate::{NETQSIP, ROUNDS, WITHOUT_PGO, built, summary, verdict};

/// For round trips, whose 99th percentile needs some thousands of them.
const SECONDS: u32 = 3;
/// A machine's speed drifts within seconds, so the bare link is measured in many short turns, and compared turn by turn.
const BARE_ROUNDS: usize = 15;
const THROUGHPUT_SECONDS: u32 = 1;
const LOSSY_SECONDS: u32 = 8;
const LOSSY_POLICY: &str = r#"<policy version="1"><link rate="19mbit"/><class name="control" dscp="CS6" share="5%"/>
    <class name="expedited" dscp="EF" share="10%"/><rule topic="steer/*" class="expedited" bandwidth="512kbit"/></policy>"#;

#[derive(Clone, Copy, PartialEq)]
enum Bridge {
    None,
    /// With this TCP congestion control.
    Zenoh(&'static str),
    Netqsip,
    WithoutPgo,
}

struct Sites {
    rig: Rig,
    bridge: Bridge,
}

impl Sites {
    fn start(bridge: Bridge, prepare: impl Fn(&mut Rig) -> Result<()>) -> Result<Sites> {
        let mut rig = Rig::new(if bridge == Bridge::WithoutPgo { WITHOUT_PGO } else { NETQSIP }.as_ref(), 2)?;
        prepare(&mut rig)?;
        match bridge {
            Bridge::None => {}
            Bridge::Netqsip | Bridge::WithoutPgo => rig.start()?,
            Bridge::Zenoh(congestion) => {
                for place in &mut rig.sites {
                    place.host.run(&format!("ip route replace 10.200.0.0/24 dev wan0 congctl {congestion}"))?;
                    let mut command = Command::new(built("zenoh/release/zenoh-bridge"));
                    command.args([
                        "--no-multicast-scouting",
                        "-d",
                        &place.domain.to_string(),
                        "-l",
                        &format!("tcp/{}:7447", place.address),
                    ]);
                    command.args(if place.domain == 2 { &["-e", "tcp/10.200.0.1:7447"][..] } else { &[] });
                    command.env(
                        "CYCLONEDDS_URI",
                        "<General><Interfaces><NetworkInterface name='lan0'/></Interfaces></General>",
                    );
                    place.process = Some(place.host.spawn(command.stdin(Stdio::null()))?);
                }
            }
        }
        Ok(Sites { rig, bridge })
    }

    /// Without a bridge, the far application runs on the first gateway's host, across one link.
    fn probe(&self, at: usize, arguments: &str) -> Result<Process> {
        let place = &self.rig.sites[if self.bridge == Bridge::None { 0 } else { at }];
        let (host, interface) =
            if self.bridge == Bridge::None && at == 1 { (&place.host, "lan0") } else { (&place.lan.host, "eth0") };
        let mut command = Command::new(built("bench/probe"));
        command.env(
            "CYCLONEDDS_URI",
            format!("<General><Interfaces><NetworkInterface name='{interface}'/></Interfaces></General>"),
        );
        Ok(host.spawn(
            command
                .arg(place.domain.to_string())
                .args(arguments.split(' '))
                .stdin(Stdio::null())
                .stdout(Stdio::piped()),
        )?)
    }

    fn round_trips(&self) -> Result<[f64; 2]> {
        let _far = self.probe(1, "answer")?;
        figures(self.probe(0, &format!("ask {SECONDS}"))?)
    }

    /// The 99th percentile of a 100 Hz topic's one-way delay, in ms.
    fn steady_stream(&self, seconds: u32) -> Result<f64> {
        let (_near, far) = (self.probe(0, "tick")?, self.probe(1, &format!("time {seconds}"))?);
        figures(far).map(|[_, tail]| tail / 1e3)
    }

    /// Samples a second, and the larger gateway's peak in MB.
    fn throughput(&self, size: usize) -> Result<[f64; 2]> {
        let _near = self.probe(0, &format!("pour {size}"))?;
        let [rate] = figures(self.probe(1, &format!("drink {THROUGHPUT_SECONDS}"))?)?;
        let peaks = self.rig.sites.iter().filter_map(|place| place.process.as_ref()?.memory().ok());
        Ok([rate, peaks.map(|(_, peak)| peak as f64 / 1e6).fold(0.0, f64::max)])
    }
}

fn figures<const N: usize>(mut probe: Process) -> Result<[f64; N]> {
    let printed = std::io::read_to_string(probe.0.stdout.take().expect("it is piped"))?;
    let figures = printed.split_whitespace().map(str::parse).collect::<Result<Vec<f64>, _>>()?;
    figures.try_into().map_err(|_| anyhow::anyhow!("nothing reached the probe"))
}

/// Each figure of each bridge, round by round.
fn in_turns<T: Copy, const B: usize, const N: usize>(
    rounds: usize,
    bridges: [T; B],
    measure: impl Fn(T) -> Result<[f64; N]>,
) -> Result<[[Vec<f64>; B]; N]> {
    let mut all: [[Vec<f64>; B]; N] = std::array::from_fn(|_| std::array::from_fn(|_| Vec::new()));
    for round in 0..rounds {
        eprintln!("- Round {} of {rounds}", round + 1);
        for at in (0..B).map(|at| (at + round) % B) {
            measure(bridges[at])?.into_iter().zip(&mut all).for_each(|(figure, row)| row[at].push(figure));
        }
    }
    Ok(all)
}

fn cell((median, spread): (f64, f64)) -> String {
    if median > 0.0 {
        format!("{median:.0$} ±{1:.0}%", usize::from(median < 100.0), spread * 100.0)
    } else {
        "-".into()
    }
}

pub fn speed() -> Result<String> {
    let bridges = [Bridge::None, Bridge::Zenoh("cubic"), Bridge::Netqsip, Bridge::WithoutPgo];
    let sites = |bridge| Sites::start(bridge, |_| Ok(()));
    let [median, tail] = in_turns(BARE_ROUNDS, bridges, |bridge| sites(bridge)?.round_trips())?;
    let [small, small_peak] = in_turns(BARE_ROUNDS, bridges, |bridge| sites(bridge)?.throughput(64))?;
    let [large, large_peak] = in_turns(BARE_ROUNDS, bridges, |bridge| sites(bridge)?.throughput(1 << 20))?;
    let rows = [median, tail, small, large, small_peak, large_peak];
    let targets = [
        ("Round trip, 64 B, median, µs", "at most", 0.75),
        ("Round trip, 99th percentile, µs", "at most", 0.75),
        ("64 B samples a second", "at least", 1.5),
        ("1 MB samples a second", "at least", 1.0),
        ("Peak memory with 64 B, MB", "at most", 2.0),
        ("Peak memory with 1 MB, MB", "at most", 2.0),
    ];
    let against = |zenoh: &[f64], ours: &[f64]| ours.iter().zip(zenoh).map(|(ours, zenoh)| ours / zenoh).collect();
    let by_round: [Vec<f64>; 6] = rows.each_ref().map(|[_, zenoh, ours, _]| against(zenoh, ours));
    let ratios = by_round.clone().map(|ratios| summary(ratios).0);
    let groups = ["Round trip", "Its 99th percentile", "64 B samples/s", "1 MB samples/s"];
    let series = [("zenoh, plain TCP", vec![1.0; 4]), ("NetQSIP, encrypted", ratios[..4].to_vec())];
    std::fs::write(built("bench/speed.svg"), plot::bars("Relative to zenoh's DDS bridge", &groups, &series))?;
    let lines = rows.into_iter().zip(targets).zip(by_round).map(|((row, (name, bound, target)), ratios)| {
        let holds = |ratio: &f64| if bound == "at most" { *ratio <= target } else { *ratio >= target };
        let without_pgo = format!("{:.2}", summary(against(&row[1], &row[3])).0);
        let ([lan, zenoh, ours, _], met) = (row.map(summary).map(cell), ratios.iter().copied().filter(holds).count());
        let (ratio, _) = summary(ratios);
        let (target, met) = (format!("{bound} {target}"), format!("{met} of {BARE_ROUNDS}"));
        [name.into(), lan, zenoh, ours, format!("{ratio:.2}"), target, met, verdict(holds(&ratio)), without_pgo]
    });
    Ok(table(["BARE LINK", "ONE LAN", "ZENOH", "NETQSIP", "RATIO", "TARGET", "MET IN", "", "RATIO WITHOUT PGO"], lines))
}

pub fn lossy() -> Result<String> {
    let [goodput, alone, beside] =
        in_turns(ROUNDS, [Bridge::Zenoh("cubic"), Bridge::Zenoh("bbr"), Bridge::Netqsip], |bridge| {
            let sites = Sites::start(bridge, |rig| {
                rig.sites[0].host.run("ip link set wan0 gso_max_segs 1")?;
                rig.sites[1].impair(Impairment { delay: Duration::from_millis(25), loss: 0.01, seed: 1 })?;
                rig.sites.iter().try_for_each(|place| place.port.bottleneck("20mbit", "50ms"))?;
                rig.set_policy(LOSSY_POLICY)?;
                Ok(rig.wan.wait()?)
            })?;
            let alone = sites.steady_stream(LOSSY_SECONDS / 2)?;
            let (_near, far) = (sites.probe(0, "pour 50000")?, sites.probe(1, &format!("drink {LOSSY_SECONDS}"))?);
            let (beside, [rate]) = (sites.steady_stream(LOSSY_SECONDS)?, figures(far)?);
            Ok([rate * 0.4, alone, beside])
        })?
        .map(|row| row.map(summary));
    let row = |name: &str, cells: [(f64, f64); 3], target: &str, holds| {
        [name.into(), cell(cells[0]), cell(cells[1]), cell(cells[2]), target.into(), verdict(holds)]
    };
    let rows = [
        row("Goodput, Mbit/s", goodput, "at least 2 times zenoh's on CUBIC", goodput[2].0 >= 2.0 * goodput[0].0),
        row("100 Hz alone, 99th percentile, ms", alone, "", true).map(|cell| cell.replace("holds", "")),
        row("100 Hz beside the bulk topic", beside, "at most 1.1 times its own alone", beside[2].0 <= 1.1 * alone[2].0),
    ];
    Ok(table(["20 MBIT/S, 50 MS, 1% LOSS", "ZENOH, CUBIC", "ZENOH, BBR", "NETQSIP", "TARGET", ""], rows))
}

/// A few percent are lost in the noise between runs. So two topics take turns sample by sample, and each has the filter
/// in half of the runs.
pub fn filter() -> Result<String> {
    let [plain, filtered, ratio] = in_turns(ROUNDS, [0, 1], |which| {
        let rule = format!(
            r#"<export topic="{}/*" filter="number &lt;&gt; 0 AND bytes[3] &lt; 500"/>"#,
            ["even", "odd"][which]
        );
        let sites = Sites::start(Bridge::Netqsip, |rig| rig.sites.iter().try_for_each(|place| place.add(&rule)))?;
        let _far = sites.probe(1, "answer-two")?;
        let times: [f64; 2] = figures(sites.probe(0, &format!("ask-two {SECONDS}"))?)?;
        Ok([times[1 - which], times[which], times[which] / times[1 - which]])
    })?
    .map(|row| row.map(summary))
    .map(|[even, odd]| (even.0.midpoint(odd.0), even.1.max(odd.1)));
    let compared = format!("{:.3} ±{:.0}%", ratio.0, ratio.1 * 100.0);
    let row = [
        "Round trip, 64 B, median, µs".into(),
        cell(plain),
        cell(filtered),
        compared,
        "under 1.05".into(),
        verdict(ratio.0 < 1.05),
    ];
    Ok(table(["A FILTER EACH WAY", "WITHOUT", "WITH", "RATIO", "TARGET", ""], [row]))
}
