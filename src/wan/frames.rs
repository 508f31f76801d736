//! What a writer's stream carries, and its encoding.
//!
//! A frame is the length of its head (two bytes), the length of its payload (four), the head in postcard, and the
//! payload. A reader passes over frames of an unknown kind and bytes after the last field that it knows.

use std::collections::{BTreeMap, BTreeSet, VecDeque};
use std::sync::Arc;

use bytes::{Buf, BufMut, Bytes, BytesMut};
use cyclone::{KeyHash, SampleId};
use serde::{Deserialize, Serialize};

use crate::model::{Guid, Sample};

const PREFIX: usize = 6;
const KINDS: u32 = 6;
/// A larger payload is sent from where it lies.
const COPIED: usize = 4096;
/// What one late joiner can get from one writer, in bytes. Beyond it, the oldest samples are left out.
pub const MAX_HISTORY: usize = 128 << 20;
/// The most bytes that the data thread itself transforms, compresses or expands at a time.
pub const LIGHT: usize = 16 << 10;

#[derive(Clone, Debug, PartialEq)]
pub enum Item {
    Sample {
        sample: Sample,
        /// Counts the samples that were meant for the peer, so that it can tell how many it missed.
        number: u64,
        /// When the gateway got it, in microseconds on its clock.
        arrived: i64,
    },
    Joined(Arc<Joined>),
    /// This reader gets no more.
    Left(Guid),
    /// The writer has asserted its liveliness.
    Alive,
}

impl Item {
    pub fn samples(&self) -> &[Sample] {
        match self {
            Item::Sample { sample, .. } => std::slice::from_ref(sample),
            Item::Joined(joined) => &joined.samples,
            Item::Left(_) | Item::Alive => &[],
        }
    }
}

/// Where a reader starts: it gets `samples`, and then all after `upto`.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Joined {
    pub reader: Guid,
    pub reliable: bool,
    pub upto: u64,
    pub samples: Vec<Sample>,
}

#[derive(Serialize, Deserialize)]
struct Facts {
    seq: u64,
    timestamp: i64,
    status: u8,
    key_only: bool,
    key: Option<KeyHash>,
    related: Option<SampleId>,
}

#[derive(Serialize, Deserialize)]
enum Head {
    Sample {
        facts: Facts,
        number: u64,
        arrived: i64,
    },
    /// One of the samples of the next `Joined`.
    Past(Facts),
    /// The same, for a sample that the last history on this stream had too.
    Again(u64),
    Joined {
        reader: Guid,
        reliable: bool,
        upto: u64,
    },
    Left(Guid),
    Alive,
}

impl Facts {
    fn of(&Sample { seq, timestamp, status, key_only, key, related, .. }: &Sample) -> Facts {
        Facts { seq, timestamp, status, key_only, key, related }
    }

    fn with(self, payload: Bytes) -> Result<Sample, Malformed> {
        let Facts { seq, timestamp, status, key_only, key, related } = self;
        let sound = (1..=Sample::MAX_SEQ).contains(&seq) && status < 4;
        sound
            .then_some(Sample { seq, timestamp, status, key_only, key, related, payload })
            .ok_or(Malformed("a sample's number or state is impossible"))
    }
}

