//! Answers operators' questions, and puts to peers those that only they can answer.

use std::collections::BTreeMap;
use std::time::Duration;

use cops_pdp::xml::hint;
use tokio::sync::oneshot;

use super::Gateway;
use crate::admin::Question;
use crate::admin::pings::{Ping, Pings};
use crate::model::{Dscp, SiteName};
use crate::wan::control::{Answer, Inquiry, Message};
use crate::wan::{Echo, PROBES};

const PATIENCE: Duration = Duration::from_secs(3);
const MAX_OPEN: usize = 65_536;
/// What is probed where no policy is embedded: AF41, EF and CS6.
const USUAL_DSCPS: [u8; 4] = [0, 34, 46, 48];

/// Those that peers have yet to answer.
#[derive(Default)]
pub struct Inquiries {
    open: BTreeMap<u64, (SiteName, oneshot::Sender<Answer>)>,
    count: u64,
}

impl Gateway {
    pub(super) fn on_question(&mut self, question: Question) {
        match question {
            Question::Status(reply) => _ = reply.send(self.status()),
            Question::Ladder(topic, peer, reply) => {
                let crossings = self
                    .topics
                    .iter()
                    .filter(|(crossing, one)| crossing.peer.as_str() == peer && one.watch.is_of(&topic));
                let names: Vec<&str> =
                    crossings.map(|(crossing, _)| crossing.topic.as_str()).chain([topic.as_str()]).collect();
                _ = reply.send(cops_pdp::ladder::about(&names, &peer));
            }
            Question::Why(topic, reply) => {
                let explanation = self.why(&topic);
                tokio::spawn(async { reply.send(explanation.await) });
            }
            Question::Find(uri, reply) => {
                let found = self
                    .realm
                    .as_ref()
                    .map_or(Err("its site file has no <directory>".into()), |realm| realm.find(&uri));
                tokio::spawn(async { reply.send(async { found?.await }.await) });
            }
            Question::Ping(peer, reply) => {
                let pings = self.ping(&peer);
                tokio::spawn(async { reply.send(async { pings?.await }.await) });
            }
        }
    }

    /// None if the peer does not answer in time.
    pub(super) fn inquire(
        &mut self,
        peer: &SiteName,
        inquiry: Inquiry,
    ) -> impl Future<Output = Option<Answer>> + use<> {
        let ((reply, answer), Inquiries { open, count }) = (oneshot::channel(), &mut self.inquiries);
        while open.first_key_value().is_some_and(|(_, (_, reply))| reply.is_closed() || open.len() >= MAX_OPEN) {
            open.pop_first();
        }
        *count += 1;
        if self.peers.get(peer).is_some_and(|state| state.say(Message::Ask(*count, inquiry))) {
            open.insert(*count, (peer.clone(), reply));
        }
        let answer = tokio::time::timeout(PATIENCE, answer);
        async { answer.await.ok()?.ok() }
    }

    pub(super) fn on_inquiry(&mut self, peer: &SiteName, id: u64, inquiry: Inquiry) {
        let answer = match inquiry {
            Inquiry::Topic { wanted, offered } => self.explain_to(peer, &wanted, offered.as_deref()),
            Inquiry::Echo(token) => {
                self.wan.echo(token);
                Answer::Echoing
            }
        };
        self.peers.get(peer).map(|state| state.say(Message::Tell(id, answer)));
    }

    pub(super) fn on_answer(&mut self, peer: &SiteName, id: u64, answer: Answer) {
        if self.inquiries.open.get(&id).is_some_and(|(asked, _)| asked == peer) {
            self.inquiries.open.remove(&id).map(|(_, reply)| reply.send(answer));
        }
    }

    fn ping(&mut self, peer: &str) -> Result<impl Future<Output = Result<Pings, String>> + use<>, String> {
        let names: Vec<&str> = self.peers.keys().map(SiteName::as_str).collect();
        let (name, state) = self.peers.iter().find(|(name, _)| name.as_str() == peer).ok_or_else(|| {
            format!("`{peer}` is not a peer{}", if names.is_empty() { String::new() } else { hint(peer, &names) })
        })?;
        let link = state.link.as_ref().ok_or_else(|| self.why_down(name))?;
        if link.over_tcp {
            return Err(format!(
                "the link with {peer} runs over TCP, because UDP does not pass, and probes need UDP; \
                 `netqsip status` shows its round trip"
            ));
        }
        let usual = USUAL_DSCPS.into_iter().filter(|_| self.policy.classes().is_empty()).map(|dscp| (dscp, None));
        let classes: BTreeMap<u8, Option<String>> =
            usual.chain(self.status().classes.into_iter().map(|class| (class.dscp, class.name))).collect();
        let token = crate::random();
        let measure = self.wan.probe(link, token, classes.keys().copied().filter_map(Dscp::new).collect());
        let (ready, peer) = (self.inquire(&name.clone(), Inquiry::Echo(token)), peer.to_owned());
        Ok(async move {
            ready.await.ok_or_else(|| format!("{peer} does not answer"))?;
            let echoes = measure.await;
            Ok(Pings { peer, classes: classes.into_iter().map(|(dscp, name)| sum_up(name, dscp, &echoes)).collect() })
        })
    }
}

fn sum_up(name: Option<String>, dscp: u8, echoes: &[Echo]) -> Ping {
    let mut own: Vec<&Echo> = echoes.iter().filter(|echo| echo.dscp == dscp).collect();
    own.sort_by_key(|echo| echo.round_trip);
    let micros = |echo: Option<&&Echo>| echo.map(|echo| echo.round_trip.as_micros() as u64);
    // One probe that was changed counts for more than the others.
    let arrived = |of: fn(&Echo) -> u8| own.iter().map(|echo| of(echo)).max_by_key(|arrived| *arrived != dscp);
    Ping {
        name,
        dscp,
        sent: PROBES.into(),
        received: own.len() as u32,
        median_us: micros(own.get(own.len() / 2)),
        max_us: micros(own.last()),
        dscp_there: arrived(|echo| echo.dscp_there),
        dscp_back: arrived(|echo| echo.dscp_back),
    }
}
