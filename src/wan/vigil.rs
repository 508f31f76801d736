//! Keeps the data thread awake between the packets of a quick exchange, such as calls to a service in a loop.
//!
//! Waking a core that has gone idle takes longer than forwarding a sample does. So while small packets follow each
//! other closely, the thread polls for the next one, and gives way to any other that can run. It does so only where it
//! would have slept, never with a sample half forwarded. Sparse traffic and bulk traffic never make it poll.

use std::cell::{Cell, OnceCell};
use std::io;
use std::task::{Poll, Waker};
use std::time::{Duration, Instant};

use tokio::runtime::{Builder, Runtime};

const GAP: Duration = Duration::from_micros(600);
/// Packets that must have been small and close. A late one takes back a few, so that a hiccup does not end the vigil.
const STREAK: u32 = 16;
const SETBACK: u32 = 4;
const SMALL: usize = 600;

thread_local! {
    /// When the last packet passed, and the length of the streak.
    static LAST: Cell<Option<(Instant, u32)>> = const { Cell::new(None) };
    /// That of a task which does nothing. With a task to run, tokio looks at its sockets and does not sleep.
    static WATCHMAN: OnceCell<Waker> = const { OnceCell::new() };
}

/// A packet has passed on this thread.
pub fn note(bytes: usize) {
    let now = Instant::now();
    LAST.set(Some((now, LAST.get().map_or(0, |(at, streak)| continued(streak, now - at, bytes)))));
}

fn continued(streak: u32, gap: Duration, bytes: usize) -> u32 {
    match bytes {
        ..=SMALL if gap < GAP => (streak + 1).min(2 * STREAK),
        ..=SMALL => streak.saturating_sub(SETBACK),
        _ => 0,
    }
}

/// A runtime for one thread, which keeps vigil.
pub fn runtime() -> io::Result<Runtime> {
    let runtime = Builder::new_current_thread().enable_all().on_thread_park(before_sleep).build()?;
    runtime.spawn(std::future::poll_fn(|context| {
        WATCHMAN.with(|watchman| _ = watchman.get_or_init(|| context.waker().clone()));
        Poll::<()>::Pending
    }));
    Ok(runtime)
}

fn before_sleep() {
    if LAST.get().is_some_and(|(at, streak)| streak >= STREAK && at.elapsed() < GAP) {
        WATCHMAN.with(|watchman| watchman.get().map(Waker::wake_by_ref));
        std::thread::yield_now();
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The share of time for which the thread polls, under packets with these gaps in µs and sizes.
    fn polling(pattern: &[(u64, usize)]) -> f64 {
        let (mut streak, mut polled, mut all) = (0, Duration::ZERO, Duration::ZERO);
        for (gap, bytes) in pattern.iter().cycle().take(10_000) {
            let gap = Duration::from_micros(*gap);
            polled += if streak >= STREAK { gap.min(GAP) } else { Duration::ZERO };
            (streak, all) = (continued(streak, gap, *bytes), all + gap);
        }
        polled.div_duration_f64(all)
    }

    #[test]
    fn only_a_quick_exchange_makes_the_thread_poll_and_a_hiccup_does_not_stop_it() {
        let with_hiccups = [[(100, 150), (300, 150)].repeat(5), vec![(700, 150)]].concat();
        assert!(polling(&with_hiccups) > 0.9);
        let acknowledged_kilohertz = [(1000, 150), (950, 150), (50, 40)];
        let answered_kilohertz = [(100, 150), (900, 150)];
        let bulk = [(20, 1400), (20, 40), (20, 40)];
        assert_eq!([&acknowledged_kilohertz[..], &answered_kilohertz, &bulk].map(polling), [0.0; 3]);
    }
}
