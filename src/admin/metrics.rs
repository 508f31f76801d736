//! The status document as Prometheus metrics. Their names and labels are part of the interface.

use prometheus::{CounterVec, GaugeVec, Opts, Registry, TextEncoder};

use super::status::{Class, Directory, Peer, Session, Status};

/// A name after `netqsip_`, its help, and its value for one item. One that ends in `_total` is a counter.
type Metric<T> = (&'static str, &'static str, fn(&T) -> Option<f64>);

fn flag(holds: bool) -> Option<f64> {
    Some(f64::from(u8::from(holds)))
}

fn seconds(micros: u64) -> f64 {
    micros as f64 / 1e6
}

fn bytes(bits: u64) -> f64 {
    bits as f64 / 8.
}

const SITE: &[Metric<Status>] = &[("standby", "Whether the partner is the active gateway.", |one| flag(one.standby))];

const PEERS: &[Metric<Peer>] = &[
    ("peer_up", "Whether the link is up.", |one| flag(one.state == "up")),
    ("peer_round_trip_seconds", "The control lane's round trip.", |one| one.round_trip_us.map(seconds)),
];

const SESSIONS: &[Metric<Session>] = &[
    ("session_established", "Whether the session is established.", |one| flag(one.state == "established")),
    ("session_rejected", "Whether the session is rejected.", |one| flag(one.state == "rejected")),
    ("session_dscp", "The DSCP of its samples.", |one| Some(one.dscp.into())),
    ("session_reserved_bytes_per_second", "Its reservation.", |one| Some(bytes(one.reserved_bps))),
    ("session_samples_total", "Samples that crossed.", |one| Some(one.counts().0 as f64)),
    ("session_dropped_samples_total", "Samples that were displaced, lost or failed.", |one| {
        Some(one.counts().1 as f64)
    }),
    ("session_filtered_samples_total", "Samples that a filter kept back.", |one| Some(one.sent?.filtered as f64)),
    ("session_bytes_total", "Payload that crossed.", |one| {
        one.sent.map(|sent| sent.bytes).or(one.measured.map(|figures| figures.bytes)).map(|bytes| bytes as f64)
    }),
    ("session_latency_seconds", "From one gateway's LAN to the other's.", |one| one.latency_us().map(seconds)),
    ("session_jitter_seconds", "The latency's variation.", |one| Some(seconds(one.measured?.jitter_us))),
    ("session_over_budget_samples_total", "Samples over the latency budget.", |one| {
        Some(one.measured?.over_budget as f64)
    }),
    ("session_missed_deadlines_total", "Gaps over the deadline.", |one| Some(one.measured?.missed_deadlines as f64)),
];

const CLASSES: &[Metric<Class>] = &[
    ("class_share_bytes_per_second", "What the class is guaranteed.", |one| one.share_bps.map(bytes)),
    ("class_reserved_bytes_per_second", "This gateway's reservations in it.", |one| Some(bytes(one.reserved_bps))),
    ("class_sent_bytes_total", "What the kernel has sent in it.", |one| Some(one.sent_bytes? as f64)),
    ("class_dropped_packets_total", "What its queue has dropped.", |one| Some(one.dropped_packets? as f64)),
];

const DIRECTORY: &[Metric<Directory>] = &[
    ("directory_up", "Whether the directory is within reach.", |one| flag(one.state == "up")),
    ("directory_neighbours", "The nodes in the routing table.", |one| Some(one.neighbours as f64)),
    ("directory_stored_entries", "Entries that this site keeps for the realm.", |one| Some(one.stored as f64)),
    ("directory_forged_entries_total", "Entries refused as forged.", |one| Some(one.refused.forged as f64)),
    ("directory_expired_entries_total", "Entries refused as expired.", |one| Some(one.refused.expired as f64)),
    ("directory_oversized_entries_total", "Entries refused for their size.", |one| Some(one.refused.oversized as f64)),
];

fn add<T, const N: usize>(
    registry: &Registry,
    metrics: &[Metric<T>],
    items: &[T],
    labels: [&str; N],
    values: impl Fn(&T) -> [String; N],
) -> prometheus::Result<()> {
    for (name, help, value) in metrics {
        let options = Opts::new(*name, *help).namespace("netqsip");
        let points = items.iter().filter_map(|item| Some((values(item), value(item)?)));
        if name.ends_with("_total") {
            let family = CounterVec::new(options, &labels)?;
            points.for_each(|(labels, value)| family.with_label_values(&labels).inc_by(value));
            registry.register(Box::new(family))?;
        } else {
            let family = GaugeVec::new(options, &labels)?;
            points.for_each(|(labels, value)| family.with_label_values(&labels).set(value));
            registry.register(Box::new(family))?;
        }
    }
    Ok(())
}

pub fn encode(status: &Status) -> prometheus::Result<String> {
    let registry = Registry::new();
    add(&registry, SITE, std::slice::from_ref(status), ["site"], |status| [status.site.clone()])?;
    add(&registry, PEERS, &status.peers, ["peer"], |peer| [peer.name.clone()])?;
    add(&registry, SESSIONS, &status.sessions, ["topic", "peer", "direction"], |session| {
        [&session.topic, &session.peer, &session.direction].map(String::clone)
    })?;
    add(&registry, CLASSES, &status.classes, ["class", "dscp"], |class| {
        [class.name.clone().unwrap_or_default(), class.dscp.to_string()]
    })?;
    add(&registry, DIRECTORY, status.directory.as_slice(), ["realm"], |directory| [directory.realm.clone()])?;
    TextEncoder::new().encode_to_string(&registry.gather())
}
