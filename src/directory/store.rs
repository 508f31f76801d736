//! The entries that a node keeps. To Kademlia a resource is one record, whose value is the list of its entries, and
//! storing a record adds to that list.

use std::borrow::Cow;
use std::collections::{BTreeMap, HashMap};

use cops_pdp::tls::Authority;
use libp2p_core::PeerId;
use libp2p_kad::store::{Error, RecordStore};
use libp2p_kad::{ProviderRecord, Record, RecordKey};
use serde::{Deserialize, Serialize};

use super::entry::{Entry, Refusal, Signed};
use crate::model::SiteName;

/// Bytes of one resource, of all that one site has stored here, and of all.
pub const MAX_RESOURCE: usize = 1 << 20;
const MAX_PER_SITE: usize = 16 << 20;
const MAX_TOTAL: usize = 64 << 20;

/// Entries that were refused, when stored here or when fetched.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Refused {
    /// Also those that are malformed, or are not a member's.
    pub forged: u64,
    pub expired: u64,
    /// Also those for which there is no room.
    pub oversized: u64,
}

/// A resource's entries.
#[derive(Clone, Debug, Default)]
pub struct Dictionary(BTreeMap<SiteName, Entry>);

impl Dictionary {
    pub fn entries(&self) -> impl Iterator<Item = &Entry> {
        self.0.values().filter(|entry| entry.time_left().is_some())
    }

    pub fn add(&mut self, entry: Entry) {
        if self.0.get(&entry.site).is_none_or(|old| entry.replaces(old)) {
            self.0.insert(entry.site.clone(), entry);
        }
    }

    pub fn merge(&mut self, other: Dictionary) {
        self.sweep();
        other.0.into_values().for_each(|entry| self.add(entry));
    }

    fn sweep(&mut self) {
        self.0.retain(|_, entry| entry.time_left().is_some());
    }

    fn size(&self) -> usize {
        self.0.values().map(|entry| entry.signed.size()).sum()
    }
}

pub fn record<'a>(key: RecordKey, entries: impl IntoIterator<Item = &'a Signed>) -> Record {
    Record::new(key, postcard::to_stdvec(&Vec::from_iter(entries)).expect("entries hold only plain data"))
}

pub struct Store {
    pub authority: Authority,
    pub refused: Refused,
    resources: HashMap<RecordKey, Dictionary>,
    /// Bytes by site. Between two sweeps, these and the total count what has expired too.
    used: HashMap<SiteName, usize>,
    total: usize,
}

impl Store {
    pub fn new(authority: Authority) -> Store {
        Store { authority, refused: Refused::default(), resources: HashMap::new(), used: HashMap::new(), total: 0 }
    }

    pub fn count(&self) -> usize {
        self.resources.values().flat_map(Dictionary::entries).filter(|entry| !entry.is_withdrawn()).count()
    }

    pub fn sweep(&mut self) {
        self.resources.values_mut().for_each(Dictionary::sweep);
        self.resources.retain(|_, dictionary| !dictionary.0.is_empty());
        self.used.clear();
        for entry in self.resources.values().flat_map(|dictionary| dictionary.0.values()) {
            *self.used.entry(entry.site.clone()).or_default() += entry.signed.size();
        }
        self.total = self.used.values().sum();
    }

    fn refuse(&mut self, refusal: Refusal) {
        *match refusal {
            Refusal::Forged => &mut self.refused.forged,
            Refusal::Expired => &mut self.refused.expired,
            Refusal::Oversized => &mut self.refused.oversized,
        } += 1;
    }

    /// The sound entries of a record, among those that `is_new` lets be checked.
    pub fn check(&mut self, record: &Record, mut is_new: impl FnMut(&Signed) -> bool) -> Vec<Entry> {
        let all = postcard::from_bytes::<Vec<Signed>>(&record.value).map_err(|_| self.refuse(Refusal::Forged));
        let fresh = all.unwrap_or_default().into_iter().filter(|signed| is_new(signed));
        let check = |signed: Signed| signed.check(record.key.as_ref(), &self.authority).map_err(|why| self.refuse(why));
        fresh.flat_map(check).collect()
    }

    fn keep(&mut self, key: &RecordKey, entry: Entry) -> bool {
        let dictionary = self.resources.get(key);
        let old = dictionary.and_then(|dictionary| dictionary.0.get(&entry.site)).map_or(0, |old| old.signed.size());
        let (growth, used) =
            (entry.signed.size().saturating_sub(old), self.used.entry(entry.site.clone()).or_default());
        let limits =
            [(dictionary.map_or(0, Dictionary::size), MAX_RESOURCE), (*used, MAX_PER_SITE), (self.total, MAX_TOTAL)];
        if limits.iter().any(|(taken, limit)| taken + growth > *limit) {
            self.refuse(Refusal::Oversized);
            return false;
        }
        (*used, self.total) = (*used + growth, self.total + growth);
        self.resources.entry(key.clone()).or_default().add(entry);
        true
    }
}

impl RecordStore for Store {
    type RecordsIter<'a> = std::vec::IntoIter<Cow<'a, Record>>;
    type ProvidedIter<'a> = std::iter::Empty<Cow<'a, ProviderRecord>>;

    fn get(&self, key: &RecordKey) -> Option<Cow<'_, Record>> {
        let mut entries = self.resources.get(key)?.entries().map(|entry| &entry.signed).peekable();
        entries.peek().is_some().then(|| Cow::Owned(record(key.clone(), entries)))
    }

    fn put(&mut self, record: Record) -> Result<(), Error> {
        let kept = self.check(&record, |_| true).into_iter().filter(|entry| self.keep(&record.key, entry.clone()));
        if kept.count() > 0 { Ok(()) } else { Err(Error::MaxRecords) }
    }

    /// Only its site can take an entry back.
    fn remove(&mut self, _: &RecordKey) {}

    fn records(&self) -> Self::RecordsIter<'_> {
        Vec::from_iter(self.resources.keys().filter_map(|key| self.get(key))).into_iter()
    }

    fn add_provider(&mut self, _: ProviderRecord) -> Result<(), Error> {
        Err(Error::MaxProvidedKeys)
    }

    fn providers(&self, _: &RecordKey) -> Vec<ProviderRecord> {
        Vec::new()
    }

    fn provided(&self) -> Self::ProvidedIter<'_> {
        std::iter::empty()
    }

    fn remove_provider(&mut self, _: &RecordKey, _: &PeerId) {}
}
