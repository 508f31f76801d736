//! One topic route, or one automatic route.

use cops_pdp::pattern::Pattern;
use cops_pdp::units::Flag;
use cops_pdp::xml::Element;

use super::{Pair, Participant, Translation};
use crate::content::{Filter, Step};
use crate::model::Treatment;
use crate::routing::{Choice, Rule, Terms};

const OF_BOTH: [&str; 7] = [
    "topic_name",
    "registered_type_name",
    "creation_mode",
    "allow_topic_name_filter",
    "deny_topic_name_filter",
    "allow_registered_type_name_filter",
    "deny_registered_type_name_filter",
];

/// A route's input or its output.
#[derive(Default)]
struct End {
    topic: Option<String>,
    type_name: Option<String>,
    on_match: bool,
}

#[derive(Default)]
struct Draft<'a> {
    terms: Terms,
    treatment: Treatment,
    transformations: Vec<&'a Element>,
    filter: Option<&'a Element>,
}

impl Translation {
    /// `terms` are those of its session.
    pub(super) fn route(&mut self, element: &Element, participants: &[Participant], terms: Terms) -> Option<()> {
        let flags = ["publish_with_original_info", "publish_with_original_timestamp", "route_types"];
        let (mut draft, mut ends) = (Draft { terms, ..Draft::default() }, [Vec::new(), Vec::new()]);
        for part in self
            .parts(element, &[&flags[..], &["input", "dds_input", "output", "dds_output", "transformation"]].concat())
        {
            match part.name.trim_start_matches("dds_") {
                "input" => ends[0].push(part),
                "output" => ends[1].push(part),
                "transformation" => draft.transformations.push(part),
                name if self.value(part) == Some(Flag(false)) => {
                    self.warnings.push(part.problem(format!("<{name}> is always true here")))
                }
                _ => {}
            }
        }
        let (&[input], &[output]) = (&ends[0][..], &ends[1][..]) else {
            return self
                .keep(Err(element.problem(format!("<{}> is supported with one input and one output", element.name))));
        };
        let (from, to) = (self.end(input, &mut draft), self.end(output, &mut draft));
        let named =
            |end: &Element| end.attribute("participant").map(|name| participants.iter().find(|one| one.name == name));
        let source = self.keep(
            named(input).flatten().ok_or(input.problem("the input needs the `participant` that it reads from")),
        )?;
        let other = || participants.iter().find(|one| one.name != source.name).filter(|_| participants.len() == 2);
        let target =
            self.keep(named(output).unwrap_or_else(other).ok_or(output.problem("the output has no participant")))?;

        let known = |participant: &Participant, name: &Option<String>| {
            name.as_ref().and_then(|name| self.types.get(participant.registered.get(name).unwrap_or(name)).ok())
        };
        let (input_type, output_type) = (known(source, &from.type_name), known(target, &to.type_name));
        let retypes = to.type_name.is_some() && to.type_name != from.type_name;
        let Draft { mut terms, treatment, transformations, filter } = draft;
        terms.plan.filter = filter.and_then(|filter| self.filter(filter));
        for transformation in transformations {
            let to = output_type.clone().filter(|_| retypes);
            if retypes && to.is_none() {
                self.errors
                    .push(transformation.problem("a transformation into another type needs that type in <types>"));
            }
            terms.plan.steps.extend(self.assignments(transformation).map(|fields| Step::Assign { to, fields }));
        }
        if let Some(kind) = &input_type {
            self.keep(
                terms
                    .plan
                    .output(kind)
                    .map_err(|cause| filter.filter(|_| cause.contains("filter")).unwrap_or(element).problem(cause)),
            );
        }
        terms.types.allow.extend(from.type_name.iter().filter_map(|name| Some(vec![name.parse().ok()?])));
        (terms.type_name, terms.on_match) = (to.type_name.filter(|_| retypes), from.on_match);

        let is_automatic = from.topic.is_none();
        if is_automatic && (!element.name.starts_with("auto_") || to.topic.is_some()) {
            return self.keep(Err(input.problem("the input needs a <topic_name>")));
        }
        let pattern =
            |name: &Option<String>| name.as_ref().and_then(|name| name.parse().ok()).unwrap_or_else(Pattern::any);
        let (before, after) = (pattern(&from.topic), pattern(&to.topic.or(from.topic.clone())));
        let imported = Terms { topics: terms.topics.clone(), on_match: to.on_match, ..Terms::default() };
        let export = Rule::new(&before, Some(&after).filter(|after| **after != before), None, treatment);
        let export = self.keep(export.map_err(|cause| element.problem(cause)))?.with(element.line, terms);
        let import = Rule::new(&after, None, None, Treatment::default()).ok()?.with(element.line, imported);
        self.place([source, target], from.topic, [export, import]);
        Some(())
    }

