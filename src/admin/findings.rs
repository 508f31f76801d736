//! What `netqsip why` says. Its JSON fields and causes are part of the interface.

use std::fmt;

use cops_pdp::logging::printable;
use serde::{Deserialize, Serialize};

/// Causes cross between gateways by name, so that a later release can add some.
pub mod cause {
    pub const NONE: &str = "none";
    pub const NO_WRITER: &str = "no-writer";
    pub const NO_READER: &str = "no-reader";
    pub const UNKNOWN_TOPIC: &str = "unknown-topic";
    pub const NOT_EXPORTED: &str = "not-exported";
    pub const NOT_IMPORTED: &str = "not-imported";
    pub const RENAMED: &str = "renamed";
    pub const QOS: &str = "qos";
    pub const TYPE: &str = "type";
    pub const PEER_DOWN: &str = "peer-down";
    pub const NO_PEERS: &str = "no-peers";
    pub const ADMISSION: &str = "admission";
    pub const CONTENT: &str = "content";
    pub const NEGOTIATING: &str = "negotiating";
    pub const DIRECTORY: &str = "directory";
    pub const STANDBY: &str = "standby";
}

/// How one way of a topic stands. The order of fields is a wire format.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Verdict {
    pub cause: String,
    pub text: String,
}

#[derive(Debug, Serialize, Deserialize)]
pub struct Finding {
    pub topic: String,
    pub peer: Option<String>,
    pub direction: Option<String>,
    #[serde(flatten)]
    pub verdict: Verdict,
}

#[derive(Debug, Default, Serialize, Deserialize)]
pub struct Explanation {
    pub findings: Vec<Finding>,
    /// Topics with a name like the one that was asked for.
    pub near: Vec<String>,
}

impl Verdict {
    pub fn new(cause: &str, text: impl Into<String>) -> Verdict {
        Verdict { cause: cause.into(), text: text.into() }
    }

    pub fn lacks_endpoint(&self) -> bool {
        [cause::NO_WRITER, cause::NO_READER, cause::UNKNOWN_TOPIC].contains(&self.cause.as_str())
    }
}

impl Explanation {
    /// A verdict that holds for every peer and direction.
    pub fn of_all(topic: &str, verdict: Verdict) -> Explanation {
        Explanation {
            findings: vec![Finding { topic: topic.into(), peer: None, direction: None, verdict }],
            near: Vec::new(),
        }
    }

    pub fn crosses(&self) -> bool {
        self.findings.iter().any(|finding| finding.verdict.cause == cause::NONE)
    }
}

impl fmt::Display for Explanation {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        for Finding { topic, peer, direction, verdict } in &self.findings {
            let way = match (direction.as_deref(), peer) {
                (Some("send"), Some(peer)) => format!(" to {peer}"),
                (Some(_), Some(peer)) => format!(" from {peer}"),
                (None, Some(peer)) => format!(" with {peer}"),
                (_, None) => String::new(),
            };
            writeln!(f, "{}", printable(&format!("{topic}{way}: {}", verdict.text)))?;
        }
        let near: Vec<_> = self.near.iter().map(|name| format!("`{}`", printable(name))).collect();
        if near.is_empty() { Ok(()) } else { writeln!(f, "Similar names: {}", near.join(", ")) }
    }
}
