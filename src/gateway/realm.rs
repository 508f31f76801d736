//! The gateway in its realm: it registers its topics in the directory, and makes peers of the sites that it finds.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::time::{Duration, Instant};

use tokio::sync::watch;
use tracing::{info, warn};

use super::Gateway;
use crate::admin::findings::{Verdict, cause};
use crate::admin::registrations::{Registration, Registrations};
use crate::admin::status;
use crate::config::{Address, MAX_PEERS, Peer, Site};
use crate::directory::{Calls, Claims, Contact, Figures, Group, Member, Node, Reach, Registry, Round, Uri};
use crate::model::{Guid, Listing, SiteName};
use crate::routing::Catalogue;
use crate::wan::Wan;

const LOOK_EVERY: Duration = Duration::from_millis(950);
const HOLD_TIME: Duration = Duration::from_secs(5);
/// The types that an entry names, and the bytes of each.
const MAX_TYPES: usize = 4;
const LONGEST_TYPE: usize = 256;
/// A session refuses a longer WAN name.
const LONGEST_URI: usize = 1024;

pub struct Realm {
    pub registry: Registry,
    /// The site's endpoints may have.
    pub has_changed: bool,
    member: watch::Sender<Member>,
    calls: Calls,
    /// The peers of the site file.
    listed: BTreeMap<SiteName, Peer>,
    has_topics: bool,
    /// Far readers whose way through a hub is not yet taken: since when, and their site. That site may be about to
    /// link with this one, and a path that moves loses the samples on it.
    held: BTreeMap<Guid, (Instant, String)>,
    next_look: Instant,
    /// What was last logged.
    was_reachable: Option<bool>,
}

fn address_of(site: &Site) -> Option<Address> {
    match &site.directory.as_ref()?.reach {
        Reach::Nowhere => None,
        Reach::At(address) => Some(address.clone()),
        Reach::Interface => {
            let is_local = |ip: &std::net::IpAddr| matches!(ip, std::net::IpAddr::V6(ip) if ip.is_unicast_link_local());
            let all = crate::lan::addresses(site.wan.interface.as_ref()?).into_iter().filter(|ip| !is_local(ip));
            all.min_by_key(std::net::IpAddr::is_ipv6).map(|ip| Address { host: ip.to_string(), port: site.wan.port })
        }
    }
}

fn member(site: &Site) -> Option<Member> {
    let (settings, authority) = site.directory.as_ref().zip(site.fleet.clone())?;
    let serves_at = address_of(site).filter(|_| settings.stores);
    Some(Member { identity: site.identity.clone(), authority, bootstrap: settings.bootstrap.clone(), serves_at })
}

/// The site of a reader that a hub lists.
fn relayed_from(listing: &Listing) -> Option<&String> {
    listing.via.first().filter(|_| !listing.guid.is_writer())
}

impl Realm {
    pub fn join(site: &Site, wan: &Wan, now: Instant) -> Option<Realm> {
        let ((member, members), (dial, calls)) = (watch::channel(member(site)?), wan.open_directory());
        Some(Realm {
            registry: Registry::new(
                Node::start(members, dial, calls),
                site.directory.clone()?,
                site.identity.clone(),
                now,
            ),
            has_changed: true,
            member,
            calls: Calls::new(site.name.clone()),
            listed: site.peers.clone(),
            has_topics: false,
            held: BTreeMap::new(),
            next_look: now,
            was_reachable: None,
        })
    }

    pub fn configure(&mut self, site: &Site, now: Instant) {
        if let Some((member, settings)) = member(site).zip(site.directory.clone()) {
            self.member.send_replace(member);
            self.registry.configure(settings, site.identity.clone(), now);
            (self.listed, self.has_changed) = (site.peers.clone(), true);
        }
    }

    pub fn lists(&self, name: &SiteName) -> bool {
        self.listed.contains_key(name)
    }

    pub fn holds(&self, reader: Guid) -> bool {
        self.held.contains_key(&reader)
    }

    pub fn peers(&self) -> BTreeMap<SiteName, Peer> {
        let found = self.calls.all().take(MAX_PEERS.saturating_sub(self.listed.len()));
        let found =
            found.map(|(name, address)| (name.clone(), Peer { addresses: vec![address.clone()], ..Peer::default() }));
        found.chain(self.listed.clone()).collect()
    }

    pub async fn next_round(realm: &mut Option<Realm>) -> Option<Round> {
        realm.as_mut()?.registry.next_round().await
    }

    fn trouble(&self) -> Option<String> {
        let cause = || self.registry.node.figures().trouble.unwrap_or("no node has answered yet".into());
        (!self.registry.is_reachable).then(cause)
    }

