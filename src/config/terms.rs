//! What `<export>` and `<import>` say about content and QoS, and the transformations inside an `<export>`.

use std::sync::Arc;

use cops_pdp::units::Time;
use cops_pdp::xml::{Element, Kind, Problem, Value, fits, given};
use serde::Deserialize;

use super::elements::Export;
use super::values::{Identifier, Number};
use crate::content::{Library, Path, Plan, Plugin, Step, Type};
use crate::model::Nanos;
use crate::routing::{Adaptation, Terms};

const MAX_STEPS: usize = 64;

pub const STEPS: &[Kind] = &[
    ("rename", fits::<To<Value<Identifier>>>),
    ("copy", fits::<To<Value<Path>>>),
    ("drop", fits::<Field>),
    ("redact", fits::<Field>),
    ("set", fits::<Set>),
    ("scale", fits::<Scale>),
    ("convert", fits::<Convert>),
    ("plugin", fits::<Program>),
];

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct Field {
    #[serde(rename = "@field")]
    field: Value<Path>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct To<T> {
    #[serde(rename = "@field")]
    field: Value<Path>,
    #[serde(rename = "@to")]
    to: T,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct Set {
    #[serde(rename = "@field")]
    field: Value<Path>,
    #[serde(rename = "@value")]
    value: String,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct Scale {
    #[serde(rename = "@field")]
    field: Value<Path>,
    #[serde(rename = "@factor")]
    factor: Option<Value<Number>>,
    #[serde(rename = "@offset")]
    offset: Option<Value<Number>>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct Convert {
    #[serde(rename = "@field")]
    field: Option<Value<Path>>,
    #[serde(rename = "@to")]
    to: String,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct Program {
    #[serde(rename = "@program")]
    program: String,
    #[serde(rename = "@argument")]
    argument: Option<String>,
}

/// With a `type`, the filter and the transformations are checked against it.
pub fn read(element: &Element, rule: &Export, types: &Library) -> Result<Terms, Problem> {
    if let Some(beyond) = element.children.get(MAX_STEPS) {
        return Err(beyond.problem(format!("more transformations than the limit of {MAX_STEPS}")));
    }
    let filter = rule.filter.as_ref().map(|filter| filter.0.clone());
    let mut kind =
        rule.type_name.as_ref().map(|name| types.get(name)).transpose().map_err(|cause| element.problem(cause))?;
    if let (Some(filter), Some(kind)) = (&filter, &kind) {
        filter.for_type(kind).map_err(|cause| element.problem(format!("the filter: {cause}")))?;
    }
    let mut steps = Vec::new();
    for child in &element.children {
        let step = step(child, types)?;
        kind = kind
            .map(|kind| step.for_type(&kind).map(|stage| stage.output))
            .transpose()
            .map_err(|cause| child.problem(cause))?;
        steps.push(step);
    }
    let time = |time: &Option<Value<Time>>| time.as_ref().map(|time| Nanos(time.0.0.as_nanos() as i64));
    let qos = Adaptation {
        reliable: rule.reliability.as_ref().map(|word| word.0.0),
        durability: rule.durability.as_ref().map(|word| word.0.0),
        deadline: time(&rule.deadline),
        latency_budget: time(&rule.latency_budget),
        lifespan: time(&rule.lifespan),
        transport_priority: rule.transport_priority.as_ref().map(|priority| priority.0.0 as i32),
        partitions: rule.partition.as_ref().map(|names| names.split(',').map(|name| name.trim().to_owned()).collect()),
    };
    let plan = Plan { filter, steps, compress: rule.compress.as_ref().is_some_and(|word| word.0.0) };
    Ok(Terms { plan, qos, on_match: rule.create.as_ref().is_some_and(|word| word.0.0), ..Terms::default() })
}

fn step(element: &Element, types: &Library) -> Result<Step, Problem> {
    Ok(match element.name.as_str() {
        "rename" => element
            .attributes()
            .map(|To::<Value<Identifier>> { field, to }| Step::Rename { field: field.0, to: to.0.0 })?,
        "copy" => {
            element.attributes().map(|To::<Value<Path>> { field, to }| Step::Copy { field: field.0, to: to.0 })?
        }
        "drop" => Step::Drop(element.attributes::<Field>()?.field.0),
        "redact" => Step::Redact(element.attributes::<Field>()?.field.0),
        "set" => element.attributes().map(|Set { field, value }| Step::Set { field: field.0, value })?,
        "scale" => {
            let Scale { field, factor, offset } = element.attributes()?;
            Step::Scale {
                field: field.0,
                factor: given(factor).map_or(1., |one| one.0),
                offset: given(offset).map_or(0., |one| one.0),
            }
        }
        "convert" => {
            let Convert { field, to } = element.attributes()?;
            let to = Type::primitive(&to).map_or_else(|| types.get(&to), Ok).map_err(|cause| element.problem(cause))?;
            Step::Convert { field: given(field).unwrap_or_default(), to }
        }
        _ => {
            let Program { program, argument } = element.attributes()?;
            let program = std::path::absolute(element.resolve(&program)).unwrap_or_default();
            if !program.is_file() || nix::unistd::access(&program, nix::unistd::AccessFlags::X_OK).is_err() {
                return Err(element.problem(format!("{} is not a program that this user can run", program.display())));
            }
            Step::Plugin(Arc::new(Plugin::new(program, argument)))
        }
    })
}
