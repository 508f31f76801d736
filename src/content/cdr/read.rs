//! From bytes to values.

use bytes::Bytes;

use super::{EXTENDED, Encoding, LIST_END, MAX_VALUES, MUST_UNDERSTAND, Result};
use crate::content::types::{Aggregate, Extensibility, Member, Type, Value};

const TRUNCATED: &str = "it is truncated";

#[derive(Clone)]
pub struct Reader<'a> {
    bytes: &'a Bytes,
    at: usize,
    end: usize,
    /// Alignment counts from here.
    origin: usize,
    encoding: Encoding,
    allowance: usize,
}

/// What goes before a member of a mutable type, and in XCDR1 before an optional one.
pub struct Header {
    pub id: u32,
    pub size: usize,
    must_understand: bool,
}

impl<'a> Reader<'a> {
    pub fn new(bytes: &'a Bytes, start: usize, encoding: Encoding) -> Reader<'a> {
        Reader { bytes, at: start, end: bytes.len(), origin: start, encoding, allowance: MAX_VALUES }
    }

    fn take(&mut self, size: usize, alignment: usize) -> Result<std::ops::Range<usize>> {
        let start = self.origin + (self.at - self.origin).next_multiple_of(self.encoding.alignment(alignment));
        self.at = start.checked_add(size).filter(|end| *end <= self.end).ok_or(TRUNCATED)?;
        Ok(start..self.at)
    }

    pub fn raw(&mut self, size: usize) -> Result<&'a [u8]> {
        Ok(&self.bytes[self.take(size, 1)?])
    }

    fn scalar(&mut self, kind: &Type, size: usize) -> Result<Value> {
        Ok(kind.scalar_from(&self.bytes[self.take(size, size)?], self.encoding.is_big_endian))
    }

    /// An unsigned one of up to four bytes.
    pub fn number(&mut self, size: usize) -> Result<u32> {
        Ok(if let Value::Integer(number) = self.scalar(&Type::Unsigned(size), size)? { number as u32 } else { 0 })
    }

    pub fn string(&mut self) -> Result<Bytes> {
        let length = self.number(4)? as usize;
        let range = self.take(length, 1)?;
        match self.bytes[range.clone()].last() {
            None => Ok(Bytes::new()),
            Some(0) => Ok(self.bytes.slice(range.start..range.end - 1)),
            Some(_) => Err("a string has no end"),
        }
    }

