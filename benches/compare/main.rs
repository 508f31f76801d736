//! One LAN, zenoh's DDS bridge and NetQSIP, in turns within one run. `make bench` builds what it needs.
//!
//! Arguments: any of `speed`, `lossy`, `filter` and `scale`; all by default.

mod rivals;
mod scale;

use std::path::{Path, PathBuf};
use std::process::ExitCode;

/// As in the package, and as cargo alone builds it.
const NETQSIP: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/target/pgo/netqsip");
const WITHOUT_PGO: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/target/release/netqsip");
const ROUNDS: usize = 5;

fn built(path: &str) -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join("target").join(path)
}

/// The median, and half the range as a part of it.
fn summary(mut values: Vec<f64>) -> (f64, f64) {
    values.sort_by(f64::total_cmp);
    let median = values[values.len() / 2];
    (median, (values[values.len() - 1] - values[0]) / 2.0 / median)
}

fn verdict(holds: bool) -> String {
    if holds { "holds" } else { "MISSED" }.into()
}

fn main() -> anyhow::Result<ExitCode> {
    if let Some(status) = netns_testbed::isolate()? {
        return Ok(ExitCode::from(u8::from(!status.success())));
    }
    let named: Vec<String> = std::env::args().skip(1).filter(|argument| !argument.starts_with('-')).collect();
    let parts: [(&str, fn() -> _); 4] =
        [("speed", rivals::speed), ("lossy", rivals::lossy), ("filter", rivals::filter), ("scale", scale::all)];
    for (_, part) in parts.iter().filter(|(name, _)| named.is_empty() || named.iter().any(|one| one == name)) {
        println!("{}", part()?);
    }
    Ok(ExitCode::SUCCESS)
}
