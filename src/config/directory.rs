//! `<directory>` with its `<space>` elements, and `<coap>` with its `<resource>` elements.

use std::time::Duration;

use cops_pdp::units::Flag;
use cops_pdp::xml::{Document, Element, Problem, given};

use super::file::{load, read_secret};
use super::values::Access;
use super::{Address, Site, elements};
use crate::content::Library;
use crate::directory::{Group, Reach, SCHEME, Secret, Settings, Uri, coap};

const LIFETIME: Duration = Duration::from_secs(180);
const LIFETIMES: std::ops::RangeInclusive<Duration> = Duration::from_secs(3)..=Duration::from_secs(24 * 3600);
const MAX_RESOURCES: usize = 1024;

/// The `owner` element, unless it is absent and no `part` needs it.
fn owner_of<'a>(document: &'a Document, owner: &'a str, part: &'a str) -> Result<Option<&'a Element>, Problem> {
    match (document.optional(owner)?, document.all(part).next()) {
        (None, Some(orphan)) => Err(orphan.problem(format!("<{part}> needs a <{owner}> element"))),
        (found, _) => Ok(found),
    }
}

pub fn read(document: &Document, site: &Site, warnings: &mut Vec<Problem>) -> Result<Option<Settings>, Problem> {
    let Some(element) = owner_of(document, "directory", "space")? else { return Ok(None) };
    let elements::Directory { realm, bootstrap, address, store, lifetime } = element.attributes()?;
    let (realm, bootstrap) = (realm.0.0, given(bootstrap).map_or(Vec::new(), |list| list.0));
    let authority =
        site.fleet.as_ref().ok_or(element.problem("<directory> needs a <fleet> with the realm's authority"))?;
    match authority.site_of(site.identity.chain()) {
        Some(name) if name == site.name => {}
        Some(name) => {
            return Err(element.problem(format!("the site is named `{}`, but its certificate `{name}`", site.name)));
        }
        None if document.one("site")?.attribute("certificate").is_none() => {
            return Err(element.problem("<directory> needs a `certificate` in <site>"));
        }
        None => {
            return Err(
                element.problem("the site's certificate is not from the <fleet>, is not valid now, or has no DNS name")
            );
        }
    }
    let reach = match given(address).map(|address| address.0) {
        None => Reach::Nowhere,
        Some(Address { host, port: 0 }) if host == "auto" => Reach::Interface,
        Some(Address { host, port: 0 }) => Reach::At(Address { host, port: site.wan.port }),
        Some(address) => Reach::At(address),
    };
    let (is_callable, lifetime) = (reach != Reach::Nowhere, given(lifetime).map_or(LIFETIME, |time| time.0));
    let stores = given(store).map_or(is_callable, |Flag(stores)| stores);
    let mistakes = [
        (reach == Reach::Interface && site.wan.interface.is_none(), "address=\"auto\" needs <wan interface=\"...\"/>"),
        (stores && !is_callable, "a site that stores needs an `address`"),
        (
            !stores && bootstrap.is_empty(),
            "give `bootstrap`, or for the realm's first site an `address` at which it stores",
        ),
        (!LIFETIMES.contains(&lifetime), "`lifetime` must be from 3 s to 24 h"),
    ];
    if let Some((_, cause)) = mistakes.into_iter().find(|(is_made, _)| *is_made) {
        return Err(element.problem(cause));
    }
    let (root, mut uris) = (Uri::root(&realm, Group::Participants), 0);
    for (rules, name) in [("export", "as"), ("import", "topic")] {
        for rule in document.all(rules) {
            let wan = rule.attribute(name).or(rule.attribute("topic")).unwrap_or_default();
            let before_star = wan.split('*').next().unwrap_or_default();
            let may_be_within = Uri::within(&realm, wan, root.group).is_some()
                || wan.contains('*') && root.name.starts_with(before_star);
            if wan.to_ascii_lowercase().starts_with(SCHEME) && !may_be_within {
                return Err(rule.problem(format!("`{wan}` does not lie in the realm {}/", root.name)));
            }
            uris += usize::from(wan.starts_with(SCHEME));
        }
    }
    if uris == 0 && !site.transit && document.all("export").chain(document.all("import")).next().is_some() {
        warnings
            .push(element.problem(format!("no rule has a WAN name under {}/, so no topic is registered", root.name)));
    }
    let space = |element: &Element| {
        let elements::Space { name, secret_file } = element.attributes()?;
        let name = name.0.to_string();
        if name.contains(['*', ':']) || name.trim_matches('/').is_empty() {
            return Err(element.problem("a data space's name is a path within the realm, such as plant/line1"));
        }
        let secret = secret_file.map(|path| load(element, &path, read_secret)).transpose()?;
        Ok((
            Uri { name: format!("{}/{}", root.name, name.trim_matches('/')), ..root },
            secret.as_deref().map(Secret::new),
        ))
    };
    let spaces = document.all("space").map(space).collect::<Result<_, _>>()?;
    Ok(Some(Settings { realm, bootstrap, reach, stores, lifetime, spaces }))
}

pub fn read_coap(document: &Document, types: &Library) -> Result<Option<coap::Settings>, Problem> {
    let Some(element) = owner_of(document, "coap", "resource")? else { return Ok(None) };
    let (listen, mut resources) = (element.attributes::<elements::Coap>()?.listen.0.0, Vec::<coap::Resource>::new());
    for element in document.all("resource") {
        let elements::Resource { topic, type_name, path, access } = element.attributes()?;
        let (topic, Access(is_observed, is_published)) =
            (topic.0.to_string(), given(access).unwrap_or(Access(true, false)));
        let path = path.as_deref().unwrap_or(&topic).trim_matches('/').to_owned();
        let is_plain =
            |part: &str| !part.is_empty() && part.bytes().all(|c| c.is_ascii_alphanumeric() || b"-._~".contains(&c));
        let mistakes = [
            (
                topic.contains('*') || topic.starts_with('/'),
                "`topic` must be one DDS topic, such as rt/odom for ROS 2's /odom",
            ),
            (!path.split('/').all(is_plain), "give a `path` of ASCII letters, digits and `-._~/`"),
            (resources.iter().any(|other| other.path == path), "another <resource> has the same path"),
            (resources.len() == MAX_RESOURCES, "more resources than the limit of 1024"),
        ];
        if let Some((_, cause)) = mistakes.into_iter().find(|(is_made, _)| *is_made) {
            return Err(element.problem(cause));
        }
        let kind = types.get(&type_name).map_err(|cause| element.problem(cause))?;
        resources.push(coap::Resource { path, topic, type_name, kind, is_observed, is_published });
    }
    Ok(Some(coap::Settings { listen, resources }))
}