    /// Reads from the next `size` bytes, and passes over what is left of them.
    pub fn within<T>(&mut self, size: usize, read: impl FnOnce(&mut Reader<'a>) -> Result<T>) -> Result<T> {
        let range = self.take(size, 1)?;
        let mut inner = Reader { at: range.start, end: range.end, origin: range.start, ..*self };
        let result = read(&mut inner);
        self.allowance = inner.allowance;
        result
    }

    pub fn delimited<T>(&mut self, read: impl FnOnce(&mut Reader<'a>) -> Result<T>) -> Result<T> {
        let size = self.number(4)? as usize;
        self.within(size, read)
    }

    /// None after the last member.
    pub fn header(&mut self) -> Result<Option<Header>> {
        if !self.encoding.is_version_2 {
            self.take(0, 4)?;
            let (parameter, size) = (self.number(2)?, self.number(2)? as usize);
            let must_understand = parameter & MUST_UNDERSTAND != 0;
            return Ok(match parameter & 0x3fff {
                LIST_END => None,
                EXTENDED => {
                    let (id, size) = (self.number(4)?, self.number(4)? as usize);
                    Some(Header { id: id & 0x0fff_ffff, size, must_understand: id >> 30 & 1 == 1 })
                }
                id => Some(Header { id, size, must_understand }),
            });
        }
        if self.end - self.at < 4 {
            return Ok(None);
        }
        let word = self.number(4)?;
        let size = match word >> 28 & 7 {
            code @ 0..4 => 1 << code,
            4 => self.number(4)? as usize,
            // The length is also the member's first word.
            code => (self.clone().number(4)? as usize).saturating_mul([1, 4, 8][code as usize - 5]).saturating_add(4),
        };
        Ok(Some(Header { id: word & 0x0fff_ffff, size, must_understand: word >> 31 == 1 }))
    }

    fn spend(&mut self, values: usize) -> Result<()> {
        self.allowance = self.allowance.checked_sub(values).ok_or("it holds over four million values")?;
        Ok(())
    }

    pub fn value(&mut self, kind: &Type) -> Result<Value> {
        if self.encoding.delimits(kind) { self.delimited(|inner| inner.bare(kind)) } else { self.bare(kind) }
    }

    fn bare(&mut self, kind: &Type) -> Result<Value> {
        self.spend(1)?;
        match kind {
            Type::String(_) => self.string().map(Value::Text),
            Type::WideString(_) => {
                let size = self.number(4)? as usize;
                let order = if self.encoding.is_big_endian { u16::from_be_bytes } else { u16::from_le_bytes };
                let units: Vec<u16> = self.raw(size)?.as_chunks().0.iter().copied().map(order).collect();
                String::from_utf16(&units)
                    .map(|text| Value::Text(text.into()))
                    .map_err(|_| "a wide string is not UTF-16")
            }
            Type::Sequence(element, _) => {
                let count = self.number(4)? as usize;
                self.elements(element, count, Reader::value)
            }
            Type::Array(element, count) if matches!(**element, Type::Array(..)) => {
                self.elements(element, *count as usize, Reader::bare)
            }
            Type::Array(element, count) => self.elements(element, *count as usize, Reader::value),
            Type::Struct(aggregate) => self.members(aggregate).map(Value::List),
            Type::Union(discriminator, cases) => self.union(discriminator, cases),
            scalar => self.scalar(scalar, scalar.scalar_size().unwrap_or(1)),
        }
    }

    fn elements(&mut self, element: &Type, count: usize, read: fn(&mut Self, &Type) -> Result<Value>) -> Result<Value> {
        match element.packed_size() {
            _ if count == 0 => Ok(Value::List(Vec::new())),
            Some(size) => Ok(Value::Packed(
                self.bytes.slice(self.take(count.saturating_mul(size), size)?),
                self.encoding.is_big_endian,
            )),
            None => (0..count).map(|_| read(self, element)).collect::<Result<_>>().map(Value::List),
        }
    }

    /// A member that the writer's version of the type lacks.
    fn missing(&mut self, member: &Member) -> Result<Value> {
        fn weight(value: &Value) -> usize {
            1 + if let Value::Packed(bytes, _) = value {
                bytes.len() / 32
            } else {
                value.parts().iter().map(weight).sum()
            }
        }
        let value = member.default_value();
        self.spend(weight(&value)).map(|()| value)
    }

    fn members(&mut self, aggregate: &Aggregate) -> Result<Vec<Value>> {
        let extensibility = self.encoding.extensibility(aggregate);
        if extensibility == Extensibility::Mutable {
            let mut values = vec![None; aggregate.members.len()];
            while let Some(Header { id, size, must_understand }) = self.header()? {
                self.spend(1 + values.len() / 64)?;
                match aggregate.members.iter().position(|member| member.id == id) {
                    Some(at) if size == 0 && aggregate.members[at].is_optional => {}
                    Some(at) => values[at] = Some(self.within(size, |inner| inner.value(&aggregate.members[at].kind))?),
                    None if must_understand => return Err("it has a member that its type lacks"),
                    None => _ = self.raw(size)?,
                }
            }
            let complete = |(value, member): (Option<Value>, _)| value.map_or_else(|| self.missing(member), Ok);
            return values.into_iter().zip(&aggregate.members).map(complete).collect();
        }
        let may_end = extensibility == Extensibility::Appendable && self.encoding.is_version_2;
        let mut values = Vec::with_capacity(aggregate.members.len());
        for member in &aggregate.members {
            values.push(match member.is_optional {
                _ if may_end && self.at == self.end => self.missing(member)?,
                false => self.value(&member.kind)?,
                true if self.encoding.is_version_2 => match self.number(1)? {
                    0 => self.missing(member)?,
                    _ => self.value(&member.kind)?,
                },
                true => match self.header()?.ok_or(TRUNCATED)?.size {
                    0 => self.missing(member)?,
                    size => self.within(size, |inner| inner.value(&member.kind))?,
                },
            });
        }
        Ok(values)
    }

    fn union(&mut self, discriminator: &Type, cases: &Aggregate) -> Result<Value> {
        let is_mutable = cases.extensibility == Extensibility::Mutable;
        let mut part = |kind: &Type| match is_mutable {
            true => {
                self.header()?.ok_or(TRUNCATED).and_then(|header| self.within(header.size, |inner| inner.value(kind)))
            }
            false => self.value(kind),
        };
        let discriminator = part(discriminator)?;
        let member = cases.chosen(&discriminator).map_or(Ok(Value::Absent), |at| part(&cases.members[at].kind))?;
        while is_mutable && let Some(header) = self.header()? {
            self.raw(header.size)?;
        }
        Ok(Value::List(vec![discriminator, member]))
    }
}
