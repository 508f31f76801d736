//! From values to bytes.

use super::{EXTENDED, Encoding, LIST_END, MUST_UNDERSTAND, Result};
use crate::content::types::{Aggregate, Extensibility, Member, Type, Value};

const MISFIT: &str = "a value does not fit its type";

pub struct Writer {
    bytes: Vec<u8>,
    /// Alignment counts from here.
    origin: usize,
    encoding: Encoding,
}

impl Writer {
    pub fn new(head: Vec<u8>, encoding: Encoding) -> Writer {
        Writer { origin: head.len(), bytes: head, encoding }
    }

    pub fn finish(self) -> Vec<u8> {
        self.bytes
    }

    fn align(&mut self, size: usize) {
        let aligned = (self.bytes.len() - self.origin).next_multiple_of(self.encoding.alignment(size));
        self.bytes.resize(self.origin + aligned, 0);
    }

    fn number(&mut self, bits: u64, size: usize) {
        self.align(size);
        match self.encoding.is_big_endian {
            true => self.bytes.extend_from_slice(&bits.to_be_bytes()[8 - size..]),
            false => self.bytes.extend_from_slice(&bits.to_le_bytes()[..size]),
        }
    }

    /// Writes the size of what `write` adds, in four bytes, and then that.
    fn sized(&mut self, write: impl FnOnce(&mut Writer) -> Result<()>) -> Result<()> {
        self.number(0, 4);
        let start = self.bytes.len();
        let outer = std::mem::replace(&mut self.origin, start);
        write(self)?;
        let size = (self.bytes.len() - start) as u32;
        let size = if self.encoding.is_big_endian { size.to_be_bytes() } else { size.to_le_bytes() };
        self.bytes[start - 4..start].copy_from_slice(&size);
        self.origin = outer;
        Ok(())
    }

    pub fn value(&mut self, kind: &Type, value: &Value) -> Result<()> {
        if self.encoding.delimits(kind) { self.sized(|inner| inner.bare(kind, value)) } else { self.bare(kind, value) }
    }

    fn bare(&mut self, kind: &Type, value: &Value) -> Result<()> {
        let within = |length: usize, bound: u32| {
            (bound == 0 || length <= bound as usize).then_some(()).ok_or("a string or a sequence is over its bound")
        };
        match (kind, value) {
            (Type::Float(4), Value::Float(number)) => self.number((*number as f32).to_bits().into(), 4),
            (Type::Float(_), Value::Float(number)) => self.number(number.to_bits(), 8),
            (scalar, Value::Integer(number)) => self.number(*number as u64, scalar.scalar_size().ok_or(MISFIT)?),
            (Type::String(bound), Value::Text(text)) => {
                within(text.len(), *bound)?;
                self.number(text.len() as u64 + 1, 4);
                self.bytes.extend_from_slice(text);
                self.bytes.push(0);
            }
            (Type::WideString(bound), Value::Text(text)) => {
                let units: Vec<u16> = String::from_utf8_lossy(text).encode_utf16().collect();
                within(units.len(), *bound)?;
                self.number(2 * units.len() as u64, 4);
                units.into_iter().for_each(|unit| self.number(unit.into(), 2));
            }
            (Type::Sequence(element, bound), _) => {
                within(value.count(element), *bound)?;
                self.number(value.count(element) as u64, 4);
                self.elements(element, value, Writer::value)?;
            }
            (Type::Array(element, length), _) if value.count(element) == *length as usize => {
                self.elements(
                    element,
                    value,
                    if matches!(**element, Type::Array(..)) { Writer::bare } else { Writer::value },
                )?;
            }
            (Type::Struct(aggregate), Value::List(values)) if values.len() == aggregate.members.len() => {
                self.members(aggregate, aggregate.members.iter().zip(values))?;
            }
            (Type::Union(kind, cases), Value::List(parts)) if parts.len() == 2 => {
                let discriminator = Member::new("", 0, Type::clone(kind));
                let chosen = cases.chosen(&parts[0]).map(|at| &cases.members[at]);
                self.members(cases, [&discriminator].into_iter().chain(chosen).zip(parts))?;
            }
            _ => return Err(MISFIT),
        }
        (self.bytes.len() <= crate::model::Sample::MAX_PAYLOAD).then_some(()).ok_or("it is larger than 65 MiB")
    }

    fn elements(
        &mut self,
        element: &Type,
        list: &Value,
        write: fn(&mut Writer, &Type, &Value) -> Result<()>,
    ) -> Result<()> {
        match (list, element.packed_size()) {
            (Value::Packed(bytes, is_big_endian), Some(size)) => {
                self.align(size);
                let start = self.bytes.len();
                self.bytes.extend_from_slice(bytes);
                if *is_big_endian != self.encoding.is_big_endian && size > 1 {
                    self.bytes[start..].chunks_exact_mut(size).for_each(<[u8]>::reverse);
                }
                Ok(())
            }
            _ => list.parts().iter().try_for_each(|value| write(self, element, value)),
        }
    }

    fn members<'a>(
        &mut self,
        aggregate: &Aggregate,
        members: impl Iterator<Item = (&'a Member, &'a Value)>,
    ) -> Result<()> {
        let (is_mutable, is_version_2) =
            (aggregate.extensibility == Extensibility::Mutable, self.encoding.is_version_2);
        for (member, value) in members {
            let is_absent = member.is_optional && *value == Value::Absent;
            let write = |writer: &mut Writer| if is_absent { Ok(()) } else { writer.value(&member.kind, value) };
            match (is_mutable, is_version_2) {
                (true, _) if is_absent => {}
                (true, true) => {
                    let code = member.kind.scalar_size().map_or(4, usize::trailing_zeros);
                    self.number((u32::from(member.is_key) << 31 | code << 28 | member.id).into(), 4);
                    if code == 4 { self.sized(write)? } else { write(self)? }
                }
                (_, false) if is_mutable || member.is_optional => self.parameter(member, write)?,
                _ => {
                    member.is_optional.then(|| self.number((!is_absent).into(), 1));
                    write(self)?;
                }
            }
        }
        if is_mutable && !is_version_2 {
            self.short_header(LIST_END | MUST_UNDERSTAND, 0);
        }
        Ok(())
    }

    fn parameter(&mut self, member: &Member, write: impl FnOnce(&mut Writer) -> Result<()>) -> Result<()> {
        let mut inner = Writer::new(Vec::new(), self.encoding);
        write(&mut inner)?;
        let (size, flag) = (inner.bytes.len(), if member.is_key { MUST_UNDERSTAND } else { 0 });
        if member.id < 0x3f00 && size <= 0xffff {
            self.short_header(member.id | flag, size);
        } else {
            self.short_header(EXTENDED | MUST_UNDERSTAND, 8);
            [u64::from(member.id | flag << 16), size as u64].into_iter().for_each(|word| self.number(word, 4));
        }
        self.bytes.append(&mut inner.bytes);
        Ok(())
    }

    fn short_header(&mut self, parameter: u32, size: usize) {
        self.align(4);
        self.number(parameter.into(), 2);
        self.number(size as u64, 2);
    }
}
