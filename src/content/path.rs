//! The way to a field, as in `pose.points[2].x`.

use std::borrow::Cow;
use std::fmt;
use std::str::FromStr;

use cops_pdp::xml::hint;

use super::cdr::MAX_VALUES;
use super::lexer::{Dialect, Lexer, Token};
use super::types::{MAX_DEPTH, Member, Type, Value};

#[derive(Clone, Debug, PartialEq)]
enum Hop {
    Member(String),
    Index(usize),
    /// `[*]`
    Each,
}

#[derive(Clone, Debug, Default, PartialEq)]
pub struct Path(Vec<Hop>);

/// A path within one type.
#[derive(Clone)]
pub struct Field {
    /// Each with the type that it starts from, and its position there. None stands for every element.
    hops: Vec<(Type, Option<usize>)>,
    pub kind: Type,
    pub is_optional: bool,
    /// It is a key member, or lies in one.
    pub is_key: bool,
}

impl FromStr for Path {
    type Err = String;

    fn from_str(text: &str) -> Result<Path, String> {
        let read = || {
            let mut lexer = Lexer::new(text, Dialect::Sql).ok()?;
            Path::read(&mut lexer).ok().filter(|_| *lexer.peek() == Token::End)
        };
        read().ok_or("is not a field such as speed, pose.x or points[*].z".into())
    }
}

impl fmt::Display for Path {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.iter().enumerate().try_for_each(|(at, hop)| match hop {
            Hop::Member(name) => write!(f, "{}{name}", if at > 0 { "." } else { "" }),
            Hop::Index(index) => write!(f, "[{index}]"),
            Hop::Each => f.write_str("[*]"),
        })
    }
}

impl Path {
    pub fn read(lexer: &mut Lexer) -> Result<Path, String> {
        let mut hops = vec![Hop::Member(lexer.word("a field or a value")?)];
        while hops.len() <= MAX_DEPTH {
            if lexer.eat(".") {
                hops.push(Hop::Member(lexer.word("a member's name")?));
            } else if lexer.eat("[") {
                hops.push(match lexer.take() {
                    Token::Integer(index) => Hop::Index(index.try_into().unwrap_or(usize::MAX)),
                    Token::Symbol("*") => Hop::Each,
                    other => return Err(format!("expected an index, not {other}")),
                });
                lexer.expect("]")?;
            } else {
                break;
            }
        }
        Ok(Path(hops))
    }

    pub fn is_single(&self) -> bool {
        !self.0.contains(&Hop::Each)
    }

    /// What holds the member that this ends in, and that member's name.
    pub fn split(&self) -> Result<(Path, &str), String> {
        match self.0.split_last() {
            Some((Hop::Member(name), parent)) => Ok((Path(parent.to_vec()), name)),
            _ => Err(format!("`{self}` is an element, and not a member")),
        }
    }

    pub fn within(&self, root: &Type) -> Result<Field, String> {
        let mut field = Field { hops: Vec::new(), kind: root.clone(), is_optional: false, is_key: false };
        for (count, hop) in self.0.iter().enumerate() {
            let (from, before) = (field.kind.clone(), Path(self.0[..count].to_vec()));
            let at = match (hop, from.aggregate(), from.element()) {
                (Hop::Member(name), Some(aggregate), _) => {
                    let names: Vec<&str> = aggregate.members.iter().map(|member| member.name.as_str()).collect();
                    let at = aggregate
                        .position(name)
                        .ok_or_else(|| format!("`{}` has no field `{name}`{}", aggregate.name, hint(name, &names)))?;
                    let member = &aggregate.members[at];
                    field.is_key =
                        if count == 0 { member.is_key } else { field.is_key && (member.is_key || !from.is_keyed()) };
                    (field.kind, field.is_optional) = (member.kind.clone(), member.is_optional);
                    Some(at)
                }
                (Hop::Index(index), ..) if matches!(from, Type::Array(_, length) if *index >= length as usize) => {
                    return Err(format!("the array `{before}` has no element {index}"));
                }
                (Hop::Index(_) | Hop::Each, _, Some(element)) => {
                    (field.kind, field.is_optional) = (element.clone(), false);
                    if let Hop::Index(index) = hop { Some(*index) } else { None }
                }
                _ => return Err(format!("`{before}` is {}, so there is no `{self}`", from.describe())),
            };
            field.hops.push((from, at));
        }
        Ok(field)
    }
}

