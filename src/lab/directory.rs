//! The directory's nodes by the hundred in one process, under the churn of the paper on a RELOAD usage for DDS.
//!
//! Nodes join one after another, each through an earlier one. Publishers register once and never renew, so only the
//! copies and the handing over keep their entries.

use std::time::{Duration, Instant};

use anyhow::{Context, Result};
use futures_util::{StreamExt, stream};
use serde_json::json;
use tokio::runtime::Handle;
use tokio::task::JoinSet;

use super::realm::{Realm, Resident};
use super::{Outcome, Setup, progress};
use crate::admin::text::table;
use crate::directory::{Contact, Group, Node, Signed, Uri};

/// Joins a second, and as many leaves, per node.
const CHURN: f64 = 2. / 5000.;
const CRASH_EVERY: usize = 10;
const PUBLISHERS: usize = 200;
const LOOKUPS_PER_SECOND: u32 = 20;
const AT_ONCE: usize = 8;

struct Overlay {
    realm: Realm,
    residents: Vec<Resident>,
    threads: Vec<Handle>,
    born: usize,
    /// Each with its publisher.
    topics: Vec<(Uri, String)>,
    rng: fastrand::Rng,
}

/// The hops of a lookup, or none if it has not found the publisher.
async fn look_up(node: Node, (uri, publisher): (Uri, String)) -> Option<u32> {
    node.joined().await;
    let lookup = node.fetch(uri.resource()).await;
    lookup.hops.filter(|_| lookup.dictionary.entries().any(|entry| entry.site.as_str() == publisher))
}

fn mean(results: &[Option<u32>]) -> f64 {
    f64::from(results.iter().flatten().sum::<u32>()) / results.iter().flatten().count() as f64
}

impl Overlay {
    fn join(&mut self) -> Result<Node> {
        self.born += 1;
        let (name, _entered) = (format!("node{}", self.born), self.threads[self.born % self.threads.len()].enter());
        // One that has been there for a while.
        let bootstrap =
            self.rng.choice(&self.residents[..self.residents.len().div_ceil(2)]).map(|one| one.name.as_str());
        let resident = self.realm.settle(&name, self.realm.identity(&name)?, bootstrap, true);
        let node = resident.node.clone();
        self.residents.push(resident);
        Ok(node)
    }

    /// Waits for as long as the process is behind with its work, so that no call times out for want of a processor.
    async fn breathe(&self) -> Result<()> {
        for thread in &self.threads {
            loop {
                let asked = Instant::now();
                thread.spawn(async {}).await?;
                if asked.elapsed() < Duration::from_millis(2) {
                    break;
                }
                tokio::time::sleep(Duration::from_millis(10)).await;
            }
        }
        Ok(())
    }

    async fn grow_to(&mut self, size: usize) -> Result<()> {
        while self.residents.len() < size {
            let node = self.join()?;
            if self.residents.len() > 1 {
                tokio::time::timeout(Duration::from_secs(30), node.joined()).await.context("a node cannot join")?;
            }
            // A node looks for its neighbours half a second after it has joined. Few may do so at once.
            tokio::time::sleep(Duration::from_millis(20).max(Duration::from_secs(1) / self.residents.len() as u32))
                .await;
            self.breathe().await?;
        }
        tokio::time::sleep(Duration::from_secs(2)).await;
        self.breathe().await
    }

    async fn register(&mut self) -> Result<()> {
        self.topics.clear();
        for number in 0..PUBLISHERS {
            let uri = Uri { name: format!("dcps://lab/{}/topic{number}", self.born), group: Group::Publishers };
            let publisher = &self.residents[self.rng.usize(..self.residents.len())];
            let entry = Signed::new(
                &publisher.identity,
                uri.resource(),
                Duration::from_secs(86_400),
                Some(&Contact::default()),
                None,
            );
            publisher.node.store(uri.resource(), &entry.context("cannot sign")?).await;
            self.topics.push((uri, publisher.name.clone()));
        }
        Ok(())
    }

