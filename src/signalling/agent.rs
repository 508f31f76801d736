//! The user agent: checks who a message is from, and hands it to its dialog, the registrar or the registration.

use std::collections::{BTreeMap, BTreeSet, VecDeque};
use std::time::Instant;

use super::dialog::{ALLOW, Dialog, Event, Wire};
use super::message::Message;
use super::registrar::Registrar;
use super::registration::Registration;
use super::sdp::Description;
use super::transactions::{Incoming, Transactions};
use super::{Hop, Settings, Tokens, digest};
use crate::model::SiteName;

/// Past this many dialogs with one peer, its INVITEs get 503.
pub const MAX_DIALOGS: usize = 16_384;

#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct DialogId {
    pub peer: SiteName,
    call_id: String,
}

pub struct Agent {
    wire: Wire,
    dialogs: BTreeMap<SiteName, BTreeMap<String, Dialog>>,
    registrar: Registrar,
    registration: Option<Registration>,
    /// By Call-ID. A BYE outlives its dialog, and may yet be challenged.
    unanswered_byes: BTreeMap<String, Hop>,
    /// Peers that are down, whose sessions do not age.
    suspended: BTreeSet<SiteName>,
    pub events: VecDeque<(DialogId, Event)>,
}

impl Agent {
    pub fn new(settings: Settings, seed: [u8; 32], now: Instant) -> Agent {
        let mut wire = Wire { settings, transactions: Transactions::default(), tokens: Tokens { seed, count: 0 }, now };
        let registration = wire.settings.proxy.clone().map(|hop| Registration::new(hop, &mut wire.tokens, now));
        let (dialogs, unanswered_byes) = (BTreeMap::new(), BTreeMap::new());
        Agent {
            wire,
            dialogs,
            registrar: Registrar::default(),
            registration,
            unanswered_byes,
            suspended: BTreeSet::new(),
            events: VecDeque::new(),
        }
    }

    pub fn now(&self) -> Instant {
        self.wire.now
    }

    pub fn set_time(&mut self, now: Instant) {
        self.wire.now = now;
    }

    pub fn set_routes(&mut self, routes: BTreeMap<SiteName, Hop>) {
        self.suspended.retain(|peer| routes.contains_key(peer));
        self.wire.settings.routes = routes;
    }

    pub fn take_outgoing(&mut self) -> Vec<(Hop, Message)> {
        std::mem::take(&mut self.wire.transactions.outgoing)
    }

    /// None if there is no way to `peer`.
    pub fn call(&mut self, peer: &SiteName, offer: &Description) -> Option<DialogId> {
        let hop = self.registrar.hop_to(peer, self.wire.now).or(self.wire.settings.routes.get(peer))?.clone();
        let dialog = Dialog::call(peer.clone(), hop, offer, &mut self.wire);
        Some(self.adopt(dialog))
    }

    /// Acts on a dialog, if it still exists.
    pub fn with<T>(&mut self, id: &DialogId, act: impl FnOnce(&mut Dialog, &mut Wire) -> T) -> Option<T> {
        let dialogs = self.dialogs.get_mut(&id.peer)?;
        let dialog = dialogs.get_mut(&id.call_id)?;
        let sent = self.wire.transactions.outgoing.len();
        let result = act(dialog, &mut self.wire);
        self.events.extend(dialog.events.drain(..).map(|event| (id.clone(), event)));
        if dialog.is_over() {
            if self.wire.transactions.outgoing[sent..]
                .iter()
                .any(|(_, one)| one.code().is_none() && one.method() == "BYE")
            {
                self.unanswered_byes.insert(id.call_id.clone(), dialog.hop.clone());
            }
            dialogs.remove(&id.call_id);
        }
        Some(result)
    }

    pub fn set_down(&mut self, peer: &SiteName, is_down: bool) {
        if is_down {
            self.suspended.insert(peer.clone());
        } else if self.suspended.remove(peer) {
            self.dialogs
                .get_mut(peer)
                .into_iter()
                .flat_map(BTreeMap::values_mut)
                .for_each(|dialog| dialog.refreshed = self.wire.now);
            self.wire
                .transactions
                .repeat(|hop, request| hop.plain_address().is_some() && request.site("To").as_ref() == Some(peer));
        }
    }

    /// The connection with `peer` is new.
    pub fn reconnected(&mut self, peer: &SiteName) {
        self.wire.transactions.repeat(|hop, _| *hop == Hop::Peer(peer.clone()));
        if let Some(registration) =
            self.registration.as_mut().filter(|registration| registration.hop == Hop::Peer(peer.clone()))
        {
            registration.renew(self.wire.now);
        }
        self.register();
    }

    /// Unregisters, once every BYE is answered: a proxy serves only those who are registered.
    pub fn leave(&mut self) -> bool {
        if !self.unanswered_byes.is_empty() {
            return false;
        }
        let Some(registration) = &mut self.registration else { return true };
        if !registration.is_leaving() {
            registration.leave(self.wire.now);
        }
        let left = registration.has_left();
        self.register();
        left
    }

    pub fn receive(&mut self, hop: Hop, message: Message) {
        let Wire { settings, transactions, now, .. } = &mut self.wire;
        if settings.registrar && Registrar::is_in_transit(&message, settings) {
            return transactions.outgoing.extend(self.registrar.forward(hop, message, settings, *now));
        }
        // Before any state is kept for it.
        let is_request = message.code().is_none();
        let author =
            message.site(if is_request { "From" } else { "To" }).filter(|site| settings.speaks_for(&hop, site));
        if author.is_none() && (is_request || message.method() != "REGISTER") {
            if is_request && message.method() != "ACK" {
                let refusal = message
                    .reply(403)
                    .tagged("none")
                    .with_warning("the sender is not a peer, or does not come this way");
                transactions.outgoing.push((hop, refusal));
            }
            return;
        }
        if let Some(incoming) = transactions.receive(hop, message, *now) {
            self.dispatch(incoming);
        }
    }

