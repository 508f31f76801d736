//! Keeps the data thread awake between the packets of a quick exchange, such as calls to a service in a loop.
//!
//! Waking a core that has gone idle takes longer than forwarding a sample does. So while small packets follow each
//! other closely, the thread polls for the next one, and gives way to any other that can run. Sparse traffic and
//! bulk traffic never make it poll.

use std::sync::Mutex;
use std::time::{Duration, Instant};

use tokio::sync::Notify;

use crate::lock;

const GAP: Duration = Duration::from_micros(400);
/// Packets in a row that must have been small and close.
const STREAK: u32 = 16;
const SMALL: usize = 600;

#[derive(Debug, Default)]
pub struct Vigil {
    /// When the last packet passed, and the length of the streak.
    last: Mutex<Option<(Instant, u32)>>,
    wanted: Notify,
}

impl Vigil {
    pub fn note(&self, bytes: usize) {
        let (now, mut last) = (Instant::now(), lock(&self.last));
        let streak =
            last.filter(|(at, _)| bytes <= SMALL && now - *at < GAP).map_or(0, |(_, streak)| streak.saturating_add(1));
        *last = Some((now, streak));
        if streak == STREAK {
            self.wanted.notify_one();
        }
    }

    pub async fn keep(&self) {
        loop {
            self.wanted.notified().await;
            while lock(&self.last).is_some_and(|(at, streak)| streak >= STREAK && at.elapsed() < GAP) {
                tokio::task::yield_now().await;
                std::thread::yield_now();
            }
        }
    }
}
