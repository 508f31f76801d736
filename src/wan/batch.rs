//! Joins one connection's batches of packets. quinn hands over ten packets at a time, and the kernel takes four times as
//! many for much the same cost.

use std::net::{IpAddr, SocketAddr};

/// quinn's most. More is likely to follow such a batch, and any other is sent at once.
const FULL: usize = 10;
/// The longest UDP payload.
const MOST_BYTES: usize = 65_507;

/// All that packets must share to be sent in one call.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Envelope {
    pub destination: SocketAddr,
    pub source: Option<IpAddr>,
    pub tos: u8,
    /// The size of each packet but the last. None for a lone one.
    pub segment: Option<usize>,
}

#[derive(Debug, Default)]
pub struct Batch {
    envelope: Option<Envelope>,
    contents: Vec<u8>,
}

impl Batch {
    /// Sends in order, and never joins more than `most` packets. True if it holds some, and needs a [`Batch::flush`].
    pub fn add(
        &mut self,
        envelope: Envelope,
        contents: &[u8],
        most: usize,
        mut send: impl FnMut(Envelope, &[u8]),
    ) -> bool {
        let (full, room) =
            envelope.segment.map_or((0, 0), |size| (FULL * size, size.saturating_mul(most).min(MOST_BYTES)));
        if self.envelope != Some(envelope) || self.contents.len() + contents.len() > room {
            self.flush(&mut send);
        }
        let waits = contents.len() == full && self.contents.len() + 2 * full <= room && full > 0;
        if !waits && self.envelope.is_none() {
            send(envelope, contents);
            return false;
        }
        self.envelope = Some(envelope);
        self.contents.extend_from_slice(contents);
        if !waits {
            self.flush(send);
        }
        waits
    }

    pub fn flush(&mut self, send: impl FnOnce(Envelope, &[u8])) {
        if let Some(envelope) = self.envelope.take() {
            send(envelope, &self.contents);
            self.contents.clear();
        }
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    fn envelope(tos: u8, segment: Option<usize>) -> Envelope {
        Envelope { destination: ([10, 0, 0, 1], 5061).into(), source: None, tos, segment }
    }

    fn packets(envelope: Envelope, contents: &[u8]) -> Vec<(u8, Vec<u8>)> {
        contents.chunks(envelope.segment.unwrap_or(usize::MAX)).map(|packet| (envelope.tos, packet.to_vec())).collect()
    }

    #[test]
    fn full_batches_are_joined_as_far_as_the_link_allows() {
        let calls = |most| {
            let (mut batch, mut calls) = (Batch::default(), Vec::new());
            for length in [14_000, 14_000, 14_000, 14_000, 14_000, 2_000] {
                batch.add(envelope(0, Some(1400)), &vec![0; length], most, |_, sent| calls.push(sent.len()));
            }
            calls
        };
        assert_eq!(calls(64), [56_000, 16_000]);
        assert_eq!(calls(25), [28_000, 28_000, 16_000]);
        assert_eq!(calls(12), [14_000, 14_000, 14_000, 14_000, 14_000, 2_000]);
    }

    proptest! {
        #![proptest_config(crate::seeded())]

        #[test]
        fn the_same_packets_leave_in_the_same_order_with_the_same_marks(
            given in proptest::collection::vec(
                (0..2u8, proptest::option::weighted(0.9, 1451..1453usize), prop_oneof![Just(usize::MAX), 1..14_000usize]),
                0..30,
            ),
            most in 10..65usize,
        ) {
            let (mut batch, mut expected, mut calls) = (Batch::default(), Vec::new(), Vec::new());
            let mut holds = false;
            for (at, (tos, segment, length)) in given.into_iter().enumerate() {
                let contents = vec![at as u8; length.min(segment.map_or(1200, |size| FULL * size))];
                expected.extend(packets(envelope(tos, segment), &contents));
                holds = batch.add(envelope(tos, segment), &contents, most, |to, sent| calls.push(packets(to, sent)));
            }
            if holds {
                batch.flush(|to, sent| calls.push(packets(to, sent)));
            }
            prop_assert!(calls.iter().all(|call| call.len() <= most.min(MOST_BYTES / 1451 + 1)));
            prop_assert!(calls.concat() == expected);
        }
    }
}
