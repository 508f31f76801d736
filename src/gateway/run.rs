//! A site's life: start, stand by, serve, reload, stop.

use std::time::{Duration, Instant};

use cops_pdp::server::Server;
use tokio::sync::{mpsc, watch};
use tokio::time::sleep_until;
use tracing::{info, warn};

use super::policy::PolicyClient;
use super::realm::Realm;
use super::{Gateway, TICK, tell_lan};
use crate::admin::Question;
use crate::admin::findings::{Explanation, Verdict, cause};
use crate::admin::status::Status;
use crate::config::Site;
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

/// The site as it is to be. It stops when this is dropped.
pub type Orders = watch::Sender<Site>;

pub struct Life {
    pub orders: watch::Receiver<Site>,
    pub questions: mpsc::Receiver<Question>,
    pub embedded: Option<Server>,
    pub data: tokio::runtime::Handle,
    pub news: mpsc::UnboundedReceiver<News>,
    pub tell: mpsc::UnboundedSender<News>,
    pub started: Instant,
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

impl Life {
    pub async fn live(mut self, mut lan: Lan, sockets: Sockets) -> anyhow::Result<Ending> {
        match self.stand_by(&mut lan).await {
            true if lan.has_moved => Ok(Ending::Restart),
            true => self.serve(lan, sockets).await,
            false => Ok(Ending::Stopped),
        }
    }

    /// False if it was told to stop first.
    async fn stand_by(&mut self, lan: &mut Lan) -> bool {
        let mut waited = false;
        while lan.pair.role == Role::Standby && !lan.has_moved {
            tokio::select! {
                Some(news) = self.news.recv() => tell_lan(lan, news, Instant::now()),
                Some(question) = self.questions.recv() => answer_on_standby(question, &self.orders.borrow(), waited),
                Err(_) = self.orders.changed() => return false,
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

    async fn serve(&mut self, lan: Lan, sockets: Sockets) -> anyhow::Result<Ending> {
        let site = self.orders.borrow_and_update().clone();
        let ((events, mut from_wan), (outputs, mut from_policy)) = (mpsc::channel(BATCH), mpsc::unbounded_channel());
        let (wan, policy) = (
            Wan::start(&site, sockets, &self.data, events)?,
            PolicyClient::start(&site, self.embedded.clone(), outputs),
        );
        let mut gateway = Gateway::new(site, lan, wan, policy, self.tell.clone(), self.started);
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
                Some(round) = Realm::next_round(&mut gateway.realm) => gateway.on_round(round, Instant::now()),
                order = self.orders.changed(), if closing.is_none() => match order {
                    Ok(()) => gateway.reconfigure(self.orders.borrow_and_update().clone(), Instant::now()),
                    Err(_) => {
                        gateway.begin_closing(Instant::now());
                        closing = Some(Instant::now() + FAREWELL);
                    }
                },
                () = sleep_until(if busy { now + SOON } else { next_tick }.into()) => continue,
            }
            last_event = Instant::now();
            next_tick = next_tick.min(last_event + TICK);
        }
        let Gateway { wan, policy, lan, peers, realm, .. } = gateway;
        if let Some(realm) = realm {
            let is_final = ending == Ending::Stopped && !lan.pair.has_partner();
            _ = tokio::time::timeout(FAREWELL, realm.registry.leave(is_final)).await;
        }
        // The last withdrawals are on their way.
        tokio::time::sleep(Duration::from_millis(50)).await;
        wan.close().await;
        policy.close().await;
        drop(peers);
        drop(lan);
        Ok(ending)
    }
}
