//! A gateway's SIP and COPS messages, read from its log and drawn as a call flow.

use serde::Serialize;

#[derive(Clone, Debug, Serialize)]
pub struct Rung {
    /// Since midnight, until [`from_first`].
    pub ms: f64,
    pub protocol: String,
    pub sent: bool,
    pub message: String,
    /// The Call-ID or the COPS handle.
    #[serde(skip)]
    key: String,
    #[serde(skip)]
    topic: Option<String>,
}

/// The lines look like `TIME DEBUG SIP > 200 INVITE [KEY] "TOPIC"`.
pub fn read(log: &str) -> Vec<Rung> {
    let rung = |line: &str| {
        let (time, rest) = line.split_once('T')?.1.split_once("Z DEBUG ")?;
        let seconds = time.split(':').try_fold(0.0, |sum, part| Some(sum * 60.0 + part.parse::<f64>().ok()?))?;
        let ((protocol, rest), sent) =
            rest.split_once(" > ").map(|parts| (parts, true)).or(rest.split_once(" < ").map(|parts| (parts, false)))?;
        let (message, rest) = rest.split_once(" [")?;
        let (key, topic) = rest.split_once(']')?;
        let topic = topic.split('"').nth(1).map(str::to_owned);
        Some(Rung {
            ms: seconds * 1e3,
            protocol: protocol.into(),
            sent,
            message: message.into(),
            key: key.into(),
            topic,
        })
    };
    log.lines().filter_map(rung).collect()
}

/// The dialogs and requests that name `topic`.
pub fn about(rungs: &[Rung], topic: &str) -> Vec<Rung> {
    let keys: Vec<&str> =
        rungs.iter().filter(|rung| rung.topic.as_deref() == Some(topic)).map(|rung| rung.key.as_str()).collect();
    rungs.iter().filter(|rung| keys.contains(&rung.key.as_str())).cloned().collect()
}

/// Milliseconds from the first `from` to the first `to` after it.
pub fn between(rungs: &[Rung], from: &str, to: &str) -> Option<f64> {
    let mut rest = rungs.iter().skip_while(|rung| rung.message != from);
    let start = rest.next()?.ms;
    Some((rest.find(|rung| rung.message == to)?.ms - start).rem_euclid(86_400e3))
}

pub fn from_first(mut rungs: Vec<Rung>) -> Vec<Rung> {
    let start = rungs.first().map_or(0.0, |first| first.ms);
    rungs.iter_mut().for_each(|rung| rung.ms = ((rung.ms - start).rem_euclid(86_400e3) * 1e3).round() / 1e3);
    rungs
}

pub fn draw(rungs: &[Rung], near: &str, far: &str) -> String {
    let line = |rung: &Rung| {
        let is_sip = rung.protocol == "SIP";
        let shaft = format!("{:-^20}", format!(" {} ", rung.message));
        let arrow = if rung.sent == is_sip { format!("-{shaft}>") } else { format!("<{shaft}-") };
        let (left, right) = if is_sip { ("", arrow.as_str()) } else { (arrow.as_str(), "") };
        format!("{:8.2}  |{left:22}|{right:22}|\n", rung.ms)
    };
    format!("{:>8} PDP{near:^44}{far}\n", "ms") + &rungs.iter().map(line).collect::<String>()
}