#[derive(Debug, PartialEq, thiserror::Error)]
#[error("{0}")]
pub struct Malformed(&'static str);

/// The sending end of one stream.
#[derive(Default)]
pub struct Encoder {
    open: BytesMut,
    chunks: VecDeque<Bytes>,
    /// Bytes encoded so far.
    pub offset: u64,
    last_history: BTreeSet<u64>,
}

impl Encoder {
    pub fn encode(&mut self, item: &Item) {
        let none = Bytes::new();
        match item {
            Item::Sample { sample, number, arrived } => {
                self.frame(
                    &Head::Sample { facts: Facts::of(sample), number: *number, arrived: *arrived },
                    &sample.payload,
                );
            }
            Item::Joined(joined) => {
                for sample in &joined.samples {
                    match self.last_history.contains(&sample.seq) {
                        true => self.frame(&Head::Again(sample.seq), &none),
                        false => self.frame(&Head::Past(Facts::of(sample)), &sample.payload),
                    }
                }
                if !joined.samples.is_empty() {
                    self.last_history = joined.samples.iter().map(|sample| sample.seq).collect();
                }
                self.frame(
                    &Head::Joined { reader: joined.reader, reliable: joined.reliable, upto: joined.upto },
                    &none,
                );
            }
            Item::Left(reader) => self.frame(&Head::Left(*reader), &none),
            Item::Alive => self.frame(&Head::Alive, &none),
        }
    }

    /// A datagram is the writer's GUID and one frame.
    pub fn datagram(writer: Guid, item: &Item) -> Bytes {
        let mut encoder = Encoder { open: BytesMut::with_capacity(256), ..Encoder::default() };
        encoder.open.put_slice(&writer.0);
        encoder.encode(item);
        encoder.open.freeze()
    }

    fn frame(&mut self, head: &Head, payload: &Bytes) {
        let mut space = [0; 128];
        let head = postcard::to_slice(head, &mut space).expect("the longest head has under 100 bytes");
        self.offset += (PREFIX + head.len() + payload.len()) as u64;
        let is_copied = payload.len() <= COPIED;
        self.open.reserve(PREFIX + head.len() + if is_copied { payload.len() } else { 0 });
        self.open.put_u16(head.len() as u16);
        self.open.put_u32(payload.len() as u32);
        self.open.put_slice(head);
        if is_copied {
            self.open.put_slice(payload);
        } else {
            self.chunks.extend([self.open.split().freeze(), payload.clone()]);
        }
    }

    pub fn is_empty(&self) -> bool {
        self.open.is_empty() && self.chunks.is_empty()
    }

    /// The next bytes to send, `most` at the most.
    pub fn take(&mut self, most: usize) -> Bytes {
        let mut chunk = self.chunks.pop_front().unwrap_or_else(|| std::mem::take(&mut self.open).freeze());
        if chunk.len() > most {
            self.chunks.push_front(chunk.split_off(most));
        }
        chunk
    }
}

/// The receiving end of one stream.
#[derive(Default)]
pub struct Decoder {
    buffer: BytesMut,
    history: Vec<Sample>,
    history_bytes: usize,
    last_history: BTreeMap<u64, Sample>,
}

impl Decoder {
    pub fn push(&mut self, bytes: &[u8]) {
        self.buffer.extend_from_slice(bytes);
    }

    /// The next item, once all of it has come.
    pub fn pop(&mut self) -> Result<Option<Item>, Malformed> {
        while let Some((head, payload)) = self.frame()? {
            let past = match head {
                Head::Sample { facts, number, arrived } => {
                    return Ok(Some(Item::Sample { sample: facts.with(payload)?, number, arrived }));
                }
                Head::Past(facts) => detached(&facts.with(payload)?),
                Head::Again(seq) => {
                    self.last_history.get(&seq).cloned().ok_or(Malformed("a history names a sample that never came"))?
                }
                Head::Joined { reader, reliable, upto } => {
                    let samples = std::mem::take(&mut self.history);
                    if std::mem::take(&mut self.history_bytes) > 0 {
                        self.last_history = samples.iter().map(|sample| (sample.seq, sample.clone())).collect();
                    }
                    return Ok(Some(Item::Joined(Arc::new(Joined { reader, reliable, upto, samples }))));
                }
                Head::Left(reader) => return Ok(Some(Item::Left(reader))),
                Head::Alive => return Ok(Some(Item::Alive)),
            };
            self.history_bytes += past.weight();
            if self.history_bytes > MAX_HISTORY {
                return Err(Malformed("a history is larger than 128 MiB"));
            }
            self.history.push(past);
        }
        Ok(None)
    }

    fn frame(&mut self) -> Result<Option<(Head, Bytes)>, Malformed> {
        while let Some(mut prefix) = self.buffer.get(..PREFIX) {
            let (head_end, payload) = (PREFIX + usize::from(prefix.get_u16()), prefix.get_u32() as usize);
            if payload > Sample::MAX_PAYLOAD {
                return Err(Malformed("a sample is larger than 65 MiB"));
            }
            if self.buffer.len() < head_end + payload {
                self.buffer.reserve(head_end + payload + (64 << 10) - self.buffer.len());
                return Ok(None);
            }
            let (head, garbled) = (&self.buffer[PREFIX..head_end], |_| Malformed("a frame's head is malformed"));
            let known = postcard::from_bytes::<u32>(head).map_err(garbled)? < KINDS;
            let head = known.then(|| postcard::from_bytes(head)).transpose().map_err(garbled)?;
            self.buffer.advance(head_end);
            let payload = self.buffer.split_to(payload).freeze();
            if let Some(head) = head {
                return Ok(Some((head, payload)));
            }
        }
        // An idle stream holds no memory.
        self.buffer = BytesMut::from(&self.buffer[..]);
        Ok(None)
    }
}

/// A copy that can be kept without keeping its neighbours in the decoder's buffer.
pub fn detached(sample: &Sample) -> Sample {
    let payload =
        if sample.payload.len() < 256 << 10 { Bytes::copy_from_slice(&sample.payload) } else { sample.payload.clone() };
    Sample { payload, ..*sample }
}

#[cfg(test)]
mod tests {
    use proptest::collection::vec;
    use proptest::prelude::*;

    use super::*;

    fn sample() -> impl Strategy<Value = Sample> {
        let related = proptest::option::of(
            (any::<[u8; 16]>(), any::<u64>()).prop_map(|(guid, seq)| SampleId { guid: Guid(guid), seq }),
        );
        let facts = (
            1..=Sample::MAX_SEQ,
            any::<i64>(),
            0..4u8,
            any::<bool>(),
            any::<Option<KeyHash>>(),
            related,
            0..2 * COPIED,
        );
        facts.prop_map(|(seq, timestamp, status, key_only, key, related, size)| Sample {
            seq,
            timestamp,
            status,
            key_only,
            key,
            related,
            payload: vec![seq as u8; size].into(),
        })
    }

    fn item() -> impl Strategy<Value = Item> {
        prop_oneof![
            (sample(), any::<u64>(), any::<i64>()).prop_map(|(sample, number, arrived)| Item::Sample {
                sample,
                number,
                arrived
            }),
            (vec(sample(), 0..3), any::<u64>()).prop_map(|(samples, upto)| Item::Joined(Arc::new(Joined {
                samples,
                upto,
                ..Joined::default()
            }))),
            any::<[u8; 16]>().prop_map(|guid| Item::Left(Guid(guid))),
            Just(Item::Alive),
        ]
    }

    fn cross(items: &[Item], piece: usize) -> (Vec<Item>, u64) {
        let (mut encoder, mut decoder, mut received) = (Encoder::default(), Decoder::default(), Vec::new());
        items.iter().for_each(|item| encoder.encode(item));
        while !encoder.is_empty() {
            decoder.push(&encoder.take(piece));
            received.extend(std::iter::from_fn(|| decoder.pop().unwrap()));
        }
        (received, encoder.offset)
    }

    proptest! {
        #![proptest_config(crate::seeded())]

        #[test]
        fn items_survive_any_cutting_of_the_stream(items in vec(item(), 0..8), piece in 1..9000usize) {
            prop_assert_eq!(cross(&items, piece).0, items);
        }

        #[test]
        fn damage_is_an_error_or_fewer_items_but_no_panic(item in item(), at in 0..40usize, byte: u8) {
            let mut encoder = Encoder::default();
            encoder.encode(&item);
            let (mut bytes, mut decoder) = (encoder.take(usize::MAX).to_vec(), Decoder::default());
            let length = bytes.len();
            bytes[at % length] = byte;
            decoder.push(&bytes);
            prop_assert!(std::iter::from_fn(|| decoder.pop().ok()?).count() <= length / PREFIX);
        }
    }

    #[test]
    fn a_second_late_joiner_costs_no_second_copy() {
        let samples = vec![Sample { seq: 1, payload: vec![1; 100_000].into(), ..Sample::default() }];
        let joined = Item::Joined(Arc::new(Joined { samples, upto: 1, ..Joined::default() }));
        let (received, bytes) = cross(&[joined.clone(), joined.clone()], 1500);
        assert!(received == [joined.clone(), joined] && bytes < 100_200);
    }

    #[test]
    fn an_unknown_frame_is_passed_over_and_an_oversized_one_refused() {
        let mut decoder = Decoder::default();
        decoder.push(&[0, 1, 0, 0, 0, 2, KINDS as u8, 9, 9, 0, 2, 0, 0, 0, 0, KINDS as u8 - 1, 9, 0, 1, 0xff, 0, 0, 0]);
        assert_eq!(decoder.pop(), Ok(Some(Item::Alive)));
        assert_eq!(decoder.pop(), Err(Malformed("a sample is larger than 65 MiB")));
    }
}
