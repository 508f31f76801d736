//! The endpoints that one site lists to another, by GUID and by WAN name.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use crate::model::{Guid, Listing};

#[derive(Default)]
pub struct Catalogue {
    listings: BTreeMap<Guid, Arc<Listing>>,
    by_topic: BTreeMap<String, BTreeSet<Guid>>,
    /// How many listings share each definition, by its address.
    definitions: BTreeMap<usize, usize>,
    bytes: usize,
}

fn definition_of(listing: &Listing) -> Option<(usize, usize)> {
    listing.definition.as_ref().map(|one| (Arc::as_ptr(one) as usize, one.information.len() + one.mapping.len()))
}

impl Catalogue {
    /// The most that a peer may list.
    pub const MAX_ENDPOINTS: usize = 65_536;
    pub const MAX_BYTES: usize = 64 << 20;

    pub fn get(&self, guid: Guid) -> Option<&Arc<Listing>> {
        self.listings.get(&guid)
    }

    pub fn all(&self) -> impl Iterator<Item = &Arc<Listing>> {
        self.listings.values()
    }

    pub fn writers<'a>(&'a self, topic: &str) -> Vec<&'a Listing> {
        self.on(topic).filter(|listing| listing.guid.is_writer()).collect()
    }

    pub fn readers<'a>(&'a self, topic: &str) -> Vec<&'a Listing> {
        self.on(topic).filter(|listing| !listing.guid.is_writer()).collect()
    }

    fn on<'a>(&'a self, topic: &str) -> impl Iterator<Item = &'a Listing> + use<'a> {
        self.by_topic.get(topic).into_iter().flatten().filter_map(|guid| self.listings.get(guid)).map(Arc::as_ref)
    }

    pub fn has_room_for(&self, listing: &Listing) -> bool {
        let replaced = self.get(listing.guid).map(|old| old.weight());
        (replaced.is_some() || self.listings.len() < Self::MAX_ENDPOINTS)
            && self.bytes - replaced.unwrap_or(0) + listing.weight() <= Self::MAX_BYTES
    }

    /// Lists or withdraws an endpoint. Returns the topics that this touches, unless nothing has changed.
    pub fn put(&mut self, guid: Guid, listing: Option<Arc<Listing>>) -> Option<Vec<String>> {
        if self.get(guid) == listing.as_ref() {
            return None;
        }
        let mut touched = Vec::new();
        if let Some(old) = self.listings.remove(&guid) {
            self.bytes -= old.weight();
            if let Some((address, size)) = definition_of(&old)
                && *self.definitions.entry(address).and_modify(|count| *count -= 1).or_default() == 0
            {
                self.definitions.remove(&address);
                self.bytes -= size;
            }
            for topic in &old.topics {
                if self.by_topic.get_mut(topic).is_some_and(|guids| guids.remove(&guid) && guids.is_empty()) {
                    self.by_topic.remove(topic);
                }
                touched.push(topic.clone());
            }
        }
        if let Some(new) = listing {
            self.bytes += new.weight();
            if let Some((address, size)) = definition_of(&new)
                && *self.definitions.entry(address).and_modify(|count| *count += 1).or_insert(1) == 1
            {
                self.bytes += size;
            }
            for topic in &new.topics {
                self.by_topic.entry(topic.clone()).or_default().insert(guid);
                touched.push(topic.clone());
            }
            self.listings.insert(guid, new);
        }
        Some(touched)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_renamed_endpoint_touches_both_topics_and_leaves_nothing_behind() {
        let guid = Guid([3; 16]);
        let on = |topic: &str| Some(Arc::new(Listing { guid, topics: vec![topic.into()], ..Listing::default() }));
        let mut catalogue = Catalogue::default();
        assert_eq!(catalogue.put(guid, on("a")).unwrap(), ["a"]);
        assert_eq!(catalogue.put(guid, on("a")), None);
        assert_eq!(catalogue.put(guid, on("b")).unwrap(), ["a", "b"]);
        assert_eq!((catalogue.writers("a").len(), catalogue.writers("b").len()), (0, 1));
        catalogue.put(guid, None);
        assert_eq!((catalogue.bytes, catalogue.by_topic.len()), (0, 0));
    }

    #[test]
    fn a_definition_counts_once_while_any_listing_has_it() {
        let definition = Some(Arc::new(crate::model::Definition { information: vec![0; 9000], mapping: Vec::new() }));
        let (mut catalogue, guids) = (Catalogue::default(), [Guid([1; 16]), Guid([2; 16])]);
        guids.into_iter().for_each(|guid| {
            _ = catalogue
                .put(guid, Some(Arc::new(Listing { guid, definition: definition.clone(), ..Listing::default() })))
        });
        assert_eq!(catalogue.bytes / 9000, 1);
        guids.into_iter().for_each(|guid| _ = catalogue.put(guid, None));
        assert_eq!((catalogue.bytes, catalogue.definitions.len()), (0, 0));
    }

    #[test]
    fn a_full_catalogue_takes_changes_but_no_more_endpoints() {
        let numbered = |number: usize| Listing { guid: Guid((number as u128).to_be_bytes()), ..Listing::default() };
        let mut catalogue = Catalogue::default();
        for listing in (0..Catalogue::MAX_ENDPOINTS).map(numbered) {
            assert!(catalogue.has_room_for(&listing));
            catalogue.put(listing.guid, Some(Arc::new(listing)));
        }
        assert!(catalogue.has_room_for(&numbered(0)) && !catalogue.has_room_for(&numbered(Catalogue::MAX_ENDPOINTS)));
        assert!(!catalogue.has_room_for(&Listing { participant_data: vec![0; 40 << 20], ..numbered(0) }));
    }
}
