//! Which sites to call: those that have a counterpart of a topic here, and hubs for those that cannot be reached.
//! No I/O.

use std::collections::BTreeMap;
use std::time::{Duration, Instant};

use super::Contact;
use crate::config::{Address, WithPort};
use crate::model::SiteName;

/// How long a site is called in vain before a hub is tried, and a hub before another is.
const PATIENCE: Duration = Duration::from_secs(5);
/// How long such a hub is then passed over.
const DISGRACE: Duration = Duration::from_secs(60);
/// How long a link outlasts the interest in it.
const LINGER: Duration = Duration::from_secs(3);

pub struct Calls {
    site: SiteName,
    /// Each with when it was last wanted.
    called: BTreeMap<SiteName, (Address, Instant)>,
    down_since: BTreeMap<SiteName, Instant>,
    failed_hubs: BTreeMap<SiteName, Instant>,
}

fn address(text: &str) -> Option<Address> {
    text.parse::<WithPort<0>>().ok().map(|address| address.0)
}

impl Calls {
    pub fn new(site: SiteName) -> Calls {
        Calls { site, called: BTreeMap::new(), down_since: BTreeMap::new(), failed_hubs: BTreeMap::new() }
    }

    pub fn all(&self) -> impl Iterator<Item = (&SiteName, &Address)> {
        self.called.iter().map(|(name, (address, _))| (name, address))
    }

    fn is_failing(&self, name: &SiteName, now: Instant) -> bool {
        self.down_since.get(name).is_some_and(|since| now - *since >= PATIENCE)
    }

    /// The hub at which others are to meet this site. Hashing the two names spreads sites over the hubs, and moves
    /// few when one comes or goes.
    pub fn home(&mut self, hubs: &BTreeMap<SiteName, Contact>, now: Instant) -> Option<(String, String)> {
        let failing: Vec<_> =
            hubs.keys().filter(|hub| self.is_failing(hub, now)).map(|hub| (hub.clone(), now)).collect();
        self.failed_hubs.retain(|_, since| now - *since < DISGRACE);
        self.failed_hubs.extend(failing);
        let rank = |hub: &SiteName| {
            let digest = ring::digest::digest(&ring::digest::SHA256, format!("{hub} {}", self.site).as_bytes());
            (!self.failed_hubs.contains_key(hub), digest.as_ref().to_vec())
        };
        let usable = hubs.iter().filter_map(|(hub, contact)| Some((hub, contact.address.clone()?)));
        usable
            .filter(|(hub, _)| **hub != self.site)
            .max_by_key(|(hub, _)| rank(hub))
            .map(|(hub, address)| (hub.to_string(), address))
    }

    /// `own` is this site's contact if it has any topic. A link that `is_used` stays, whatever the directory says.
    pub fn update(
        &mut self,
        own: Option<&Contact>,
        counterparts: &BTreeMap<SiteName, Contact>,
        is_up: impl Fn(&SiteName) -> bool,
        is_used: impl Fn(&SiteName) -> bool,
        now: Instant,
    ) {
        let (is_callable, home) = (own.is_some_and(|own| own.address.is_some()), own.and_then(|own| own.hub.as_ref()));
        // A site that cannot be called waits at its hub.
        let mut hubs: Vec<&(String, String)> = home.filter(|_| !is_callable).into_iter().collect();
        let mut wanted = BTreeMap::new();
        for (name, contact) in counterparts {
            wanted.extend(contact.address.as_deref().and_then(address).map(|address| (name.clone(), address)));
            if !is_up(name) && (contact.address.is_none() || self.is_failing(name, now)) {
                // Both sides must choose the same.
                let is_theirs = contact.address.is_none() || is_callable && *name < self.site;
                hubs.extend(if is_theirs { contact.hub.as_ref() } else { home });
            }
        }
        for (name, address) in hubs.into_iter().filter_map(|(name, at)| Some((name.parse().ok()?, address(at)?))) {
            wanted.entry(name).or_insert(address);
        }
        wanted.remove(&self.site);
        self.down_since.retain(|name, _| wanted.contains_key(name) && !is_up(name));
        for (name, address) in wanted {
            self.down_since
                .extend((!is_up(&name) && !self.down_since.contains_key(&name)).then(|| (name.clone(), now)));
            self.called.insert(name, (address, now));
        }
        self.called.retain(|name, (_, wanted)| now - *wanted < LINGER || is_used(name));
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn contact(address: Option<&str>, hub: &str) -> Contact {
        Contact { address: address.map(Into::into), hub: Some((hub.into(), "hub:1".into())), types: Vec::new() }
    }

    /// Whom the site `m` calls at each of these seconds, when no call succeeds.
    fn called(own: Contact, far: &str, theirs: Contact, seconds: [u64; 2]) -> [String; 2] {
        let (mut calls, start) = (Calls::new("m".parse().unwrap()), Instant::now());
        let counterparts = BTreeMap::from([(far.parse().unwrap(), theirs)]);
        seconds.map(|second| {
            calls.update(Some(&own), &counterparts, |_| false, |_| false, start + Duration::from_secs(second));
            calls.all().map(|(name, _)| name.as_str()).collect::<Vec<_>>().join(" ")
        })
    }

    #[test]
    fn two_sites_meet_directly_or_else_at_one_hub() {
        let (open, closed) = (|hub| contact(Some("host:1"), hub), |hub| contact(None, hub));
        assert_eq!(called(open("ours"), "a", open("theirs"), [0, 5]), ["a", "a theirs"]);
        assert_eq!(called(open("ours"), "z", open("theirs"), [0, 5]), ["z", "ours z"]);
        assert_eq!(called(open("ours"), "z", closed("theirs"), [0, 5]), ["theirs"; 2]);
        assert_eq!(called(closed("ours"), "a", open("theirs"), [0, 5]), ["a ours"; 2]);
    }

    #[test]
    fn a_hub_that_does_not_answer_is_replaced() {
        let hubs = ["one", "two"].map(|name| (name.parse().unwrap(), contact(Some("host:1"), ""))).into();
        let (mut calls, start) = (Calls::new("m".parse().unwrap()), Instant::now());
        let own = Contact { hub: calls.home(&hubs, start), ..Contact::default() };
        calls.update(Some(&own), &BTreeMap::new(), |_| false, |_| false, start);
        assert_eq!(calls.home(&hubs, start + PATIENCE / 2), own.hub);
        assert!(calls.home(&hubs, start + PATIENCE).is_some_and(|hub| Some(hub) != own.hub));
    }
}
