//! Reads the project's XML files, with errors that name file and line.

use std::fmt;
use std::io::Read;
use std::path::{Path, PathBuf};
use std::str::FromStr;

use serde::de::{Deserialize, DeserializeOwned, Deserializer, Error as _};
use xml::common::Position;
use xml::reader::{ErrorKind, ParserConfig, XmlEvent};

use crate::logging::printable;

pub const MAX_FILE_SIZE: u64 = 16 << 20;
const MAX_DEPTH: usize = 64;
const SCHEMA_INSTANCE: &str = "http://www.w3.org/2001/XMLSchema-instance";

/// An error or a warning about a file.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub struct Problem {
    pub file: PathBuf,
    pub line: Option<u64>,
    pub cause: String,
}

impl fmt::Display for Problem {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let line = self.line.map_or(String::new(), |line| format!(":{line}"));
        write!(f, "{}{line}: {}", self.file.display(), printable(&self.cause))
    }
}

#[derive(Clone, Debug)]
pub struct Element {
    pub name: String,
    pub line: u64,
    file: std::sync::Arc<Path>,
    attributes: Vec<(String, String)>,
    pub children: Vec<Element>,
    /// Without the space around it.
    pub text: String,
}

pub struct Document {
    pub root: Element,
    pub children: Vec<Element>,
}

/// An element's name, and the check of its attributes.
pub type Kind = (&'static str, fn(&Element) -> Result<(), Problem>);

pub fn fits<T: DeserializeOwned>(element: &Element) -> Result<(), Problem> {
    element.attributes::<T>()?;
    let nested = |child: &Element| {
        child.problem(format!("<{}> cannot be inside <{}>; is a `/>` missing?", child.name, element.name))
    };
    element.children.first().map(nested).map_or(Ok(()), Err)
}

/// An attribute's value, read with `FromStr`.
pub struct Value<T>(pub T);

impl<'de, T: FromStr<Err: fmt::Display>> Deserialize<'de> for Value<T> {
    fn deserialize<D: Deserializer<'de>>(from: D) -> Result<Self, D::Error> {
        let text = String::deserialize(from)?;
        text.parse().map(Value).map_err(|cause| D::Error::custom(format!("\"{text}\" {cause}")))
    }
}

/// The value of an optional attribute.
pub fn given<T>(value: Option<Value<T>>) -> Option<T> {
    value.map(|value| value.0)
}

fn read_bytes(file: &Path) -> Result<Vec<u8>, Problem> {
    let problem = |cause| Problem { file: file.to_owned(), line: None, cause };
    let mut bytes = Vec::new();
    std::fs::File::open(file)
        .and_then(|opened| opened.take(MAX_FILE_SIZE + 1).read_to_end(&mut bytes))
        .map_err(|error| problem(format!("cannot read it: {error}")))?;
    let fits = bytes.len() as u64 <= MAX_FILE_SIZE;
    fits.then_some(bytes).ok_or_else(|| problem(format!("it is larger than the limit of {} MiB", MAX_FILE_SIZE >> 20)))
}

/// A file whose names are ASCII, so that what is not UTF-8 or UTF-16 can only be in a comment.
pub fn read_text(file: &Path) -> Result<String, Problem> {
    let bytes = read_bytes(file)?;
    Ok(decode(&bytes).unwrap_or_else(|_| String::from_utf8_lossy(&bytes).into_owned()))
}

impl Document {
    pub fn read(file: &Path) -> Result<Document, Problem> {
        Document::parse(file, &read_bytes(file)?)
    }

    /// The root, with its children.
    pub fn whole(&self) -> Element {
        Element { children: self.children.clone(), ..self.root.clone() }
    }

