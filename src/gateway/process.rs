//! The process: its signals, its operators, and the sites that one file describes, of which most files have one.

use std::path::Path;
use std::time::{Duration, Instant};

use anyhow::{Context, bail, ensure};
use cops_pdp::server::Server;
use cops_pdp::service;
use tokio::signal::unix::{Signal, SignalKind, signal};
use tokio::sync::{mpsc, watch};
use tokio::task::{JoinSet, LocalSet};
use tracing::{Instrument, Span, error, info, info_span, warn};

use super::policy;
use super::run::{Ending, Life, Orders};
use crate::admin::socket::StatusSocket;
use crate::admin::{Desk, Question, http};
use crate::config::{self, Address, PolicySource, Site};
use crate::directory::coap;
use crate::lan::Lan;
use crate::wan::Sockets;

struct Process {
    sites: Vec<Site>,
    /// Each site's, in the same order. A site stops when its orders end.
    orders: Vec<Orders>,
    ports: Vec<u16>,
    embedded: Option<Server>,
    http: Option<http::Server>,
}

fn read(file: &Path) -> anyhow::Result<Vec<Site>> {
    let (sites, warnings) = config::read(file)?;
    warnings.iter().for_each(|warning| warn!("{warning}"));
    Ok(sites)
}

/// Sites within one process meet on loopback.
fn introduce(sites: &mut [Site], ports: &[u16]) {
    for site in sites {
        let address =
            site.calls.and_then(|at| ports.get(at)).map(|port| Address { host: "127.0.0.1".into(), port: *port });
        address.iter().zip(site.peers.values_mut()).for_each(|(address, peer)| peer.addresses = vec![address.clone()]);
    }
}

#[tokio::main(flavor = "current_thread")]
pub async fn run(file: &Path) -> anyhow::Result<Ending> {
    let (mut hangup, mut terminate, mut interrupt) =
        (signal(SignalKind::hangup())?, signal(SignalKind::terminate())?, signal(SignalKind::interrupt())?);
    let (mut sites, started) = (read(file)?, Instant::now());
    let elements = sites.iter().flat_map(|site| {
        [(if site.calls.is_some() { "domain" } else { "lan" }, &site.lan.interface), ("wan", &site.wan.interface)]
    });
    for (element, name) in elements.filter_map(|(element, name)| Some((element, name.as_deref()?))) {
        let exists = nix::net::if_::if_nametoindex(name).is_ok();
        ensure!(exists, "<{element}> names the interface `{name}`, which does not exist; `ip link` lists them");
    }
    let sockets = sites.iter().map(Sockets::bind).collect::<anyhow::Result<Vec<_>>>()?;
    let ports: Vec<u16> = sockets.iter().map(Sockets::port).collect();
    introduce(&mut sites, &ports);
    let (desk, mut questions) = Desk::open();
    let http = match &sites[0].admin {
        Some(admin) => Some(http::Server::start(admin, desk.clone()).await?),
        None => None,
    };
    let _socket = StatusSocket::serve(file, desk).context("cannot open the socket for `netqsip status`")?;
    let (data, mut lans) = (crate::data_thread()?, Vec::new());
    for site in &sites {
        let (tell, news) = mpsc::unbounded_channel();
        lans.push((Lan::join(&site.name, &site.lan, &data, tell.clone())?, tell, news));
    }
    let coap = match &sites[0].coap {
        Some(settings) => Some(coap::start(settings, &sites[0].lan, &data).await?),
        None => None,
    };
    let mut process = Process { embedded: policy::embed(&sites[0]).await?, sites, orders: Vec::new(), ports, http };

    let (threadless, mut lives, mut desks) = (LocalSet::new(), JoinSet::new(), Vec::new());
    for ((site, sockets), (lan, tell, news)) in process.sites.iter().zip(sockets).zip(lans) {
        announce(site, &lan);
        let ((order, orders), (desk, questions)) = (watch::channel(site.clone()), Desk::open());
        let embedded = process.embedded.clone().filter(|_| !site.is_inner());
        let life = Life { orders, questions, embedded, data: data.clone(), news, tell, started };
        let span = if site.is_inner() { info_span!("in", site = %site.name) } else { Span::none() };
        lives.spawn_local_on(life.live(lan, sockets).instrument(span), &threadless);
        process.orders.push(order);
        desks.extend(site.calls.is_none().then_some(desk));
    }
    service::ready();
    let mut ending = Ok(Ending::Stopped);
    threadless
        .run_until(async {
            while !lives.is_empty() {
                tokio::select! {
                    Some(ended) = lives.join_next() => {
                        let ended = ended.map_err(anyhow::Error::from).and_then(|ended| ended);
                        if !process.orders.is_empty() {
                            ending = ended;
                        }
                        process.orders.clear();
                    }
                    Some(question) = questions.recv() => drop(tokio::spawn(forward(question, desks.clone()))),
                    _ = hangup.recv(), if !process.orders.is_empty() => process.reload().await,
                    () = either(&mut terminate, &mut interrupt), if !process.orders.is_empty() => {
                        info!("stopping");
                        service::stopping();
                        process.orders.clear();
                    }
                }
            }
        })
        .await;
    drop(coap);
    if let Some(server) = &process.embedded {
        server.stop().await;
    }
    // Cyclone's threads are still telling the LAN that the mirrors have left.
    tokio::time::sleep(Duration::from_millis(100)).await;
    ending
}

