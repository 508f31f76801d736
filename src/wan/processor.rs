//! Takes one writer's samples for one peer through their recipe, and counts those that do not cross.

use std::sync::{Arc, Mutex};

use serde::{Deserialize, Serialize};

use super::frames::{Item, Joined};
use crate::content::{Instances, Outcome, Recipe};
use crate::lock;
use crate::model::Sample;

/// What a session has done with its writers' samples.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Sent {
    pub samples: u64,
    pub bytes: u64,
    /// Displaced by newer ones, or too old.
    pub dropped: u64,
    pub filtered: u64,
    /// They could not be decoded or transformed.
    pub failed: u64,
}

#[derive(Default)]
pub struct Tally {
    pub sent: Sent,
    pub last_failure: Option<String>,
}

pub struct Processor {
    recipe: Mutex<Option<Arc<Recipe>>>,
    /// The last sample that a recipe was asked about and would leave as it is. It is not decoded again.
    cleared: Mutex<Option<(Arc<Recipe>, u64)>>,
    pub(super) tally: Arc<Mutex<Tally>>,
    /// It is held for as long as a plugin takes, so never by the data thread while a batch is away.
    progress: Mutex<Progress>,
}

#[derive(Default)]
struct Progress {
    instances: Instances,
    /// The last sample's number, and how many up to it did not cross. The peer must not take those for lost.
    number: u64,
    withheld: u64,
}

impl Processor {
    pub(super) fn new(tally: Arc<Mutex<Tally>>) -> Processor {
        Processor { recipe: Mutex::default(), cleared: Mutex::default(), tally, progress: Mutex::default() }
    }

    pub fn set(&self, recipe: Option<Arc<Recipe>>) {
        *lock(&self.recipe) = recipe;
    }

    pub(super) fn recipe(&self) -> Option<Arc<Recipe>> {
        lock(&self.recipe).clone()
    }

    /// A sample that a filter refuses must not displace one that it passes, so queues ask first.
    pub(super) fn refuses(&self, sample: &Sample) -> bool {
        let Some(recipe) = self.recipe() else { return false };
        let refusal = recipe.refusal(sample);
        if refusal.is_none() && recipe.only_filters(sample) {
            *lock(&self.cleared) = Some((recipe, sample.seq));
        }
        refusal.map(|outcome| self.count(outcome)).is_some()
    }

    fn count(&self, outcome: Outcome) -> Option<Sample> {
        match outcome {
            Outcome::Crosses(sample) => return Some(sample),
            Outcome::Filtered => lock(&self.tally).sent.filtered += 1,
            Outcome::Failed(cause) => {
                let mut tally = lock(&self.tally);
                (tally.sent.failed, tally.last_failure) = (tally.sent.failed + 1, Some(cause));
            }
        }
        None
    }

    pub(super) fn apply(&self, recipe: &Recipe, batch: &mut Vec<Item>) {
        let Progress { instances, number: last, withheld } = &mut *lock(&self.progress);
        let cleared = lock(&self.cleared).take().filter(|(by, _)| std::ptr::eq(&**by, recipe)).map(|(_, seq)| seq);
        let mut treat = |sample: Sample| self.count(recipe.apply(sample, instances));
        batch.retain_mut(|item| match item {
            Item::Sample { sample, number, .. } => {
                // Numbers start again with a new queue.
                *withheld = if std::mem::replace(last, *number) < *number { *withheld } else { 0 };
                let crosses = cleared == Some(sample.seq)
                    || treat(std::mem::take(sample)).map(|treated| *sample = treated).is_some();
                *withheld += u64::from(!crosses);
                *number = number.saturating_sub(*withheld);
                crosses
            }
            Item::Joined(joined) => {
                let upto = joined.samples.iter().map(|sample| sample.seq).fold(joined.upto, u64::max);
                *joined = Arc::new(Joined {
                    samples: joined.samples.iter().cloned().filter_map(&mut treat).collect(),
                    upto,
                    ..**joined
                });
                true
            }
            Item::Left(_) | Item::Alive => true,
        });
    }
}
