//! The process's SIP and COPS messages, as lines of the log and as each session's call flow.

use std::collections::{BTreeMap, VecDeque};
use std::sync::{Mutex, OnceLock, PoisonError};
use std::time::Instant;

use tracing::{Level, debug, enabled};

/// The dialogs and COPS requests that are remembered, and the latest messages of each.
const MAX_EXCHANGES: usize = 16_384;
const MAX_RUNGS: usize = 24;

static KEPT: OnceLock<Mutex<Exchanges>> = OnceLock::new();

#[derive(Clone, Debug)]
pub struct Rung {
    pub at: Instant,
    pub protocol: &'static str,
    pub sent: bool,
    pub message: String,
}

/// What an exchange is about. SIP has the WAN name of the topic, COPS the local one.
pub struct Subject {
    pub topic: String,
    pub sites: Vec<String>,
}

#[derive(Default)]
struct Exchanges {
    by_key: BTreeMap<String, (Subject, VecDeque<Rung>)>,
    order: VecDeque<String>,
}

/// From now on, messages are remembered.
pub fn keep() {
    KEPT.get_or_init(Mutex::default);
}

/// `describe` gives a message's name, its Call-ID or handle, and its subject if it names one.
pub fn note(protocol: &'static str, sent: bool, describe: impl FnOnce() -> (String, String, Option<Subject>)) {
    if KEPT.get().is_none() && !enabled!(target: "ladder", Level::DEBUG) {
        return;
    }
    let (message, key, subject) = describe();
    let topic = subject.as_ref().map_or(String::new(), |subject| format!(" {:?}", subject.topic));
    debug!(target: "ladder", "{protocol} {} {message} [{key}]{topic}", if sent { '>' } else { '<' });
    let Some(mut kept) = KEPT.get().map(|kept| kept.lock().unwrap_or_else(PoisonError::into_inner)) else { return };
    let is_small = |subject: &Subject| key.len() + subject.topic.len() <= 1024;
    if let Some(subject) = subject.filter(|subject| is_small(subject) && !kept.by_key.contains_key(&key)) {
        if let Some(oldest) = (kept.order.len() == MAX_EXCHANGES).then(|| kept.order.pop_front()).flatten() {
            kept.by_key.remove(&oldest);
        }
        kept.order.push_back(key.clone());
        kept.by_key.insert(key.clone(), (subject, VecDeque::new()));
    }
    if let Some((_, rungs)) = kept.by_key.get_mut(&key) {
        rungs.drain(..rungs.len().saturating_sub(MAX_RUNGS - 1));
        rungs.push_back(Rung { at: Instant::now(), protocol, sent, message: message.chars().take(40).collect() });
    }
}

/// The latest messages between this site and `peer` about a topic with these names, oldest first.
pub fn about(names: &[&str], peer: &str) -> Vec<Rung> {
    let Some(kept) = KEPT.get().map(|kept| kept.lock().unwrap_or_else(PoisonError::into_inner)) else {
        return Vec::new();
    };
    let is_it =
        |subject: &Subject| names.contains(&subject.topic.as_str()) && subject.sites.iter().any(|site| site == peer);
    let mut rungs: Vec<Rung> =
        kept.by_key.values().filter(|(subject, _)| is_it(subject)).flat_map(|(_, rungs)| rungs).cloned().collect();
    rungs.sort_by_key(|rung| rung.at);
    rungs.split_off(rungs.len().saturating_sub(2 * MAX_RUNGS))
}
