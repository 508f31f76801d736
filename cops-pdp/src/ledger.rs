//! Who holds what in each class. No I/O.
//!
//! After every change the claims are served afresh in one order: the more important first, then those that already
//! hold a reservation, then the older. Pre-emption, promotion and a reload all follow from that.

use std::cmp::Reverse;
use std::collections::BTreeMap;

use crate::cops::{Flow, Grant, Verdict};
use crate::policy::{Bandwidth, Policy};
use crate::units::{BitRate, Dscp};

/// What a measured session starts with, and never falls below.
pub const LEAST_MEASURED: BitRate = BitRate(64_000);

/// What a reservation is taken from.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Pool {
    Class(Dscp),
    Downlink,
}

#[derive(Clone, Copy)]
struct Claim {
    pool: Pool,
    wanted: u64,
    /// It can do with less than it wants.
    elastic: bool,
    importance: u32,
}

struct Entry {
    flow: Flow,
    age: u64,
    claim: Option<Claim>,
    held: u64,
    displaced: bool,
    rule: Option<usize>,
    verdict: Option<Verdict>,
}

pub struct Ledger<K> {
    policy: Policy,
    entries: BTreeMap<K, Entry>,
    clock: u64,
}

impl<K: Ord + Clone> Ledger<K> {
    pub fn new(policy: Policy) -> Ledger<K> {
        Ledger { policy, entries: BTreeMap::new(), clock: 0 }
    }

    pub fn policy(&self) -> &Policy {
        &self.policy
    }

    pub fn reserved(&self, pool: Pool) -> BitRate {
        let holders = self.entries.values().filter(|entry| entry.claim.is_some_and(|claim| claim.pool == pool));
        BitRate(holders.map(|entry| entry.held).sum())
    }

    /// Makes or replaces a request. Returns its verdict, and the others that changed.
    pub fn request(&mut self, key: K, flow: Flow) -> Vec<(K, Verdict)> {
        self.clock += 1;
        let fresh = Entry {
            flow: Flow::default(),
            age: self.clock,
            claim: None,
            held: 0,
            displaced: false,
            rule: None,
            verdict: None,
        };
        let entry = self.entries.entry(key.clone()).or_insert(fresh);
        let had_claim = entry.claim.is_some();
        (entry.flow, entry.verdict) = (flow, None);
        entry.classify(&self.policy);
        // After a restart, whoever had a reservation goes before whoever was waiting for one.
        if let Some(claim) = entry.claim.filter(|_| !had_claim) {
            entry.held = entry.flow.holding.0.min(claim.wanted);
        }
        if had_claim || entry.claim.is_some() {
            return self.settle();
        }
        entry.changed_verdict(&self.policy).map(|verdict| (key, verdict)).into_iter().collect()
    }

    /// Returns the verdicts that changed.
    pub fn release(&mut self, keys: impl IntoIterator<Item = K>) -> Vec<(K, Verdict)> {
        let freed: u64 = keys.into_iter().filter_map(|key| self.entries.remove(&key)).map(|entry| entry.held).sum();
        if freed > 0 { self.settle() } else { Vec::new() }
    }

    /// Returns the verdicts that changed.
    pub fn reload(&mut self, policy: Policy) -> Vec<(K, Verdict)> {
        self.policy = policy;
        self.entries.values_mut().for_each(|entry| entry.classify(&self.policy));
        self.settle()
    }

    fn settle(&mut self) -> Vec<(K, Verdict)> {
        let mut free: BTreeMap<Pool, u64> =
            self.policy.classes.iter().map(|class| (Pool::Class(class.dscp), class.rate.0)).collect();
        free.insert(Pool::Downlink, self.policy.downlink.unwrap_or_default().0);
        let mut claims: Vec<_> = self.entries.values_mut().filter_map(|entry| Some((entry.claim?, entry))).collect();
        claims.sort_by_key(|(claim, entry)| (Reverse(claim.importance), entry.held == 0, entry.age));
        for equals in claims.chunk_by_mut(|one, other| one.0.importance == other.0.importance) {
            for (claim, entry) in equals.iter_mut() {
                let free = free.entry(claim.pool).or_default();
                let needed = if claim.elastic && entry.held > 0 { entry.held.min(claim.wanted) } else { claim.wanted };
                let fits = needed <= *free;
                entry.displaced = !fits && (entry.displaced || entry.held > 0);
                entry.held = if fits { needed } else { 0 };
                *free -= entry.held;
            }
            // Growth comes second, so that it displaces no equal.
            for (claim, entry) in equals.iter_mut().filter(|(_, entry)| entry.held > 0) {
                let free = free.entry(claim.pool).or_default();
                let more = (claim.wanted - entry.held).min(*free);
                entry.held += more;
                *free -= more;
            }
        }
        let policy = &self.policy;
        let mut changes: Vec<_> = self
            .entries
            .iter_mut()
            .filter_map(|(key, entry)| Some((key.clone(), entry.changed_verdict(policy)?)))
            .collect();
        // Whoever loses a reservation is told before whoever gains it.
        changes.sort_by_key(|(_, verdict)| matches!(verdict, Verdict::Admitted(grant) if grant.reserved.0 > 0));
        changes
    }
}

