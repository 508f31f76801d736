//! The status document for people: quantities, and tables for a terminal.

use std::fmt;

use cops_pdp::logging::printable;
use unicode_width::UnicodeWidthStr;

use super::status::{Session, Status};

/// Columns as wide as their widest cell.
pub fn table<const N: usize>(head: [&str; N], rows: impl IntoIterator<Item = [String; N]>) -> String {
    let rows: Vec<_> =
        [head.map(str::to_owned)].into_iter().chain(rows).map(|row| row.map(|cell| printable(&cell))).collect();
    let widths: [usize; N] =
        std::array::from_fn(|column| rows.iter().map(|row| row[column].width()).max().unwrap_or(0).min(60));
    let padded = |(cell, width): (&String, usize)| format!("{cell}{:1$}  ", "", width.saturating_sub(cell.width()));
    rows.iter().map(|row| row.iter().zip(widths).map(padded).collect::<String>().trim_end().to_owned() + "\n").collect()
}

/// To three digits, or a dash for nothing.
pub fn rate(bits: u64) -> String {
    let units = [("Gbit/s", 1e9), ("Mbit/s", 1e6), ("kbit/s", 1e3), ("bit/s", 1.)];
    let Some((unit, size)) = units.into_iter().find(|(_, size)| bits as f64 >= *size) else { return "-".into() };
    format!("{} {unit}", three_digits(bits as f64 / size))
}

pub fn time(micros: Option<u64>) -> String {
    or_dash(micros.map(|micros| format!("{} ms", three_digits(micros as f64 / 1e3))))
}

pub fn three_digits(value: f64) -> String {
    let text = format!("{value:.*}", usize::from(value < 100.) + usize::from(value < 10.));
    if text.contains('.') { text.trim_end_matches('0').trim_end_matches('.').to_owned() } else { text }
}

pub fn or_dash(value: Option<impl ToString>) -> String {
    value.map_or("-".into(), |value| value.to_string())
}

pub fn way(session: &Session) -> String {
    format!("{} {}", if session.sends() { "to" } else { "from" }, session.peer)
}

pub const NO_SESSIONS: &str = "No sessions. A topic gets one when it has a writer at one site and a reader at another; \
    `netqsip why` says what a topic lacks.";

impl fmt::Display for super::status::Directory {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self { realm, state, neighbours, registered, stored, refused, .. } = self;
        let refused = refused.forged + refused.expired + refused.oversized;
        write!(
            f,
            "The directory of {realm} is {state}. Neighbours: {neighbours}; entries registered: {registered}, stored: {stored}, refused: {refused}"
        )?;
        self.reason.iter().try_for_each(|reason| write!(f, "; {}", cops_pdp::logging::printable(reason)))
    }
}

impl fmt::Display for Status {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        writeln!(f, "Site {}{}", self.site, if self.standby { ", standing by" } else { "" })?;
        self.directory.iter().try_for_each(|directory| writeln!(f, "{directory}"))?;
        let peers = self.peers.iter().map(|peer| {
            let (address, transport) = (or_dash(peer.address.as_ref()), or_dash(peer.transport.as_ref()));
            let reason = peer.reason.clone().unwrap_or_default();
            [peer.name.clone(), peer.state.clone(), address, transport, time(peer.round_trip_us), reason]
        });
        let topics = self.topics.iter().map(|topic| {
            let [writers, readers, far_writers, far_readers] =
                [topic.writers, topic.readers, topic.far_writers, topic.far_readers].map(|count| count.to_string());
            [topic.name.clone(), topic.type_name.clone(), writers, readers, far_writers, far_readers]
        });
        let sessions = self.sessions.iter().map(|session| {
            [
                session.topic.clone(),
                way(session),
                session.state.clone(),
                or_dash(session.class.as_ref()),
                session.dscp.to_string(),
                rate(session.reserved_bps),
                rate(session.rate_bps),
                format!("{} Hz", three_digits(session.samples_per_second)),
                time(session.latency_us()),
                session.counts().1.to_string(),
                session.reason.clone().or(session.last_failure.clone()).unwrap_or_default(),
            ]
        });
        let classes = self.classes.iter().map(|class| {
            let [share, reserved, used] = [class.share_bps.unwrap_or(0), class.reserved_bps, class.rate_bps].map(rate);
            [
                or_dash(class.name.as_ref()),
                class.dscp.to_string(),
                share,
                reserved,
                used,
                or_dash(class.dropped_packets),
            ]
        });
        let session_head = [
            "SESSION", "PEER", "STATE", "CLASS", "DSCP", "RESERVED", "RATE", "SAMPLES", "LATENCY", "DROPPED", "REASON",
        ];
        let tables = [
            table(["PEER", "STATE", "ADDRESS", "TRANSPORT", "ROUND TRIP", "REASON"], peers),
            table(["TOPIC", "TYPE", "WRITERS", "READERS", "FAR WRITERS", "FAR READERS"], topics),
            table(session_head, sessions),
            table(["CLASS", "DSCP", "SHARE", "RESERVED", "RATE", "DROPPED PACKETS"], classes),
        ];
        tables.iter().filter(|table| table.lines().count() > 1).try_for_each(|table| write!(f, "\n{table}"))?;
        if self.sessions.is_empty() { writeln!(f, "\n{NO_SESSIONS}") } else { Ok(()) }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn quantities_have_three_digits() {
        assert_eq!(
            [0, 999, 512_000, 2_850_000, 10_000_000].map(rate),
            ["-", "999 bit/s", "512 kbit/s", "2.85 Mbit/s", "10 Mbit/s"]
        );
        assert_eq!([None, Some(61), Some(103_400)].map(time), ["-", "0.06 ms", "103 ms"]);
    }

    #[test]
    fn columns_line_up_beside_wide_letters_and_control_characters() {
        let rows = [["温度", "1"], ["a\n", "2"]].map(|row| row.map(str::to_owned));
        assert_eq!(table(["T", "N"], rows), "T     N\n温度  1\na\\n   2\n");
    }
}