/// Where in its value a struct or a union has the member `at`. None if a union holds another.
fn slot(kind: &Type, value: &Value, at: usize) -> Option<usize> {
    match kind {
        Type::Union(_, cases) => (cases.chosen(value.parts().first()?) == Some(at)).then_some(1),
        _ => Some(at),
    }
}

impl Field {
    /// None if this sample does not have it.
    pub fn get<'a>(&self, mut value: &'a Value) -> Option<Cow<'a, Value>> {
        for (kind, at) in &self.hops {
            value = match value.at(slot(kind, value, (*at)?)?, kind.element().unwrap_or(kind))? {
                Cow::Borrowed(part) => part,
                primitive => return Some(primitive),
            };
        }
        (*value != Value::Absent).then_some(Cow::Borrowed(value))
    }

    /// Calls `change` for each place that this sample has for it, even an optional one that is absent.
    pub fn change(
        &self,
        value: &mut Value,
        change: &mut dyn FnMut(&mut Value) -> Result<(), String>,
    ) -> Result<(), String> {
        descend(&self.hops, value, change)
    }

    /// `root` with `kind` in this field's place.
    pub fn retyped(&self, kind: Type) -> Result<Type, String> {
        self.hops.iter().rev().try_fold(kind, |kind, (outer, at)| match (outer, at) {
            (Type::Sequence(_, bound), None) => kind.in_sequence(*bound),
            (Type::Array(_, length), None) => kind.in_arrays(&[*length]),
            (Type::Struct(_) | Type::Union(..), Some(at)) => with_members(outer, |members| members[*at].kind = kind),
            _ => Err("all elements have one type: use `[*]` in place of an index".into()),
        })
    }

    pub fn default_value(&self) -> Value {
        if self.is_optional { Value::Absent } else { self.kind.default_value() }
    }
}

pub fn with_members(kind: &Type, change: impl FnOnce(&mut Vec<Member>)) -> Result<Type, String> {
    let aggregate = kind.aggregate().ok_or(format!("{} has no members", kind.describe()))?;
    let mut members = aggregate.members.clone();
    change(&mut members);
    let changed = aggregate.with(members)?;
    Ok(if let Type::Union(discriminator, _) = kind {
        Type::Union(discriminator.clone(), changed)
    } else {
        Type::Struct(changed)
    })
}

/// Lets the elements of a sequence or an array be changed one by one.
pub fn unpack<'a>(list: &'a mut Value, element: &Type) -> Result<&'a mut [Value], String> {
    if matches!(list, Value::Packed(..)) {
        let fits = list.count(element) <= MAX_VALUES;
        *list =
            fits.then(|| Value::List(list.elements(element).collect())).ok_or("it holds over four million values")?;
    }
    Ok(if let Value::List(values) = list { values } else { &mut [] })
}

fn descend(
    hops: &[(Type, Option<usize>)],
    value: &mut Value,
    change: &mut dyn FnMut(&mut Value) -> Result<(), String>,
) -> Result<(), String> {
    let Some(((kind, at), rest)) = hops.split_first() else { return change(value) };
    let only = at.map(|at| slot(kind, value, at));
    let parts = unpack(value, kind.element().unwrap_or(kind))?;
    match only {
        Some(only) => only.and_then(|at| parts.get_mut(at)).map_or(Ok(()), |part| descend(rest, part, change)),
        None => parts.iter_mut().try_for_each(|part| descend(rest, part, change)),
    }
}
