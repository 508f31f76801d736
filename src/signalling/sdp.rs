//! The SDP of a session: a topic, its bandwidth, and its topic map of `qos-dds` attributes.
//!
//! sdp-rs silently drops all that follows a line out of order, and rejects the paper's own example. So only the
//! lines that matter here are handed to it, respaced and under a fixed head, and they are counted afterwards.

use std::fmt;

use sdp_rs::SessionDescription;
use sdp_rs::lines::Attribute;
use sdp_rs::lines::bandwidth::Bwtype;

use crate::model::{BitRate, Dscp, Nanos, Profile, SiteName};

pub const MAX_PROFILES: usize = 32;
const BILLION: i64 = 1_000_000_000;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Status {
    Desired,
    Current,
    Acceptable,
    Unacceptable,
}

/// From the point of view of whoever wrote the description.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Way {
    Send,
    Recv,
    SendRecv,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct QosLine {
    pub status: Status,
    pub profile: Profile,
    pub priority: Dscp,
    pub way: Way,
}

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Description {
    /// The WAN name.
    pub topic: String,
    /// Zero reserves nothing. SDP counts whole kilobits.
    pub bandwidth: BitRate,
    /// In order of preference.
    pub lines: Vec<QosLine>,
}

impl Way {
    pub fn reversed(self) -> Way {
        match self {
            Way::Send => Way::Recv,
            Way::Recv => Way::Send,
            Way::SendRecv => Way::SendRecv,
        }
    }

    pub fn includes(self, other: Way) -> bool {
        self == other || self == Way::SendRecv
    }
}

impl Description {
    /// `version` must rise with each description of a session (RFC 3264 section 8).
    pub fn render(&self, site: &SiteName, session: u64, version: u32) -> String {
        let mut lines = vec![head(site.as_str(), session, version)];
        lines.extend((self.bandwidth.0 > 0).then(|| format!("b=AS:{}", self.bandwidth.0.div_ceil(1000))));
        lines.push(format!("a=dds-topic:{}", escape(&self.topic)));
        lines.extend(self.lines.iter().map(QosLine::to_string));
        lines.join("\r\n") + "\r\n"
    }

    pub fn parse(text: &str) -> Result<Description, String> {
        let (mut bandwidths, mut attributes) = (Vec::new(), Vec::new());
        for line in text.lines().map(str::trim).filter(|line| !line.is_empty()) {
            let pair =
                line.split_once('=').map(|(kind, value)| (kind.trim(), value.trim())).filter(|pair| pair.0.len() == 1);
            let (kind, value) =
                pair.ok_or_else(|| format!("not an SDP line: {}", line.chars().take(40).collect::<String>()))?;
            let (name, rest) = value.split_once(':').map_or((value, ""), |(name, rest)| (name.trim(), rest.trim()));
            match (kind, name) {
                ("b", "AS") => bandwidths.push(format!("b=AS:{rest}\r\n")),
                ("a", "dds-topic" | "qos-dds-send" | "qos-dds-recv" | "qos-dds-sendrecv") => {
                    attributes.push(format!("a={name}:{rest}\r\n"))
                }
                _ => {}
            }
        }
        let canonical = format!("{}\r\n{}{}", head("-", 0, 0), bandwidths.concat(), attributes.concat());
        let parsed = SessionDescription::try_from(canonical.as_str()).ok();
        let media = parsed.and_then(|mut session| session.media_descriptions.pop());
        let media = media
            .filter(|media| (media.bandwidths.len(), media.attributes.len()) == (bandwidths.len(), attributes.len()));
        let media = media.ok_or("a b=AS, dds-topic or qos-dds line is malformed")?;

        let kilobits = media.bandwidths.iter().rfind(|line| line.bwtype == Bwtype::As).map_or(0, |line| line.bandwidth);
        let mut description = Description { bandwidth: BitRate(u64::from(kilobits) * 1000), ..Description::default() };
        for attribute in media.attributes {
            let Attribute::Other(name, value) = attribute else { continue };
            let value = value.unwrap_or_default();
            match name.as_str() {
                "dds-topic" => description.topic = unescape(&value).ok_or("dds-topic is not percent-encoded UTF-8")?,
                _ if description.lines.len() == MAX_PROFILES => {
                    return Err(format!("more than {MAX_PROFILES} qos-dds lines"));
                }
                _ => description.lines.push(QosLine::parse(&value).map_err(|cause| format!("{name}: {cause}"))?),
            }
        }
        Ok(description)
    }
}