impl Entry {
    fn classify(&mut self, policy: &Policy) {
        let flow = &self.flow;
        self.rule = policy.rule_for(flow).filter(|_| !flow.incoming);
        let claim = match self.rule.map(|index| &policy.rules[index]) {
            None if flow.incoming && policy.downlink.is_some() && flow.bandwidth.0 > 0 => {
                Some(Claim { pool: Pool::Downlink, wanted: flow.bandwidth.0, elastic: false, importance: 0 })
            }
            Some(rule) if !flow.refused && rule.bandwidth != Bandwidth::Unreserved => {
                let class = &policy.classes[rule.class];
                let (wanted, elastic) = match rule.bandwidth {
                    Bandwidth::Fixed(rate) => (rate, false),
                    _ => (flow.bandwidth.max(LEAST_MEASURED).min(class.rate), true),
                };
                Some(Claim {
                    pool: Pool::Class(class.dscp),
                    wanted: wanted.0,
                    elastic,
                    importance: if flow.tentative { 0 } else { rule.importance },
                })
            }
            _ => None,
        };
        let keeps_its_place = self
            .claim
            .zip(claim)
            .is_some_and(|(old, new)| old.pool == new.pool && (new.elastic || new.wanted <= self.held));
        if !keeps_its_place {
            self.held = 0;
        }
        self.claim = claim;
    }

    fn changed_verdict(&mut self, policy: &Policy) -> Option<Verdict> {
        let verdict = self.current_verdict(policy);
        (self.verdict.replace(verdict.clone()).as_ref() != Some(&verdict)).then_some(verdict)
    }

    fn current_verdict(&self, policy: &Policy) -> Verdict {
        let wanted = BitRate(self.claim.map_or(0, |claim| claim.wanted));
        if self.flow.incoming {
            return match self.held < wanted.0 {
                true => Verdict::Rejected(format!("the receiver's downlink has no room for {wanted}")),
                false => Verdict::Admitted(Grant { reserved: BitRate(self.held), ..Grant::default() }),
            };
        }
        let best_effort = Grant { class: Some(policy.best_effort().name.to_string()), ..Grant::default() };
        let Some(rule) =
            self.rule.map(|index| &policy.rules[index]).filter(|rule| rule.bandwidth != Bandwidth::Unreserved)
        else {
            return Verdict::Admitted(best_effort);
        };
        let class = &policy.classes[rule.class];
        let (name, measured) = (&class.name, rule.bandwidth == Bandwidth::Measured);
        if self.held > 0 {
            let reason = (self.held < wanted.0).then(|| format!("class {name} has no room for all of {wanted}"));
            let (reserved, burst) = (BitRate(self.held), rule.burst.unwrap_or(0));
            return Verdict::Admitted(Grant {
                class: Some(name.to_string()),
                dscp: class.dscp,
                reserved,
                burst,
                measured,
                reason,
            });
        }
        let reason = match (self.flow.refused, self.displaced) {
            (true, _) => "the receiver's downlink has no room for the reservation".to_owned(),
            (_, true) => format!("pre-empted, or its class has shrunk: {name} no longer has room for {wanted}"),
            _ => format!("class {name} is full: no room for {wanted}"),
        };
        match rule.reject_when_full {
            true => Verdict::Rejected(reason),
            false => Verdict::Admitted(Grant { measured, reason: Some(reason), ..best_effort }),
        }
    }
}
