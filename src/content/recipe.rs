//! What a rule does to samples: as the file says it, and made ready for one writer's type.
//!
//! The exporter's filter runs first, then the transformations, then the importers' filters, which so cannot probe what
//! is redacted, and last the compression.

use std::collections::HashMap;
use std::sync::Arc;

use bytes::Bytes;
use cyclone::KeyHash;

use super::cdr::{self, Encoding};
use super::filter::Sieve;
use super::steps::Action;
use super::{Filter, KeyForm, Step, Type, Value, compression};
use crate::model::Sample;

/// The instances of one writer whose changed keys are remembered, for their disposals.
const MAX_INSTANCES: usize = 65_536;
const UNREGISTERS: u8 = 2;

#[derive(Clone, Debug, Default, PartialEq)]
pub struct Plan {
    pub filter: Option<Filter>,
    pub steps: Vec<Step>,
    pub compress: bool,
}

/// How a sample fares.
#[derive(Debug, PartialEq)]
pub enum Outcome {
    Crosses(Sample),
    Filtered,
    Failed(String),
}

/// The new hash and the new key of each instance, by its original hash.
#[derive(Default)]
pub struct Instances(HashMap<KeyHash, (KeyHash, Bytes)>);

pub struct Recipe {
    topic: String,
    /// None if no sample is decoded.
    fields: Option<Fields>,
    compress: bool,
    /// It waits for a plugin.
    pub blocks: bool,
}

struct Fields {
    input: Type,
    output: Type,
    keys: [Option<KeyForm>; 2],
    changes_key: bool,
    filter: Option<Sieve>,
    actions: Vec<Action>,
    /// A sample must pass all the sieves of any reader. With none, there is a reader that takes all.
    wishes: Vec<Vec<Sieve>>,
}

impl Plan {
    pub fn reads_fields(&self) -> bool {
        self.filter.is_some() || !self.steps.is_empty()
    }

    /// The type that crosses.
    pub fn output(&self, input: &Type) -> Result<Type, String> {
        self.fields(input.clone(), &[]).map(|fields| fields.output)
    }

    /// `wishes` are the filters of each far reader. `input` is asked only if fields are needed. None if samples cross
    /// as they are.
    pub fn recipe(
        &self,
        topic: &str,
        input: impl FnOnce() -> Result<Type, String>,
        wishes: &[&[String]],
    ) -> Result<Option<Arc<Recipe>>, String> {
        let wishes = if wishes.iter().any(|filters| filters.is_empty()) { &[] } else { wishes };
        let fields = (self.reads_fields() || !wishes.is_empty()).then(|| self.fields(input()?, wishes)).transpose()?;
        let blocks = self.steps.iter().any(|step| matches!(step, Step::Plugin(_)));
        Ok((fields.is_some() || self.compress)
            .then(|| Arc::new(Recipe { topic: topic.into(), fields, compress: self.compress, blocks })))
    }

    fn fields(&self, input: Type, wishes: &[&[String]]) -> Result<Fields, String> {
        let filter = self
            .filter
            .as_ref()
            .map(|filter| filter.for_type(&input).map_err(|cause| format!("the export's filter: {cause}")));
        let (filter, mut output, mut actions, mut changes_key) =
            (filter.transpose()?, input.clone(), Vec::new(), false);
        for (number, step) in (1..).zip(&self.steps) {
            let stage = step.for_type(&output).map_err(|cause| format!("transformation {number}: {cause}"))?;
            (output, changes_key) = (stage.output, changes_key || stage.may_change_key);
            actions.push(stage.action);
        }
        let sieves = |filters: &&[String]| -> Result<Vec<Sieve>, String> {
            filters.iter().map(|text| text.parse::<Filter>()?.for_type(&output)).collect()
        };
        // A reader whose filter is wrong gets nothing, and stops no other.
        let (sound, wrong): (Vec<_>, Vec<_>) = wishes.iter().map(sieves).partition(Result::is_ok);
        if let (true, Some(Err(cause))) = (sound.is_empty(), wrong.into_iter().next()) {
            return Err(format!("the import's filter: {cause}"));
        }
        let keys = [&input, &output].map(KeyForm::of);
        Ok(Fields { input, output, keys, changes_key, filter, actions, wishes: sound.into_iter().flatten().collect() })
    }
}

