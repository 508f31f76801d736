//! `netqsip run`

use std::os::unix::process::CommandExt;
use std::path::Path;

use anyhow::Context;

use crate::gateway::{self, Ending};

pub fn run(site: &Path) -> anyhow::Result<()> {
    match gateway::run(site)? {
        Ending::Stopped => Ok(()),
        Ending::Restart => {
            let program = std::env::current_exe()?;
            Err(std::process::Command::new(program).arg("run").arg("--").arg(site).exec()).context("cannot start again")
        }
    }
}
