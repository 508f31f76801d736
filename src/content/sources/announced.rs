//! The complete type objects that discovery gives (XTypes 1.3 annex B), which are in XCDR2.

use std::collections::HashMap;

use bytes::Bytes;

use crate::content::cdr::{Encoding, Reader, Result};
use crate::content::types::{Aggregate, Enum, Extensibility, MAX_DEPTH, Member, Type};
use crate::model::Definition;

const ENCODING: Encoding = Encoding { is_version_2: true, is_big_endian: false, appends: false };
const COMPLETE: u32 = 0xf2;
/// The member of a TypeInformation that has the complete type.
const COMPLETE_MEMBER: u32 = 0x1002;
const UNSUPPORTED: &str = "it is recursive, or has a map, a bitset or a long double";
const TOO_LARGE: &str = "it is too large, or has two members alike";

struct Objects<'a> {
    unread: HashMap<&'a [u8], Reader<'a>>,
    known: HashMap<&'a [u8], Type>,
    depth: usize,
}

pub fn announced(definition: &Definition) -> Result<Type> {
    let [information, mapping] =
        [&definition.information, &definition.mapping].map(|bytes| Bytes::copy_from_slice(bytes));
    let mut pairs = Reader::new(&mapping, 0, ENCODING);
    skip(&mut pairs)?;
    let unread = list(&mut pairs, |pair| {
        let hash = pair.raw(15)?;
        pair.delimited(|object| Ok((&hash[1..], object.clone())))
    })?;
    let mut objects = Objects { unread: unread.into_iter().collect(), known: HashMap::new(), depth: 0 };
    let root = Reader::new(&information, 0, ENCODING).delimited(|members| {
        loop {
            let header = members.header()?.ok_or("it has no complete type")?;
            let rest = members.within(header.size, |member| Ok(member.clone()))?;
            if header.id == COMPLETE_MEMBER {
                return rest
                    .clone()
                    .delimited(|with_dependencies| with_dependencies.delimited(|with_size| Ok(with_size.clone())));
            }
        }
    });
    objects
        .identified(&mut root?)
        .and_then(|kind| kind.aggregate().is_some().then_some(kind).ok_or("it is no struct or union"))
}

fn skip(reader: &mut Reader) -> Result<()> {
    reader.delimited(|_| Ok(()))
}

fn list<'a, T>(reader: &mut Reader<'a>, mut read: impl FnMut(&mut Reader<'a>) -> Result<T>) -> Result<Vec<T>> {
    reader.delimited(|items| (0..items.number(4)?).map(|_| read(items)).collect())
}

fn name(reader: &mut Reader) -> Result<String> {
    Ok(String::from_utf8_lossy(&reader.string()?).into_owned())
}

/// A CompleteTypeDetail has two optional lists of annotations, and then the name.
fn type_name(reader: &mut Reader) -> Result<String> {
    (0..2).try_for_each(|_| if reader.number(1)? == 0 { Ok(()) } else { skip(reader) })?;
    name(reader)
}

fn extensibility(flags: u32) -> Extensibility {
    [Extensibility::Final, Extensibility::Appendable, Extensibility::Mutable, Extensibility::Mutable]
        [(flags >> 1 & 3) as usize]
}

fn numbers(reader: &mut Reader, size: usize) -> Result<Vec<u32>> {
    (0..reader.number(4)?).map(|_| reader.number(size)).collect()
}

impl<'a> Objects<'a> {
    /// Reads a TypeIdentifier.
    fn identified(&mut self, reader: &mut Reader<'a>) -> Result<Type> {
        self.depth += 1;
        let kind = if self.depth > 2 * MAX_DEPTH { Err(TOO_LARGE) } else { self.identified_within_depth(reader) };
        self.depth -= 1;
        kind
    }

