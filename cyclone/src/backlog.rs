//! An ordered queue that knows its size in bytes and can keep just the newest samples of an instance.

use std::collections::{BTreeMap, BTreeSet, HashMap};

use crate::KeyHash;

/// Samples compete within a group: the data of one instance, or its changes of state.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub struct Group {
    key: Option<KeyHash>,
    is_state: bool,
}

impl Group {
    pub fn new(key: Option<KeyHash>, status: u8) -> Group {
        Group { key, is_state: status != 0 }
    }
}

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
        self.insert_in(None, position, weight, value);
    }

    /// Replaces what was at `position`.
    pub fn insert_in(&mut self, group: Option<Group>, position: u64, weight: usize, value: T) {
        if let Some(replaced) = self.entries.insert(position, Entry { value, weight, group }) {
            self.forget(position, replaced);
        }
        self.bytes += weight;
        if let Some(group) = group {
            self.groups.entry(group).or_default().insert(position);
        }
    }

    /// Keeps the newest `depth` samples of a group, and returns how many went. Data does not displace a dispose or an
    /// unregister, nor they data.
    pub fn thin(&mut self, group: Group, depth: u32) -> usize {
        let kept = (depth as usize).max(if group.is_state { 2 } else { 1 });
        let Some(positions) = self.groups.get(&group) else { return 0 };
        let surplus: Vec<u64> = positions.iter().take(positions.len().saturating_sub(kept)).copied().collect();
        surplus.into_iter().filter_map(|position| self.remove(position)).count()
    }

    pub fn remove(&mut self, position: u64) -> Option<T> {
        self.entries.remove(&position).map(|entry| self.forget(position, entry))
    }

    pub fn oldest(&self) -> Option<(u64, &T)> {
        self.entries.first_key_value().map(|(position, entry)| (*position, &entry.value))
    }

    pub fn last_position(&self) -> Option<u64> {
        self.entries.last_key_value().map(|(position, _)| *position)
    }

    pub fn contains(&self, position: u64) -> bool {
        self.entries.contains_key(&position)
    }

    pub fn pop_oldest(&mut self) -> Option<T> {
        self.entries.pop_first().map(|(position, entry)| self.forget(position, entry))
    }

    pub fn iter(&self) -> impl Iterator<Item = (u64, &T)> {
        self.entries.iter().map(|(position, entry)| (*position, &entry.value))
    }

    /// The entries at `position` and after it, in order.
    pub fn from(&self, position: u64) -> impl Iterator<Item = (u64, &T)> {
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

    /// For an entry that has left `entries`.
    fn forget(&mut self, position: u64, entry: Entry<T>) -> T {
        self.bytes -= entry.weight;
        if let Some(group) = entry.group
            && let Some(positions) = self.groups.get_mut(&group)
        {
            positions.remove(&position);
            if positions.is_empty() {
                self.groups.remove(&group);
            }
        }
        entry.value
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn group(key: u8, status: u8) -> Group {
        Group::new(Some([key; 16]), status)
    }

    #[test]
    fn thinning_keeps_the_newest_data_and_the_state_of_one_instance() {
        let script = [group(1, 0), group(2, 0), group(1, 1), group(1, 0), group(2, 0), group(1, 0)];
        let mut backlog = Backlog::default();
        for (position, group) in (0..).zip(script) {
            backlog.insert_in(Some(group), position, 10, ());
        }
        assert_eq!(backlog.thin(script[5], 1), 2);
        assert_eq!(backlog.iter().map(|(position, ())| position).collect::<Vec<_>>(), [1, 2, 4, 5]);
        assert_eq!(backlog.bytes(), 40);
    }

    #[test]
    fn an_entry_that_is_replaced_counts_once_and_in_its_new_group() {
        let mut backlog = Backlog::default();
        for (key, position, weight) in [(1, 0, 1), (1, 0, 2), (2, 1, 4), (1, 1, 8), (2, 2, 16)] {
            backlog.insert_in(Some(group(key, 0)), position, weight, ());
        }
        assert_eq!(backlog.bytes(), 26);
        assert_eq!([2, 1].map(|key| backlog.thin(group(key, 0), 1)), [0, 1]);
        assert_eq!((backlog.bytes(), backlog.last_position()), (24, Some(2)));
    }
}
