//! Where types come from: discovery, and the IDL, XML and ROS message files that a site file names.

mod announced;
mod idl;
mod msg;
mod xml;

use std::collections::{BTreeMap, BTreeSet, HashMap};
use std::path::{Path, PathBuf};

pub use announced::announced;
use cops_pdp::xml::{Document, Element, Problem, hint};
use md5::{Digest, Md5};

use super::types::{Aggregate, Enum, Extensibility, Member, Type};
use crate::model::Listing;

const MAX_FILES: usize = 16_384;
const MAX_INCLUDES: usize = 32;

/// Types by their full names, such as `plant::Alarm`.
#[derive(Clone, Default)]
pub struct Library {
    types: BTreeMap<String, Type>,
    /// Those that are integers, with the enums' literals.
    constants: HashMap<String, i128>,
    read: BTreeSet<PathBuf>,
    nesting: usize,
}

impl Library {
    /// Reads a file by its extension, or every ROS message under a folder.
    pub fn load(&mut self, path: &Path) -> Result<(), Problem> {
        let problem = |cause: String| Problem { file: path.to_owned(), line: None, cause };
        let canonical = path.canonicalize().map_err(|cause| problem(format!("cannot read it: {cause}")))?;
        if self.read.len() == MAX_FILES || self.nesting == MAX_INCLUDES {
            return Err(problem(format!(
                "there are over {MAX_FILES} type files, or they nest over {MAX_INCLUDES} deep"
            )));
        }
        if !self.read.insert(canonical.clone()) {
            return Ok(());
        }
        self.nesting += 1;
        let loaded =
            match path.extension().and_then(|extension| extension.to_str()).map(str::to_ascii_lowercase).as_deref() {
                _ if path.is_dir() => msg::read_folder(self, &canonical),
                Some("idl") => cops_pdp::xml::read_text(path).and_then(|text| self.add_idl(path, &text)),
                Some("msg") => msg::read(self, &canonical),
                Some("xml") => Document::read(path).and_then(|document| self.add_xml(&document.whole())),
                _ => Err(problem("a type file ends in .idl, .xml or .msg".into())),
            };
        self.nesting -= 1;
        loaded
    }

    pub fn add_idl(&mut self, file: &Path, text: &str) -> Result<(), Problem> {
        idl::read(self, file, text)
    }

    /// From `<types>`, or a `<dds>` that holds some.
    pub fn add_xml(&mut self, element: &Element) -> Result<(), Problem> {
        xml::read(self, element)
    }

    /// By its own name, or by one that ROS 2 has for it in DDS or on its command line.
    pub fn get(&self, name: &str) -> Result<Type, String> {
        let name = name.trim_start_matches("::");
        let ros = name.replace("::dds_::", "::").replace('/', "::");
        let found = [name, &ros, ros.trim_end_matches('_')].into_iter().find_map(|name| self.types.get(name));
        found.cloned().ok_or_else(|| {
            let names: Vec<&str> = self.types.keys().map(String::as_str).take(40).collect();
            format!(
                "no <types> file has the type `{name}`{}",
                if names.is_empty() { String::new() } else { hint(name, &names) }
            )
        })
    }

    /// What an endpoint announced comes first.
    pub fn type_of(&self, listing: &Listing) -> Result<Type, String> {
        let kind = match listing.definition.as_deref().map(announced) {
            Some(Ok(kind)) => kind,
            Some(Err(cause)) => self
                .get(&listing.type_name)
                .map_err(|lack| format!("the announced type cannot be used, because {cause}, and {lack}"))?,
            None => self
                .get(&listing.type_name)
                .map_err(|lack| format!("the writer announces no type that can be fetched, and {lack}"))?,
        };
        let has = |holds: bool| if holds { "has a key" } else { "has none" };
        match kind.is_keyed() == listing.keyed {
            true => Ok(kind),
            false => Err(format!(
                "the type `{}` {}, but its writer {}",
                listing.type_name,
                if kind.is_keyed() { "has a key" } else { "has no key" },
                has(listing.keyed)
            )),
        }
    }

    fn define(&mut self, name: String, kind: Type) -> Result<(), String> {
        match self.types.insert(name.clone(), kind.clone()) {
            Some(old) if old != kind => Err(format!("`{name}` is defined twice, and differently")),
            _ => Ok(()),
        }
    }

