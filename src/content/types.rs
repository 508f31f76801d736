//! Types as XTypes has them, without aliases, and their values.

use std::sync::Arc;

use bytes::Bytes;

/// A type with all its members and array elements spelt out has at most this many parts, and nests at most this deep.
const MAX_PARTS: u64 = 1 << 20;
pub const MAX_DEPTH: usize = 32;

#[derive(Clone, Debug, PartialEq)]
pub enum Type {
    Bool,
    Char,
    /// With its size in bytes, as are the next three.
    Signed(usize),
    Unsigned(usize),
    Float(usize),
    Bitmask(usize),
    Enum(Arc<Enum>),
    /// With its bound, as has a sequence. 0 is none.
    String(u32),
    WideString(u32),
    Sequence(Arc<Type>, u32),
    Array(Arc<Type>, u32),
    Struct(Arc<Aggregate>),
    /// With its discriminator's type.
    Union(Arc<Type>, Arc<Aggregate>),
}

#[derive(Debug, PartialEq)]
pub struct Enum {
    pub size: usize,
    /// The first is the default.
    pub literals: Vec<(String, i32)>,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Extensibility {
    Final,
    Appendable,
    Mutable,
    /// Its file does not say, and vendors differ in their default.
    Unstated,
}

#[derive(Clone, Debug, PartialEq)]
pub struct Aggregate {
    pub name: String,
    pub extensibility: Extensibility,
    pub members: Vec<Member>,
    parts: u64,
    depth: usize,
}

#[derive(Clone, Debug, PartialEq)]
pub struct Member {
    pub name: String,
    pub id: u32,
    pub kind: Type,
    pub is_key: bool,
    pub is_optional: bool,
    /// In a union: the values that choose it, and whether all others do too.
    pub labels: Vec<i32>,
    pub is_default: bool,
}

#[derive(Clone, Debug, PartialEq)]
pub enum Value {
    /// Of an optional member, or of a union with no member chosen.
    Absent,
    /// Also a boolean, a character, an enum or a bitmask.
    Integer(i128),
    Float(f64),
    Text(Bytes),
    /// Primitives as they came, and whether they are big-endian.
    Packed(Bytes, bool),
    /// Elements, a struct's members, or a union's discriminator and member.
    List(Vec<Value>),
}

impl Member {
    pub fn new(name: impl Into<String>, id: u32, kind: Type) -> Member {
        Member { name: name.into(), id, kind, is_key: false, is_optional: false, labels: Vec::new(), is_default: false }
    }

    pub fn default_value(&self) -> Value {
        if self.is_optional { Value::Absent } else { self.kind.default_value() }
    }
}

impl Aggregate {
    pub fn new(name: String, extensibility: Extensibility, members: Vec<Member>) -> Result<Arc<Aggregate>, String> {
        let parts = members.iter().fold(1, |sum: u64, member| sum.saturating_add(member.kind.parts()));
        let depth = 1 + members.iter().map(|member| member.kind.depth()).max().unwrap_or(0);
        if parts > MAX_PARTS || depth > MAX_DEPTH {
            return Err(format!("the type `{name}` has over {MAX_PARTS} parts, or nests over {MAX_DEPTH} deep"));
        }
        let (mut names, mut ids) = (std::collections::HashSet::new(), std::collections::HashSet::new());
        match members.iter().find(|member| !names.insert(&member.name) || !ids.insert(member.id)) {
            Some(member) => Err(format!("`{}` has the name or id of another member of `{name}`", member.name)),
            None => Ok(Arc::new(Aggregate { name, extensibility, members, parts, depth })),
        }
    }

    pub fn with(&self, members: Vec<Member>) -> Result<Arc<Aggregate>, String> {
        Aggregate::new(self.name.clone(), self.extensibility, members)
    }

    pub fn position(&self, name: &str) -> Option<usize> {
        self.members.iter().position(|member| member.name == name)
    }

