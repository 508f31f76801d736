//! XCDR versions 1 and 2 (XTypes 1.3 section 7.4.3), in either byte order.

mod read;
mod write;

use bytes::Bytes;
pub use read::Reader;
pub use write::Writer;

use super::types::{Aggregate, Extensibility, Type, Value};

/// The values that one sample may hold. A sequence of primitives counts as one, until its elements are changed.
pub const MAX_VALUES: usize = 1 << 22;
/// XCDR1's parameter ids, and the flag that a reader must know the member.
const EXTENDED: u32 = 0x3f01;
const LIST_END: u32 = 0x3f02;
const MUST_UNDERSTAND: u32 = 0x4000;

pub type Result<T> = std::result::Result<T, &'static str>;

#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Encoding {
    pub is_version_2: bool,
    pub is_big_endian: bool,
    /// What types of unstated extensibility are taken for: appendable, or else final.
    pub appends: bool,
}

impl Encoding {
    /// What a sample's first four bytes say (XTypes 1.3 table 60).
    pub fn of(payload: &[u8], kind: &Type) -> Result<Encoding> {
        let &[0, id @ (0..=3 | 6..=11), _, _, ..] = payload else { return Err("it is not in XCDR") };
        let is_unstated = kind.aggregate().is_some_and(|one| one.extensibility == Extensibility::Unstated);
        let encoding =
            Encoding { is_version_2: id >= 6, is_big_endian: id % 2 == 0, appends: is_unstated && id / 2 == 4 };
        (encoding.id(kind) == id).then_some(encoding).ok_or("its extensibility is not its type's")
    }

    fn id(self, kind: &Type) -> u8 {
        let form = match (self.is_version_2, kind.aggregate().map(|one| self.extensibility(one))) {
            (false, Some(Extensibility::Mutable)) => 2,
            (false, _) => 0,
            (true, Some(Extensibility::Mutable)) => 10,
            (true, Some(Extensibility::Appendable)) => 8,
            (true, _) => 6,
        };
        form + u8::from(!self.is_big_endian)
    }

    fn extensibility(self, aggregate: &Aggregate) -> Extensibility {
        match aggregate.extensibility {
            Extensibility::Unstated if self.appends => Extensibility::Appendable,
            Extensibility::Unstated => Extensibility::Final,
            stated => stated,
        }
    }

    fn alignment(self, size: usize) -> usize {
        size.min(if self.is_version_2 { 4 } else { 8 })
    }

    /// Whether its size goes before it. An array of arrays is one array.
    fn delimits(self, kind: &Type) -> bool {
        match kind {
            _ if !self.is_version_2 => false,
            Type::Array(element, _) if matches!(**element, Type::Array(..)) => self.delimits(element),
            Type::Sequence(element, _) | Type::Array(element, _) => element.packed_size().is_none(),
            _ => kind.aggregate().is_some_and(|one| self.extensibility(one) != Extensibility::Final),
        }
    }
}

pub fn decode(payload: &Bytes, kind: &Type) -> Result<(Value, Encoding)> {
    let encoding = Encoding::of(payload, kind)?;
    Ok((Reader::new(payload, 4, encoding).value(kind)?, encoding))
}

pub fn encode(value: &Value, kind: &Type, encoding: Encoding) -> Result<Bytes> {
    let mut writer = Writer::new(vec![0, encoding.id(kind), 0, 0], encoding);
    writer.value(kind, value)?;
    let mut bytes = writer.finish();
    let padding = bytes.len().next_multiple_of(4) - bytes.len();
    bytes[3] = padding as u8;
    bytes.resize(bytes.len() + padding, 0);
    (bytes.len() <= crate::model::Sample::MAX_PAYLOAD).then(|| bytes.into()).ok_or("it is larger than 65 MiB")
}
