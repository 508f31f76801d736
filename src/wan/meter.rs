//! Measures what a session delivers, from the far gateway's receipt of a sample to this one's sending it on.

use std::sync::{LazyLock, Mutex};
use std::time::Instant;

use serde::{Deserialize, Serialize};

use crate::lock;
use crate::model::{Profile, Sample};

/// The gateway's clock: microseconds that only ever rise, whatever happens to the time of day.
pub fn clock(at: Instant) -> i64 {
    static START: LazyLock<Instant> = LazyLock::new(Instant::now);
    at.saturating_duration_since(*START).as_micros() as i64
}

/// Counts run from the start of the session.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Figures {
    pub samples: u64,
    pub bytes: u64,
    /// Lost on the way, or displaced by newer ones because the link was too slow.
    pub lost: u64,
    /// Smoothed over about 16 samples, as is the jitter (RFC 3550 section 6.4.1).
    pub latency_us: u64,
    pub max_latency_us: u64,
    pub jitter_us: u64,
    /// Samples that took longer than the agreed latency budget.
    pub over_budget: u64,
    /// Gaps between one writer's samples that were longer than the agreed deadline.
    pub missed_deadlines: u64,
}

#[derive(Default)]
struct State {
    figures: Figures,
    latency: Option<f64>,
    jitter: f64,
    budget: Option<i64>,
    deadline: Option<i64>,
}

#[derive(Default)]
pub struct Meter(Mutex<State>);

/// What a meter remembers of one writer.
#[derive(Default)]
pub struct Trail {
    number: u64,
    seq: u64,
    delivered: Option<i64>,
    latency: Option<i64>,
}

impl Meter {
    pub fn agree(&self, profile: Profile) {
        let micros = |nanos: crate::model::Nanos| {
            nanos.finite().map(|time| time.as_micros() as i64).filter(|micros| *micros > 0)
        };
        let mut state = lock(&self.0);
        (state.budget, state.deadline) = (micros(profile.latency_budget), micros(profile.deadline));
    }

    pub fn figures(&self) -> Figures {
        let state = lock(&self.0);
        Figures { latency_us: state.latency.unwrap_or(0.0) as u64, jitter_us: state.jitter as u64, ..state.figures }
    }

    /// `departed` is on this gateway's clock.
    pub(super) fn record(&self, trail: &mut Trail, number: u64, departed: Option<i64>, sample: &Sample) {
        trail.seq = trail.seq.max(sample.seq);
        self.record_at(trail, number, departed, sample.payload.len(), clock(Instant::now()));
    }

    /// What a reader starts with counts once, and has no latency.
    pub(super) fn record_history(&self, trail: &mut Trail, samples: &[Sample]) {
        let figures = &mut lock(&self.0).figures;
        for sample in samples {
            if sample.seq > trail.seq {
                trail.seq = sample.seq;
                figures.samples += 1;
                figures.bytes += sample.payload.len() as u64;
            }
        }
    }

    fn record_at(&self, trail: &mut Trail, number: u64, departed: Option<i64>, bytes: usize, now: i64) {
        // Numbers start again with the far queue. Other old ones were sent again after a change of lane.
        if number <= trail.number && number != 1 {
            return;
        }
        let state = &mut *lock(&self.0);
        let figures = &mut state.figures;
        let previous = std::mem::replace(&mut trail.number, number);
        figures.samples += 1;
        figures.bytes += bytes as u64;
        figures.lost = figures.lost.saturating_add(if previous > 0 { number.saturating_sub(previous + 1) } else { 0 });
        let gap = trail.delivered.replace(now).map(|last| now - last);
        figures.missed_deadlines += u64::from(gap.zip(state.deadline).is_some_and(|(gap, deadline)| gap > deadline));
        let Some(latency) = departed.map(|departed| now.saturating_sub(departed).max(0)) else { return };
        figures.max_latency_us = figures.max_latency_us.max(latency as u64);
        figures.over_budget += u64::from(state.budget.is_some_and(|budget| latency > budget));
        let smoothed = state.latency.get_or_insert(latency as f64);
        *smoothed += (latency as f64 - *smoothed) / 16.0;
        let change = trail.latency.replace(latency).map_or(0, |last| last.abs_diff(latency));
        state.jitter += (change as f64 - state.jitter) / 16.0;
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::model::Nanos;

    #[test]
    fn samples_that_cross_as_a_readers_history_count_once() {
        let (meter, mut trail) = (Meter::default(), Trail::default());
        let samples = [1, 2, 3, 4].map(|seq| Sample { seq, ..Sample::default() });
        meter.record_history(&mut trail, &samples[..2]);
        meter.record(&mut trail, 1, None, &samples[2]);
        meter.record_history(&mut trail, &samples);
        assert_eq!((meter.figures().samples, meter.figures().lost), (4, 0));
    }

    #[test]
    fn loss_lateness_and_gaps_are_counted_and_repeats_are_not() {
        let (meter, mut trail) = (Meter::default(), Trail::default());
        meter.agree(Profile { deadline: Nanos(20_000_000), latency_budget: Nanos(5_000_000), reliable: false });
        for (number, departed, now) in [(1, 0, 1000), (2, 10_000, 11_000), (2, 10_000, 12_000), (5, 40_000, 57_000)] {
            meter.record_at(&mut trail, number, Some(departed), 10, now);
        }
        let counts =
            Figures { samples: 3, bytes: 30, lost: 2, over_budget: 1, missed_deadlines: 1, ..Figures::default() };
        assert_eq!(meter.figures(), Figures { latency_us: 2000, max_latency_us: 17_000, jitter_us: 1000, ..counts });
    }
}
