//! Which part of its catalogue a peer is sent, and what it is told of this site's wishes.

use std::collections::HashSet;
use std::time::Instant;

use super::peers::PeerState;
use crate::directory::summary::{Announcer, Wish, counterparts};
use crate::model::Guid;
use crate::wan::control::Change;

/// It lasts as long as a link.
#[derive(Default)]
pub struct Exchange {
    /// The peer's, once it has sent one.
    wish: Option<Wish>,
    told: HashSet<Guid>,
    /// None until this site has sent its own. Within that, none if it wants all.
    announcer: Option<Option<Announcer>>,
    pub ours_changed: bool,
    wish_changed: bool,
}

impl Exchange {
    pub fn on_wish(&mut self, wish: Wish) {
        self.wish.get_or_insert(Wish::All).follow(wish);
        self.wish_changed = true;
    }

    pub fn has_told_all(&self) -> bool {
        self.wish.is_some() && !self.wish_changed
    }
}

impl PeerState {
    /// Lists or withdraws an endpoint of this site's catalogue, as the peer's wish has it.
    pub fn tell(&mut self, guid: Guid) {
        let Exchange { wish, told, .. } = &mut self.exchange;
        match self.ours.get(guid).filter(|listing| wish.as_ref().is_some_and(|wish| wish.takes(listing))).cloned() {
            Some(listing) => {
                told.insert(guid);
                self.send(Change::List(listing));
            }
            None if told.remove(&guid) => self.send(Change::Withdraw(guid)),
            None => {}
        }
    }

    pub fn settle_exchange(&mut self, summarises: bool, now: Instant) {
        let Exchange { announcer, ours_changed, .. } = &mut self.exchange;
        let is_new = announcer.as_ref().is_none_or(|announcer| announcer.is_some() != summarises);
        if is_new {
            *announcer = Some(summarises.then(Announcer::default));
        }
        let has_changed = std::mem::take(ours_changed) || is_new;
        let own = match announcer {
            Some(Some(announcer)) if has_changed || announcer.is_due(now) => {
                announcer.update(self.ours.all().flat_map(|listing| counterparts(listing)).collect(), now)
            }
            _ => is_new.then_some(Wish::All),
        };
        own.into_iter().for_each(|wish| self.send(Change::Wish(wish)));

        if let (true, Some(wish)) = (std::mem::take(&mut self.exchange.wish_changed), &self.exchange.wish) {
            let differing =
                self.ours.all().filter(|listing| wish.takes(listing) != self.exchange.told.contains(&listing.guid));
            Vec::from_iter(differing.map(|listing| listing.guid)).into_iter().for_each(|guid| self.tell(guid));
        }
    }
}
