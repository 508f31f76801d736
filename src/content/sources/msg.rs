//! ROS 2 messages, in files at `PACKAGE/msg/NAME.msg`. Those that they use are looked for in the packages beside.

use std::path::Path;

use cops_pdp::xml::Problem;

use super::{Declared, Library};
use crate::content::types::{Member, Type};

/// Nearly every message has these, and they need no file.
const USUAL: &str = "module builtin_interfaces { module msg {
    struct Time { int32 sec; uint32 nanosec; }; struct Duration { int32 sec; uint32 nanosec; }; }; };
    module std_msgs { module msg { struct Header { builtin_interfaces::msg::Time stamp; string frame_id; }; }; };";

/// A `msg` folder, a package, or a folder of packages.
pub fn read_folder(library: &mut Library, folder: &Path) -> Result<(), Problem> {
    let entries = |folder: &Path| folder.read_dir().into_iter().flatten().flatten().map(|entry| entry.path());
    let folders =
        [folder.to_owned(), folder.join("msg")].into_iter().chain(entries(folder).map(|package| package.join("msg")));
    let mut files: Vec<_> = folders
        .flat_map(|folder| entries(&folder))
        .filter(|file| file.extension().is_some_and(|one| one == "msg"))
        .collect();
    if files.is_empty() {
        return Err(Problem { file: folder.to_owned(), line: None, cause: "it holds no ROS messages".into() });
    }
    files.sort();
    files.iter().try_for_each(|file| library.load(file))
}

pub fn read(library: &mut Library, file: &Path) -> Result<(), Problem> {
    let problem = |line, cause| Problem { file: file.to_owned(), line, cause };
    let names: Vec<_> = file.ancestors().take(3).filter_map(|path| path.file_stem()?.to_str()).collect();
    let (&[name, "msg", package], Some(packages)) = (names.as_slice(), file.ancestors().nth(3)) else {
        return Err(problem(None, "a message must lie at PACKAGE/msg/NAME.msg, which gives its name".into()));
    };
    library.add_idl(file, USUAL)?;
    let mut declared = Declared::new(None, false, None).map_err(|cause| problem(None, cause))?;
    for (number, line) in (1..).zip(cops_pdp::xml::read_text(file)?.lines()) {
        let line = line.split('#').next().unwrap_or_default().trim();
        let wrong = |cause| problem(Some(number), cause);
        let Some((written, rest)) = line.split_once(char::is_whitespace) else {
            line.is_empty().then_some(()).ok_or(wrong(format!("`{line}` has no name")))?;
            continue;
        };
        let (field, rest) = rest.trim().split_at(rest.trim().find([' ', '\t', '=']).unwrap_or(rest.trim().len()));
        if rest.trim_start().starts_with('=') {
            continue;
        }
        let bound = |text: &str| text.parse::<u32>().map_err(|_| wrong(format!("`{written}` has a wrong length")));
        let (base, brackets) =
            written.split_once('[').map_or((written, None), |(base, rest)| (base, Some(rest.trim_end_matches(']'))));
        let element = match (base.split_once("<="), Type::primitive(base)) {
            (Some(("string", most)), _) => Type::String(bound(most)?),
            (Some(("wstring", most)), _) => Type::WideString(bound(most)?),
            (_, Some(Type::Char)) => Type::Unsigned(1),
            (_, Some(primitive)) => primitive,
            _ => {
                let (package, name) = base.rsplit_once('/').unwrap_or((package, base));
                let package = package.trim_end_matches("/msg");
                let (full, used) =
                    (format!("{package}::msg::{name}"), packages.join(format!("{package}/msg/{name}.msg")));
                if !library.types.contains_key(&full) && used.is_file() {
                    library.load(&used)?;
                }
                library
                    .types
                    .get(&full)
                    .cloned()
                    .ok_or(wrong(format!("`{base}` is unknown: name its file in an earlier <types>")))?
            }
        };
        let kind = match brackets.map(|length| (length, length.strip_prefix("<="))) {
            None => Ok(element),
            Some(("", _)) => element.in_sequence(0),
            Some((_, Some(most))) => element.in_sequence(bound(most)?),
            Some((length, None)) => element.in_arrays(&[bound(length)?]),
        };
        kind.and_then(|kind| declared.add(Member::new(field, 0, kind), None, None)).map_err(wrong)?;
    }
    if declared.members.is_empty() {
        declared.members.push(Member::new("structure_needs_at_least_one_member", 0, Type::Unsigned(1)));
    }
    declared.define(library, format!("{package}::msg::{name}"), None).map_err(|cause| problem(None, cause))
}
