//! Types in XML (XTypes 1.3 section 7.3.2), also with the older names that RTI's files have.

use cops_pdp::xml::{Element, Problem};

use super::{Declared, Library, length};
use crate::content::types::{Member, Type};

pub fn read(library: &mut Library, element: &Element) -> Result<(), Problem> {
    match element.name.as_str() {
        "dds" | "types" | "type" => element.children.iter().try_for_each(|child| read(library, child)),
        _ => definition(library, "", element),
    }
}

fn definition(library: &mut Library, scope: &str, element: &Element) -> Result<(), Problem> {
    let wrong = |cause| element.problem(cause);
    if element.name == "include" {
        return library.load(&element.resolve(element.required("file")?));
    }
    let name = element.required("name")?;
    let (full, reader) = (format!("{scope}{name}"), Reader { library, scope });
    match element.name.as_str() {
        "module" => element.children.iter().try_for_each(|child| definition(library, &format!("{full}::"), child)),
        "const" => {
            let value = reader.number(element, "value").ok().flatten();
            library.constants.extend(value.map(|value| (full, value)));
            Ok(())
        }
        "typedef" => reader.kind(element).and_then(|kind| library.define(full, kind).map_err(wrong)),
        "enum" | "bitmask" => {
            let bits = reader.number(element, "bitBound")?.map_or(Ok(32), length).map_err(wrong)?;
            let literal = |one: &Element| Ok((one.required("name")?.to_owned(), reader.number(one, "value")?));
            let literals = element.children.iter().map(literal).collect::<Result<_, Problem>>()?;
            match element.name == "enum" {
                true => library.define_enum(scope, name, bits, literals).map_err(wrong),
                false => library.define(full, Type::Bitmask(Type::size_for_bits(bits))).map_err(wrong),
            }
        }
        "struct" | "valuetype" | "union" => {
            let (declared, discriminator) = reader.aggregate(element)?;
            declared.define(library, full, discriminator).map_err(wrong)
        }
        "forward_dcl" => Ok(()),
        other => Err(wrong(format!("<{other}> is not supported among types"))),
    }
}

struct Reader<'a> {
    library: &'a Library,
    scope: &'a str,
}

impl Reader<'_> {
    fn integer(&self, text: &str) -> Result<i128, String> {
        let text = text.trim_matches(['(', ')', ' ']);
        let truth =
            ["false", "true"].iter().position(|word| text.eq_ignore_ascii_case(word)).map(|truth| truth as i128);
        let number = text.strip_prefix("0x").map_or(text.parse(), |hex| i128::from_str_radix(hex, 16)).ok();
        number.or(truth).map_or_else(|| self.library.constant(self.scope, text), Ok)
    }

    fn number(&self, element: &Element, name: &str) -> Result<Option<i128>, Problem> {
        element.attribute(name).map(|text| self.integer(text)).transpose().map_err(|cause| element.problem(cause))
    }

    fn kind(&self, element: &Element) -> Result<Type, Problem> {
        // -1 is no bound.
        let bound = |name| Ok::<_, Problem>(self.number(element, name)?.map(|bound| bound.try_into().unwrap_or(0)));
        let name = element.attribute("nonBasicTypeName").map_or_else(|| element.required("type"), Ok)?;
        let (string, sequence) = (bound("stringMaxLength")?.unwrap_or(0), bound("sequenceMaxLength")?);
        let read = || {
            let kind = match Type::primitive(name) {
                Some(Type::String(_)) => Type::String(string),
                Some(Type::WideString(_)) => Type::WideString(string),
                primitive => primitive.map_or_else(|| self.library.resolve(self.scope, name), Ok)?,
            };
            let lengths = element.attribute("arrayDimensions").into_iter().flat_map(|all| all.split(','));
            let lengths = lengths.map(|text| self.integer(text).and_then(length)).collect::<Result<Vec<_>, _>>()?;
            sequence.map_or(Ok(kind.clone()), |bound| kind.in_sequence(bound))?.in_arrays(&lengths)
        };
        read().map_err(|cause: String| element.problem(cause))
    }

    fn aggregate(&self, element: &Element) -> Result<(Declared, Option<Type>), Problem> {
        let base = element.attribute("baseType").or(element.attribute("baseClass"));
        let base = base.map(|name| self.library.resolve(self.scope, name)).transpose();
        let declared = base.and_then(|base| {
            Declared::new(element.attribute("extensibility"), element.attribute("autoid") == Some("hash"), base)
        });
        let (mut declared, mut discriminator) = (declared.map_err(|cause| element.problem(cause))?, None);
        for child in &element.children {
            match (element.name == "union", child.name.as_str()) {
                (false, "member") => self.member(&mut declared, child, &[])?,
                (true, "discriminator") => (discriminator, declared.next_id) = (Some(self.kind(child)?), 1),
                (true, "case") => {
                    let (members, labels): (Vec<_>, Vec<_>) =
                        child.children.iter().partition(|one| one.name == "member");
                    self.member(
                        &mut declared,
                        members.first().ok_or_else(|| child.problem("<case> needs a <member>"))?,
                        &labels,
                    )?;
                }
                (_, other) => return Err(child.problem(format!("<{other}> is not supported in <{}>", element.name))),
            }
        }
        match element.name == "union" && discriminator.is_none() {
            true => Err(element.problem("<union> needs a <discriminator>")),
            false => Ok((declared, discriminator)),
        }
    }

    fn member(&self, declared: &mut Declared, element: &Element, labels: &[&Element]) -> Result<(), Problem> {
        let mut member = Member::new(element.required("name")?, 0, self.kind(element)?);
        member.is_key = self.number(element, "key")? == Some(1);
        member.is_optional = self.number(element, "optional")? == Some(1) && labels.is_empty();
        for label in labels {
            match label.required("value")? {
                "default" => member.is_default = true,
                _ => member.labels.extend(self.number(label, "value")?.map(|label| label as i32)),
            }
        }
        declared
            .add(member, self.number(element, "id")?, element.attribute("hashid"))
            .map_err(|cause| element.problem(cause))
    }
}