    pub fn tick(&mut self) {
        for incoming in self.wire.transactions.tick(self.wire.now) {
            self.dispatch(incoming);
        }
        let due = self
            .dialogs
            .values()
            .flat_map(BTreeMap::values)
            .filter(|dialog| dialog.needs_tick(self.wire.now) && !self.suspended.contains(&dialog.peer));
        for id in due.map(id_of).collect::<Vec<_>>() {
            self.with(&id, Dialog::tick);
        }
        self.register();
    }

    fn register(&mut self) {
        let Wire { settings, transactions, tokens, now } = &mut self.wire;
        if let Some(registration) = &mut self.registration
            && let Some(request) = registration.poll(settings, tokens, *now)
        {
            transactions.request(registration.hop.clone(), request, *now);
        }
    }

    fn adopt(&mut self, dialog: Dialog) -> DialogId {
        let id = id_of(&dialog);
        self.dialogs.entry(id.peer.clone()).or_default().insert(id.call_id.clone(), dialog);
        self.with(&id, |_, _| ());
        id
    }

    fn dispatch(&mut self, incoming: Incoming) {
        let id = |message: &Message, header| {
            Some(DialogId { peer: message.site(header)?, call_id: message.call_id().into() })
        };
        match incoming {
            Incoming::Request(hop, request) => _ = id(&request, "From").map(|id| self.on_request(id, hop, request)),
            Incoming::Response { request, response } => {
                _ = id(&request, "To").map(|id| self.on_response(id, request, response))
            }
            Incoming::Unacknowledged(response) => {
                id(&response, "From")
                    .map(|id| self.with(&id, |dialog, wire| dialog.on_unacknowledged(&response, wire)));
            }
        }
    }

    fn on_request(&mut self, id: DialogId, hop: Hop, request: Message) {
        let dialogs = self.dialogs.get(&id.peer);
        let (known, count) =
            (dialogs.is_some_and(|all| all.contains_key(&id.call_id)), dialogs.map_or(0, BTreeMap::len));
        let unsupported = request.all("Require").find(|option| !["100rel", "timer"].contains(option));
        let response = match (request.method(), unsupported) {
            ("REGISTER", _) if self.wire.settings.registrar => {
                self.registrar.register(hop, id.peer, &request, self.wire.now)
            }
            (method, _) if !ALLOW.split(", ").any(|allowed| allowed == method) => {
                request.reply(405).with("Allow", ALLOW)
            }
            (method, Some(option)) if method != "ACK" && method != "CANCEL" => {
                request.reply(420).with("Unsupported", option)
            }
            _ if known => return self.with(&id, |dialog, wire| dialog.on_request(request, wire)).unwrap_or_default(),
            ("ACK", _) => return,
            ("OPTIONS", _) if request.tag("To").is_none() => request.reply(200).with("Allow", ALLOW),
            (method, _) if method != "INVITE" || request.tag("To").is_some() => request.reply(481),
            _ if request.site("To").as_ref() != Some(&self.wire.settings.site) => request.reply(404),
            _ if count >= MAX_DIALOGS => request.reply(503).with_warning("too many sessions"),
            _ => {
                let dialog = Dialog::called(id.peer, hop, request, &mut self.wire);
                self.adopt(dialog);
                return;
            }
        };
        self.wire.transactions.respond(response.tagged(&self.wire.tokens.text()), self.wire.now);
    }

    fn on_response(&mut self, id: DialogId, request: Message, response: Message) {
        // An UPDATE that met an outage is made again afterwards.
        let is_postponed =
            response.code() == Some(408) && request.method() == "UPDATE" && self.suspended.contains(&id.peer);
        let response = if is_postponed { request.reply(500) } else { response };
        let Wire { settings, transactions, tokens, now } = &mut self.wire;
        let password = settings.password.as_ref().filter(|_| matches!(response.code(), Some(401 | 407)));
        let authorised = password.and_then(|password| {
            digest::authorise(&request, &response, settings.site.as_str(), password, &tokens.text())
        });
        let registration = self.registration.as_mut().filter(|registration| registration.call_id == id.call_id);
        let bye = self.unanswered_byes.get(&id.call_id).filter(|_| request.method() == "BYE").cloned();
        let (mut again, hop, cseq) = match (authorised, registration, bye) {
            (Some(again), Some(registration), _) => (again, registration.hop.clone(), registration.next_cseq()),
            (Some(again), _, Some(hop)) => (again, hop, request.cseq() + 1),
            (Some(again), ..) => {
                return self.with(&id, |dialog, wire| dialog.send_again(again, wire)).unwrap_or_default();
            }
            (None, Some(registration), _) => return registration.answered(&response, settings, *now),
            (None, _, Some(_)) => return drop(self.unanswered_byes.remove(&id.call_id)),
            (None, ..) => {
                return self.with(&id, |dialog, wire| dialog.on_response(request, &response, wire)).unwrap_or_default();
            }
        };
        again.set("CSeq", format!("{cseq} {}", request.method()));
        again.set("Via", settings.via(&hop, &tokens.text()));
        transactions.request(hop, again, *now);
    }
}

fn id_of(dialog: &Dialog) -> DialogId {
    DialogId { peer: dialog.peer.clone(), call_id: dialog.call_id.clone() }
}
