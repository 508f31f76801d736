//! What a site wants to be told of a peer's catalogue, as a Bloom filter. No I/O.
//!
//! The filter's hashing is a wire format, which no library promises to keep.

use std::collections::HashSet;
use std::time::{Duration, Instant};

use serde::{Deserialize, Serialize};

use crate::model::Listing;

/// A full filter then errs once in about 24,000 times.
const BITS_PER_KEY: usize = 21;
const HASHES: usize = 14;
/// How long a key that is no longer wanted stays, since taking one out means sending the whole filter.
const STALE_TIME: Duration = Duration::from_secs(5);

/// The first bytes of the SHA-256 of a WAN name, after `w` for its writers or `r` for its readers.
pub type Key = [u8; 8];

/// The order of variants is a wire format.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub enum Wish {
    All,
    Matching(Summary),
    /// More keys for the last summary.
    Also(Vec<Key>),
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Summary(Vec<u8>);

fn key(topic: &str, of_writers: bool) -> Key {
    let text = [if of_writers { "w" } else { "r" }, topic].concat();
    let digest = ring::digest::digest(&ring::digest::SHA256, text.as_bytes());
    std::array::from_fn(|at| digest.as_ref()[at])
}

/// The keys of the endpoints that could match `listing`.
pub fn counterparts(listing: &Listing) -> impl Iterator<Item = Key> {
    listing.topics.iter().map(|topic| key(topic, !listing.guid.is_writer()))
}

impl Summary {
    /// Each bit's byte and mask, by the linear congruential generator of Knuth's MMIX.
    fn places(&self, key: Key) -> impl Iterator<Item = (usize, u8)> + use<> {
        let next = |state: &u64| Some(state.wrapping_mul(6364136223846793005).wrapping_add(1442695040888963407));
        let (states, bits) = (std::iter::successors(Some(u64::from_be_bytes(key)), next), 8 * self.0.len() as u64);
        let places = states.take(if bits == 0 { 0 } else { HASHES }).map(move |state| ((state >> 32) * bits) >> 32);
        places.map(|bit| (bit as usize / 8, 1 << (bit % 8)))
    }

    fn add(&mut self, key: Key) {
        self.places(key).for_each(|(byte, mask)| self.0[byte] |= mask);
    }

    fn has(&self, key: Key) -> bool {
        !self.0.is_empty() && self.places(key).all(|(byte, mask)| self.0[byte] & mask != 0)
    }
}

impl Wish {
    pub fn follow(&mut self, next: Wish) {
        match (self, next) {
            (Wish::Matching(summary), Wish::Also(keys)) => keys.into_iter().for_each(|key| summary.add(key)),
            (_, Wish::Also(_)) => {}
            (this, next) => *this = next,
        }
    }

    pub fn takes(&self, listing: &Listing) -> bool {
        let Wish::Matching(summary) = self else { return true };
        listing.topics.iter().any(|topic| summary.has(key(topic, listing.guid.is_writer())))
    }
}

/// Keeps one peer's copy of this site's summary up to date.
#[derive(Default)]
pub struct Announcer {
    /// None until a summary has been sent.
    sent: Option<HashSet<Key>>,
    capacity: usize,
    stale_since: Option<Instant>,
}

impl Announcer {
    pub fn is_due(&self, now: Instant) -> bool {
        self.stale_since.is_some_and(|since| now - since >= STALE_TIME)
    }

    /// What to send, now that `wanted` are the keys.
    pub fn update(&mut self, wanted: HashSet<Key>, now: Instant) -> Option<Wish> {
        let is_stale = self.sent.as_ref().is_some_and(|sent| !sent.is_subset(&wanted));
        self.stale_since = is_stale.then(|| self.stale_since.unwrap_or(now));
        if let (false, Some(sent)) = (self.is_due(now), &mut self.sent) {
            let added: Vec<Key> = wanted.difference(sent).copied().collect();
            if sent.len() + added.len() <= self.capacity {
                sent.extend(&added);
                return (!added.is_empty()).then_some(Wish::Also(added));
            }
        }
        self.capacity = wanted.len() + wanted.len() / 2;
        let mut summary = Summary(vec![0; (self.capacity * BITS_PER_KEY).div_ceil(8)]);
        wanted.iter().for_each(|key| summary.add(*key));
        (self.sent, self.stale_since) = (Some(wanted), None);
        Some(Wish::Matching(summary))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_summary_that_grows_misses_no_key_errs_rarely_and_forgets_in_time() {
        let keys = |range: std::ops::Range<u32>| range.map(|number| key(&number.to_string(), true));
        let (mut announcer, mut copy, now, mut bytes) = (Announcer::default(), Wish::All, Instant::now(), 0);
        let mut update = |count, now| {
            let wish = announcer.update(keys(0..count).collect(), now);
            bytes += postcard::to_stdvec(&wish).unwrap().len();
            wish.into_iter().for_each(|wish| copy.follow(wish));
            let Wish::Matching(summary) = copy.clone() else { panic!() };
            assert!(keys(0..count).all(|key| summary.has(key)));
            summary
        };
        let full = (0..=1000).map(|count| update(count, now)).last().unwrap();
        assert!(keys(1000..101_000).filter(|key| full.has(*key)).count() < 20);
        assert_eq!(update(10, now), full);
        let small = update(10, now + STALE_TIME);
        assert!(!keys(10..1000).any(|key| small.has(key)) && bytes < 30 * 1000, "{bytes}");
    }
}
