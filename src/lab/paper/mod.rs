//! The experiments in section 4 of the paper that describes Proxy DDS and NetQSIP.

mod report;

use std::net::UdpSocket;
use std::sync::mpsc;
use std::thread::sleep;
use std::time::{Duration, Instant};

use anyhow::{Context, Result};
use netns_testbed::{Flood, Impairment};
use serde::Serialize;

use super::apps::{App, best_effort, every, lossless};
use super::demo::POLICY;
use super::fanout::{Way, traffic};
use super::{Outcome, Place, Rig, Setup, ladder, progress};

/// One way. It is the least delay that the paper measured.
pub const PATH: Duration = Duration::from_millis(13);
const SECOND: Duration = Duration::from_secs(1);
const SUBSCRIBERS: [u32; 5] = [1, 2, 4, 8, 16];
const SESSIONS: usize = 21;

#[derive(Serialize)]
struct Findings {
    /// Percent of the link that EF, AF and best effort get when all three are overloaded.
    shares: [f64; 3],
    without_qos: Delays,
    with_qos: Delays,
    /// The subscribers, and kbit/s on the WAN with plain unicast and with gateways.
    traffic: Vec<(u32, f64, f64)>,
    signalling: SignallingTimes,
}

#[derive(Serialize)]
struct Delays {
    /// When each sample was written, in seconds, and how long it took, in ms.
    #[serde(skip)]
    samples: Vec<(f64, f64)>,
    mean_ms: f64,
    least_ms: f64,
    most_ms: f64,
    loss_percent: f64,
    background_loss_percent: f64,
}

/// Medians, in ms.
#[derive(Serialize)]
pub struct SignallingTimes {
    /// From the INVITE to its 200.
    pub set_up: f64,
    /// From REQ to RPT, for a session and for a gateway's configuration.
    pub decision: f64,
    pub configuration: f64,
}

pub fn run(setup: &Setup) -> Result<Outcome> {
    progress("Overloading three classes at once");
    let shares = shares(setup)?;
    progress("Measuring delay under background load, without QoS and with it");
    let (without_qos, with_qos) = (delays(setup, false)?, delays(setup, true)?);
    progress("Measuring traffic as subscribers grow, with plain unicast and with gateways");
    let (unicast, proxied) = (traffic(setup, Way::Direct, &SUBSCRIBERS)?, traffic(setup, Way::Peers, &SUBSCRIBERS)?);
    let traffic = (0..SUBSCRIBERS.len()).map(|at| (SUBSCRIBERS[at], unicast[at], proxied[at])).collect();
    progress("Timing SIP and COPS");
    report::outcome(&Findings { shares, without_qos, with_qos, traffic, signalling: signalling_times(setup)? })
}

/// Two sites, `PATH` apart, on 10 Mbit/s with a queue of 50 ms.
fn sites(setup: &Setup, policy: Option<&str>) -> Result<Rig> {
    let mut rig = setup.rig(2)?;
    policy.iter().try_for_each(|policy| rig.set_policy(policy))?;
    rig.sites[0].host.run("ip link set wan0 gso_max_segs 1")?;
    rig.sites[1].impair(Impairment { delay: PATH, ..Impairment::default() })?;
    rig.sites.iter().try_for_each(|place| place.port.bottleneck("10mbit", "50ms"))?;
    rig.wan.wait()?;
    rig.start()?;
    Ok(rig)
}

fn flood(rig: &Rig, dscp: u8, megabits: f64, longest: Duration) -> Result<Flood> {
    let source = rig.sites[0].host.enter(|| UdpSocket::bind("0.0.0.0:0"))?;
    socket2::SockRef::from(&source).set_tos_v4(u32::from(dscp) << 2)?;
    let to = format!("{}:{}", rig.sites[1].address, 9000 + u16::from(dscp)).parse()?;
    Ok(Flood::start(source, &rig.sites[1].host, to, megabits, longest)?)
}

fn shares(setup: &Setup) -> Result<[f64; 3]> {
    const CLASSES: [u8; 3] = [46, 34, 0];
    let rig = sites(setup, Some(&POLICY.replace("<class ", "<class trust=\"true\" ")))?;
    let _floods = CLASSES.iter().map(|dscp| flood(&rig, *dscp, 10.0, 10 * SECOND)).collect::<Result<Vec<_>>>()?;
    let sent =
        || CLASSES.iter().map(|dscp| Place::sent_in_class(&rig.sites[0].host, *dscp)).collect::<Result<Vec<_>>>();
    sleep(SECOND);
    let before = sent()?;
    sleep(4 * SECOND);
    let bytes: Vec<f64> = sent()?.iter().zip(before).map(|(after, before)| (after - before) as f64).collect();
    Ok([0, 1, 2].map(|at| 100.0 * bytes[at] / bytes.iter().sum::<f64>()))
}

