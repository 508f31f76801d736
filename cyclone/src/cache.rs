//! What a writer holds until its readers have acknowledged it.

use std::ffi::c_void;
use std::sync::{Arc, Mutex};
use std::task::Waker;

use crate::ffi::{Extent, Handle, Stored};
use crate::{Backlog, History, Qos, Sample, lock};

/// A writer that must not lose samples waits when this much is unacknowledged.
pub const WINDOW: usize = 512 << 10;
/// A KEEP_LAST writer's depth applies only beyond this, since the WAN bunches samples that were written apart.
const SLACK: usize = 1 << 20;
/// When the history is unknown, a reader that lags by more than this, and by more than `FEWEST` samples, loses some.
const LONGEST_LAG: usize = 8 << 20;
const FEWEST: usize = 8;
/// The same for all instances of a KEEP_LAST writer together.
const MOST_KEPT: usize = 64 << 20;

pub struct Cache {
    pub history: History,
    /// The last sample stays for late joiners.
    latched: bool,
    pub state: Mutex<State>,
}

#[derive(Default)]
pub struct State {
    pub samples: Backlog<Stored>,
    pub waiting: Vec<Waker>,
    pub is_draining: bool,
}

impl Cache {
    pub fn new(qos: &Qos, mirror: bool) -> Cache {
        let history = match (qos.history, qos.durable_history) {
            (History::KeepLast(depth), History::KeepLast(durable)) => History::KeepLast(depth.max(durable)),
            (History::KeepLast(_), History::KeepAll) if qos.wants_history() => History::Unknown,
            (history, _) => history,
        };
        Cache { history, latched: !mirror && qos.wants_history(), state: Mutex::default() }
    }

    /// The bytes that stay when all is acknowledged.
    pub fn kept(&self, state: &State) -> usize {
        if self.latched && state.samples.len() == 1 { state.samples.bytes() } else { 0 }
    }

    fn release(&self, state: &mut State, acknowledged: u64) {
        while state.samples.len() > usize::from(self.latched)
            && state.samples.oldest().is_some_and(|(seq, _)| seq <= acknowledged)
        {
            state.samples.pop_oldest();
        }
    }
}

#[unsafe(no_mangle)]
extern "C" fn nq_rust_cache_insert(cache: &Cache, acknowledged: u64, stored: Stored) {
    let (seq, group, weight) = (stored.view().seq, stored.group(), Sample::weight_with(stored.as_ref().len()));
    let mut state = lock(&cache.state);
    let samples = &mut state.samples;
    if let History::KeepLast(depth) = cache.history {
        let newest = samples.last_position() < Some(seq);
        samples.insert_in(Some(group), seq, weight, stored);
        if newest && samples.bytes() > SLACK {
            samples.thin(group, depth);
        }
    } else {
        samples.insert(seq, weight, stored);
    }
    cache.release(&mut state, acknowledged);
}

/// Called only for live samples, under the writer's lock, so that a late joiner's history is never cut as it arrives.
#[unsafe(no_mangle)]
extern "C" fn nq_rust_cache_limit_lag(cache: &Cache) {
    let samples = &mut lock(&cache.state).samples;
    let most = match cache.history {
        History::Unknown => LONGEST_LAG,
        History::KeepLast(_) => MOST_KEPT,
        History::KeepAll => usize::MAX,
    };
    while samples.bytes() > most && samples.len() > FEWEST {
        samples.pop_oldest();
    }
}

#[unsafe(no_mangle)]
extern "C" fn nq_rust_cache_release(cache: &Cache, acknowledged: u64) {
    let mut state = lock(&cache.state);
    cache.release(&mut state, acknowledged);
    state.waiting.drain(..).for_each(Waker::wake);
}

#[unsafe(no_mangle)]
extern "C" fn nq_rust_cache_find(cache: &Cache, from: u64) -> Handle {
    lock(&cache.state).samples.from(from).next().map_or(std::ptr::null_mut(), |(_, stored)| stored.0.as_ptr())
}

#[unsafe(no_mangle)]
extern "C" fn nq_rust_cache_extent(cache: &Cache) -> Extent {
    let samples = &lock(&cache.state).samples;
    let (first, last) = (samples.oldest().map_or(0, |(seq, _)| seq), samples.last_position().unwrap_or(0));
    Extent { first, last, bytes: samples.bytes() as u64 }
}

#[unsafe(no_mangle)]
unsafe extern "C" fn nq_rust_free_cache(cache: *const c_void) {
    drop(unsafe { Arc::from_raw(cache.cast::<Cache>()) });
}
