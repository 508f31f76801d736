//! What `netqsip ping` says. Its JSON fields are part of the interface.

use std::fmt;

use serde::{Deserialize, Serialize};

use super::text::{or_dash, table, time};

#[derive(Debug, Serialize, Deserialize)]
pub struct Pings {
    pub peer: String,
    pub classes: Vec<Ping>,
}

#[derive(Debug, Default, Serialize, Deserialize)]
pub struct Ping {
    pub name: Option<String>,
    pub dscp: u8,
    pub sent: u32,
    pub received: u32,
    pub median_us: Option<u64>,
    pub max_us: Option<u64>,
    /// The DSCP with which the probes reached the peer, and their echoes this site.
    pub dscp_there: Option<u8>,
    pub dscp_back: Option<u8>,
}

impl Ping {
    fn fate(&self, arrived: Option<u8>) -> String {
        match arrived {
            None => "-".into(),
            Some(dscp) if dscp == self.dscp => "kept".into(),
            Some(0) => "bleached".into(),
            Some(dscp) => format!("changed to {dscp}"),
        }
    }
}

impl fmt::Display for Pings {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let rows = self.classes.iter().map(|ping| {
            [
                or_dash(ping.name.as_ref()),
                ping.dscp.to_string(),
                format!("{} of {}", ping.received, ping.sent),
                time(ping.median_us),
                time(ping.max_us),
                ping.fate(ping.dscp_there),
                ping.fate(ping.dscp_back),
            ]
        });
        let head = ["CLASS", "DSCP", "ANSWERED", "ROUND TRIP", "LONGEST", "DSCP THERE", "DSCP BACK"];
        f.write_str(&table(head, rows))?;
        let is_changed =
            |ping: &Ping| [ping.dscp_there, ping.dscp_back].iter().flatten().any(|dscp| *dscp != ping.dscp);
        if self.classes.iter().any(is_changed) {
            let advice = "Classes still hold on each site's own uplink, but not beyond the router that changes it.";
            writeln!(f, "\nThe path to {} does not keep every DSCP. {advice}", self.peer)?;
        }
        Ok(())
    }
}