async fn either(one: &mut Signal, other: &mut Signal) {
    tokio::select! {
        _ = one.recv() => {}
        _ = other.recv() => {}
    }
}

fn announce(site: &Site, lan: &Lan) {
    let (name, domain) = (&site.name, site.lan.domain);
    match site.is_inner() {
        true => info!("{name} is DDS domain {domain}, on {}", lan.interface()),
        false => info!(
            "site {name} runs in DDS domain {domain} and on port {}, with the key {}",
            site.wan.port,
            site.identity.fingerprint()
        ),
    }
    site.admin.iter().for_each(|admin| info!("the dashboard is at http://{}/", admin.listen));
}

/// A file of domain routes may have several sites that no other knows of. They answer as one.
async fn forward(question: Question, desks: Vec<Desk>) -> Option<()> {
    let (first, others) = desks.split_first()?;
    match question {
        Question::Status(reply) => {
            let mut all = first.ask(Question::Status).await?;
            for desk in others {
                all.absorb(desk.ask(Question::Status).await?);
            }
            reply.send(all).ok()
        }
        Question::Why(topic, reply) => {
            let mut all = first.ask(|reply| Question::Why(topic.clone(), reply)).await?;
            for desk in others {
                all.findings.extend(desk.ask(|reply| Question::Why(topic.clone(), reply)).await?.findings);
            }
            reply.send(all).ok()
        }
        other => first.put(other).await,
    }
}

impl Process {
    /// If anything is wrong, nothing changes.
    async fn reload(&mut self) {
        service::reloading();
        let file = self.sites[0].file.clone();
        let reload = async {
            let mut sites = read(&file)?;
            ensure!(sites.len() == self.sites.len(), "the domains have changed, which takes a restart");
            if let Some(element) = self.sites.iter().zip(&sites).find_map(|(old, new)| old.needs_restart_for(new)) {
                bail!("{element} has changed, which takes a restart");
            }
            if let (Some(server), PolicySource::Embedded(policy)) = (&self.embedded, &sites[0].policy) {
                server.reload(policy.clone()).await?;
            }
            self.http.iter().zip(&sites[0].admin).for_each(|(server, admin)| server.configure(admin));
            introduce(&mut sites, &self.ports);
            self.orders.iter().zip(&sites).for_each(|(order, site)| _ = order.send_replace(site.clone()));
            self.sites = sites;
            // The sites take it up before it is said to be done.
            tokio::task::yield_now().await;
            Ok(())
        };
        match reload.await {
            Ok(()) => info!("reloaded {}", file.display()),
            Err(cause) => error!("reload refused, and the old files stay: {cause:#}"),
        }
        service::ready();
    }
}