    pub fn parse(file: &Path, bytes: &[u8]) -> Result<Document, Problem> {
        let problem = |line, cause| Problem { file: file.to_owned(), line: Some(line), cause };
        let text = decode(bytes).map_err(|(line, cause)| problem(line, cause))?;
        let start = text.len() - text.trim_start().len();
        let skipped = text[..start].matches('\n').count() as u64;
        let mut reader = ParserConfig::new()
            .trim_whitespace(true)
            .cdata_to_characters(true)
            .ignore_comments(false)
            .allow_multiple_root_elements(false)
            .override_encoding(Some(xml::Encoding::Utf8))
            .ignore_invalid_encoding_declarations(true)
            .create_reader(&text.as_bytes()[start..]);
        let (mut open, shared) = (Vec::<Element>::new(), std::sync::Arc::<Path>::from(file));
        let mut root = None;
        loop {
            let event = reader.next().map_err(|error| match (error.kind(), open.get(1..).and_then(<[_]>::last)) {
                (ErrorKind::Syntax(cause), Some(unclosed)) if cause.contains(&format!(": {} != ", open[0].name)) => {
                    unclosed.problem(format!("<{}> is not closed; is a `/>` missing?", unclosed.name))
                }
                (ErrorKind::Syntax(cause), _) => {
                    let advice = if cause.contains("'<' is not allowed") { "; write it as `&lt;`" } else { "" };
                    problem(skipped + error.position().row + 1, format!("not well-formed XML: {cause}{advice}"))
                }
                _ => problem(skipped + error.position().row + 1, "not well-formed XML: the file ends too early".into()),
            })?;
            let line = skipped + reader.position().row + 1;
            match event {
                XmlEvent::StartElement { .. } if open.len() == MAX_DEPTH => {
                    return Err(problem(line, format!("elements nest over {MAX_DEPTH} deep; is a `/>` missing?")));
                }
                XmlEvent::StartElement { name, attributes, .. } => {
                    let attributes =
                        attributes.into_iter().filter(|one| one.name.namespace_ref() != Some(SCHEMA_INSTANCE));
                    let attributes = attributes.map(|one| (one.name.local_name, one.value.trim().to_owned())).collect();
                    let (children, text) = Default::default();
                    open.push(Element {
                        name: name.local_name,
                        line,
                        file: shared.clone(),
                        attributes,
                        children,
                        text,
                    });
                }
                XmlEvent::EndElement { .. } => match (open.pop(), open.last_mut()) {
                    (closed, Some(parent)) => parent.children.extend(closed),
                    (closed, None) => root = closed,
                },
                XmlEvent::Characters(text) => open.last_mut().into_iter().for_each(|element| {
                    element.text = format!("{} {text}", element.text).trim().to_owned();
                }),
                XmlEvent::EndDocument => {
                    let mut root: Element = root.ok_or_else(|| problem(line, "the file is empty".into()))?;
                    return Ok(Document { children: std::mem::take(&mut root.children), root });
                }
                _ => {}
            }
        }
    }

    /// Checks the root's name and version, and that each element is of one of the `known` kinds.
    pub fn expect(&self, root: &str, known: &[Kind]) -> Result<(), Problem> {
        #[derive(serde::Deserialize)]
        #[serde(deny_unknown_fields)]
        struct Root {
            #[serde(rename = "@version")]
            version: String,
        }
        if self.root.name != root {
            return Err(self.root.problem(format!("the root element is <{}>, not <{root}>", self.root.name)));
        }
        let Root { version } = self.root.attributes()?;
        if version != "1" {
            return Err(self
                .root
                .problem(format!("version \"{version}\" is not supported: this release reads version 1")));
        }
        all_fit(&self.children, known)
    }

    pub fn all<'a>(&'a self, name: &'a str) -> impl Iterator<Item = &'a Element> {
        self.children.iter().filter(move |child| child.name == name)
    }

    pub fn optional<'a>(&'a self, name: &'a str) -> Result<Option<&'a Element>, Problem> {
        let mut found = self.all(name);
        match (found.next(), found.next()) {
            (Some(first), Some(second)) => {
                Err(second.problem(format!("a second <{name}>; the first is on line {}", first.line)))
            }
            (first, _) => Ok(first),
        }
    }

    pub fn one<'a>(&'a self, name: &'a str) -> Result<&'a Element, Problem> {
        self.optional(name)?.ok_or_else(|| self.root.problem(format!("<{}> needs a <{name}> element", self.root.name)))
    }
}

impl Element {
    pub fn problem(&self, cause: impl Into<String>) -> Problem {
        Problem { file: self.file.to_path_buf(), line: Some(self.line), cause: cause.into() }
    }

    /// A path that this element gives, which is relative to its file.
    pub fn resolve(&self, path: &str) -> PathBuf {
        self.file.parent().unwrap_or(Path::new("")).join(path)
    }

    pub fn attribute(&self, name: &str) -> Option<&str> {
        self.attributes.iter().find(|(own, _)| own == name).map(|(_, value)| value.as_str())
    }

    pub fn required(&self, name: &str) -> Result<&str, Problem> {
        self.attribute(name).ok_or_else(|| self.problem(format!("<{}> needs the attribute `{name}`", self.name)))
    }

    pub fn attribute_names(&self) -> impl Iterator<Item = &str> {
        self.attributes.iter().map(|(name, _)| name.as_str())
    }

    /// Each element is deserialised alone, because serde's errors carry no position.
    pub fn attributes<T: DeserializeOwned>(&self) -> Result<T, Problem> {
        if !self.text.is_empty() {
            return Err(
                self.problem(format!("stray text \"{:.40}\" in <{}>: settings go in attributes", self.text, self.name))
            );
        }
        let attributes: String =
            self.attributes.iter().map(|(name, value)| format!(" {name}=\"{}\"", escape(value))).collect();
        serde_xml_rs::from_str(&format!("<element{attributes}/>")).map_err(|error| match error {
            serde_xml_rs::Error::Custom(cause) => self.problem(self.reword(&cause)),
            other => self.problem(format!("<{}>: {other}", self.name)),
        })
    }

