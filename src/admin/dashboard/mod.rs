//! The dashboard: one page that is drawn by the gateway and reloads itself, so it runs no script and loads nothing.

mod drawings;

use cops_pdp::ladder::Rung;
use cops_pdp::logging::printable;
use maud::{DOCTYPE, Markup, PreEscaped, html};
use serde::{Deserialize, Serialize};

use super::status::{Session, Status};
use super::text::{NO_SESSIONS, or_dash, rate, three_digits, time, way};

const MAX_ROWS: usize = 200;

/// What the page shows, as its query string says.
#[derive(Clone, Default, Serialize, Deserialize)]
pub struct View {
    /// The session that is shown in detail.
    pub topic: Option<String>,
    pub peer: Option<String>,
    /// Only topics and peers with this in their name.
    find: Option<String>,
    paused: Option<bool>,
}

impl View {
    fn link(&self) -> String {
        format!("?{}", serde_urlencoded::to_string(self).unwrap_or_default())
    }

    fn shows(&self, names: &[&String]) -> bool {
        self.find.as_ref().is_none_or(|part| names.iter().any(|name| name.contains(part)))
    }
}

pub fn page(status: &Status, view: &View, rungs: &[Rung]) -> Markup {
    let paused = view.paused == Some(true);
    html! {
        (DOCTYPE)
        html lang="en" {
            head {
                meta charset="utf-8";
                meta name="viewport" content="width=device-width, initial-scale=1";
                @if !paused { meta http-equiv="refresh" content="2"; }
                link rel="icon" href="data:,";
                title { (status.site) " · NetQSIP" }
                style { (PreEscaped(include_str!("style.css"))) }
            }
            body {
                header {
                    h1 { (status.site) }
                    span .faint { "NetQSIP " (env!("CARGO_PKG_VERSION")) @if status.standby { ", standing by" } }
                    nav {
                        a href=(View { paused: (!paused).then_some(true), ..view.clone() }.link()) {
                            @if paused { "Resume" } @else { "Pause and search" }
                        }
                        a href="status" { "JSON" }
                        a href="metrics" { "Metrics" }
                    }
                }
                main {
                    (links(status, view))
                    (classes(status))
                    @if let Some((topic, peer)) = view.topic.as_ref().zip(view.peer.as_ref()) {
                        (detail(status, view, topic, peer, rungs))
                    }
                    (sessions(status, view))
                    (topics(status, view))
                }
            }
        }
    }
}

fn links(status: &Status, view: &View) -> Markup {
    let mut peers: Vec<_> = status.peers.iter().collect();
    peers.sort_by_key(|peer| (!view.shows(&[&peer.name]), peer.state == "up"));
    let (drawn, rest) = peers.split_at(peers.len().min(12));
    html! {
        section #links {
            h2 { "Sites and links" }
            (drawings::sites(status, drawn))
            @if let Some(directory) = &status.directory { p .faint { (directory) } }
            @if !rest.is_empty() {
                p .faint { (rest.len()) " more, of which " (rest.iter().filter(|peer| peer.state == "up").count()) " are up." }
            }
            @for peer in drawn {
                @if let Some(reason) = &peer.reason { p .down { (peer.name) " is down: " (reason) } }
            }
        }
    }
}

fn classes(status: &Status) -> Markup {
    let largest = status
        .classes
        .iter()
        .flat_map(|class| [class.share_bps.unwrap_or(0), class.rate_bps, class.reserved_bps])
        .max();
    html! {
        section #classes {
            h2 { "Classes" }
            @if let Some(largest) = largest {
                table {
                    tr { @for head in ["Class", "DSCP", "", "In use", "Reserved", "Share", "Drops"] { th { (head) } } }
                    @for class in &status.classes {
                        tr {
                            td { (or_dash(class.name.as_ref())) }
                            td { (class.dscp) }
                            td { (drawings::gauge(class, largest)) }
                            @for bits in [class.rate_bps, class.reserved_bps, class.share_bps.unwrap_or(0)] { td { (rate(bits)) } }
                            td { (or_dash(class.dropped_packets)) }
                        }
                    }
                }
                p .faint { "The outline is a class's share, the pale bar its reservations, the dark bar its use." }
            } @else {
                p .faint { "This site enforces no policy itself, and sends nothing." }
            }
        }
    }
}

