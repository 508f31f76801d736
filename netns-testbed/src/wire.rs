//! Delay and loss without netem, which not every kernel has: threads carry the frames between two interfaces.

use std::io;
use std::sync::{Arc, Mutex, PoisonError, mpsc};
use std::time::{Duration, Instant};

use crate::Host;
use crate::packets::Raw;

/// Frames in flight in one direction. More are lost.
const IN_FLIGHT: usize = 16_384;

/// What happens to frames in each direction.
#[derive(Clone, Copy, Debug, Default)]
pub struct Impairment {
    pub delay: Duration,
    /// From 0 to 1.
    pub loss: f64,
    /// Of the losses; that of a link's first impairment counts.
    pub seed: u64,
}

pub(crate) struct Wire(Arc<Mutex<Impairment>>);

impl Wire {
    pub fn between(host: &Host, interfaces: [&str; 2], impairment: Impairment) -> io::Result<Wire> {
        let ends = [Arc::new(Raw::open(host, interfaces[0])?), Arc::new(Raw::open(host, interfaces[1])?)];
        let wire = Wire(Arc::new(Mutex::new(impairment)));
        for from in 0..2 {
            let (mut random, to) =
                (fastrand::Rng::with_seed(impairment.seed.wrapping_add(from as u64)), ends[1 - from].clone());
            let (flight, landing) = mpsc::sync_channel::<(Instant, Vec<u8>)>(IN_FLIGHT);
            ends[from].clone().listen(Arc::downgrade(&wire.0), move |impairment, frame| {
                let Impairment { delay, loss, .. } = *impairment.lock().unwrap_or_else(PoisonError::into_inner);
                if random.f64() >= loss {
                    _ = flight.try_send((Instant::now() + delay, frame.to_vec()));
                }
            });
            std::thread::spawn(move || {
                for (due, mut frame) in landing {
                    finish_checksum(&mut frame);
                    std::thread::sleep(due.saturating_duration_since(Instant::now()));
                    to.send(&frame);
                }
            });
        }
        Ok(wire)
    }

    pub fn set(&self, impairment: Impairment) {
        *self.0.lock().unwrap_or_else(PoisonError::into_inner) = impairment;
    }
}

/// A veth leaves the checksums of TCP and UDP to hardware that is not there.
fn finish_checksum(frame: &mut [u8]) -> Option<()> {
    let (protocol, addresses, start) = match frame.get(12..22)? {
        [0x08, 0x00, version, .., flags, 0] if flags & 0x3f == 0 => {
            (*frame.get(23)?, 26..34, 14 + 4 * usize::from(version & 15))
        }
        [0x86, 0xdd, .., next, _] => (*next, 22..54, 54),
        _ => return None,
    };
    let at = start + [(6, 16), (17, 6)].into_iter().find(|(known, _)| *known == protocol)?.1;
    frame.get_mut(at..at + 2)?.fill(0);
    let sum = |bytes: &[u8]| {
        bytes.chunks(2).map(|pair| u64::from(pair[0]) << 8 | u64::from(*pair.get(1).unwrap_or(&0))).sum::<u64>()
    };
    let total = sum(&frame[addresses]) + u64::from(protocol) + (frame.len() - start) as u64 + sum(&frame[start..]);
    frame[at..at + 2].copy_from_slice(&(0xffff - (total % 0xffff) as u16).to_be_bytes());
    Some(())
}
