//! Sends the usual kinds of traffic through two gateways, so that `scripts/build-pgo` learns which code is hot. What
//! never runs here is compiled for size. The argument is the `netqsip` program.

use std::path::{Path, PathBuf};
use std::process::ExitCode;
use std::sync::mpsc;
use std::time::{Duration, Instant};

use anyhow::{Context, Result};
use netns_testbed::{Impairment, wait_for};
use netqsip::lab::Rig;
use netqsip::lab::apps::{App, best_effort, lossless};
use netqsip::model::Qos;

const TURN: Duration = Duration::from_millis(500);
const PATIENCE: Duration = Duration::from_secs(30);
const POLICY: &str = r#"<policy version="1"><link rate="10gbit"/><class name="control" dscp="CS6" share="5%"/>
    <class name="expedited" dscp="EF" share="50%"/><rule topic="*" class="expedited" bandwidth="50mbit"/></policy>"#;
const TYPES: &str = "module lab { @final struct Numbered { unsigned long long number; }; };";
const RULES: &str = r#"<types file="lab.idl"/><export topic="*" filter="number &gt; 0" compress="zstd"/>"#;

fn main() -> Result<ExitCode> {
    let program = PathBuf::from(std::env::args_os().nth(1).context("name the netqsip program")?).canonicalize()?;
    if let Some(status) = netns_testbed::isolate()? {
        return Ok(ExitCode::from(u8::from(!status.success())));
    }
    between_sites(&program, |_| Ok(()), |apps| small_samples(apps).and_then(|()| bulk(apps)))?;
    between_sites(&program, |rig| rig.set_policy(POLICY), small_samples)?;
    between_sites(&program, with_rules, small_samples)?;
    let lossy = Impairment { delay: Duration::from_millis(5), loss: 0.01, seed: 1 };
    between_sites(&program, |rig| rig.sites[1].impair(lossy), |apps| flood(apps, lossless(), 50_000))?;
    between_sites(&program, |_| Ok(()), many_topics)?;
    Ok(ExitCode::SUCCESS)
}

fn between_sites(
    program: &Path,
    prepare: impl Fn(&mut Rig) -> Result<()>,
    traffic: impl Fn(&[App; 2]) -> Result<()>,
) -> Result<()> {
    let mut rig = Rig::new(program, 2)?;
    prepare(&mut rig)?;
    rig.start()?;
    traffic(&[App::at(&rig.sites[0])?, App::at(&rig.sites[1])?])?;
    // A gateway writes its counts as it exits.
    rig.sites.iter_mut().try_for_each(|place| place.stop())
}

fn with_rules(rig: &mut Rig) -> Result<()> {
    std::fs::write(rig.folder.join("lab.idl"), TYPES)?;
    rig.sites.iter().try_for_each(|place| place.add(RULES))
}

fn each_qos() -> [Qos; 3] {
    [lossless(), Qos::default(), best_effort()]
}

fn small_samples(apps: &[App; 2]) -> Result<()> {
    each_qos().into_iter().try_for_each(|qos| exchange(apps, qos))
}

fn bulk(apps: &[App; 2]) -> Result<()> {
    [100, 10_000, 1_000_000].into_iter().try_for_each(|size| flood(apps, lossless(), size))?;
    flood(apps, Qos::default(), 100_000)
}

fn new_topic() -> String {
    format!("topic{}", fastrand::u64(..))
}

/// Questions and answers back to back, and then a steady stream.
fn exchange([near, far]: &[App; 2], qos: Qos) -> Result<()> {
    let (out, back) = (new_topic(), new_topic());
    let (mut questions, mut answers) = (near.writer(&out, qos.clone())?, far.writer(&back, qos.clone())?);
    let ((asked, far_inbox), (answered, near_inbox)) = (mpsc::channel(), mpsc::channel());
    let _far_reader = far.reader(&out, qos.clone(), move |_, _| _ = asked.send(()))?;
    let _near_reader = near.reader(&back, qos, move |_, _| _ = answered.send(()))?;
    let mut round_trip = |size| {
        questions.try_write(size).then(|| far_inbox.recv_timeout(TURN / 10).ok())??;
        answers.try_write(size).then(|| near_inbox.recv_timeout(TURN / 10).ok())?
    };
    wait_for("an answer", PATIENCE, || round_trip(100))?;
    for size in [32, 100, 400, 2000] {
        for_a_turn(|| _ = round_trip(size));
    }
    questions.offer(200, 1000, TURN);
    Ok(())
}

fn flood([near, far]: &[App; 2], qos: Qos, size: usize) -> Result<()> {
    let topic = new_topic();
    let (mut writer, reader) = (near.writer(&topic, qos.clone())?, far.tally(&topic, qos)?);
    wait_for("the first sample", PATIENCE, || (writer.try_write(0), reader.get().samples > 0).1.then_some(()))?;
    for_a_turn(|| {
        if !writer.try_write(size) {
            std::thread::yield_now();
        }
    });
    reader.wait_for(writer.written, PATIENCE)
}

fn many_topics([near, far]: &[App; 2]) -> Result<()> {
    let pair = |topic: String| Ok((near.writer(&topic, lossless())?, far.tally(&topic, lossless())?));
    let mut pairs = std::iter::repeat_with(new_topic).take(500).map(pair).collect::<Result<Vec<_>>>()?;
    pairs.iter().try_for_each(|(writer, _)| writer.wait_for_readers(1))?;
    for _ in 0..10 {
        pairs.iter_mut().for_each(|(writer, _)| _ = writer.try_write(100));
        pairs.iter().try_for_each(|(writer, reader)| reader.wait_for(writer.written, PATIENCE))?;
    }
    Ok(())
}

fn for_a_turn(mut act: impl FnMut()) {
    let start = Instant::now();
    while start.elapsed() < TURN {
        act();
    }
}