    pub fn status(&self) -> status::Directory {
        let Figures { neighbours, stored, refused, .. } = self.registry.node.figures();
        let Contact { address, hub, .. } = self.registry.contact().clone();
        status::Directory {
            realm: self.registry.settings.realm.clone(),
            state: if self.registry.is_reachable { "up" } else { "down" }.into(),
            reason: self.trouble(),
            address,
            hub: hub.map(|(name, _)| name),
            neighbours,
            registered: self.registry.registered(),
            stored,
            refused,
        }
    }

    pub fn find(&self, text: &str) -> Result<impl Future<Output = Result<Registrations, String>> + use<>, String> {
        let (settings, node) = (self.registry.settings.clone(), self.registry.node.clone());
        if text.contains('*') {
            return Err("the directory knows only whole names, and no patterns".into());
        }
        let uris = Uri::groups(&settings.realm, text);
        let uris = uris.ok_or_else(|| format!("`{text}` is not a URI under dcps://{}/", settings.realm))?;
        Ok(async move {
            let lookups = futures_util::future::join_all(uris.iter().map(|uri| node.fetch(uri.resource()))).await;
            if !lookups.iter().all(|lookup| lookup.is_answered) {
                return Err(format!("the directory is out of reach: {}", node.figures().trouble.unwrap_or_default()));
            }
            let all = uris.iter().zip(&lookups).flat_map(|(uri, lookup)| {
                let live = lookup.dictionary.entries().filter(|entry| !entry.is_withdrawn());
                live.map(|entry| Registration::of(uri, entry, settings.secret_for(uri)))
            });
            Ok(Registrations { registrations: all.collect() })
        })
    }
}

impl Gateway {
    /// The topics of this LAN, and at a hub those of the peers of its site file, which no directory knows.
    fn claims(&self, realm: &Realm) -> Claims {
        let settings = &realm.registry.settings;
        let near = self.lan.endpoints().map(|(guid, one)| (guid.is_writer(), one.topic.clone(), &one.type_name));
        let spokes = self.peers.iter().filter(|(name, _)| self.site.transit && realm.lists(name));
        let far = spokes.flat_map(|(name, peer)| peer.theirs.all().map(move |listing| (name, listing))).flat_map(
            |(name, listing)| {
                self.names_here(listing, name)
                    .into_iter()
                    .map(|topic| (listing.guid.is_writer(), topic, &listing.type_name))
            },
        );
        let mut claims: Claims = settings.spaces.iter().map(|(space, _)| (space.clone(), Vec::new())).collect();
        let is_hub = self.site.transit && settings.reach != Reach::Nowhere;
        claims.extend(is_hub.then(|| (Uri::root(&settings.realm, Group::Hubs), Vec::new())));
        for (is_writer, topic, type_name) in BTreeSet::from_iter(near.chain(far)) {
            let group = if is_writer { Group::Publishers } else { Group::Subscribers };
            let names =
                self.site.rules.wan_names(&topic, is_writer).into_iter().filter(|name| name.len() <= LONGEST_URI);
            for uri in names.filter_map(|name| Uri::within(&settings.realm, &name, group)) {
                let types = claims.entry(uri).or_default();
                let fits = types.len() < MAX_TYPES && type_name.len() <= LONGEST_TYPE && !types.contains(type_name);
                types.extend(fits.then(|| type_name.clone()));
            }
        }
        claims
    }

