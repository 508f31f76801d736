//! `netqsip lab`

use std::fs::File;
use std::io::{BufWriter, Write};
use std::path::PathBuf;

use anyhow::Context;
use cops_pdp::units::Time;
use netns_testbed::Capture;

use crate::lab::{self, Setup};

#[derive(Clone, Copy, clap::ValueEnum)]
enum Scenario {
    /// A control topic on a flooded link, without a policy and with one
    Demo,
    /// Registration and one session's life, with SIP and COPS in the clear
    Signalling,
    /// Three sites under loss, delay, cuts and kills, with every reliable sample checked
    Chaos,
    /// Memory, speed and recovery under long or heavy load; about 20 minutes
    Soak,
    /// The experiments of the NetQSIP paper
    Paper,
    /// Traffic between two sites as subscribers grow, without gateways and with them
    Fanout,
    /// Lookups in a directory of many nodes in one process, while nodes join, leave and crash
    Directory,
    /// The bytes of two sites' catalogues, without summaries and with them
    Summaries,
}

#[derive(clap::Args)]
pub struct Options {
    /// The experiment
    #[arg(value_enum, default_value = "demo")]
    scenario: Scenario,
    /// Print the results as JSON
    #[arg(long)]
    json: bool,
    /// Write the WAN's first 256 MiB of frames to a capture file
    #[arg(long, value_name = "FILE")]
    pcap: Option<PathBuf>,
    /// Write the results as one self-contained page
    #[arg(long, value_name = "FILE.html")]
    report: Option<PathBuf>,
    /// How long to measure, such as 30s or 10min
    #[arg(long, value_name = "TIME")]
    duration: Option<Time>,
    /// Chooses the faults of `chaos` and `directory`
    #[arg(long, default_value_t = 1)]
    seed: u64,
    /// The size of `directory`
    #[arg(long, default_value_t = 500, value_parser = clap::value_parser!(u32).range(32..=20_000))]
    nodes: u32,
    /// Run only this check of `soak`; repeat it for several
    #[arg(long, value_name = "CHECK", value_parser = lab::soak::CHECKS.map(|check| check.0))]
    only: Vec<String>,
}

pub fn lab(options: Options) -> anyhow::Result<bool> {
    let create = |path: &PathBuf| File::create(path).with_context(|| format!("cannot write {}", path.display()));
    let pcap = options.pcap.as_ref().map(create).transpose()?;
    let report = options.report.as_ref().map(create).transpose()?;
    if !matches!(options.scenario, Scenario::Directory)
        && let Some(status) = netns_testbed::isolate()?
    {
        return Ok(status.success());
    }
    let (capture, duration) = (pcap.as_ref().map(|_| Capture::default()), options.duration.map(|time| time.0));
    let setup = Setup { program: std::env::current_exe()?, capture, duration, seed: options.seed };
    let outcome = match options.scenario {
        Scenario::Demo => lab::demo::run(&setup),
        Scenario::Signalling => lab::signalling::run(&setup),
        Scenario::Chaos => lab::chaos::run(&setup),
        Scenario::Soak => lab::soak::run(&setup, &options.only),
        Scenario::Paper => lab::paper::run(&setup),
        Scenario::Fanout => lab::fanout::run(&setup),
        Scenario::Directory => lab::directory::run(&setup, options.nodes as usize),
        Scenario::Summaries => lab::summaries::run(&setup),
    };
    if let Some((capture, file)) = setup.capture.zip(pcap) {
        capture.write(BufWriter::new(file)).context("cannot write the capture")?;
    }
    let outcome = outcome?;
    if let Some(mut file) = report {
        file.write_all(lab::plot::page(&outcome).as_bytes()).context("cannot write the report")?;
    }
    super::say(if options.json { format!("{:#}", outcome.json) } else { outcome.text });
    Ok(outcome.holds)
}
