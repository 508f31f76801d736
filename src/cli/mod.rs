//! The command line, one file per command.

mod check;
mod keygen;
mod lab;
mod run;
mod status;

use std::io::Write;
use std::path::PathBuf;
use std::process::ExitCode;

use clap::Parser;

/// A gateway that joins DDS and ROS 2 applications at different sites, with negotiated quality of service.
#[derive(Parser)]
#[command(name = "netqsip", version)]
enum Command {
    /// Run the gateway in the foreground
    Run {
        #[arg(value_name = "SITE.xml")]
        site: PathBuf,
    },
    /// Validate a site file or a policy
    Check {
        #[arg(value_name = "FILE.xml")]
        file: PathBuf,
    },
    /// Write a new private key, and print its fingerprint
    Keygen { file: PathBuf },
    /// Show the peers and sessions of the gateway that runs a site file
    Status {
        #[arg(value_name = "SITE.xml")]
        site: PathBuf,
        /// Print the status document
        #[arg(long)]
        json: bool,
    },
    /// Run an experiment in network namespaces
    Lab(lab::Options),
}

pub fn main() -> ExitCode {
    let command = Command::parse();
    cops_pdp::logging::start();
    let result = match command {
        Command::Run { site } => run::run(&site),
        Command::Check { file } => check::check(&file),
        Command::Keygen { file } => keygen::keygen(&file),
        Command::Status { site, json } => status::status(&site, json),
        Command::Lab(options) => return lab::lab(options).unwrap_or_else(fail),
    };
    result.map_or_else(fail, |()| ExitCode::SUCCESS)
}

fn fail(cause: anyhow::Error) -> ExitCode {
    _ = writeln!(std::io::stderr(), "{cause:#}");
    ExitCode::FAILURE
}

/// Unlike `println!`, this survives a reader that has gone.
pub fn say(line: impl std::fmt::Display) {
    _ = writeln!(std::io::stdout(), "{line}");
}
