//! An ordered queue that knows its size in bytes and can keep just the newest samples of an instance.

use std::collections::{BTreeMap, BTreeSet, HashMap};

use crate::{KeyHash, Sample};

/// Samples compete within a group: the data of one instance, or its changes of state.
type Group = (Option<KeyHash>, bool);

struct Entry<T> {
    value: T,
    weight: usize,
    group: Option<Group>,
}

pub struct Backlog<T> {
    entries: BTreeMap<u64, Entry<T>>,
    groups: HashMap<Group, BTreeSet<u64>>,
    bytes: usize,
}

impl<T> Default for Backlog<T> {
    fn default() -> Self {
        Backlog { entries: BTreeMap::new(), groups: HashMap::new(), bytes: 0 }
    }
}

impl<T> Backlog<T> {
    pub fn bytes(&self) -> usize {
        self.bytes
    }

    pub fn len(&self) -> usize {
        self.entries.len()
    }

    pub fn is_empty(&self) -> bool {
        self.entries.is_empty()
    }

    /// Adds something that `thin` never removes.
    pub fn insert(&mut self, position: u64, weight: usize, value: T) {
        self.add(position, Entry { value, weight, group: None });
    }

    /// Adds something that stands for `sample`.
    pub fn insert_sample(&mut self, position: u64, sample: &Sample, value: T) {
        self.add(position, Entry { value, weight: sample.weight(), group: Some(group_of(sample)) });
    }

    /// Keeps the newest `depth` samples of the instance of `sample`, and returns how many went. Data does not
    /// displace a dispose or an unregister, nor they data.
    pub fn thin(&mut self, sample: &Sample, depth: u32) -> usize {
        let group = group_of(sample);
        let kept = (depth as usize).max(if group.1 { 2 } else { 1 });
        let Some(positions) = self.groups.get(&group) else { return 0 };
        let surplus: Vec<u64> = positions.iter().take(positions.len().saturating_sub(kept)).copied().collect();
        surplus.into_iter().filter_map(|position| self.remove(position)).count()
    }

    pub fn remove(&mut self, position: u64) -> Option<T> {
        let entry = self.entries.remove(&position)?;
        self.bytes -= entry.weight;
        if let Some(group) = entry.group
            && let Some(positions) = self.groups.get_mut(&group)
        {
            positions.remove(&position);
            if positions.is_empty() {
                self.groups.remove(&group);
            }
        }
        Some(entry.value)
    }

    pub fn oldest(&self) -> Option<(u64, &T)> {
        self.entries.first_key_value().map(|(position, entry)| (*position, &entry.value))
    }

    pub fn contains(&self, position: u64) -> bool {
        self.entries.contains_key(&position)
    }

    pub fn pop_oldest(&mut self) -> Option<T> {
        self.remove(*self.entries.first_key_value()?.0)
    }

    /// The entries at `position` and after it, in order.
    pub fn from(&self, position: u64) -> impl DoubleEndedIterator<Item = (u64, &T)> {
        self.entries.range(position..).map(|(position, entry)| (*position, &entry.value))
    }

    /// Whether the entries at `position` and after it weigh more than `limit`.
    pub fn outweighs(&self, position: u64, limit: usize) -> bool {
        let mut sum = 0;
        self.entries.range(position..).any(|(_, entry)| {
            sum += entry.weight;
            sum > limit
        })
    }

    fn add(&mut self, position: u64, entry: Entry<T>) {
        self.remove(position);
        self.bytes += entry.weight;
        if let Some(group) = entry.group {
            self.groups.entry(group).or_default().insert(position);
        }
        self.entries.insert(position, entry);
    }
}

fn group_of(sample: &Sample) -> Group {
    (sample.key, sample.status != 0)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn thinning_keeps_the_newest_data_and_the_state_of_one_instance() {
        let sample = |key, status| Sample { key: Some([key; 16]), status, ..Sample::default() };
        let script = [sample(1, 0), sample(2, 0), sample(1, 1), sample(1, 0), sample(2, 0), sample(1, 0)];
        let mut backlog = Backlog::default();
        for (position, sample) in (0..).zip(&script) {
            backlog.insert_sample(position, sample, ());
        }
        assert_eq!(backlog.thin(&script[5], 1), 2);
        assert_eq!(backlog.from(0).map(|(position, ())| position).collect::<Vec<_>>(), [1, 2, 4, 5]);
        assert_eq!(backlog.bytes(), 4 * script[0].weight());
    }
}
