//! zstd between gateways. A compressed payload is one zstd frame, whose first bytes are no encapsulation's.

use bytes::Bytes;

use crate::model::Sample;

const MAGIC: [u8; 4] = [0x28, 0xb5, 0x2f, 0xfd];
const LEVEL: i32 = 1;
const SHORTEST: usize = 64;

/// A payload that would not shrink stays as it is.
pub fn compress(payload: Bytes) -> Bytes {
    let packed = (payload.len() >= SHORTEST).then(|| zstd::bulk::compress(&payload, LEVEL).ok()).flatten();
    packed.filter(|packed| packed.len() < payload.len()).map_or(payload, |packed| Bytes::copy_from_slice(&packed))
}

/// The size that a compressed payload claims to have had. None for any other.
pub fn original_size(payload: &[u8]) -> Option<usize> {
    let size = payload.starts_with(&MAGIC).then(|| zstd::zstd_safe::get_frame_content_size(payload).ok().flatten())?;
    Some(size.and_then(|size| size.try_into().ok()).unwrap_or(usize::MAX))
}

/// None if it is damaged, or over the limit of a sample.
pub fn expand(payload: &Bytes) -> Option<Bytes> {
    match original_size(payload) {
        None => Some(payload.clone()),
        Some(size @ ..=Sample::MAX_PAYLOAD) => zstd::bulk::decompress(payload, size).ok().map(Bytes::from),
        Some(_) => None,
    }
}
