//! CUBIC, except that a little loss on a path with no queue is taken for noise.
//!
//! A radio link loses packets however little is sent, and CUBIC alone then shrinks a lane to a fraction of the link,
//! or of its reservation. BBR does not, but it stalls every few seconds to measure the path.

use std::any::Any;
use std::sync::Arc;
use std::time::{Duration, Instant};

use quinn::congestion::{Controller, ControllerFactory, CubicConfig};
use quinn_proto::RttEstimator;

/// Under the 5 ms at which fq_codel starts to drop, so that its drops always count.
const QUEUE: Duration = Duration::from_millis(4);
/// More loss than this comes from a policer or a short queue, neither of which shows as delay.
const NOISE: f64 = 0.04;
/// The bytes over which loss is averaged.
const MEMORY: f64 = 500_000.0;

/// Four packets, as in BBR. With CUBIC's two, even a slow topic queues when others overload the link.
const LEAST_WINDOW: u64 = 4 * 1452;

pub struct Factory;

impl ControllerFactory for Factory {
    fn build(self: Arc<Self>, now: Instant, mtu: u16) -> Box<dyn Controller> {
        Box::new(Tolerant { cubic: Arc::new(CubicConfig::default()).build(now, mtu), queue: Duration::ZERO, loss: 0.0 })
    }
}

struct Tolerant {
    cubic: Box<dyn Controller>,
    queue: Duration,
    loss: f64,
}

impl Controller for Tolerant {
    fn on_ack(&mut self, now: Instant, sent: Instant, bytes: u64, app_limited: bool, rtt: &RttEstimator) {
        self.queue = rtt.conservative().saturating_sub(rtt.min());
        self.loss *= 1.0 - bytes as f64 / MEMORY;
        self.cubic.on_ack(now, sent, bytes, app_limited, rtt);
    }

    fn on_congestion_event(&mut self, now: Instant, sent: Instant, is_persistent: bool, lost_bytes: u64) {
        self.loss += (1.0 - self.loss) * (lost_bytes as f64 / MEMORY).min(1.0);
        let is_marked_by_ecn = lost_bytes == 0;
        if is_persistent || is_marked_by_ecn || self.queue > QUEUE || self.loss > NOISE {
            self.cubic.on_congestion_event(now, sent, is_persistent, lost_bytes);
        }
    }

    fn on_mtu_update(&mut self, mtu: u16) {
        self.cubic.on_mtu_update(mtu);
    }

    fn window(&self) -> u64 {
        self.cubic.window().max(LEAST_WINDOW)
    }

    fn initial_window(&self) -> u64 {
        self.cubic.initial_window()
    }

    fn clone_box(&self) -> Box<dyn Controller> {
        Box::new(Tolerant { cubic: self.cubic.clone_box(), ..*self })
    }

    fn into_any(self: Box<Self>) -> Box<dyn Any> {
        self
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_window_shrinks_for_a_queue_heavy_loss_or_a_mark_but_not_for_a_stray_loss() {
        let now = Instant::now();
        let shrinks = |milliseconds, lost_bytes| {
            let cubic = Arc::new(CubicConfig::default()).build(now, 1200);
            let mut controller = Tolerant { cubic, queue: Duration::from_millis(milliseconds), loss: 0.0 };
            controller.on_congestion_event(now, now, false, lost_bytes);
            controller.window() < controller.initial_window()
        };
        assert_eq!([shrinks(1, 1200), shrinks(5, 1200), shrinks(1, 30_000), shrinks(1, 0)], [false, true, true, true]);
    }
}