    fn any_topic(&mut self) -> (Uri, String) {
        self.topics[self.rng.usize(..self.topics.len())].clone()
    }

    fn any_lookup(&mut self) -> impl Future<Output = Option<u32>> + use<> {
        look_up(self.residents[self.rng.usize(..self.residents.len())].node.clone(), self.any_topic())
    }

    /// The lookups' results, and how many nodes have left. Each node that joins looks up a topic at once.
    async fn churn(&mut self, time: Duration) -> Result<(Vec<Option<u32>>, usize)> {
        let (mut ticks, rate) =
            (tokio::time::interval(Duration::from_secs(1) / LOOKUPS_PER_SECOND), CHURN * self.residents.len() as f64);
        let (start, mut lookups, mut left) = (Instant::now(), JoinSet::new(), 0);
        let bounded = |lookup| async { tokio::time::timeout(Duration::from_secs(30), lookup).await.ok().flatten() };
        while start.elapsed() < time {
            ticks.tick().await;
            lookups.spawn(self.any_lookup());
            while (left as f64) < start.elapsed().as_secs_f64() * rate {
                let leaver = self.residents.remove(self.rng.usize(..self.residents.len()));
                match left % CRASH_EVERY {
                    0 => self.realm.crash(leaver),
                    _ => drop(tokio::spawn(async move { leaver.node.hand_over().await })),
                }
                left += 1;
                lookups.spawn(bounded(look_up(self.join()?, self.any_topic())));
            }
        }
        Ok((lookups.join_all().await, left))
    }
}

#[tokio::main(flavor = "current_thread")]
pub async fn run(setup: &Setup, nodes: usize) -> Result<Outcome> {
    let threads =
        (0..std::thread::available_parallelism()?.get()).map(|_| crate::data_thread()).collect::<Result<_, _>>()?;
    let rng = fastrand::Rng::with_seed(setup.seed);
    let mut overlay =
        Overlay { realm: Realm::new()?, residents: Vec::new(), threads, born: 0, topics: Vec::new(), rng };
    let mut growth = Vec::new();
    for size in [nodes / 16, nodes / 4, nodes] {
        progress(format_args!("Growing to {size} nodes"));
        overlay.grow_to(size).await?;
        overlay.register().await?;
        let lookups = stream::iter(0..2 * PUBLISHERS).map(|_| overlay.any_lookup()).buffer_unordered(AT_ONCE);
        growth.push((size, mean(&lookups.collect::<Vec<_>>().await)));
    }
    let time = setup.duration.unwrap_or(Duration::from_secs(60));
    progress(format_args!("Looking up for {time:?}, while nodes join and leave"));
    let (results, leaves) = overlay.churn(time).await?;
    let (failures, lookups) = (results.iter().filter(|hops| hops.is_none()).count(), results.len());
    let (ratio, hops, crashes) = (failures as f64 / lookups as f64, mean(&results), leaves.div_ceil(CRASH_EVERY));
    let rows = growth.iter().map(|(size, hops)| [size.to_string(), format!("{hops:.2}")]);
    Ok(Outcome {
        text: format!(
            "{}\nWith {leaves} joins and as many leaves, of which {crashes} crashes, {failures} of {lookups} lookups failed, \
             and the others took {hops:.2} hops.",
            table(["NODES", "MEAN HOPS"], rows)
        ),
        json: json!({
            "nodes": nodes, "joins": leaves, "leaves": leaves, "crashes": crashes, "lookups": lookups,
            "lookup_failure_ratio": ratio, "mean_hops": hops, "max_hops": results.iter().flatten().max(),
            "hops_by_size": Vec::from_iter(growth.iter().map(|(size, hops)| json!({"nodes": size, "mean_hops": hops}))),
        }),
        html: None,
        holds: ratio <= 0.01 && growth.iter().all(|(size, hops)| *hops <= (*size as f64).log2().max(2.) / 2.),
    })
}
