//! The paper's figures beside those just measured.

use super::{Delays, Findings};
use crate::admin::text::table;
use crate::lab::{Outcome, plot};

struct Section {
    title: &'static str,
    plot: String,
    /// What, the paper's figure, and ours.
    rows: Vec<[String; 3]>,
    differences: &'static str,
}

fn row(what: &str, paper: &str, ours: String) -> [String; 3] {
    [what.into(), paper.into(), ours]
}

/// Over ten samples.
fn moving_average(delays: &Delays) -> Vec<(f64, f64)> {
    delays
        .samples
        .chunks(10)
        .map(|chunk| (chunk[0].0, chunk.iter().map(|sample| sample.1).sum::<f64>() / chunk.len() as f64))
        .collect()
}

fn sections(findings: &Findings) -> [Section; 4] {
    let Findings { shares, without_qos, with_qos, traffic, signalling } = findings;
    let (one, many) = (traffic[0], traffic[traffic.len() - 1]);
    let curve =
        |pick: fn(&(u32, f64, f64)) -> f64| traffic.iter().map(|point| (f64::from(point.0), pick(point))).collect();
    let classes = ["Expedited", "Assured", "Best effort"];
    [
        Section {
            title: "Queue shares",
            plot: plot::bars(
                "Percent of the link, with every class overloaded",
                &classes,
                &[("The paper's setting", vec![30.0, 20.0, 40.0]), ("Measured", shares.to_vec())],
            ),
            rows: [0, 1, 2].map(|at| row(classes[at], ["30%", "20%", "40%"][at], format!("{:.1}%", shares[at]))).into(),
            differences: "The paper gives these as settings of its edge routers, with 5% for network control, and does not measure them. \
                          Here they are HTB classes, each flooded with marked UDP. The 10% that is idle or unassigned is lent to the expedited class first.",
        },
        Section {
            title: "Delay under background load",
            plot: plot::lines(
                "One-way delay in ms, moving average",
                "Seconds",
                &[("Without QoS", moving_average(without_qos)), ("With QoS", moving_average(with_qos))],
            ),
            rows: vec![
                row("Mean delay without QoS", "60 ms", format!("{:.1} ms", without_qos.mean_ms)),
                row("Mean delay with QoS", "15 ms", format!("{:.1} ms", with_qos.mean_ms)),
                row("Its range", "13 to 16 ms", format!("{:.1} to {:.1} ms", with_qos.least_ms, with_qos.most_ms)),
                row(
                    "Samples lost without QoS, and with it",
                    "not given",
                    format!("{:.0}% and {:.0}%", without_qos.loss_percent, with_qos.loss_percent),
                ),
                row(
                    "Background traffic lost, with QoS",
                    "up to 20%",
                    format!("{:.0}%", with_qos.background_loss_percent),
                ),
            ],
            differences: "The paper used real routers and OpenSplice, and gives neither the link's rate nor its queue. Here the sites are network namespaces, \
                          13 ms apart, which is the paper's least delay. The link has 10 Mbit/s and a queue of 50 ms, and carries 11 Mbit/s of UDP beside \
                          200-byte samples at 100 Hz. The delay without QoS and the background loss follow from those choices; the delay with QoS does not.",
        },
        Section {
            title: "Traffic as subscribers grow",
            plot: plot::lines(
                "kbit/s on the WAN",
                "Subscribers",
                &[("Unicast to each", curve(|point| point.1)), ("Through gateways", curve(|point| point.2))],
            ),
            rows: vec![
                row("Unicast: 16 subscribers against 1", "16 times", format!("{:.1} times", many.1 / one.1)),
                row("Proxy: 16 subscribers against 1", "the same", format!("{:.2} times", many.2 / one.2)),
            ],
            differences: "The paper compares its proxy with a routing service that copies a topic for each subscriber, at 15 kbit/s. Here the baseline is \
                          Cyclone DDS by unicast with no gateway, and the topic has 200-byte samples at 100 Hz. The gateways' traffic is encrypted.",
        },
        Section {
            title: "Signalling",
            plot: plot::bars(
                "Milliseconds",
                &["Session set-up", "COPS decision"],
                &[("The paper", vec![205.0, 75.33]), ("Measured", vec![signalling.set_up, signalling.decision])],
            ),
            rows: vec![
                row("Session set-up, INVITE to 200", "205 ms", format!("{:.1} ms", signalling.set_up)),
                row("COPS, REQ to RPT", "75.3 ms", format!("{:.2} ms", signalling.decision)),
                row("The same, when tc filters change", "not given", format!("{:.2} ms", signalling.configuration)),
            ],
            differences: "Set-up takes two round trips, which are 52 ms here. The paper's messages passed SIP proxies, and its policy server ran on another \
                          host and configured a router for each session. Here SIP goes directly, the policy server is in the gateway, and a session needs \
                          no change in the kernel. Each figure is the median of 21.",
        },
    ]
}

pub fn outcome(findings: &Findings) -> anyhow::Result<Outcome> {
    let mut text = String::new();
    let mut html = "<h1>The NetQSIP paper, repeated</h1>\n<p>The experiments of its section 4, as <code>netqsip lab paper</code> ran them in network namespaces on one machine.</p>\n".to_owned();
    for Section { title, plot, rows, differences } in sections(findings) {
        let cells: String = rows
            .iter()
            .map(|row| {
                format!("<tr>{}</tr>\n", row.each_ref().map(|cell| format!("<td>{}</td>", plot::escape(cell))).concat())
            })
            .collect();
        html += &format!(
            "<h2>{title}</h2>\n{plot}<table>\n<tr><th></th><th>The paper</th><th>Measured</th></tr>\n{cells}</table>\n<p><b>Differences in set-up.</b> {differences}</p>\n"
        );
        text += &format!("\n{}", table([&title.to_uppercase(), "THE PAPER", "MEASURED"], rows));
    }
    let (one, many) = (findings.traffic[0].2, findings.traffic[findings.traffic.len() - 1].2);
    let holds = findings.with_qos.mean_ms * 3.0 < findings.without_qos.mean_ms && many < 1.2 * one;
    Ok(Outcome { text: text.trim_end().into(), html: Some(html), json: serde_json::to_value(findings)?, holds })
}
