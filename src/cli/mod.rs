//! The command line, one file per command.

mod check;
mod find;
mod init;
mod keygen;
mod lab;
mod ping;
mod run;
mod status;
mod why;

use std::io::Write;
use std::path::PathBuf;
use std::process::ExitCode;

use clap::Parser;

/// A gateway that joins DDS and ROS 2 applications at different sites, with negotiated quality of service.
#[derive(Parser)]
#[command(name = "netqsip", version)]
pub enum Command {
    /// Write a commented site file, a key and a starter policy, and print the <peer> line for other sites
    Init(init::Options),
    /// Run the gateway in the foreground
    Run {
        /// The site file
        #[arg(value_name = "SITE.xml")]
        site: PathBuf,
    },
    /// Validate a site file, a policy or a file of domain routes
    Check {
        /// The file
        #[arg(value_name = "FILE.xml")]
        file: PathBuf,
    },
    /// Write a new private key, and print its fingerprint
    Keygen {
        /// The file to write
        file: PathBuf,
    },
    /// Show the peers, topics, sessions and classes of the gateway that runs a site file
    Status {
        /// The site file
        #[arg(value_name = "SITE.xml")]
        site: PathBuf,
        /// Print the status document
        #[arg(long)]
        json: bool,
        /// Print it again every second
        #[arg(long)]
        watch: bool,
    },
    /// Say what stops a topic, and exit with 1 unless it crosses
    Why {
        /// The site file of a running gateway
        #[arg(value_name = "SITE.xml")]
        site: PathBuf,
        /// Its DDS name at this site, or its ROS 2 name
        topic: String,
        /// Print the findings as JSON
        #[arg(long)]
        json: bool,
    },
    /// Measure each class's round trip to a peer, and whether the path keeps its DSCP
    Ping {
        /// The site file of a running gateway
        #[arg(value_name = "SITE.xml")]
        site: PathBuf,
        /// The peer's name
        peer: String,
        /// Print the results as JSON
        #[arg(long)]
        json: bool,
    },
    /// Show who publishes and subscribes under a URI, and exit with 1 if nobody does
    Find {
        /// The site file of a running gateway that has a <directory>
        #[arg(value_name = "SITE.xml")]
        site: PathBuf,
        /// Such as dcps://example.org/plant/alarms
        uri: String,
        /// Print the registrations as JSON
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
        Command::Init(options) => init::init(options).map(|()| true),
        Command::Run { site } => run::run(&site).map(|()| true),
        Command::Check { file } => check::check(&file).map(|()| true),
        Command::Keygen { file } => keygen::keygen(&file).map(|()| true),
        Command::Status { site, json, watch } => status::status(&site, json, watch).map(|()| true),
        Command::Why { site, topic, json } => why::why(&site, topic, json),
        Command::Ping { site, peer, json } => ping::ping(&site, peer, json),
        Command::Find { site, uri, json } => find::find(&site, uri, json),
        Command::Lab(options) => lab::lab(options),
    };
    let succeeded = result.inspect_err(|cause| _ = writeln!(std::io::stderr(), "{cause:#}")).unwrap_or(false);
    if succeeded { ExitCode::SUCCESS } else { ExitCode::FAILURE }
}

fn show(answer: &(impl std::fmt::Display + serde::Serialize), json: bool) -> anyhow::Result<()> {
    say(if json { serde_json::to_string_pretty(answer)? } else { answer.to_string().trim_end().to_owned() });
    Ok(())
}

/// Unlike `println!`, this survives a reader that has gone.
pub fn say(line: impl std::fmt::Display) {
    _ = writeln!(std::io::stdout(), "{line}");
}
