//! Identities and samples, as plain data.

use std::fmt;

use bytes::Bytes;
use serde::{Deserialize, Serialize};

/// An RTPS GUID, in wire order: twelve bytes name the participant and four the entity.
#[derive(Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
#[repr(C)]
pub struct Guid(pub [u8; 16]);

impl Guid {
    pub fn participant(self) -> Guid {
        self.with_entity([0, 0, 1, 0xc1])
    }

    /// Every GUID that this one's participant can own.
    pub fn family(self) -> std::ops::RangeInclusive<Guid> {
        self.with_entity([0; 4])..=self.with_entity([0xff; 4])
    }

    /// RTPS 9.3.1.2: kinds 2 and 3 are writers, with and without a key.
    pub fn is_writer(self) -> bool {
        matches!(self.0[15] & 0x3f, 2 | 3)
    }

    fn with_entity(mut self, entity: [u8; 4]) -> Guid {
        self.0[12..].copy_from_slice(&entity);
        self
    }
}

impl fmt::Display for Guid {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{:032x}", u128::from_be_bytes(self.0))
    }
}

impl fmt::Debug for Guid {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Display::fmt(self, f)
    }
}

impl std::str::FromStr for Guid {
    type Err = std::num::ParseIntError;

    fn from_str(text: &str) -> Result<Guid, Self::Err> {
        u128::from_str_radix(text, 16).map(|number| Guid(number.to_be_bytes()))
    }
}

pub type KeyHash = [u8; 16];

/// What a request or reply says about the sample or reader that it belongs to.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct SampleId {
    pub guid: Guid,
    pub seq: u64,
}

/// One write, dispose or unregister, as the bytes it arrived in.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Sample {
    /// The original writer's sequence number, from 1 to `Sample::MAX_SEQ`.
    pub seq: u64,
    /// Nanoseconds since 1970 on the original writer's clock.
    pub timestamp: i64,
    /// RTPS status info: 1 disposes, 2 unregisters, 3 does both.
    pub status: u8,
    /// The payload holds only the key, or is empty.
    pub key_only: bool,
    pub key: Option<KeyHash>,
    pub related: Option<SampleId>,
    /// With its encapsulation header.
    pub payload: Bytes,
}

impl Sample {
    pub const MAX_SEQ: u64 = 1 << 62;
    /// 64 MiB of data, and room for headers.
    pub const MAX_PAYLOAD: usize = 65 << 20;

    /// What it costs to hold, in bytes.
    pub fn weight(&self) -> usize {
        Sample::weight_with(self.payload.len())
    }

    pub(crate) fn weight_with(payload: usize) -> usize {
        payload + 256
    }
}