    fn place(&mut self, ends: [&Participant; 2], topic: Option<String>, [export, import]: [Rule; 2]) {
        let side_in = |pair: &Pair| {
            let side = (0..2)
                .find(|side| pair.ends[*side].name == ends[0].name && pair.ends[1 - side].name == ends[1].name)?;
            let mut earlier = pair.inputs.iter().filter(|(own, _)| *own == side).zip(&pair.rules[side].exports);
            let is_taken = earlier.any(|((_, other), rule)| match (other, &topic) {
                (Some(other), Some(topic)) => other == topic,
                (Some(other), None) => export.terms.topics.has(other),
                (None, Some(topic)) => rule.terms.topics.has(topic),
                (None, None) => false,
            });
            (!is_taken).then_some(side)
        };
        let found = (self.first_pair..self.pairs.len()).find_map(|at| Some((at, side_in(&self.pairs[at])?)));
        let (at, side) = found.unwrap_or_else(|| {
            self.pairs.push(Pair { ends: ends.map(Participant::clone), rules: Default::default(), inputs: Vec::new() });
            (self.pairs.len() - 1, 0)
        });
        let pair = &mut self.pairs[at];
        pair.inputs.push((side, topic));
        pair.rules[side].exports.push(export);
        pair.rules[1 - side].imports.push(import);
    }

    fn end<'a>(&mut self, element: &'a Element, draft: &mut Draft<'a>) -> End {
        let own = if element.name.ends_with("input") {
            ["datareader_qos", "content_filter"]
        } else {
            ["datawriter_qos", "transformation"]
        };
        let mut end = End::default();
        for part in self.parts(element, &[&OF_BOTH[..], &own].concat()) {
            match part.name.as_str() {
                "topic_name" => end.topic = self.value::<Pattern>(part).map(|name| name.to_string()),
                "registered_type_name" => end.type_name = self.value(part),
                "creation_mode" => match part.text.as_str() {
                    "IMMEDIATE" | "ON_ROUTE_MATCH" | "ON_DOMAIN_OR_ROUTE_MATCH" => end.on_match = false,
                    "ON_DOMAIN_MATCH" | "ON_DOMAIN_AND_ROUTE_MATCH" => end.on_match = true,
                    other => self.errors.push(part.problem(format!("`{other:.40}` is not a creation mode"))),
                },
                "content_filter" => draft.filter = Some(part),
                "transformation" => draft.transformations.push(part),
                "datareader_qos" => self.reader_qos(part, &mut draft.treatment),
                "datawriter_qos" => self.writer_qos(part, &mut draft.terms.qos, &mut draft.treatment),
                name if name.contains("topic") => self.choose(part, &mut draft.terms.topics),
                _ => self.choose(part, &mut draft.terms.types),
            }
        }
        end
    }

    fn choose(&mut self, list: &Element, choice: &mut Choice) {
        if list.text.contains(['?', '[', '!']) {
            self.errors.push(list.problem("of the wildcards, only `*` is supported"));
        }
        let patterns = self
            .value::<String>(list)
            .unwrap_or_default()
            .split(',')
            .filter_map(|text| text.trim().parse().ok())
            .collect();
        if list.name.starts_with("allow") { choice.allow.push(patterns) } else { choice.deny.extend(patterns) }
    }

    fn filter(&mut self, element: &Element) -> Option<Filter> {
        let (mut expression, mut parameters) = (None, Vec::new());
        for part in self.parts(element, &["expression", "expression_parameters", "parameter"]) {
            match part.name.as_str() {
                "expression" => expression = Some(part),
                "parameter" => parameters.extend(self.value::<String>(part)),
                _ => parameters.extend(self.list(part)),
            }
        }
        let expression = self.keep(expression.ok_or(element.problem("<content_filter> needs an <expression>")))?;
        // Every second part lies between quotes, where `%` belongs to LIKE.
        let fill = |(at, part): (usize, &str)| {
            let numbered = parameters.iter().enumerate().rev().filter(|_| at % 2 == 0);
            numbered.fold(part.to_owned(), |part, (number, value)| part.replace(&format!("%{number}"), value))
        };
        let text = expression.text.split('\'').enumerate().map(fill).collect::<Vec<_>>().join("'");
        self.keep(text.parse().map_err(|cause| expression.problem(format!("\"{text:.80}\" {cause}"))))
    }

    /// Each property names an output field, and the input field or the constant that it gets.
    fn assignments(&mut self, element: &Element) -> Option<Vec<(crate::content::Path, String)>> {
        let plugin = element.attribute("plugin_name").unwrap_or_default();
        if !self.assigners.iter().any(|name| name == plugin) && !plugin.to_lowercase().contains("assign") {
            let cause = format!(
                "the transformation `{plugin}` is not supported: only assignment is. A site file can have a <plugin> for it"
            );
            return self.keep(Err(element.problem(cause)));
        }
        let mut items = vec![element];
        for known in [&["property", "input_type_name", "output_type_name"][..], &["value"], &["element"]] {
            items = items
                .into_iter()
                .flat_map(|item| self.parts(item, known))
                .filter(|part| !part.name.ends_with("type_name"))
                .collect();
        }
        let assignment = |item: &Element| {
            let parts = self.parts(item, &["name", "value"]);
            let [name, value] = ["name", "value"].map(|wanted| parts.iter().find(|part| part.name == wanted));
            let (name, value) =
                self.keep(name.zip(value).ok_or(item.problem("a property needs a <name> and a <value>")))?;
            self.value(name).zip(self.value(value))
        };
        Some(items.into_iter().filter_map(assignment).collect())
    }
}
