//! Keeps the data thread awake between the packets of a quick exchange, such as calls to a service in a loop.
//!
//! Waking a core that has gone idle takes longer than forwarding a sample does. So while small packets follow each
//! other closely, the thread polls for the next one, and gives way to any other that can run. It begins only where it
//! would have slept, and stops when it has read a packet. Sparse traffic and bulk traffic never make it poll.
//!
//! While two sockets take turns, it mostly tries to read the one whose turn it is, which is quicker than asking epoll.
//!
//! The API is internal to NetQSIP, and may change in any release.

mod turns;

use std::cell::{Cell, OnceCell, RefCell};
use std::io;
use std::task::{Context, Poll, Waker};
use std::time::{Duration, Instant};

use tokio::runtime::{Builder, Runtime};

use turns::Turns;

const GAP: Duration = Duration::from_micros(600);
/// Packets that must have been small and close. A late one takes back a few, so that a hiccup does not end the vigil.
const STREAK: u32 = 16;
const SETBACK: u32 = 4;
const SMALL: usize = 600;
/// Tries at one socket between two looks at all of them. Each takes about 3 µs, which the others wait.
const TRIES: u32 = 8;

thread_local! {
    /// When the last packet passed, and the length of the streak.
    static LAST: Cell<Option<(Instant, u32)>> = const { Cell::new(None) };
    /// That of the task in `watch`. With a task to run, tokio looks at its sockets and does not sleep.
    static WATCHMAN: OnceCell<Waker> = const { OnceCell::new() };
    static TURNS: RefCell<Turns> = const { RefCell::new(Turns::new()) };
    static TRIES_LEFT: Cell<u32> = const { Cell::new(0) };
    /// The reader whose turn it is has been woken to try.
    static IS_CALLED: Cell<bool> = const { Cell::new(false) };
}

/// A packet has passed on this thread.
pub fn note(bytes: usize) {
    let now = Instant::now();
    LAST.set(Some((now, LAST.get().map_or(0, |(at, streak)| continued(streak, now - at, bytes)))));
}

/// The task has read from its socket.
pub fn heard(task: &Waker) {
    TRIES_LEFT.set(0);
    IS_CALLED.set(false);
    TURNS.with_borrow_mut(|turns| turns.record(task));
}

/// Whether the task should try to read its socket, once, although tokio has not found it readable. It need not empty the
/// socket: epoll will still report what is left.
pub fn calls(task: &Waker) -> bool {
    TURNS.with_borrow(|turns| turns.next().is_some_and(|next| next.will_wake(task))) && IS_CALLED.take()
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
    runtime.spawn(std::future::poll_fn(watch));
    Ok(runtime)
}

fn before_sleep() {
    if LAST.get().is_some_and(|(at, streak)| streak >= STREAK && at.elapsed() < GAP) {
        WATCHMAN.with(|watchman| watchman.get().map(Waker::wake_by_ref));
        TRIES_LEFT.set(TRIES);
        std::thread::yield_now();
    }
}

/// Wakes the reader whose turn it is, and itself to run after that one.
fn watch(context: &mut Context<'_>) -> Poll<()> {
    WATCHMAN.with(|watchman| _ = watchman.get_or_init(|| context.waker().clone()));
    TURNS.with_borrow(|turns| {
        let (Some(reader), left @ 1..) = (turns.next(), TRIES_LEFT.take()) else { return };
        // `before_sleep` has given way before the first try.
        if left < TRIES {
            std::thread::yield_now();
        }
        TRIES_LEFT.set(left - 1);
        IS_CALLED.set(true);
        reader.wake_by_ref();
        context.waker().wake_by_ref();
    });
    Poll::Pending
}

#[cfg(test)]
mod tests {
    use std::sync::Arc;
    use std::sync::atomic::{AtomicU32, Ordering::Relaxed};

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

    /// A task that stands for a socket's reader, and counts how often it is called.
    async fn reader(calls_had: Arc<AtomicU32>) -> Waker {
        let (sender, mut wakers) = tokio::sync::mpsc::unbounded_channel();
        tokio::spawn(std::future::poll_fn(move |context| {
            _ = sender.send(context.waker().clone());
            calls_had.fetch_add(calls(context.waker()).into(), Relaxed);
            Poll::<()>::Pending
        }));
        wakers.recv().await.unwrap()
    }

    #[test]
    fn the_reader_whose_turn_it_is_is_called_until_the_exchange_is_over() {
        runtime().unwrap().block_on(async {
            let counts = [0, 1].map(|_| Arc::new(AtomicU32::new(0)));
            let readers = [reader(counts[0].clone()).await, reader(counts[1].clone()).await];
            let counted = || counts.each_ref().map(|count| count.load(Relaxed));
            // On a busy machine, the gap can be over before the thread has had a try.
            let deadline = Instant::now() + Duration::from_secs(60);
            while counted()[0] <= TRIES && Instant::now() < deadline {
                for reader in readers.iter().cycle().take(4 * STREAK as usize) {
                    note(100);
                    heard(reader);
                }
                tokio::time::sleep(2 * GAP).await;
            }
            assert!(matches!(counted(), [calls, 0] if calls > TRIES), "{:?}", counted());

            // Tries that had begun may still be made.
            let before = counted();
            tokio::time::sleep(10 * GAP).await;
            assert!(counted()[0] <= before[0] + TRIES);
        });
    }
}
