//! A gateway's life: start, stand by, serve, reload, stop.

use std::path::Path;
use std::time::{Duration, Instant};

use anyhow::{Context, bail, ensure};
use cops_pdp::server::Server;
use cops_pdp::service;
use tokio::signal::unix::{Signal, SignalKind, signal};
use tokio::sync::mpsc;
use tokio::time::sleep_until;
use tracing::{error, info, warn};

use super::policy::{self, PolicyClient};
use super::{Gateway, TICK, tell_lan};
use crate::admin::findings::{Explanation, Verdict, cause};
use crate::admin::socket::StatusSocket;
use crate::admin::status::Status;
use crate::admin::{Desk, Question, http};
use crate::config::{PolicySource, Site};
use crate::lan::{Lan, News, Role};
use crate::wan::{Sockets, Wan};

/// How soon the loop comes round again while the LAN has something pending.
const SOON: Duration = Duration::from_millis(2);
/// After this long without an event, ticks are half this far apart: each looks at every session.
const CALM: Duration = Duration::from_secs(2);
/// How long a gateway that stops waits for its peers' answers.
const FAREWELL: Duration = Duration::from_secs(1);
/// Events that are taken in before they are settled together.
const BATCH: usize = 256;

#[derive(PartialEq, Eq)]
pub enum Ending {
    Stopped,
    /// Its partner is active, or its LAN has changed, so it must start again.
    Restart,
}

enum Order {
    Reload,
    Stop,
}

struct Signals([Signal; 3]);

impl Signals {
    async fn next(&mut self) -> Order {
        let [hangup, terminate, interrupt] = &mut self.0;
        tokio::select! {
            _ = hangup.recv() => Order::Reload,
            _ = terminate.recv() => Order::Stop,
            _ = interrupt.recv() => Order::Stop,
        }
    }
}

/// What exists for as long as the process.
struct Process {
    signals: Signals,
    questions: mpsc::Receiver<Question>,
    _socket: StatusSocket,
    http: Option<http::Server>,
    embedded: Option<Server>,
    data: tokio::runtime::Handle,
    news: mpsc::UnboundedReceiver<News>,
}

fn restart_cause(lan: &Lan) -> Option<&'static str> {
    (lan.pair.role == Role::Deposed)
        .then_some("the partner has taken over")
        .or(lan.has_moved.then_some("the LAN interface has changed"))
}

fn answer_on_standby(question: Question, site: &Site, has_partner: bool) {
    match question {
        Question::Status(reply) => _ = reply.send(Status::standing_by(site, has_partner)),
        Question::Why(topic, reply) => {
            let text =
                if has_partner { "this gateway stands by; ask its partner" } else { "this gateway is still starting" };
            _ = reply.send(Explanation::of_all(&topic, Verdict::new(cause::STANDBY, text)));
        }
        _ => {}
    }
}

fn read(file: &Path) -> anyhow::Result<Site> {
    let (site, warnings) = Site::read(file)?;
    warnings.iter().for_each(|warning| warn!("{warning}"));
    Ok(site)
}

#[tokio::main(flavor = "current_thread")]
pub async fn run(file: &Path) -> anyhow::Result<Ending> {
    let signals =
        Signals([signal(SignalKind::hangup())?, signal(SignalKind::terminate())?, signal(SignalKind::interrupt())?]);
    let (mut site, started) = (read(file)?, Instant::now());
    for (element, name) in [("lan", &site.lan.interface), ("wan", &site.wan.interface)] {
        let exists = name.as_deref().is_none_or(|name| nix::net::if_::if_nametoindex(name).is_ok());
        ensure!(
            exists,
            "<{element}> names the interface `{}`, which does not exist; `ip link` lists them",
            name.as_deref().unwrap_or_default()
        );
    }
    let sockets = Sockets::bind(&site)?;
    let (desk, questions) = Desk::open();
    let http = match &site.admin {
        Some(admin) => Some(http::Server::start(admin, desk.clone()).await?),
        None => None,
    };
    let _socket = StatusSocket::serve(file, desk).context("cannot open the socket for `netqsip status`")?;
    let (tell, news) = mpsc::unbounded_channel();
    let data = crate::data_thread()?;
    let mut lan = Lan::join(&site.name, &site.lan, &data, tell.clone())?;
    let mut process = Process { signals, questions, _socket, http, embedded: policy::embed(&site).await?, news, data };
    info!(
        "site {} runs in DDS domain {} and on port {}, with the key {}",
        site.name,
        site.lan.domain,
        site.wan.port,
        site.identity.fingerprint()
    );

    site.admin.iter().for_each(|admin| info!("the dashboard is at http://{}/", admin.listen));
    service::ready();
    let ending = match process.stand_by(&mut site, &mut lan).await {
        true if lan.has_moved => Ok(Ending::Restart),
        true => process.serve(site, lan, sockets, tell, started).await,
        false => {
            drop(lan);
            Ok(Ending::Stopped)
        }
    };
    if let Some(server) = &process.embedded {
        server.stop().await;
    }
    // Cyclone's threads are still telling the LAN that the mirrors have left.
    tokio::time::sleep(Duration::from_millis(100)).await;
    ending
}