    fn reword(&self, cause: &str) -> String {
        let element = &self.name;
        let names: Vec<&str> = cause.split('`').filter_map(|part| part.strip_prefix('@')).collect();
        let wrong = self.attributes.iter().find(|(_, value)| cause.starts_with(&format!("\"{value}\" ")));
        match (wrong, names.as_slice()) {
            (Some((name, value)), _) if !cause.contains("did you mean") => {
                format!("<{element}> {name}={cause}{}", mend(value))
            }
            (Some((name, _)), _) => format!("<{element}> {name}={cause}"),
            (None, [name]) if cause.starts_with("missing") => format!("<{element}> needs the attribute `{name}`"),
            (None, [name, known @ ..]) => format!("<{element}> has no attribute `{name}`{}", hint(name, known)),
            (None, []) => format!("<{element}>: {cause}"),
        }
    }
}

/// What a number with a comma may mean.
fn mend(value: &str) -> String {
    match value.split_once(',').filter(|(whole, _)| whole.parse::<u32>().is_ok()) {
        Some((whole, rest)) if rest.bytes().take_while(u8::is_ascii_digit).count() == 3 => {
            format!("; did you mean `{}` or `{whole}.{rest}`?", value.replace(',', ""))
        }
        Some((whole, rest)) if rest.starts_with(|c: char| c.is_ascii_digit()) => {
            format!("; did you mean `{whole}.{rest}`?")
        }
        _ => String::new(),
    }
}

/// Checks that each element is of one of the `known` kinds.
pub fn all_fit(elements: &[Element], known: &[Kind]) -> Result<(), Problem> {
    elements.iter().try_for_each(|child| match known.iter().find(|(name, _)| *name == child.name) {
        Some((_, fits)) => fits(child),
        None => {
            let names: Vec<&str> = known.iter().map(|(name, _)| *name).collect();
            Err(child.problem(format!("unknown element <{}>{}", child.name, hint(&child.name, &names))))
        }
    })
}

/// Text as it must stand between the quotes of an attribute.
pub fn escape(text: &str) -> String {
    xml::escape::escape_str_attribute(text).into_owned()
}

/// The end of a sentence about an unknown name.
pub fn hint(unknown: &str, known: &[&str]) -> String {
    match known.iter().map(|name| (strsim::osa_distance(&unknown.to_lowercase(), name), name)).min() {
        Some((distance, name)) if distance <= 2 => format!("; did you mean `{name}`?"),
        _ => format!("; known are {}", known.join(", ")),
    }
}

/// The bytes decide between UTF-8 and UTF-16, because editors change the encoding and leave the declaration.
fn decode(bytes: &[u8]) -> Result<String, (u64, String)> {
    use encoding_rs::{Encoding, UTF_8, UTF_16BE, UTF_16LE};
    let declared = || {
        let head = String::from_utf8_lossy(bytes.split(|byte| *byte == b'>').next()?).into_owned();
        let label = head.split_once("encoding")?.1.split(['"', '\'']).nth(1)?;
        Encoding::for_label(label.as_bytes()).filter(|encoding| encoding.is_ascii_compatible())
    };
    let encoding = match bytes {
        [1..=0x7f, 0, ..] => UTF_16LE,
        [0, 1..=0x7f, ..] => UTF_16BE,
        _ if std::str::from_utf8(bytes).is_ok() => UTF_8,
        _ => declared().unwrap_or(UTF_8),
    };
    let (text, encoding, damaged) = encoding.decode(bytes);
    let text = text.replace("\r\n", "\n").replace('\r', "\n");
    // Nothing depends on the code page of a comment.
    let (mut rest, mut line) = (text.as_str(), 1);
    while damaged && !rest.is_empty() {
        let (settings, comment) = rest.split_once("<!--").unwrap_or((rest, ""));
        if let Some((before, _)) = settings.split_once('\u{fffd}') {
            let advice =
                "save the file as UTF-8, or declare its code page: <?xml version=\"1.0\" encoding=\"windows-1252\"?>";
            return Err((
                line + before.matches('\n').count() as u64,
                format!("not valid {}: {advice}", encoding.name()),
            ));
        }
        let (comment, after) = comment.split_once("-->").unwrap_or((comment, ""));
        (rest, line) = (after, line + (settings.matches('\n').count() + comment.matches('\n').count()) as u64);
    }
    Ok(text)
}