/// The lanes find each other by the site files, so the address and port are the placeholders of RFC 8840.
fn head(user: &str, session: u64, version: u32) -> String {
    let placeholder = "IN IP4 0.0.0.0";
    format!(
        "v=0\r\no={user} {session} {version} {placeholder}\r\ns=-\r\nc={placeholder}\r\nt=0 0\r\nm=application 9 UDP/QUIC dds"
    )
}

impl QosLine {
    fn parse(value: &str) -> Result<QosLine, &'static str> {
        let [status, deadline_s, deadline_ns, latency_s, latency_ns, reliability, priority, way] =
            value.split_whitespace().collect::<Vec<_>>()[..]
        else {
            return Err("it needs status, deadline (s, ns), latency (s, ns), reliability, priority and direction");
        };
        let status = match status {
            "desired" => Status::Desired,
            "current" => Status::Current,
            "acceptable" => Status::Acceptable,
            "unacceptable" => Status::Unacceptable,
            _ => return Err("unknown status"),
        };
        let way = match way {
            "send" => Way::Send,
            "recv" | "rev" => Way::Recv,
            "send-recv" | "sendrecv" => Way::SendRecv,
            _ => return Err("unknown direction"),
        };
        let reliable = ["R", "BE"]
            .contains(&reliability)
            .then_some(reliability == "R")
            .ok_or("reliability is neither R nor BE")?;
        let profile = Profile {
            deadline: duration(deadline_s, deadline_ns)?,
            latency_budget: duration(latency_s, latency_ns)?,
            reliable,
        };
        let priority = priority.parse().ok().and_then(Dscp::new).ok_or("priority is not 0 to 63")?;
        Ok(QosLine { status, profile, priority, way })
    }
}

/// DDS writes infinity as 2147483647 seconds.
fn duration(seconds: &str, nanos: &str) -> Result<Nanos, &'static str> {
    match (seconds.parse::<u32>().map(i64::from), nanos.parse::<u32>().map(i64::from)) {
        (Ok(0x7fff_ffff..), Ok(_)) => Ok(Nanos::INFINITE),
        (Ok(seconds), Ok(nanos @ ..BILLION)) => Ok(Nanos(seconds * BILLION + nanos)),
        _ => Err("a duration is not seconds and nanoseconds"),
    }
}

impl fmt::Display for QosLine {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let duration = |Nanos(nanos): Nanos| match nanos.max(0) {
            nanos if nanos / BILLION >= 0x7fff_ffff => "2147483647 2147483647".to_owned(),
            nanos => format!("{} {}", nanos / BILLION, nanos % BILLION),
        };
        let (name, way) = match self.way {
            Way::Send => ("send", "send"),
            Way::Recv => ("recv", "recv"),
            Way::SendRecv => ("sendrecv", "send-recv"),
        };
        let status = format!("{:?}", self.status).to_lowercase();
        let (deadline, latency) = (duration(self.profile.deadline), duration(self.profile.latency_budget));
        let reliability = if self.profile.reliable { "R" } else { "BE" };
        write!(f, "a=qos-dds-{name}:{status} {deadline} {latency} {reliability} {} {way}", self.priority)
    }
}

fn escape(text: &str) -> String {
    text.bytes()
        .map(|byte| {
            if byte.is_ascii_graphic() && byte != b'%' { char::from(byte).to_string() } else { format!("%{byte:02X}") }
        })
        .collect()
}

fn unescape(text: &str) -> Option<String> {
    let mut parts = text.split('%');
    let mut bytes = parts.next()?.as_bytes().to_vec();
    for part in parts {
        let (code, rest) = part.split_at_checked(2)?;
        bytes.push(u8::from_str_radix(code, 16).ok()?);
        bytes.extend(rest.as_bytes());
    }
    String::from_utf8(bytes).ok()
}
