//! Values as JSON, for plugins, constants and CoAP.
//!
//! An enum is its literal's name, an absent member null, and a union an object with `_d` and the chosen member. A
//! float that is not finite is the string `NaN`, `inf` or `-inf`.

use serde_json::{Map, Value as Json};

use super::convert::number_as;
use super::types::{Type, Value};

const DISCRIMINATOR: &str = "_d";

pub fn of(value: &Value, kind: &Type) -> Json {
    match (kind, value) {
        (_, Value::Absent) => Json::Null,
        (Type::Bool, Value::Integer(number)) => (*number != 0).into(),
        (Type::Char, Value::Integer(number)) => char::from(*number as u8).to_string().into(),
        (Type::Enum(kind), Value::Integer(number)) => {
            let literal = kind.literals.iter().find(|literal| i128::from(literal.1) == *number);
            literal.map_or((*number as i64).into(), |literal| literal.0.as_str().into())
        }
        (_, Value::Integer(number)) => u64::try_from(*number).map_or((*number as i64).into(), Json::from),
        (_, Value::Float(number)) => {
            serde_json::Number::from_f64(*number).map_or_else(|| number.to_string().into(), Json::Number)
        }
        (_, Value::Text(text)) => String::from_utf8_lossy(text).into(),
        (Type::Struct(aggregate), Value::List(values)) => aggregate
            .members
            .iter()
            .zip(values)
            .map(|(member, value)| (member.name.clone(), of(value, &member.kind)))
            .collect(),
        (Type::Union(discriminator, cases), Value::List(parts)) if parts.len() == 2 => {
            let chosen = cases.chosen(&parts[0]).map(|at| &cases.members[at]);
            let member = chosen.map(|member| (member.name.clone(), of(&parts[1], &member.kind)));
            [(DISCRIMINATOR.to_owned(), of(&parts[0], discriminator))].into_iter().chain(member).collect()
        }
        (list, _) => {
            list.element().map_or(Json::Null, |element| value.elements(element).map(|one| of(&one, element)).collect())
        }
    }
}

/// Members that `json` lacks get their defaults.
pub fn read(json: &Json, kind: &Type) -> Result<Value, String> {
    let misfit = || format!("{:.40} is not {}", json.to_string(), kind.describe());
    match (kind, json) {
        (Type::Bool, Json::Bool(holds)) => Ok(Value::Integer((*holds).into())),
        (Type::Char, Json::String(text)) => text
            .parse::<char>()
            .ok()
            .and_then(|letter| u8::try_from(letter).ok())
            .map(|byte| Value::Integer(byte.into()))
            .ok_or_else(misfit),
        (Type::Enum(kind), Json::String(name)) => kind
            .literals
            .iter()
            .find(|literal| literal.0 == *name)
            .map(|literal| Value::Integer(literal.1.into()))
            .ok_or_else(misfit),
        (Type::Float(_), Json::String(text)) => {
            text.parse().ok().filter(|number: &f64| !number.is_finite()).map(Value::Float).ok_or_else(misfit)
        }
        (Type::String(_) | Type::WideString(_), Json::String(text)) if !text.contains('\0') => {
            Ok(Value::Text(text.clone().into()))
        }
        (_, Json::Number(number)) if kind.is_number() || matches!(kind, Type::Enum(_)) => {
            let float = number.as_f64().filter(|float| matches!(kind, Type::Float(_)) || float.fract() == 0.);
            number_as(&number.as_i128().map(Value::Integer).or(float.map(Value::Float)).ok_or_else(misfit)?, kind)
        }
        (Type::Sequence(element, _) | Type::Array(element, _), Json::Array(items)) => {
            items.iter().map(|item| read(item, element)).collect::<Result<_, _>>().map(Value::List)
        }
        (Type::Struct(aggregate), Json::Object(fields)) => {
            no_others(fields, |name| aggregate.position(name).is_some())?;
            aggregate
                .members
                .iter()
                .map(|member| read_member(fields, member))
                .collect::<Result<_, _>>()
                .map(Value::List)
        }
        (Type::Union(discriminator, cases), Json::Object(fields)) => {
            let discriminator = read(fields.get(DISCRIMINATOR).ok_or("a union needs its `_d`")?, discriminator)?;
            let chosen = cases.chosen(&discriminator).map(|at| &cases.members[at]);
            no_others(fields, |name| name == DISCRIMINATOR || chosen.is_some_and(|member| member.name == name))?;
            Ok(Value::List(vec![
                discriminator,
                chosen.map_or(Ok(Value::Absent), |member| read_member(fields, member))?,
            ]))
        }
        _ => Err(misfit()),
    }
}

fn no_others(fields: &Map<String, Json>, is_known: impl Fn(&str) -> bool) -> Result<(), String> {
    fields.keys().find(|name| !is_known(name)).map_or(Ok(()), |name| Err(format!("there is no field `{name:.40}`")))
}

fn read_member(fields: &Map<String, Json>, member: &super::types::Member) -> Result<Value, String> {
    match fields.get(&member.name) {
        Some(json) if !(json.is_null() && member.is_optional) => {
            read(json, &member.kind).map_err(|cause| format!("`{}`: {cause}", member.name))
        }
        _ => Ok(member.default_value()),
    }
}

/// A value as an attribute gives it: a string, a character or a literal's name as it stands, all else as JSON.
pub fn constant(text: &str, kind: &Type) -> Result<Value, String> {
    let parsed = serde_json::from_str(text).ok().filter(|_| !kind.is_text() && *kind != Type::Char);
    read(&parsed.unwrap_or_else(|| text.into()), kind)
}