fn delays(setup: &Setup, with_qos: bool) -> Result<Delays> {
    let (rig, time) = (sites(setup, with_qos.then_some(POLICY))?, setup.duration.unwrap_or(10 * SECOND));
    let (arrived, arrivals) = mpsc::channel();
    let mut writer = App::at(&rig.sites[0])?.writer("steer/out", best_effort())?;
    let _reader = App::at(&rig.sites[1])?
        .reader("steer/out", best_effort(), move |number, _| _ = arrived.send((number, Instant::now())))?;
    netns_testbed::wait_for("the first sample", 30 * SECOND, || (writer.try_write(200), arrivals.try_recv().ok()).1)?;
    let flood = flood(&rig, 0, 11.0, time + 5 * SECOND)?;
    sleep(2 * SECOND);
    let (first, before, mut written) = (writer.written + 1, flood.counts(), Vec::new());
    every(100, time, || {
        written.push(Instant::now());
        writer.try_write(200);
    });
    let (sent, received) = (flood.counts().0 - before.0, flood.counts().1 - before.1);
    sleep(SECOND);
    let timed = |(number, at): (u64, Instant)| Some((*written.get(number.checked_sub(first)? as usize)?, at));
    let samples: Vec<_> = arrivals
        .try_iter()
        .filter_map(timed)
        .map(|(left, at)| ((left - written[0]).as_secs_f64(), (at - left).as_secs_f64() * 1e3))
        .collect();
    anyhow::ensure!(!samples.is_empty(), "no sample arrived");
    let times = || samples.iter().map(|sample| sample.1);
    Ok(Delays {
        mean_ms: times().sum::<f64>() / samples.len() as f64,
        least_ms: times().fold(f64::MAX, f64::min),
        most_ms: times().fold(0.0, f64::max),
        loss_percent: 100.0 - 100.0 * samples.len() as f64 / written.len() as f64,
        background_loss_percent: 100.0 - 100.0 * received as f64 / sent as f64,
        samples,
    })
}

pub fn signalling_times(setup: &Setup) -> Result<SignallingTimes> {
    let rig = sites(setup, Some(POLICY))?;
    let (near, apps) = (&rig.sites[0], [App::at(&rig.sites[0])?, App::at(&rig.sites[1])?]);
    let (mut set_up, mut decision, mut configuration) = (Vec::new(), Vec::new(), Vec::new());
    // The first session also waits for the SIP connection.
    for number in 0..=SESSIONS {
        let topic = format!("steer/{number}");
        let _endpoints = (apps[0].writer(&topic, lossless())?, apps[1].tally(&topic, lossless())?);
        near.wait_for_session(&topic, |session| session.reserved_bps > 0)?;
        let rungs = ladder::about(&ladder::read(&near.log()), &topic);
        set_up.extend(ladder::between(&rungs, "INVITE", "200 INVITE").filter(|_| number > 0));
        decision.extend(ladder::between(&rungs, "REQ", "RPT").filter(|_| number > 0));
    }
    // A peer on another port takes other filters.
    near.add(&format!("<peer name=\"spare\" address=\"127.0.0.1:6000\" fingerprint=\"sha256:{:064}\"/>", 0))?;
    sleep(SECOND / 2);
    for port in (6000..).take(SESSIONS) {
        let seen = ladder::read(&near.log()).len();
        near.edit(&format!(":{port}\""), &format!(":{}\"", port + 1))?;
        near.reload()?;
        configuration.push(netns_testbed::wait_for("a decision", 5 * SECOND, || {
            ladder::between(&ladder::read(&near.log())[seen..], "REQ", "RPT")
        })?);
    }
    let median = |mut times: Vec<f64>| {
        times.sort_by(f64::total_cmp);
        times.get(times.len() / 2).copied().context("the log has no call flow")
    };
    Ok(SignallingTimes { set_up: median(set_up)?, decision: median(decision)?, configuration: median(configuration)? })
}
