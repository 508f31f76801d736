//! Transformations, each of which takes a type to the next and its values with it.

use std::sync::Arc;

use super::convert::{check, convert, number_as};
use super::path::{Field, Path, unpack, with_members};
use super::types::{Member, Type, Value};
use super::{Plugin, json};

#[derive(Clone, Debug, PartialEq)]
pub enum Step {
    Rename {
        field: Path,
        to: String,
    },
    /// To a field that exists, or else to a new last member.
    Copy {
        field: Path,
        to: Path,
    },
    Drop(Path),
    Redact(Path),
    Set {
        field: Path,
        value: String,
    },
    Scale {
        field: Path,
        factor: f64,
        offset: f64,
    },
    /// The empty path stands for the whole sample.
    Convert {
        field: Path,
        to: Type,
    },
    /// Converts the sample if a type is given, and fills fields, all at once, from the original's or from constants.
    Assign {
        to: Option<Type>,
        fields: Vec<(Path, String)>,
    },
    Plugin(Arc<Plugin>),
}

/// It gets the topic's name and the sample, and returns whether the sample goes on.
pub type Action = Box<dyn Fn(&str, &mut Value) -> Result<bool, String> + Send + Sync>;

/// A step for one type.
pub struct Stage {
    pub output: Type,
    pub action: Action,
    pub may_change_key: bool,
}

/// A stage that changes each place of `field`.
fn at_each(
    field: Field,
    output: Type,
    change: impl Fn(&mut Value) -> Result<(), String> + Send + Sync + 'static,
) -> Stage {
    let may_change_key = field.is_key;
    Stage {
        output,
        may_change_key,
        action: Box::new(move |_, sample| field.change(sample, &mut |value| change(value)).map(|()| true)),
    }
}

fn set(field: Field, input: &Type, constant: Value) -> Stage {
    at_each(field, input.clone(), move |value| {
        value.clone_from(&constant);
        Ok(())
    })
}

fn scale(value: &mut Value, kind: &Type, factor: f64, offset: f64) -> Result<(), String> {
    let number = match (&*value, kind.element()) {
        (_, Some(element)) => {
            return unpack(value, element)?.iter_mut().try_for_each(|one| scale(one, element, factor, offset));
        }
        (Value::Integer(number), _) if factor.fract() == 0. && offset.fract() == 0. => {
            Value::Integer(number.saturating_mul(factor as i128).saturating_add(offset as i128))
        }
        (Value::Integer(number), _) => Value::Float(*number as f64 * factor + offset),
        (Value::Float(number), _) => Value::Float(number * factor + offset),
        _ => return Ok(()),
    };
    *value = number_as(&number, kind)?;
    Ok(())
}

/// Gives a target field its value from a sample.
type Origin = Box<dyn Fn(&Value) -> Result<Value, String> + Send + Sync>;

fn origin(path: &Path, input: &Type, target: &Field) -> Result<Origin, String> {
    let (source, target) = (path.within(input)?, target.clone());
    path.is_single().then_some(()).ok_or(format!("`{path}` is more than one value"))?;
    check(&source.kind, &target.kind)?;
    Ok(Box::new(move |sample| {
        source.get(sample).map_or(Ok(target.default_value()), |value| convert(&value, &source.kind, &target.kind))
    }))
}

/// `prepare` turns a sample into one of the type `output`, whose `targets` are then filled.
fn fill(output: Type, targets: Vec<(Field, Origin)>, prepare: Stage) -> Stage {
    let may_change_key = prepare.may_change_key || targets.iter().any(|(target, _)| target.is_key);
    let action = move |topic: &str, sample: &mut Value| {
        let values = targets.iter().map(|(_, origin)| origin(sample)).collect::<Result<Vec<_>, _>>()?;
        (prepare.action)(topic, sample)?;
        for ((target, _), new) in targets.iter().zip(values) {
            target.change(sample, &mut |value| {
                value.clone_from(&new);
                Ok(())
            })?;
        }
        Ok(true)
    };
    Stage { output, may_change_key, action: Box::new(action) }
}

fn only_retypes(output: Type) -> Stage {
    Stage { output, may_change_key: false, action: Box::new(|_, _| Ok(true)) }
}

/// Changes the members of the struct at `parent`, in the type and in each of its values.
fn reshape(
    parent: Field,
    in_type: impl FnOnce(&mut Vec<Member>),
    in_value: impl Fn(&mut Vec<Value>) + Send + Sync + 'static,
) -> Result<Stage, String> {
    matches!(parent.kind, Type::Struct(_)).then_some(()).ok_or("only a struct can gain or lose a member")?;
    let output = parent.retyped(with_members(&parent.kind, in_type)?)?;
    Ok(at_each(parent, output, move |value| {
        if let Value::List(values) = value {
            in_value(values);
        }
        Ok(())
    }))
}

