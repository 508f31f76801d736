//! The dashboard's pictures, as inline SVG.

use cops_pdp::ladder::Rung;
use maud::{Markup, html};

use crate::admin::status::{Class, Peer, Session, Status};
use crate::admin::text::{rate, three_digits, time, way};
use crate::gateway::RECENT_SECONDS;

fn node(name: &str, x: usize, y: usize) -> Markup {
    let short: String = if name.len() > 15 { name.chars().take(14).chain(['…']).collect() } else { name.into() };
    html! {
        rect .node x=(x) y=(y - 15) width="110" height="30" rx="6" { title { (name) } }
        text x=(x + 55) y=(y + 4) text-anchor="middle" { (short) }
    }
}

pub fn sites(status: &Status, peers: &[&Peer]) -> Markup {
    let height = 52 * peers.len().max(1);
    let carried = |peer: &Peer, sends| {
        rate(
            status
                .sessions
                .iter()
                .filter(|one| one.peer == peer.name && one.sends() == sends)
                .map(|one| one.rate_bps)
                .sum(),
        )
    };
    html! {
        svg width="540" viewBox={ "0 0 540 " (height) } role="img" aria-label="This site and its peers" {
            @for (y, peer) in (26..).step_by(52).zip(peers) {
                g class=(peer.state) {
                    path .wire d=(format!("M112 {0} C145 {0} 145 {y} 178 {y} H428", height / 2)) {}
                    (node(&peer.name, 428, y))
                    @if let Some(transport) = &peer.transport {
                        text x="300" y=(y - 7) text-anchor="middle" { "out " (carried(peer, true)) " · in " (carried(peer, false)) }
                        text .faint x="300" y=(y + 15) text-anchor="middle" {
                            (transport.to_uppercase()) " · round trip " (time(peer.round_trip_us))
                        }
                    } @else {
                        text .faint x="300" y=(y - 7) text-anchor="middle" { "down" }
                    }
                }
            }
            (node(&status.site, 2, height / 2))
        }
    }
}

pub fn gauge(class: &Class, largest: u64) -> Markup {
    let width = |bits: u64| format!("{:.1}", 118. * bits as f64 / largest.max(1) as f64);
    html! {
        svg width="120" height="16" style="min-width: 120px" aria-hidden="true" {
            rect .share x="1" y="1" height="14" width=(width(class.share_bps.unwrap_or(0))) {}
            rect .reserved x="1" y="1" height="14" width=(width(class.reserved_bps)) {}
            rect .use x="1" y="5" height="6" width=(width(class.rate_bps)) {}
        }
    }
}

/// The newest value lies at the right, and zero at the bottom.
fn trace(values: &[u32], (width, height): (f64, f64)) -> Markup {
    let top = f64::from(values.iter().copied().max().unwrap_or(0).max(1));
    let point = |(age, value): (usize, &u32)| {
        let x = width - width * age as f64 / (RECENT_SECONDS - 1) as f64;
        format!("{x:.1},{:.1} ", height - height * f64::from(*value) / top)
    };
    html! {
        line .rule x2=(width) y1=(height) y2=(height) {}
        polyline .trace points=(values.iter().rev().enumerate().map(point).collect::<String>()) {}
    }
}

fn quantity(session: &Session) -> (&'static str, String) {
    let top = u64::from(session.recent.iter().copied().max().unwrap_or(0));
    if session.sends() { ("Rate", rate(top)) } else { ("Latency", time(Some(top))) }
}

pub fn spark(session: &Session) -> Markup {
    let (name, top) = quantity(session);
    html! {
        @if !session.recent.is_empty() {
            svg width="250" height="22" viewBox="0 -2 250 22" style="min-width: 250px" {
                (trace(&session.recent, (110., 18.)))
                text .faint x="118" y="14" { (name.to_lowercase()) " ≤ " (top) }
            }
        }
    }
}

pub fn plot(session: &Session) -> Markup {
    let (name, top) = quantity(session);
    html! {
        svg .plot width="500" viewBox="-80 -34 500 210" {
            text x="0" y="-18" { (name) " " (way(session)) ", in each of the last " (RECENT_SECONDS) " seconds with a sample" }
            line .rule x2="410" {}
            (trace(&session.recent, (410., 150.)))
            text .faint x="-8" y="4" text-anchor="end" { (top) }
            text .faint x="-8" y="154" text-anchor="end" { "0" }
            text .faint x="410" y="168" text-anchor="end" { "newest" }
        }
    }
}

pub fn ladder(site: &str, peer: &str, rungs: &[Rung]) -> Markup {
    let (pdp, gateway, far, height) = (110, 280, 450, 34 + 24 * rungs.len());
    let arrow = |rung: &Rung, y: usize| {
        let other = if rung.protocol == "SIP" { far } else { pdp };
        let (from, to) = if rung.sent { (gateway, other) } else { (other, gateway) };
        let back = if to > from { -7 } else { 7 };
        html! {
            g class=(rung.protocol.to_lowercase()) {
                path .wire d=(format!("M{from} {y} H{to} m{back} -4 L{to} {y} l{back} 4")) {}
                text x=((from + to) / 2) y=(y - 4) text-anchor="middle" { (rung.message) }
                text .faint x="80" y=(y + 4) text-anchor="end" { (elapsed(rung.at - rungs[0].at)) }
            }
        }
    };
    html! {
        svg #ladder width="520" viewBox={ "0 0 520 " (height) } {
            @for (x, name) in [(pdp, "policy server"), (gateway, site), (far, peer)] {
                text x=(x) y="12" text-anchor="middle" font-weight="600" { (name) }
                line .rule x1=(x) x2=(x) y1="20" y2=(height) {}
            }
            @for (y, rung) in (44..).step_by(24).zip(rungs) { (arrow(rung, y)) }
        }
    }
}

fn elapsed(since: std::time::Duration) -> String {
    if since.as_secs() > 0 { three_digits(since.as_secs_f64()) + " s" } else { time(Some(since.as_micros() as u64)) }
}