    /// `scope` is empty, or ends in `::`.
    fn resolve(&self, scope: &str, name: &str) -> Result<Type, String> {
        let found = outwards(scope, name).find_map(|full| self.types.get(&full).cloned());
        found.ok_or(format!("the type `{name}` is not defined before this; recursive types and maps are not supported"))
    }

    fn constant(&self, scope: &str, name: &str) -> Result<i128, String> {
        outwards(scope, name)
            .find_map(|full| self.constants.get(&full).copied())
            .ok_or(format!("`{name}` is not an integer constant"))
    }

    /// A literal without a value follows the one before it.
    fn define_enum(
        &mut self,
        scope: &str,
        name: &str,
        bits: u32,
        given: Vec<(String, Option<i128>)>,
    ) -> Result<(), String> {
        let mut literals: Vec<(String, i32)> = Vec::new();
        for (literal, value) in given {
            let value = value.unwrap_or(literals.last().map_or(0, |last| i128::from(last.1) + 1));
            self.constants
                .extend([format!("{scope}{literal}"), format!("{scope}{name}::{literal}")].map(|name| (name, value)));
            literals.push((literal, value.try_into().map_err(|_| format!("{value} is too large for an enum"))?));
        }
        self.define(
            format!("{scope}{name}"),
            Type::Enum(Enum { size: Type::size_for_bits(bits.min(32)), literals }.into()),
        )
    }
}

/// The full names that `name` may stand for, the innermost first.
fn outwards<'a>(scope: &'a str, name: &'a str) -> impl Iterator<Item = String> + 'a {
    let (scope, name) = name.strip_prefix("::").map_or((scope, name), |rooted| ("", rooted));
    scope.rmatch_indices("::").map(|(at, _)| at + 2).chain([0]).map(move |end| format!("{}{name}", &scope[..end]))
}

/// A struct or a union while a file declares it.
struct Declared {
    extensibility: Extensibility,
    hashes_ids: bool,
    members: Vec<Member>,
    next_id: u32,
}

impl Declared {
    fn new(extensibility: Option<&str>, hashes_ids: bool, base: Option<Type>) -> Result<Declared, String> {
        let base = base
            .map(|base| if let Type::Struct(base) = base { Ok(base) } else { Err("a base must be a struct") })
            .transpose()?;
        let extensibility = match extensibility
            .map(str::to_ascii_lowercase)
            .as_deref()
            .map(|text| text.trim_end_matches("_extensibility"))
        {
            None => base.as_ref().map_or(Extensibility::Unstated, |base| base.extensibility),
            Some("final") => Extensibility::Final,
            Some("appendable" | "extensible") => Extensibility::Appendable,
            Some("mutable") => Extensibility::Mutable,
            Some(other) => return Err(format!("`{other}` is not an extensibility")),
        };
        let members = base.map_or(Vec::new(), |base| base.members.clone());
        Ok(Declared { extensibility, hashes_ids, next_id: members.last().map_or(0, |last| last.id + 1), members })
    }

    /// XTypes 1.3 section 7.3.1.2.1.1 gives the ids.
    fn add(&mut self, member: Member, id: Option<i128>, hashed: Option<&str>) -> Result<(), String> {
        let hashed =
            hashed.filter(|text| !text.is_empty()).or((self.hashes_ids || hashed.is_some()).then_some(&member.name));
        let hash = hashed
            .map(|text| Md5::digest(text.as_bytes()))
            .map(|digest| u32::from_le_bytes([digest[0], digest[1], digest[2], digest[3] & 15]));
        let id = id.unwrap_or(hash.unwrap_or(self.next_id).into());
        let id = u32::try_from(id).ok().filter(|id| *id < 1 << 28).ok_or(format!("{id} is not a member's id"))?;
        self.next_id = id + 1;
        self.members.push(Member { id, ..member });
        Ok(())
    }

    fn define(self, library: &mut Library, name: String, discriminator: Option<Type>) -> Result<(), String> {
        let aggregate = Aggregate::new(name.clone(), self.extensibility, self.members)?;
        match discriminator {
            Some(kind) if kind.scalar_size().is_none() || matches!(kind, Type::Float(_)) => {
                Err(format!("{} cannot be a discriminator", kind.describe()))
            }
            Some(kind) => library.define(name, Type::Union(kind.into(), aggregate)),
            None => library.define(name, Type::Struct(aggregate)),
        }
    }
}

fn length(number: i128) -> Result<u32, String> {
    number.try_into().map_err(|_| format!("{number} is not a length"))
}
