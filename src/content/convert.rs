//! From a value of one type to one of another.

use super::json;
use super::types::{Member, Type, Value};

/// A float is rounded to an integer. One that is out of range is an error.
pub fn number_as(number: &Value, kind: &Type) -> Result<Value, String> {
    let (integer, float) = match *number {
        Value::Integer(integer) => (Some(integer), integer as f64),
        Value::Float(float) => (float.is_finite().then(|| float.round() as i128), float),
        _ => return Err("a value is not a number".into()),
    };
    let bits = 8 * kind.scalar_size().unwrap_or(0);
    let fits = |integer: &i128| match kind {
        Type::Signed(_) => (-1 << (bits - 1)..1 << (bits - 1)).contains(integer),
        Type::Enum(kind) => kind.literals.iter().any(|literal| i128::from(literal.1) == *integer),
        _ => (0..1 << bits).contains(integer),
    };
    let converted = match kind {
        Type::Bool => Some(Value::Integer((float != 0.).into())),
        Type::Float(4) => {
            Some(f64::from(float as f32)).filter(|short| short.is_finite() == float.is_finite()).map(Value::Float)
        }
        Type::Float(_) => Some(Value::Float(float)),
        _ => integer.filter(fits).map(Value::Integer),
    };
    converted.ok_or("a number is out of its type's range".into())
}

/// Whether values of `from` can become `to` at all. Members go by their names.
pub fn check(from: &Type, to: &Type) -> Result<(), String> {
    let is_simple = |kind: &Type| kind.is_text() || kind.scalar_size().is_some();
    match (from, to) {
        _ if from == to || is_simple(from) && is_simple(to) => Ok(()),
        (Type::Struct(from), Type::Struct(to)) => to.members.iter().try_for_each(|member| {
            let checked = from.position(&member.name).map_or(Ok(()), |at| check(&from.members[at].kind, &member.kind));
            checked.map_err(|cause| format!("in `{}`, {cause}", member.name))
        }),
        _ => match from.element().zip(to.element()) {
            Some((from, to)) => check(from, to),
            None => Err(format!("{} cannot become {}", from.describe(), to.describe())),
        },
    }
}

pub fn convert(value: &Value, from: &Type, to: &Type) -> Result<Value, String> {
    match (from, to, value) {
        (_, _, Value::Absent) => Ok(Value::Absent),
        _ if from == to || from.is_text() && to.is_text() => Ok(value.clone()),
        (Type::Struct(from), Type::Struct(to), Value::List(values)) => {
            let pick = |member: &Member| match from.position(&member.name).filter(|at| values[*at] != Value::Absent) {
                Some(at) => convert(&values[at], &from.members[at].kind, &member.kind),
                None => Ok(member.default_value()),
            };
            to.members.iter().map(pick).collect::<Result<_, _>>().map(Value::List)
        }
        (Type::Enum(_), Type::Enum(_), _) => json::read(&json::of(value, from), to),
        (_, _, Value::Text(text)) => json::constant(String::from_utf8_lossy(text).trim(), to)
            .map_err(|_| format!("a string is not {}", to.describe())),
        (Type::Float(4), _, Value::Float(number)) if to.is_text() => {
            Ok(Value::Text((*number as f32).to_string().into()))
        }
        _ if to.is_text() => Ok(Value::Text(match json::of(value, from) {
            serde_json::Value::String(text) => text.into(),
            other => other.to_string().into(),
        })),
        _ => match from.element().zip(to.element()) {
            Some((from, _)) if value.count(from) > super::cdr::MAX_VALUES => {
                Err("it holds over four million values".into())
            }
            Some((from, element)) => {
                let mut values =
                    value.elements(from).map(|one| convert(&one, from, element)).collect::<Result<Vec<_>, _>>()?;
                if let Type::Array(_, length) = to {
                    values.resize(values.len().max(*length as usize), element.default_value());
                }
                Ok(Value::List(values))
            }
            None => number_as(value, to),
        },
    }
}