    /// The member of a union that `discriminator` chooses. Labels have 32 bits.
    pub fn chosen(&self, discriminator: &Value) -> Option<usize> {
        let Value::Integer(value) = *discriminator else { return None };
        let fits = |label: &i32| value == i128::from(*label) || value == i128::from(*label as u32);
        let labelled = self.members.iter().position(|member| member.labels.iter().any(fits));
        labelled.or_else(|| self.members.iter().position(|member| member.is_default))
    }
}

impl Type {
    /// By its name in IDL, in XML type files or in ROS messages.
    pub fn primitive(name: &str) -> Option<Type> {
        Some(match name {
            "boolean" | "bool" => Type::Bool,
            "char" | "char8" => Type::Char,
            "int8" => Type::Signed(1),
            "int16" | "short" => Type::Signed(2),
            "int32" | "long" => Type::Signed(4),
            "int64" | "long long" | "longLong" => Type::Signed(8),
            "uint8" | "octet" | "byte" => Type::Unsigned(1),
            "uint16" | "unsigned short" | "unsignedShort" | "wchar" | "char16" => Type::Unsigned(2),
            "uint32" | "unsigned long" | "unsignedLong" => Type::Unsigned(4),
            "uint64" | "unsigned long long" | "unsignedLongLong" => Type::Unsigned(8),
            "float32" | "float" => Type::Float(4),
            "float64" | "double" => Type::Float(8),
            "string" => Type::String(0),
            "wstring" => Type::WideString(0),
            _ => return None,
        })
    }

    /// The size of an enum or a bitmask with this bit bound.
    pub fn size_for_bits(bits: u32) -> usize {
        bits.clamp(8, 64).next_power_of_two() as usize / 8
    }

    /// None unless it is primitive.
    pub fn packed_size(&self) -> Option<usize> {
        match self {
            Type::Bool | Type::Char => Some(1),
            Type::Signed(size) | Type::Unsigned(size) | Type::Float(size) => Some(*size),
            _ => None,
        }
    }

    /// None unless it is one number on the wire.
    pub fn scalar_size(&self) -> Option<usize> {
        match self {
            Type::Bitmask(size) => Some(*size),
            Type::Enum(kind) => Some(kind.size),
            _ => self.packed_size(),
        }
    }

    pub fn is_number(&self) -> bool {
        matches!(self, Type::Signed(_) | Type::Unsigned(_) | Type::Float(_) | Type::Bitmask(_))
    }

    pub fn is_text(&self) -> bool {
        matches!(self, Type::String(_) | Type::WideString(_))
    }

    pub fn element(&self) -> Option<&Type> {
        if let Type::Sequence(element, _) | Type::Array(element, _) = self { Some(element) } else { None }
    }

    pub fn aggregate(&self) -> Option<&Aggregate> {
        if let Type::Struct(aggregate) | Type::Union(_, aggregate) = self { Some(aggregate) } else { None }
    }

    pub fn is_keyed(&self) -> bool {
        matches!(self, Type::Struct(aggregate) if aggregate.members.iter().any(|member| member.is_key))
    }

    /// Whether DDS stacks expect it in XCDR2.
    pub fn needs_version_2(&self) -> bool {
        let evolves = |one: &Aggregate| matches!(one.extensibility, Extensibility::Appendable | Extensibility::Mutable);
        let within = |member: &Member| member.is_optional || member.kind.needs_version_2();
        self.element().is_some_and(Type::needs_version_2)
            || self.aggregate().is_some_and(|one| evolves(one) || one.members.iter().any(within))
    }

    /// An array of these, with the outermost length first.
    pub fn in_arrays(self, lengths: &[u32]) -> Result<Type, String> {
        if lengths.len() > MAX_DEPTH || lengths.contains(&0) {
            return Err(format!("an array is empty, or has over {MAX_DEPTH} dimensions"));
        }
        lengths.iter().rev().fold(self, |element, length| Type::Array(Arc::new(element), *length)).bounded()
    }

    pub fn in_sequence(self, bound: u32) -> Result<Type, String> {
        Type::Sequence(Arc::new(self), bound).bounded()
    }

    fn bounded(self) -> Result<Type, String> {
        let fits = self.depth() <= MAX_DEPTH && self.parts() <= MAX_PARTS;
        fits.then_some(self).ok_or(format!("a type has over {MAX_PARTS} parts, or nests over {MAX_DEPTH} deep"))
    }

