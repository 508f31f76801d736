//! The status document, and its form for a terminal. Its JSON fields are part of the interface.

use std::fmt;

use cops_pdp::logging::printable;
use serde::{Deserialize, Serialize};

use crate::config::Site;
use crate::model::BitRate;
use crate::wan::Figures;

#[derive(Debug, Serialize, Deserialize)]
pub struct Status {
    pub site: String,
    /// Its partner in a redundant pair is the active one.
    pub standby: bool,
    pub peers: Vec<Peer>,
    pub sessions: Vec<Session>,
}

#[derive(Debug, Serialize, Deserialize)]
pub struct Peer {
    pub name: String,
    pub state: String,
    /// What carries the lanes while it is up.
    pub transport: Option<String>,
    /// Why it is down.
    pub reason: Option<String>,
}

#[derive(Debug, Serialize, Deserialize)]
pub struct Session {
    pub topic: String,
    pub peer: String,
    pub direction: String,
    pub state: String,
    pub class: Option<String>,
    pub dscp: u8,
    pub reserved_bps: u64,
    pub reason: Option<String>,
    /// Only the receiving site measures.
    pub measured: Option<Figures>,
}

impl Status {
    pub fn standing_by(site: &Site, standby: bool) -> Status {
        let peers = site.peers.keys().map(|name| Peer {
            name: name.to_string(),
            state: "down".into(),
            transport: None,
            reason: None,
        });
        Status { site: site.name.to_string(), standby, peers: peers.collect(), sessions: Vec::new() }
    }
}

/// Columns as wide as their widest cell.
pub fn table<const N: usize>(head: [&str; N], rows: impl IntoIterator<Item = [String; N]>) -> String {
    let rows: Vec<_> =
        [head.map(str::to_owned)].into_iter().chain(rows).map(|row| row.map(|cell| printable(&cell))).collect();
    let widths: [usize; N] =
        std::array::from_fn(|column| rows.iter().map(|row| row[column].chars().count()).max().unwrap_or(0).min(60));
    let line =
        |row: &[String; N]| row.iter().zip(widths).map(|(cell, width)| format!("{cell:width$}  ")).collect::<String>();
    rows.iter().map(|row| line(row).trim_end().to_owned() + "\n").collect()
}

impl fmt::Display for Status {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let or_dash = |text: Option<String>| text.unwrap_or("-".into());
        writeln!(f, "Site {}{}\n", self.site, if self.standby { ", standing by" } else { "" })?;
        let peers = self.peers.iter().map(|peer| {
            [
                peer.name.clone(),
                peer.state.clone(),
                or_dash(peer.transport.clone()),
                peer.reason.clone().unwrap_or_default(),
            ]
        });
        writeln!(f, "{}", table(["PEER", "STATE", "TRANSPORT", "REASON"], peers))?;
        if self.sessions.is_empty() {
            return writeln!(
                f,
                "No sessions. A topic gets one when it has a writer at one site and a reader at another."
            );
        }
        let sessions = self.sessions.iter().map(|session| {
            let measured = session.measured.filter(|figures| figures.samples > 0);
            [
                session.topic.clone(),
                format!("{} {}", if session.direction == "send" { "to" } else { "from" }, session.peer),
                session.state.clone(),
                or_dash(session.class.clone()),
                session.dscp.to_string(),
                or_dash((session.reserved_bps > 0).then(|| BitRate(session.reserved_bps).to_string())),
                or_dash(measured.map(|figures| format!("{:.1} ms", figures.latency_us as f64 / 1000.0))),
                or_dash(
                    measured
                        .map(|figures| format!("{} of {}", figures.lost, figures.lost.saturating_add(figures.samples))),
                ),
                session.reason.clone().unwrap_or_default(),
            ]
        });
        f.write_str(&table(
            ["TOPIC", "PEER", "STATE", "CLASS", "DSCP", "RESERVED", "LATENCY", "LOST", "REASON"],
            sessions,
        ))
    }
}
