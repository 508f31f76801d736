//! A sample's key: as a disposal carries it, and as its hash (XTypes 1.3 section 7.6.8).

use bytes::Bytes;
use cyclone::KeyHash;
use md5::{Digest, Md5};

use super::cdr::{self, Encoding, Writer};
use super::types::{Aggregate, Extensibility, Type, Value};

pub struct KeyForm {
    whole: Type,
    /// Only the key members.
    holder: Type,
    /// The same, final and in the order of their ids.
    hashed: Type,
    /// It can be longer than a hash.
    is_long: bool,
}

/// Within a key, a struct without key members is key throughout.
fn holder_of(kind: &Type, for_hash: bool) -> Type {
    let Type::Struct(aggregate) = kind else { return kind.clone() };
    let mut members = aggregate.members.clone();
    members.retain(|member| member.is_key || !kind.is_keyed());
    members.iter_mut().for_each(|member| member.kind = holder_of(&member.kind, for_hash));
    for_hash.then(|| members.sort_by_key(|member| member.id));
    let extensibility = if for_hash { Extensibility::Final } else { aggregate.extensibility };
    Type::Struct(Aggregate::new(aggregate.name.clone(), extensibility, members).expect("it is a part of a sound type"))
}

/// Takes the members that `to` has from `value`. The others get their defaults.
fn project(value: &Value, from: &Type, to: &Type) -> Value {
    let (Type::Struct(from), Type::Struct(to)) = (from, to) else { return value.clone() };
    let pick = |member: &super::types::Member| match from
        .position(&member.name)
        .and_then(|at| Some((at, value.parts().get(at)?)))
    {
        Some((at, part)) => project(part, &from.members[at].kind, &member.kind),
        None => member.default_value(),
    };
    Value::List(to.members.iter().map(pick).collect())
}

/// Where the largest value ends if it starts at `at`. None beyond a hash's size.
fn largest_end(kind: &Type, at: usize) -> Option<usize> {
    let repeated = |element: &Type, count: u32, at| (0..count).take(17).try_fold(at, |at, _| largest_end(element, at));
    let end = match kind {
        Type::String(bound @ 1..) => at.next_multiple_of(4) + 5 + *bound as usize,
        Type::WideString(bound @ 1..) => at.next_multiple_of(4) + 4 + 2 * *bound as usize,
        Type::Sequence(element, bound @ 1..) => repeated(element, *bound, at.next_multiple_of(4) + 4)?,
        Type::Array(element, length) => repeated(element, *length, at)?,
        Type::Struct(aggregate) => aggregate.members.iter().try_fold(at, |at, member| largest_end(&member.kind, at))?,
        scalar => scalar.scalar_size().map(|size| at.next_multiple_of(size.min(4)) + size)?,
    };
    (end <= size_of::<KeyHash>()).then_some(end)
}

impl KeyForm {
    /// None for a type without a key.
    pub fn of(kind: &Type) -> Option<KeyForm> {
        let hashed = kind.is_keyed().then(|| holder_of(kind, true))?;
        Some(KeyForm {
            whole: kind.clone(),
            holder: holder_of(kind, false),
            is_long: largest_end(&hashed, 0).is_none(),
            hashed,
        })
    }

    pub fn encode(&self, sample: &Value, encoding: Encoding) -> cdr::Result<Bytes> {
        cdr::encode(&project(sample, &self.whole, &self.holder), &self.holder, encoding)
    }

    /// The sample with this key, and with defaults elsewhere.
    pub fn decode(&self, payload: &Bytes) -> cdr::Result<(Value, Encoding)> {
        cdr::decode(payload, &self.holder).map(|(key, encoding)| (project(&key, &self.holder, &self.whole), encoding))
    }

    pub fn hash(&self, sample: &Value) -> cdr::Result<KeyHash> {
        let mut writer = Writer::new(Vec::new(), Encoding { is_version_2: true, is_big_endian: true, appends: false });
        writer.value(&self.hashed, &project(sample, &self.whole, &self.hashed))?;
        let bytes = writer.finish();
        Ok(if self.is_long {
            Md5::digest(&bytes).into()
        } else {
            std::array::from_fn(|at| bytes.get(at).copied().unwrap_or(0))
        })
    }
}