impl Step {
    pub fn for_type(&self, input: &Type) -> Result<Stage, String> {
        // What holds a member, and its position there.
        let holder = |path: &Path| {
            let ((parent, name), field) = (path.split()?, path.within(input)?);
            let parent = parent.within(input)?;
            let at = parent.kind.aggregate().and_then(|aggregate| aggregate.position(name)).unwrap_or_default();
            Ok::<_, String>((parent, at, field))
        };
        Ok(match self {
            Step::Rename { field, to } => {
                let (parent, at, _) = holder(field)?;
                only_retypes(parent.retyped(with_members(&parent.kind, |members| members[at].name.clone_from(to))?)?)
            }
            Step::Drop(path) => match holder(path)? {
                (_, _, field) if field.is_key => {
                    return Err(format!("`{path}` is part of the key, and cannot be dropped"));
                }
                (parent, at, _) => {
                    reshape(parent, |members| drop(members.remove(at)), move |values| drop(values.remove(at)))?
                }
            },
            Step::Copy { field, to } => {
                let prepare = match to.within(input) {
                    Ok(_) => only_retypes(input.clone()),
                    Err(_) => {
                        let ((parent, name), kind) = (to.split()?, field.within(input)?.kind);
                        let add = |members: &mut Vec<Member>| {
                            members.push(Member::new(name, members.last().map_or(0, |last| last.id + 1), kind))
                        };
                        reshape(parent.within(input)?, add, |values| values.push(Value::Absent))?
                    }
                };
                let target = to.within(&prepare.output)?;
                fill(prepare.output.clone(), vec![(target.clone(), origin(field, input, &target)?)], prepare)
            }
            Step::Redact(path) => path.within(input).map(|field| set(field.clone(), input, field.default_value()))?,
            Step::Set { field, value } => {
                field.within(input).and_then(|field| Ok(set(field.clone(), input, constant(value, &field.kind)?)))?
            }
            Step::Scale { field: path, factor, offset } => {
                let (field, factor, offset) = (path.within(input)?, *factor, *offset);
                let kind = field.kind.clone();
                if !std::iter::successors(Some(&kind), |kind| kind.element()).any(Type::is_number) {
                    return Err(format!("`{path}` is {}, and cannot be scaled", kind.describe()));
                }
                at_each(field, input.clone(), move |value| scale(value, &kind, factor, offset))
            }
            Step::Convert { field: path, to } => {
                let field = path.within(input)?;
                let (from, to, output) = (field.kind.clone(), to.clone(), field.retyped(to.clone())?);
                check(&from, &to)?;
                let stage =
                    at_each(field, output, move |value| convert(value, &from, &to).map(|converted| *value = converted));
                Stage { may_change_key: stage.may_change_key || *path == Path::default(), ..stage }
            }
            Step::Assign { to, fields } => {
                let prepare = match to.clone().filter(|to| to != input) {
                    Some(to) => Step::Convert { field: Path::default(), to }.for_type(input)?,
                    None => only_retypes(input.clone()),
                };
                let target = |(path, source): &(Path, String)| {
                    let target = path.within(&prepare.output)?;
                    let origin: Origin =
                        match source.parse::<Path>().ok().filter(|source| source.within(input).is_ok()) {
                            Some(source) => origin(&source, input, &target)?,
                            None => constant(source, &target.kind)
                                .map(|value| Box::new(move |_: &Value| Ok(value.clone())))?,
                        };
                    Ok::<_, String>((target, origin))
                };
                fill(prepare.output.clone(), fields.iter().map(target).collect::<Result<_, _>>()?, prepare)
            }
            Step::Plugin(plugin) => {
                let (plugin, kind) = (plugin.clone(), input.clone());
                let action = move |topic: &str, sample: &mut Value| match plugin.call(topic, json::of(sample, &kind))? {
                    serde_json::Value::Null => Ok(false),
                    answer => json::read(&answer, &kind)
                        .map(|answer| *sample = answer)
                        .map(|()| true)
                        .map_err(|cause| format!("the plugin's answer is wrong: {cause}")),
                };
                Stage { output: input.clone(), action: Box::new(action), may_change_key: true }
            }
        })
    }
}

/// One that is also within its type's bounds.
fn constant(text: &str, kind: &Type) -> Result<Value, String> {
    let value = json::constant(text, kind)?;
    super::cdr::Writer::new(Vec::new(), Default::default()).value(kind, &value)?;
    Ok(value)
}