    fn parts(&self) -> u64 {
        match self {
            Type::Array(element, length) => match element.packed_size() {
                Some(size) => 1 + size as u64 * u64::from(*length) / 128,
                None => element.parts().saturating_mul((*length).into()),
            },
            Type::Sequence(element, _) => element.parts().saturating_add(1),
            other => other.aggregate().map_or(1, |aggregate| aggregate.parts),
        }
    }

    fn depth(&self) -> usize {
        self.element().map_or(self.aggregate().map_or(0, |aggregate| aggregate.depth), |element| 1 + element.depth())
    }

    /// XTypes 1.3 table 9.
    pub fn default_value(&self) -> Value {
        match self {
            Type::Float(_) => Value::Float(0.),
            Type::Enum(kind) => Value::Integer(kind.literals.first().map_or(0, |literal| literal.1.into())),
            Type::String(_) | Type::WideString(_) => Value::Text(Bytes::new()),
            Type::Sequence(..) => Value::List(Vec::new()),
            Type::Array(element, length) => match element.packed_size() {
                Some(size) => Value::Packed(vec![0; size * *length as usize].into(), false),
                None => Value::List(vec![element.default_value(); *length as usize]),
            },
            Type::Struct(aggregate) => Value::List(aggregate.members.iter().map(Member::default_value).collect()),
            Type::Union(discriminator, cases) => {
                let discriminator = discriminator.default_value();
                let member = cases.chosen(&discriminator).map_or(Value::Absent, |at| cases.members[at].default_value());
                Value::List(vec![discriminator, member])
            }
            _ => Value::Integer(0),
        }
    }

    /// As messages name it.
    pub fn describe(&self) -> String {
        match self {
            Type::Bool => "a boolean".into(),
            Type::Char => "a character".into(),
            Type::Enum(_) => "an enum".into(),
            Type::String(_) | Type::WideString(_) => "a string".into(),
            Type::Sequence(..) | Type::Array(..) => "a sequence or an array".into(),
            Type::Struct(aggregate) | Type::Union(_, aggregate) => format!("`{}`", aggregate.name),
            _ => "a number".into(),
        }
    }

    /// `bytes` are as many as its scalar size.
    pub fn scalar_from(&self, bytes: &[u8], big_endian: bool) -> Value {
        let next = |bits: u64, byte: &u8| bits << 8 | u64::from(*byte);
        let bits = if big_endian { bytes.iter().fold(0, next) } else { bytes.iter().rev().fold(0, next) };
        let unused = 64 - 8 * bytes.len();
        match self {
            Type::Float(4) => Value::Float(f32::from_bits(bits as u32).into()),
            Type::Float(_) => Value::Float(f64::from_bits(bits)),
            Type::Bool => Value::Integer((bits != 0).into()),
            Type::Signed(_) => Value::Integer(((bits << unused) as i64 >> unused).into()),
            Type::Enum(kind) if kind.size == 4 => Value::Integer((bits as i32).into()),
            _ => Value::Integer(bits.into()),
        }
    }
}

impl Value {
    /// The elements of a sequence or an array of `element`.
    pub fn elements<'a>(&'a self, element: &'a Type) -> impl Iterator<Item = Value> + 'a {
        (0..).map_while(move |at| self.at(at, element).map(std::borrow::Cow::into_owned))
    }

    pub fn count(&self, element: &Type) -> usize {
        match self {
            Value::Packed(bytes, _) => bytes.len() / element.packed_size().unwrap_or(1),
            Value::List(values) => values.len(),
            _ => 0,
        }
    }

    pub fn at(&self, index: usize, element: &Type) -> Option<std::borrow::Cow<'_, Value>> {
        match self {
            Value::Packed(bytes, big_endian) => {
                let bytes = bytes.chunks_exact(element.packed_size()?).nth(index)?;
                Some(std::borrow::Cow::Owned(element.scalar_from(bytes, *big_endian)))
            }
            Value::List(values) => values.get(index).map(std::borrow::Cow::Borrowed),
            _ => None,
        }
    }

    pub fn parts(&self) -> &[Value] {
        if let Value::List(values) = self { values } else { &[] }
    }
}
