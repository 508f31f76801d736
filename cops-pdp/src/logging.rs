//! One line per event on standard error.

use tracing::Level;
use tracing_subscriber::filter::Targets;
use tracing_subscriber::prelude::*;

/// `NETQSIP_LOG` holds a level, or a list such as `info,cyclone=debug`. The libraries beneath log errors only.
pub fn start() {
    let wanted = std::env::var("NETQSIP_LOG").ok().and_then(|text| text.parse::<Targets>().ok());
    let libraries = [
        "quinn",
        "quinn_proto",
        "quinn_udp",
        "rustls",
        "netlink_proto",
        "netlink_packet_route",
        "libp2p",
        "multistream_select",
        "yamux",
    ];
    let filter = Targets::new().with_targets(libraries.map(|name| (name, Level::ERROR)));
    let filter = match wanted {
        Some(wanted) => filter.with_default(wanted.default_level().unwrap_or(Level::INFO.into())).with_targets(wanted),
        None => filter.with_default(Level::INFO),
    };
    let lines = tracing_subscriber::fmt::layer().with_writer(std::io::stderr).with_target(false);
    tracing_subscriber::registry().with(lines.log_internal_errors(false)).with(filter).init();
}

/// Text from a peer or an application, made safe for one line of a terminal.
pub fn printable(text: &str) -> String {
    text.chars().map(|c| if c.is_control() { c.escape_default().to_string() } else { c.to_string() }).collect()
}
