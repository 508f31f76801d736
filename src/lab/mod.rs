//! Experiments with real gateways and DDS applications in network namespaces.

pub mod apps;
pub mod chaos;
pub mod demo;
pub mod directory;
pub mod fanout;
pub mod ladder;
pub mod paper;
pub mod plot;
pub mod realm;
mod rig;
pub mod signalling;
pub mod soak;
pub mod summaries;

use std::path::PathBuf;
use std::time::Duration;

use netns_testbed::Capture;
pub use rig::{Place, Rig};

/// What an experiment runs with.
pub struct Setup {
    /// The `netqsip` program.
    pub program: PathBuf,
    /// Gets the WAN's frames, if they are wanted.
    pub capture: Option<Capture>,
    pub duration: Option<Duration>,
    pub seed: u64,
}

/// What an experiment found.
pub struct Outcome {
    pub text: String,
    pub json: serde_json::Value,
    /// The body of a report that shows more than the text.
    pub html: Option<String>,
    /// It saw what it set out to show.
    pub holds: bool,
}

impl Setup {
    fn rig(&self, sites: usize) -> anyhow::Result<Rig> {
        let rig = Rig::new(&self.program, sites)?;
        for (capture, place) in self.capture.iter().cycle().zip(&rig.sites) {
            capture.add(&rig.wan.host, place.port.name())?;
        }
        Ok(rig)
    }
}

/// Allows for what an allocator keeps in hand.
fn is_flat(early_bytes: u64, late_bytes: u64) -> bool {
    late_bytes <= early_bytes + early_bytes / 4 + (8 << 20)
}

fn progress(step: impl std::fmt::Display) {
    _ = std::io::Write::write_all(&mut std::io::stderr(), format!("- {step}\n").as_bytes());
}