    fn identified_within_depth(&mut self, reader: &mut Reader<'a>) -> Result<Type> {
        let kind = reader.number(1)?;
        // A small bound has one byte.
        let bound_size = if kind % 2 == 0 { 1 } else { 4 };
        if matches!(kind, 0x80 | 0x81 | 0x90 | 0x91) {
            reader.number(1).and(reader.number(2))?;
        }
        Ok(match kind {
            0x01 => Type::Bool,
            0x02 | 0x0d => Type::Unsigned(1),
            0x03..=0x05 => Type::Signed(2 << (kind - 0x03)),
            0x06..=0x08 => Type::Unsigned(2 << (kind - 0x06)),
            0x09 | 0x0a => Type::Float(4 << (kind - 0x09)),
            0x0c => Type::Signed(1),
            0x10 => Type::Char,
            0x11 => Type::Unsigned(2),
            0x70 | 0x71 => Type::String(reader.number(bound_size)?),
            0x72 | 0x73 => Type::WideString(reader.number(bound_size)?),
            0x80 | 0x81 => reader
                .number(bound_size)
                .and_then(|bound| self.identified(reader)?.in_sequence(bound).or(Err(TOO_LARGE)))?,
            0x90 | 0x91 => numbers(reader, bound_size)
                .and_then(|lengths| self.identified(reader)?.in_arrays(&lengths).or(Err(TOO_LARGE)))?,
            COMPLETE => {
                let hash = reader.raw(14)?;
                if let Some(mut object) = self.unread.remove(hash) {
                    let kind = self.object(&mut object)?;
                    self.known.insert(hash, kind);
                }
                self.known.get(hash).cloned().ok_or(UNSUPPORTED)?
            }
            _ => return Err(UNSUPPORTED),
        })
    }

    /// An appendable struct that starts with flags and a type.
    fn flagged(&mut self, reader: &mut Reader<'a>) -> Result<Type> {
        reader.delimited(|inner| inner.number(2).and_then(|_| self.identified(inner)))
    }

    fn members(&mut self, reader: &mut Reader<'a>, has_labels: bool) -> Result<Vec<Member>> {
        list(reader, |items| {
            items.delimited(|member| {
                let (id, flags, kind) = (member.number(4)? & 0x0fff_ffff, member.number(2)?, self.identified(member)?);
                let labels = if has_labels {
                    numbers(member, 4)?.into_iter().map(|label| label as i32).collect()
                } else {
                    Vec::new()
                };
                let [is_optional, is_key, is_default] = [3, 5, 6].map(|bit| flags >> bit & 1 == 1);
                Ok(Member {
                    name: name(member)?,
                    id,
                    kind,
                    is_key,
                    is_optional: is_optional && !has_labels,
                    labels,
                    is_default,
                })
            })
        })
    }

    fn object(&mut self, reader: &mut Reader<'a>) -> Result<Type> {
        let (_complete, kind) = (reader.number(1)?, reader.number(1)?);
        // Only these two are appendable.
        let reader = &mut if matches!(kind, 0x41 | 0x61) {
            reader.delimited(|inner| Ok(inner.clone()))?
        } else {
            reader.clone()
        };
        let (flags, mut header) = (reader.number(2)?, reader.delimited(|header| Ok(header.clone()))?);
        let aggregate = |name, members| Aggregate::new(name, extensibility(flags), members).or(Err(TOO_LARGE));
        match kind {
            0x30 => self.flagged(reader),
            0x40 => {
                let literal = |literal: &mut Reader| {
                    let (value, flags) = literal.delimited(|common| Ok((common.number(4)?, common.number(2)?)))?;
                    Ok((flags >> 6 & 1 == 0, (name(literal)?, value as i32)))
                };
                let mut literals = list(reader, |items| items.delimited(literal))?;
                literals.sort_by_key(|(is_not_default, _)| *is_not_default);
                let size = Type::size_for_bits(header.number(2)?.min(32));
                Ok(Type::Enum(
                    Enum { size, literals: literals.into_iter().map(|(_, literal)| literal).collect() }.into(),
                ))
            }
            0x41 => Ok(Type::Bitmask(Type::size_for_bits(header.number(2)?))),
            0x51 => {
                let base = if header.clone().number(1)? == 0 {
                    header.number(1).map(|_| None)?
                } else {
                    Some(self.identified(&mut header)?)
                };
                let inherited = base.as_ref().and_then(Type::aggregate).map_or(Vec::new(), |base| base.members.clone());
                aggregate(type_name(&mut header)?, [inherited, self.members(reader, false)?].concat()).map(Type::Struct)
            }
            0x52 => {
                let discriminator =
                    Some(self.flagged(reader)?).filter(|kind| kind.scalar_size().is_some()).ok_or(UNSUPPORTED)?;
                Ok(Type::Union(discriminator.into(), aggregate(type_name(&mut header)?, self.members(reader, true)?)?))
            }
            0x60 => self.flagged(reader)?.in_sequence(header.number(4)?).or(Err(TOO_LARGE)),
            0x61 => self.flagged(reader)?.in_arrays(&numbers(&mut header, 4)?).or(Err(TOO_LARGE)),
            _ => Err(UNSUPPORTED),
        }
    }
}
