//! A site's registrations. Each is stored, and then its counterparts are fetched: so of a publisher and a subscriber
//! that come at once, at least one finds the other.

use std::collections::BTreeMap;
use std::time::{Duration, Instant};

use cops_pdp::tls::Identity;
use tokio::task::JoinSet;

use super::store::Dictionary;
use super::{Contact, Entry, Group, Lookup, Node, Settings, Signed, Uri};
use crate::model::SiteName;

/// Those beyond are not registered.
pub const MAX_CLAIMS: usize = 16_384;
const AT_ONCE: usize = 16;
/// After a change, a registration is repeated after this long, and then ever more rarely.
const FIRST_PAUSE: Duration = Duration::from_secs(1);

/// What a site has, with the types' names.
pub type Claims = BTreeMap<Uri, Vec<String>>;

struct Item {
    /// None while it is being withdrawn, and for the realm's hubs at a site that is none.
    types: Option<Vec<String>>,
    /// The directory may hold an entry of it.
    is_stored: bool,
    is_busy: bool,
    due: Instant,
    pause: Duration,
    counterparts: Dictionary,
}

/// How a round went: whether it stored an entry or a withdrawal, and what it fetched.
pub struct Round(Uri, Option<bool>, Option<Lookup>);

pub struct Registry {
    pub node: Node,
    pub settings: Settings,
    identity: Identity,
    contact: Contact,
    items: BTreeMap<Uri, Item>,
    rounds: JoinSet<Round>,
    /// By the last round.
    pub is_reachable: bool,
}

impl Item {
    fn new(now: Instant) -> Item {
        Item {
            types: None,
            is_stored: false,
            is_busy: false,
            due: now,
            pause: FIRST_PAUSE,
            counterparts: Dictionary::default(),
        }
    }

    fn again(&mut self, at: Instant) {
        (self.due, self.pause) = (self.due.min(at), FIRST_PAUSE);
    }
}

impl Registry {
    pub fn new(node: Node, settings: Settings, identity: Identity, now: Instant) -> Registry {
        let items = BTreeMap::from([(Uri::root(&settings.realm, Group::Hubs), Item::new(now))]);
        Registry {
            node,
            settings,
            identity,
            contact: Contact::default(),
            items,
            rounds: JoinSet::new(),
            is_reachable: false,
        }
    }

    pub fn configure(&mut self, settings: Settings, identity: Identity, now: Instant) {
        (self.settings, self.identity) = (settings, identity);
        self.repeat_all(now);
    }

    pub fn repeat_all(&mut self, now: Instant) {
        self.items.values_mut().for_each(|item| item.again(now));
    }

    pub fn contact(&self) -> &Contact {
        &self.contact
    }

    /// A site that has moved registers again.
    pub fn set_contact(&mut self, contact: Contact, now: Instant) {
        if std::mem::replace(&mut self.contact, contact) != self.contact {
            self.repeat_all(now);
        }
    }

    pub fn set_claims(&mut self, claims: Claims, now: Instant) {
        let mut claims: Claims = claims.into_iter().take(MAX_CLAIMS).collect();
        for uri in claims.keys() {
            if !self.items.contains_key(uri) && self.items.len() <= 2 * MAX_CLAIMS {
                self.items.insert(uri.clone(), Item::new(now));
            }
        }
        for (uri, item) in &mut self.items {
            if std::mem::replace(&mut item.types, claims.remove(uri)) != item.types {
                item.again(now);
            }
        }
    }

    pub fn registered(&self) -> usize {
        self.items.values().filter(|item| item.types.is_some() && item.is_stored).count()
    }

    /// Looks again soon at the registrations under `name`.
    pub fn suspect(&mut self, name: &str, now: Instant) {
        for group in [Group::Publishers, Group::Subscribers] {
            self.items.entry(Uri { name: name.into(), group }).and_modify(|item| item.again(now + FIRST_PAUSE / 4));
        }
    }

    /// The same for all that `site` is a counterpart of.
    pub fn suspect_site(&mut self, site: &SiteName, now: Instant) {
        let items = self.items.values_mut().filter(|item| item.counterparts.entries().any(|entry| entry.site == *site));
        items.for_each(|item| item.again(now + FIRST_PAUSE / 4));
    }

    /// Each site that has the counterpart of a registration, with that registration.
    pub fn counterparts(&self) -> impl Iterator<Item = (&Uri, &SiteName, Contact)> {
        let live = self.items.iter().filter(|(uri, item)| item.types.is_some() || uri.group == Group::Hubs);
        live.flat_map(|(uri, item)| {
            let secret = self.settings.secret_for(uri);
            item.counterparts.entries().filter_map(move |entry| Some((uri, &entry.site, entry.contact(secret)?)))
        })
    }