impl Process {
    /// False if it was told to stop first.
    async fn stand_by(&mut self, site: &mut Site, lan: &mut Lan) -> bool {
        let mut waited = false;
        while lan.pair.role == Role::Standby && !lan.has_moved {
            tokio::select! {
                Some(news) = self.news.recv() => tell_lan(lan, news, Instant::now()),
                Some(question) = self.questions.recv() => answer_on_standby(question, site, waited),
                order = self.signals.next() => match order {
                    Order::Reload => self.reload(site).await.into_iter().for_each(|new| *site = new),
                    Order::Stop => return false,
                },
                () = tokio::time::sleep(TICK / 4) => {}
            }
            lan.tick(Instant::now());
            lan.forget_ended();
            if lan.pair.role == Role::Standby && lan.pair.has_partner() && !std::mem::replace(&mut waited, true) {
                info!("standing by");
            }
        }
        if waited && !lan.has_moved {
            info!("this gateway is now the active one");
        }
        true
    }

    async fn serve(
        &mut self,
        site: Site,
        lan: Lan,
        sockets: Sockets,
        tell: mpsc::UnboundedSender<News>,
        started: Instant,
    ) -> anyhow::Result<Ending> {
        let ((events, mut from_wan), (outputs, mut from_policy)) = (mpsc::channel(BATCH), mpsc::unbounded_channel());
        let (wan, policy) = (
            Wan::start(&site, sockets, &self.data, events)?,
            PolicyClient::start(&site, self.embedded.clone(), outputs),
        );
        let mut gateway = Gateway::new(site, lan, wan, policy, tell, started);
        let (mut ending, mut last_event) = (Ending::Stopped, Instant::now());
        let (mut news, mut events, mut next_tick, mut closing) = (Vec::new(), Vec::new(), Instant::now(), None);
        loop {
            let now = Instant::now();
            if now >= next_tick {
                gateway.tick(now);
                next_tick = now + if now - last_event >= CALM && !gateway.is_restless() { CALM / 2 } else { TICK };
            }
            if let Some(cause) = restart_cause(&gateway.lan).filter(|_| closing.is_none()) {
                warn!("{cause}; this gateway starts again");
                ending = Ending::Restart;
                gateway.begin_closing(now);
                closing = Some(now);
            }
            let has_left = closing.is_some_and(|deadline| gateway.sessions.leave(now) || now >= deadline);
            let busy = gateway.settle(now) || closing.is_some();
            if has_left {
                break;
            }
            tokio::select! {
                1.. = self.news.recv_many(&mut news, BATCH) => news.drain(..).for_each(|news| gateway.on_news(news, Instant::now())),
                1.. = from_wan.recv_many(&mut events, BATCH) => events.drain(..).for_each(|event| gateway.on_wan(event, Instant::now())),
                Some(output) = from_policy.recv() => gateway.on_policy(output, Instant::now()),
                Some(question) = self.questions.recv() => gateway.on_question(question),
                order = self.signals.next(), if closing.is_none() => match order {
                    Order::Reload => self.reload(&gateway.site).await.into_iter().for_each(|site| gateway.reconfigure(site, Instant::now())),
                    Order::Stop => {
                        info!("stopping");
                        service::stopping();
                        gateway.begin_closing(Instant::now());
                        closing = Some(Instant::now() + FAREWELL);
                    }
                },
                () = sleep_until(if busy { now + SOON } else { next_tick }.into()) => continue,
            }
            last_event = Instant::now();
            next_tick = next_tick.min(last_event + TICK);
        }
        let Gateway { wan, policy, lan, peers, .. } = gateway;
        // The last withdrawals are on their way.
        tokio::time::sleep(Duration::from_millis(50)).await;
        wan.close().await;
        policy.close().await;
        drop(peers);
        drop(lan);
        Ok(ending)
    }

    /// The new site, with its policy already in force. If anything is wrong, nothing changes.
    async fn reload(&self, old: &Site) -> Option<Site> {
        let reload = async {
            let new = read(&old.file)?;
            if let Some(element) = old.needs_restart_for(&new) {
                bail!("{element} has changed, which takes a restart");
            }
            if let (Some(server), PolicySource::Embedded(policy)) = (&self.embedded, &new.policy) {
                server.reload(policy.clone()).await?;
            }
            self.http.iter().zip(&new.admin).for_each(|(server, admin)| server.configure(admin));
            info!("reloaded {}", old.file.display());
            Ok(new)
        };
        service::reloading();
        let site = reload.await.inspect_err(|cause| error!("reload refused, and the old files stay: {cause:#}")).ok();
        service::ready();
        site
    }
}
