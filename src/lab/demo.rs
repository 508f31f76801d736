//! The demonstration: a control loop across a flooded link, without a policy and with one.

use std::net::UdpSocket;
use std::time::{Duration, Instant};

use anyhow::Result;
use netns_testbed::Flood;
use serde::Serialize;
use serde_json::json;

use super::apps::{App, RoundTrips, Steering};
use super::{Outcome, Rig, Setup, ladder, progress};
use crate::admin::text::table;

pub const POLICY: &str = include_str!("../../policies/plant-policy.xml");
const MEASURED: Duration = Duration::from_secs(8);
/// Long enough for the flood to fill the carrier's queue.
const WARM_UP: Duration = Duration::from_secs(1);

#[derive(Serialize)]
struct Run {
    #[serde(flatten)]
    round_trips: RoundTrips,
    /// What the sending site put on the link.
    offered_mbit: f64,
}

pub fn run(setup: &Setup) -> Result<Outcome> {
    progress("Two sites, joined by a 10 Mbit/s link whose queue holds 100 ms");
    progress("A 100 Hz control loop runs between them, beside 13 Mbit/s of other traffic");
    progress("Measuring without a policy");
    let (without, _) = measure(setup, None)?;
    progress("Measuring with a policy that reserves 512 kbit/s for the loop");
    let (with, rig) = measure(setup, Some(POLICY))?;

    let mut flow = ladder::about(&ladder::read(&rig.sites[0].log()), "steer/out");
    flow.truncate(flow.iter().position(|rung| rung.message == "ACK").map_or(flow.len(), |at| at + 1));
    let flow = ladder::from_first(flow);
    let classes = rig.sites[0].host.run("tc -statistics class show dev wan0")?;
    let classes = installed(&classes)?;
    let ratio = without.round_trips.median_ms / with.round_trips.median_ms;
    let row = |name: &str, cell: &dyn Fn(&Run) -> String| [name.to_owned(), cell(&without), cell(&with)];
    let figures = [
        row("Round trip, median", &|run| format!("{:.2} ms", run.round_trips.median_ms)),
        row("Round trip, 99th percentile", &|run| format!("{:.2} ms", run.round_trips.p99_ms)),
        row("Samples lost", &|run| format!("{} of {}", run.round_trips.lost, run.round_trips.sent)),
        row("Sent into the link", &|run| format!("{:.1} Mbit/s", run.offered_mbit)),
    ];
    let text = format!(
        "\nThe call flow for steer/out\n\n{}\nThe classes in the kernel at paris\n\n{}\n{}\nWith the policy, the round trip is {ratio:.0} times lower.",
        ladder::draw(&flow, "paris", "tokyo"),
        table(["CLASS", "DSCP", "GUARANTEED", "SENT BYTES", "DROPPED PACKETS"], classes.clone()),
        table(["", "WITHOUT A POLICY", "WITH THE POLICY"], figures),
    );
    let classes: Vec<_> = classes
        .iter()
        .map(|[name, dscp, rate, ..]| json!({"name": name, "dscp": dscp.parse::<u8>().ok(), "rate": rate}))
        .collect();
    let json =
        json!({"without_policy": without, "with_policy": with, "ratio": ratio, "call_flow": flow, "classes": classes});
    Ok(Outcome { html: None, text, json, holds: ratio >= 10.0 })
}

fn measure(setup: &Setup, policy: Option<&str>) -> Result<(Run, Rig)> {
    let mut rig = setup.rig(2)?;
    policy.iter().try_for_each(|policy| rig.set_policy(policy))?;
    rig.sites.iter().try_for_each(|place| place.port.bottleneck("10mbit", "100ms"))?;
    rig.start()?;
    let [near, far] = [&rig.sites[0], &rig.sites[1]];
    let mut steering = Steering::between(&App::at(near)?, &App::at(far)?)?;
    let (time, source) = (setup.duration.unwrap_or(MEASURED), near.host.enter(|| UdpSocket::bind("0.0.0.0:0"))?);
    let _flood = Flood::start(source, &far.host, format!("{}:9", far.address).parse()?, 13.0, time + 3 * WARM_UP)?;
    std::thread::sleep(WARM_UP);
    let (before, start) = (near.port.bytes_from_host()?, Instant::now());
    let round_trips = steering.measure(time)?;
    let offered_mbit = (near.port.bytes_from_host()? - before) as f64 * 8e-6 / start.elapsed().as_secs_f64();
    Ok((Run { round_trips, offered_mbit }, rig))
}

/// The policy's classes, with what `tc -statistics class show` says of each.
fn installed(shown: &str) -> Result<Vec<[String; 5]>> {
    let document = cops_pdp::xml::Document::parse("policy.xml".as_ref(), POLICY.as_bytes())?;
    let row = |class: &cops_pdp::policy::Class| {
        let entry = shown
            .split("class htb ")
            .find(|entry| entry.starts_with(&format!("{} ", cops_pdp::tc::class_id(class.dscp))))?;
        let after = |word: &str| entry.split([' ', ',', '(']).skip_while(|one| *one != word).nth(1).map(str::to_owned);
        Some([class.name.to_string(), class.dscp.to_string(), after("rate")?, after("Sent")?, after("dropped")?])
    };
    Ok(cops_pdp::policy::Policy::from_document(&document)?.0.classes.iter().filter_map(row).collect())
}