impl Recipe {
    /// How a sample fares, if the filters can tell before any transformation that it does not cross.
    pub fn refusal(&self, sample: &Sample) -> Option<Outcome> {
        let can_tell = |fields: &&Fields| fields.filter.is_some() || fields.actions.is_empty();
        let fields = self.fields.as_ref().filter(can_tell).filter(|_| sample.status == 0 && !sample.key_only)?;
        match cdr::decode(&sample.payload, &fields.input) {
            Ok((value, _)) if fields.is_allowed(&value) && (!fields.actions.is_empty() || fields.is_wished(&value)) => {
                None
            }
            Ok(_) => Some(Outcome::Filtered),
            Err(cause) => Some(Outcome::Failed(undecodable(cause))),
        }
    }

    /// Whether a sample that has no refusal crosses as it is.
    pub fn only_filters(&self, sample: &Sample) -> bool {
        let is_plain = sample.status == 0 && !sample.key_only && !self.compress;
        is_plain && self.fields.as_ref().is_some_and(|fields| fields.actions.is_empty())
    }

    pub fn apply(&self, sample: Sample, instances: &mut Instances) -> Outcome {
        let result = match &self.fields {
            Some(fields) => fields.apply(&self.topic, sample, instances),
            None => Ok(Some(sample)),
        };
        match result {
            Ok(Some(sample)) if self.compress => {
                Outcome::Crosses(Sample { payload: compression::compress(sample.payload), ..sample })
            }
            Ok(Some(sample)) => Outcome::Crosses(sample),
            Ok(None) => Outcome::Filtered,
            Err(cause) => Outcome::Failed(cause),
        }
    }
}

fn undecodable(cause: &str) -> String {
    format!("a sample cannot be decoded: {cause}")
}

impl Fields {
    fn is_allowed(&self, value: &Value) -> bool {
        self.filter.as_ref().is_none_or(|sieve| sieve.passes(value))
    }

    fn is_wished(&self, value: &Value) -> bool {
        self.wishes.is_empty() || self.wishes.iter().any(|sieves| sieves.iter().all(|sieve| sieve.passes(value)))
    }

    fn apply(&self, topic: &str, sample: Sample, instances: &mut Instances) -> Result<Option<Sample>, String> {
        if sample.key_only || sample.payload.is_empty() {
            let whole = self.keys[0].as_ref().and_then(|form| form.decode(&sample.payload).ok());
            return self.only_key(sample, whole, instances);
        }
        let (mut value, encoding) = cdr::decode(&sample.payload, &self.input).map_err(undecodable)?;
        // A disposal may come with data. It passes even if its data do not.
        let original = (sample.status != 0).then(|| (value.clone(), encoding));
        let old_hash = self.keys[0]
            .as_ref()
            .filter(|_| self.changes_key)
            .map(|form| sample.key.map_or_else(|| form.hash(&value), Ok));
        let mut passes = self.is_allowed(&value);
        for action in &self.actions {
            passes = passes && action(topic, &mut value)?;
        }
        if !(passes && self.is_wished(&value)) {
            return original.map_or(Ok(None), |original| self.only_key(sample, Some(original), instances));
        }
        if self.actions.is_empty() {
            return Ok(Some(sample));
        }
        let key = match (self.changes_key, &self.keys[1]) {
            (false, _) => sample.key,
            (true, None) => None,
            (true, Some(form)) => {
                let hash = form.hash(&value)?;
                match old_hash.transpose()? {
                    Some(old) if sample.status & UNREGISTERS != 0 => drop(instances.0.remove(&old)),
                    Some(old) if instances.0.len() < MAX_INSTANCES => {
                        drop(instances.0.insert(old, (hash, form.encode(&value, encoding)?)))
                    }
                    _ => {}
                }
                Some(hash)
            }
        };
        Ok(Some(Sample { payload: cdr::encode(&value, &self.output, encoding)?, key, ..sample }))
    }

    /// A disposal or an unregistration, with nothing but its key as that crosses. `whole` has the original key.
    fn only_key(
        &self,
        sample: Sample,
        whole: Option<(Value, Encoding)>,
        instances: &mut Instances,
    ) -> Result<Option<Sample>, String> {
        let [Some(old), Some(_)] = &self.keys else {
            let is_kept = self.keys.iter().all(Option::is_none);
            return Ok(is_kept.then(|| Sample { key_only: true, payload: Bytes::new(), ..sample }));
        };
        if !self.changes_key {
            let payload = whole.map(|(value, encoding)| old.encode(&value, encoding)).transpose()?.unwrap_or_default();
            return Ok(Some(Sample { key_only: true, payload, ..sample }));
        }
        let Some(hash) = sample.key.or_else(|| old.hash(&whole?.0).ok()) else { return Ok(None) };
        let known =
            if sample.status & UNREGISTERS != 0 { instances.0.remove(&hash) } else { instances.0.get(&hash).cloned() };
        Ok(known.map(|(key, payload)| Sample { key_only: true, key: Some(key), payload, ..sample }))
    }
}
