//! Holds a session to its reservation, and works out what an `auto` reservation should be. No I/O.

use std::collections::VecDeque;
use std::time::{Duration, Instant};

use cops_pdp::cops::Grant;

use super::queue::Load;
use crate::model::BitRate;

/// What every path carries of a stream in one packet, and the Ethernet, IPv6, UDP and QUIC around it.
const PACKET: usize = 1150;
const OVERHEAD: usize = 100;
const DEFAULT_BURST: Duration = Duration::from_millis(20);
/// The most that is handed to QUIC at once.
const LARGEST_PIECE: usize = 256 << 10;

/// Reservations count what the shaper counts.
pub fn wire_cost(bytes: usize) -> usize {
    bytes + bytes.div_ceil(PACKET) * OVERHEAD
}

/// A token bucket, kept as the time at which all that was sent is paid for.
#[derive(Default)]
pub struct Bucket {
    rate: BitRate,
    burst: usize,
    paid: Option<Instant>,
    /// It has made something wait since this was last cleared.
    pub has_held_back: bool,
}

impl Bucket {
    pub fn set(&mut self, grant: &Grant) {
        let burst =
            if grant.burst > 0 { grant.burst as usize } else { grant.reserved.bytes_in(DEFAULT_BURST) as usize };
        (self.rate, self.burst) = (grant.reserved, wire_cost(burst.max(2 * PACKET)));
    }

    /// How much to send in one go: the session's writers take turns at this size.
    pub fn piece(&self) -> usize {
        let packets = self.rate.bytes_in(Duration::from_millis(2)) as usize / PACKET;
        if self.rate.0 == 0 { LARGEST_PIECE } else { (packets * PACKET).clamp(PACKET, LARGEST_PIECE) }
    }

    /// Pays for `bytes`. Returns when they may leave, unless that is now.
    pub fn charge(&mut self, bytes: usize, now: Instant) -> Option<Instant> {
        if self.rate.0 == 0 {
            return None;
        }
        let time = |bytes: usize| Duration::from_secs_f64(bytes as f64 * 8.0 / self.rate.0 as f64);
        let paid = self.paid.unwrap_or(now).max(now) + time(wire_cost(bytes));
        self.paid = Some(paid);
        paid.checked_sub(time(self.burst)).filter(|allowed| *allowed > now).inspect(|_| self.has_held_back = true)
    }
}

/// A reservation rises as soon as the traffic nears it, and falls once the traffic has stayed under half of it.
#[derive(Default)]
pub struct Demand {
    recent: VecDeque<(Instant, u64)>,
    needed: u64,
    /// Since when the traffic has been low, and its peak since then.
    low: Option<(Instant, u64)>,
}

impl Demand {
    const WINDOW: Duration = Duration::from_secs(1);
    const CALM: Duration = Duration::from_secs(10);

    /// To be called several times a second.
    pub fn update(&mut self, load: Load, reserved: BitRate, now: Instant) -> BitRate {
        self.recent.push_back((now, load.offered));
        self.recent.retain(|(at, _)| now - *at < Demand::WINDOW);
        let rate = self.recent.iter().map(|(_, bytes)| bytes * 8).sum::<u64>();
        // A writer that is being held back offers no more than it gets.
        let wanted = if load.is_behind { (rate * 3 / 2).max(reserved.0 * 3 / 2) } else { rate * 3 / 2 };
        if rate * 10 > self.needed * 9 || load.is_behind && wanted > self.needed * 5 / 4 {
            (self.needed, self.low) = (wanted.next_multiple_of(8000).min(BitRate::MAX.0), None);
        } else if rate * 2 < self.needed && !load.is_behind {
            let (since, peak) = self.low.get_or_insert((now, 0));
            *peak = wanted.max(*peak);
            if now - *since >= Demand::CALM {
                (self.needed, self.low) = (peak.next_multiple_of(8000), None);
            }
        } else {
            self.low = None;
        }
        BitRate(self.needed)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_burst_leaves_at_once_and_the_rest_at_the_reserved_rate() {
        let (mut bucket, start) = (Bucket::default(), Instant::now());
        assert_eq!(bucket.charge(1 << 20, start), None);
        bucket.set(&Grant { reserved: BitRate(1_000_000), burst: 4 * PACKET as u32, ..Grant::default() });
        let waits: Vec<_> = (0..6).map(|_| bucket.charge(PACKET, start).map(|at| (at - start).as_millis())).collect();
        assert_eq!(waits, [None, None, None, None, Some(10), Some(20)]);
    }

    #[test]
    fn a_measured_reservation_rises_at_once_ignores_ripple_and_falls_late() {
        let (mut demand, start, mut tick) = (Demand::default(), Instant::now(), 0);
        let mut offer = |kilobits: u64, ticks: u32| {
            let load = Load { offered: kilobits * 1000 / 80, is_behind: false };
            let times = (tick..tick + ticks).map(|tick| start + Duration::from_millis(100) * tick);
            tick += ticks;
            times.map(|now| demand.update(load, BitRate(0), now)).last().unwrap().0 / 1000
        };
        let first = offer(1000, 12);
        assert!((1100..=1510).contains(&first));
        assert_eq!([offer(800, 200), offer(1000, 20), offer(100, 90)], [first; 3]);
        assert!(offer(100, 130) < 200);
    }
}