    /// A site that has the counterpart of `uri`, but another secret for it.
    pub fn stranger_to(&self, uri: &Uri) -> Option<&SiteName> {
        let is_foreign =
            |entry: &&Entry| !entry.is_withdrawn() && entry.contact(self.settings.secret_for(uri)).is_none();
        self.items.get(uri)?.counterparts.entries().find(is_foreign).map(|entry| &entry.site)
    }

    fn entry(&self, uri: &Uri, types: Option<&Vec<String>>) -> Option<Signed> {
        let contact = types.map(|types| Contact { types: types.clone(), ..self.contact.clone() });
        let (lifetime, secret) = (self.settings.lifetime, self.settings.secret_for(uri));
        Signed::new(&self.identity, uri.resource(), lifetime, contact.as_ref(), secret)
    }

    /// Starts the rounds that are due, those that have waited longest first.
    pub fn start_due(&mut self, now: Instant) {
        self.items
            .retain(|uri, item| item.types.is_some() || item.is_stored || item.is_busy || uri.group == Group::Hubs);
        let mut due: Vec<_> = self.items.iter().filter(|(_, item)| !item.is_busy && item.due <= now).collect();
        due.sort_by_key(|(_, item)| item.due);
        let due: Vec<Uri> = due.into_iter().take(AT_ONCE - self.rounds.len()).map(|(uri, _)| uri.clone()).collect();
        for uri in due {
            let Item { types, is_stored, .. } = &self.items[&uri];
            let (entry, is_claim) =
                ((types.is_some() || *is_stored).then(|| self.entry(&uri, types.as_ref())).flatten(), types.is_some());
            let (counterpart, node) =
                (uri.counterpart().filter(|_| is_claim || uri.group == Group::Hubs), self.node.clone());
            self.items.entry(uri.clone()).and_modify(|item| {
                // Sites that started together are not to stay in step.
                (item.is_busy, item.due) = (true, now + item.pause.mul_f64(1. - fastrand::f64() / 8.));
                item.pause = (4 * item.pause).min(self.settings.lifetime / 3);
            });
            self.rounds.spawn(async move {
                let stored = match entry {
                    // A withdrawal is tried once, since the entry expires anyway.
                    Some(entry) => (node.store(uri.resource(), &entry).await || !is_claim).then_some(is_claim),
                    None => None,
                };
                let lookup = match counterpart {
                    Some(counterpart) => Some(node.fetch(counterpart.resource()).await),
                    None => None,
                };
                Round(uri, stored, lookup)
            });
        }
    }

    /// It is safe to cancel.
    pub async fn next_round(&mut self) -> Option<Round> {
        self.rounds.join_next().await?.ok()
    }

    pub fn on_round(&mut self, Round(uri, stored, lookup): Round, now: Instant) {
        let was_reachable = self.is_reachable;
        if let Some(item) = self.items.get_mut(&uri) {
            (item.is_busy, item.is_stored) = (false, stored.unwrap_or(item.is_stored));
            if let Some(lookup) = lookup {
                self.is_reachable = lookup.is_answered;
                item.counterparts.merge(lookup.dictionary);
            }
            // One registration keeps trying. When it succeeds, all follow.
            if !self.is_reachable && uri.group == Group::Hubs {
                item.again(now + FIRST_PAUSE / 2);
            }
        }
        match (was_reachable, self.is_reachable) {
            (false, true) => self.repeat_all(now),
            (true, false) => {
                _ = self.items.entry(Uri::root(&self.settings.realm, Group::Hubs)).and_modify(|item| item.again(now))
            }
            _ => {}
        }
        self.start_due(now);
    }

    /// Hands over what this node stores, after withdrawing its own entries unless another gateway carries them on.
    pub async fn leave(mut self, withdraws: bool) {
        self.rounds.shutdown().await;
        let own =
            self.items.iter().filter(|(_, item)| withdraws && (item.is_stored || item.is_busy && item.types.is_some()));
        let withdrawals = own.filter_map(|(uri, _)| Some((uri.resource(), self.entry(uri, None)?)));
        let node = &self.node;
        let store = |(resource, entry)| async move { _ = node.store(resource, &entry).await };
        futures_util::StreamExt::for_each_concurrent(futures_util::stream::iter(withdrawals), AT_ONCE, store).await;
        node.hand_over().await;
    }
}