    /// Notes that `hub` offers a way to these endpoints, which it did not a moment ago.
    pub(super) fn hold_relayed<'a>(
        &mut self,
        hub: &SiteName,
        listings: impl Iterator<Item = &'a Listing>,
        now: Instant,
    ) {
        let Some((realm, peer)) = self.realm.as_mut().zip(self.peers.get(hub)) else { return };
        let mut in_use = None;
        for (guid, site) in listings.filter_map(|listing| Some((listing.guid, relayed_from(listing)?))) {
            let is_routed =
                |listing: &&Arc<Listing>| self.owners.get(&listing.guid).is_some_and(|owner| owner.0 == *hub);
            let sites =
                || BTreeSet::from_iter(peer.theirs.all().filter(is_routed).filter_map(|listing| relayed_from(listing)));
            if !in_use.get_or_insert_with(sites).contains(site) && realm.held.len() < Catalogue::MAX_ENDPOINTS {
                realm.held.insert(guid, (now, site.clone()));
            }
        }
    }

    pub(super) fn on_round(&mut self, round: Round, now: Instant) {
        if let Some(realm) = &mut self.realm {
            realm.registry.on_round(round, now);
            realm.next_look = now;
        }
    }

    pub(super) fn tick_realm(&mut self, now: Instant) {
        let Some(mut realm) = self.realm.take_if(|_| !self.closing) else { return };
        if std::mem::take(&mut realm.has_changed) {
            let claims = self.claims(&realm);
            realm.has_topics = claims.keys().any(|uri| matches!(uri.group, Group::Publishers | Group::Subscribers));
            realm.registry.set_claims(claims, now);
        }
        let has_looked = now >= realm.next_look;
        if has_looked {
            realm.next_look = now + LOOK_EVERY;
            self.look_around(&mut realm, now);
        }
        realm.registry.start_due(now);
        let peers = has_looked.then(|| realm.peers()).filter(|peers| *peers != self.site.peers);
        self.realm = Some(realm);
        if let Some(peers) = peers {
            self.site.peers.keys().filter(|name| !peers.contains_key(*name)).for_each(|name| self.wan.dismiss(name));
            self.adopt_peers(now);
        }
    }

    fn look_around(&mut self, realm: &mut Realm, now: Instant) {
        let (mut hubs, mut counterparts, rules) = (BTreeMap::new(), BTreeMap::new(), &self.site.rules);
        for (uri, name, contact) in realm.registry.counterparts().filter(|(_, name, _)| **name != self.site.name) {
            match uri.group {
                Group::Hubs => _ = hubs.insert(name.clone(), contact),
                Group::Publishers if rules.exported_as(&uri.name, name).is_empty() => {}
                Group::Subscribers if rules.import(&uri.name, name).is_none() => {}
                _ => _ = counterparts.insert(name.clone(), contact),
            }
        }
        let address = address_of(&self.site);
        let serves_at = address.clone().filter(|_| realm.registry.settings.stores);
        realm.member.send_if_modified(|member| std::mem::replace(&mut member.serves_at, serves_at) != member.serves_at);
        let own = Contact {
            address: address.map(|address| address.to_string()),
            hub: realm.calls.home(&hubs, now),
            types: Vec::new(),
        };
        let is_up = |name: &SiteName| self.peers.get(name).is_some_and(|peer| peer.link.is_some());
        // A hub has sessions even for topics that take a shorter way.
        let ways = BTreeSet::from_iter(self.owners.values().map(|(peer, _)| peer));
        let is_used = |name: &SiteName| ways.contains(name) && self.is_used(name);
        realm.calls.update(realm.has_topics.then_some(&own), &counterparts, is_up, is_used, now);
        let cannot_link = |site: &str| {
            let contact = site.parse().ok().and_then(|site| counterparts.get(&site));
            own.address.is_none() && contact.is_some_and(|contact| contact.address.is_none())
        };
        realm.held.retain(|guid, (since, site)| {
            let is_released = now - *since >= HOLD_TIME || cannot_link(site);
            self.lan.changed.extend(is_released.then_some(*guid));
            !is_released
        });
        realm.registry.set_contact(own, now);

        let is_known = realm.registry.is_reachable || now - self.started > 5 * LOOK_EVERY;
        if is_known && realm.was_reachable.replace(realm.registry.is_reachable) != realm.was_reachable {
            match realm.trouble() {
                None => info!("the directory of {} is within reach", realm.registry.settings.realm),
                Some(cause) => warn!("the directory is out of reach, and sessions go on: {cause}"),
            }
        }
    }

    /// What the directory has to do with a topic that no peer has a counterpart of.
    pub(super) fn judge_directory(&self, topic: &str) -> Option<Verdict> {
        let realm = self.realm.as_ref().filter(|_| self.lan.endpoints().any(|(_, one)| one.topic == topic))?;
        let own = self.lan.endpoints().filter(|(_, one)| one.topic == topic).map(|(guid, _)| guid.is_writer());
        let uris = BTreeSet::from_iter(own).into_iter().flat_map(|is_writer| {
            let group = if is_writer { Group::Publishers } else { Group::Subscribers };
            let names = self.site.rules.wan_names(topic, is_writer).into_iter();
            names.filter_map(move |name| Uri::within(&realm.registry.settings.realm, &name, group))
        });
        let uris: Vec<Uri> = uris.collect();
        let found: Vec<_> = realm
            .registry
            .counterparts()
            .filter(|(uri, name, _)| uris.contains(uri) && **name != self.site.name)
            .collect();
        let is_apart = |(_, name, contact): &&(_, &SiteName, Contact)| {
            !self.peers.contains_key(*name) && contact.address.is_none() && contact.hub.is_none()
        };
        let text = match (uris.first().and_then(Uri::counterpart), realm.trouble(), found.iter().find(is_apart)) {
            (None, ..) => format!(
                "no rule gives it a WAN name under dcps://{}/, so it is not registered",
                realm.registry.settings.realm
            ),
            (_, Some(trouble), _) => format!("the directory is out of reach: {trouble}"),
            (_, _, Some((_, name, _))) => {
                format!("{name} is registered for it, but has no address, and the realm has no hub")
            }
            (Some(wanted), ..) if found.is_empty() => match realm.registry.stranger_to(&uris[0]) {
                Some(name) => format!("{name} is registered under {wanted}, but the secret of its data space differs"),
                None => format!("no other site is registered under {wanted}"),
            },
            _ if self.peers.is_empty() => {
                format!("{} is registered for it, but is no peer yet, or no rule serves it", found.first()?.1)
            }
            _ => return None,
        };
        Some(Verdict::new(cause::DIRECTORY, text))
    }
}