fn sessions(status: &Status, view: &View) -> Markup {
    let shown: Vec<_> = status.sessions.iter().filter(|one| view.shows(&[&one.topic, &one.peer])).collect();
    let heads = ["Topic", "Peer", "State", "Class", "Reserved", "Rate", "Samples", "Dropped", "Latency", "Last minute"];
    html! {
        section #sessions .wide {
            h2 { "Sessions" }
            @if view.paused == Some(true) {
                form { input name="find" value=[&view.find] placeholder="Topic or peer" aria-label="Topic or peer"; " " button { "Search" } }
            } @else if let Some(part) = &view.find {
                p .faint { "Matching “" (part) "”. " a href=(View { find: None, ..view.clone() }.link()) { "Show all" } }
            }
            @if status.sessions.is_empty() { p .faint { (NO_SESSIONS) } } @else {
                table {
                    tr { @for head in heads { th { (head) } } }
                    @for session in shown.iter().take(MAX_ROWS) { (session_row(session, view)) }
                }
                (remainder(shown.len()))
            }
        }
    }
}

fn session_row(session: &Session, view: &View) -> Markup {
    let detail = View { topic: Some(session.topic.clone()), peer: Some(session.peer.clone()), ..view.clone() };
    html! {
        tr {
            td .name {
                a href=(detail.link()) { (printable(&session.topic)) }
                @if let Some(reason) = session.reason.as_ref().or(session.last_failure.as_ref()) { div .faint { (printable(reason)) } }
            }
            td { (way(session)) }
            td class=(session.state) { (session.state) }
            td { (session.class.clone().unwrap_or(format!("DSCP {}", session.dscp))) }
            td { (rate(session.reserved_bps)) }
            td { (rate(session.rate_bps)) }
            td { (three_digits(session.samples_per_second)) " Hz" }
            td { (session.counts().1) }
            td { (time(session.latency_us())) }
            td { (drawings::spark(session)) }
        }
    }
}

fn detail(status: &Status, view: &View, topic: &str, peer: &str, rungs: &[Rung]) -> Markup {
    html! {
        section #detail .wide {
            h2 { (printable(topic)) " with " (peer) " " a .faint href=(View { topic: None, peer: None, ..view.clone() }.link()) { "Close" } }
            div .split {
                @if rungs.is_empty() { p .faint { "No SIP or COPS messages are on record." } } @else {
                    (drawings::ladder(&status.site, peer, rungs))
                }
                @for session in status.sessions.iter().filter(|one| one.topic == topic && one.peer == peer) {
                    (drawings::plot(session))
                }
            }
        }
    }
}

fn topics(status: &Status, view: &View) -> Markup {
    let shown: Vec<_> = status.topics.iter().filter(|topic| view.shows(&[&topic.name])).collect();
    html! {
        @if !shown.is_empty() {
            section #topics .wide {
                h2 { "Topics" }
                table {
                    tr { @for head in ["Topic", "Type", "Writers", "Readers", "Far writers", "Far readers"] { th { (head) } } }
                    @for topic in shown.iter().take(MAX_ROWS) {
                        tr {
                            td .name { (printable(&topic.name)) }
                            td .name { (printable(&topic.type_name)) }
                            @for count in [topic.writers, topic.readers, topic.far_writers, topic.far_readers] { td { (count) } }
                        }
                    }
                }
                (remainder(shown.len()))
            }
        }
    }
}

fn remainder(rows: usize) -> Markup {
    html! { @if rows > MAX_ROWS { p .faint { (rows - MAX_ROWS) " more. Pause to search them." } } }
}
