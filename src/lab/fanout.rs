//! Traffic between two sites as the subscribers at one grow: figure 18 of the paper on the DDS Interconnection Service.

use std::time::Duration;

use anyhow::Result;
use serde_json::json;

use super::apps::{App, best_effort};
use super::{Outcome, Place, Setup, plot, progress};
use crate::admin::text::table;

const SUBSCRIBERS: [u32; 6] = [1, 3, 6, 9, 12, 15];
const TIME: Duration = Duration::from_secs(2);

#[derive(Clone, Copy, PartialEq)]
pub enum Way {
    /// No gateways, and unicast.
    Direct,
    /// Two gateways that meet in a unicast DDS domain, as in the paper.
    Domain,
    Peers,
}

/// kbit/s from the publisher's site, for each number of subscribers. Each has sockets of its own.
pub fn traffic(setup: &Setup, way: Way, subscribers: &[u32]) -> Result<Vec<f64>> {
    let mut rig = setup.rig(2)?;
    for (place, other) in rig.sites.iter().zip(rig.sites.iter().rev()).filter(|_| way == Way::Domain) {
        let domain = format!("<domain name=\"wan\" id=\"9\" interface=\"wan0\" unicast=\"{}\"/>", other.address);
        place.edit(&other.as_peer(), &domain)?;
    }
    (way != Way::Direct).then(|| rig.start()).transpose()?;
    let app = |place: &Place, id: u32| {
        let (host, interface, domain, multicast) = match way {
            Way::Direct => (&place.host, "wan0", 0, "spdp"),
            _ => (&place.lan.host, "eth0", place.domain, "true"),
        };
        let settings = format!(
            "<General><AllowMulticast>{multicast}</AllowMulticast></General>\
             <Discovery><ExternalDomainId>{domain}</ExternalDomainId></Discovery>"
        );
        App::on(host, interface, 100 + id, &settings)
    };
    let (mut writer, mut readers, mut rates) =
        (app(&rig.sites[0], 0)?.writer("UserInfo", best_effort())?, Vec::new(), Vec::new());
    for &count in subscribers {
        for id in readers.len() as u32 + 1..=count {
            readers.push(app(&rig.sites[1], id)?.tally("UserInfo", best_effort())?);
        }
        writer.wait_for_readers(count)?;
        std::thread::sleep(TIME / 4);
        let before = rig.sites[0].port.bytes_from_host()?;
        writer.offer(200, 100, TIME);
        rates.push((rig.sites[0].port.bytes_from_host()? - before) as f64 * 8e-3 / TIME.as_secs_f64());
        readers.iter().try_for_each(|reader| reader.wait_for(writer.written, 2 * TIME))?;
    }
    Ok(rates)
}

pub fn run(setup: &Setup) -> Result<Outcome> {
    let ways = [(Way::Direct, "No gateways"), (Way::Domain, "A domain route"), (Way::Peers, "Peers")];
    let mut rates = Vec::new();
    for (way, name) in ways {
        progress(format_args!("{name}: 200 bytes at 100 Hz to ever more subscribers"));
        rates.push(traffic(setup, way, &SUBSCRIBERS)?);
    }
    let rows = SUBSCRIBERS.iter().enumerate().map(|(at, count)| {
        [f64::from(*count), rates[0][at], rates[1][at], rates[2][at]].map(|figure| format!("{figure:.0}"))
    });
    let text = table(["SUBSCRIBERS", "NO GATEWAYS, KBIT/S", "A DOMAIN ROUTE", "PEERS"], rows);
    let series =
        [0, 1, 2].map(|at| (ways[at].1, SUBSCRIBERS.map(f64::from).into_iter().zip(rates[at].clone()).collect()));
    let plot = plot::lines("Traffic between the sites, kbit/s", "Subscribers", &series);
    let growth = |rates: &[f64]| rates[rates.len() - 1] / rates[0];
    Ok(Outcome {
        html: Some(format!("<h1>Traffic against subscribers</h1>\n{plot}\n<pre>{}</pre>", plot::escape(&text))),
        json: json!({"subscribers": SUBSCRIBERS, "direct_kbps": rates[0], "domain_route_kbps": rates[1], "peers_kbps": rates[2]}),
        holds: growth(&rates[0]) > 10. && rates[1..].iter().all(|rates| growth(rates) < 1.5),
        text,
    })
}
