//! The files of RTI Routing Service and of the DDS Interconnection Service, as sites within one process.
//!
//! Two participants with routes between them become a pair of sites, and a route an export at one and an import at
//! the other. Every element is translated, or reported with its line.

mod qos;
mod route;

use std::collections::HashMap;
use std::path::Path;
use std::sync::Arc;

use cops_pdp::units::Between;
use cops_pdp::xml::{Element, Problem};

use super::inner::{self, Inner, MAX_SITES};
use super::{Address, Site, WithPort};
use crate::content::Library;
use crate::routing::Rules;

pub const ROOTS: [&str; 4] = ["dds", "routing_service", "dds_is", "domain_route"];
/// These change nothing about what crosses.
const WITHOUT_EFFECT: [&str; 11] = [
    "administration",
    "annotation",
    "configuration_variables",
    "entity_monitoring",
    "filter_propagation",
    "monitoring",
    "qos_library",
    "resource_limits",
    "thread",
    "thread_pool",
    "wait_set",
];

#[derive(Clone, Default)]
struct Participant {
    name: String,
    domain: u32,
    unicast: Option<Vec<Address>>,
    /// From the names that types are registered under to their own.
    registered: HashMap<String, String>,
}

/// The rules at each of two participants. A topic leaves a site under one name, so a second route for it takes another pair.
struct Pair {
    ends: [Participant; 2],
    rules: [Rules; 2],
    /// Each route's side, and its topic unless it is automatic.
    inputs: Vec<(usize, Option<String>)>,
}

#[derive(Default)]
struct Translation {
    types: Library,
    /// The plugins that assign fields, as `library::name`.
    assigners: Vec<String>,
    pairs: Vec<Pair>,
    /// Where those of the current domain route start.
    first_pair: usize,
    errors: Vec<Problem>,
    warnings: Vec<Problem>,
}

pub fn read(file: &Path, root: &Element) -> Result<(Vec<Site>, Vec<Problem>), Vec<Problem>> {
    let mut translation = Translation::default();
    match root.name.as_str() {
        "dds" => translation.file(root),
        "domain_route" => translation.domain_route(root),
        _ => translation.service(root),
    }
    let Translation { types, pairs, mut errors, warnings, .. } = translation;
    if errors.is_empty() && (pairs.is_empty() || 2 * pairs.len() > MAX_SITES) {
        errors.push(
            root.problem(format!("there must be routes, between at most {} pairs of participants", MAX_SITES / 2)),
        );
    }
    if !errors.is_empty() {
        errors.sort_by_key(|error| error.line);
        return Err(errors);
    }
    let (types, mut sites) = (Arc::new(types), Vec::<Site>::new());
    for Pair { ends, rules, .. } in pairs {
        for (Participant { domain, unicast, .. }, rules) in ends.into_iter().zip(rules) {
            let copies = sites.iter().filter(|site| site.lan.domain == domain).count();
            let name = format!("domain{domain}{}", if copies > 0 { format!("-{}", copies + 1) } else { String::new() });
            let inner = Inner { name: name.parse().expect("it is a name"), domain, interface: None, unicast, rules };
            sites.push(inner.into_site(sites.len(), inner::anonymous(), file, types.clone()));
        }
        let host = sites.len() - 2;
        inner::link(&mut sites, host);
    }
    Ok((sites, warnings))
}

fn is_enabled(element: &Element) -> bool {
    !element.attribute("enabled").is_some_and(|text| text.eq_ignore_ascii_case("false") || text == "0")
}

impl Translation {
    /// The enabled children of `element` that have one of the `known` names. The others are reported.
    fn parts<'a>(&mut self, element: &'a Element, known: &[&str]) -> Vec<&'a Element> {
        let usual = ["name", "enabled", "participant", "plugin_name", "group_name", "version", "type_name", "type_ref"];
        for name in element.attribute_names().filter(|name| !usual.contains(name)) {
            self.errors.push(element.problem(format!("the attribute `{name}` of <{}> is not supported", element.name)));
        }
        if !element.text.is_empty() && !known.is_empty() {
            self.errors.push(element.problem(format!("stray text \"{:.40}\" in <{}>", element.text, element.name)));
        }
        let (parts, others): (Vec<_>, Vec<_>) = element
            .children
            .iter()
            .filter(|child| is_enabled(child))
            .partition(|child| known.contains(&child.name.as_str()));
        for other in others {
            match WITHOUT_EFFECT.contains(&other.name.as_str()) {
                true => self.warnings.push(other.problem(format!("<{}> has no effect", other.name))),
                false => {
                    self.errors.push(other.problem(format!("<{}> in <{}> is not supported", other.name, element.name)))
                }
            }
        }
        parts
    }

    /// An element's text, as a value.
    fn value<T: std::str::FromStr<Err: std::fmt::Display>>(&mut self, element: &Element) -> Option<T> {
        self.parts(element, &[]);
        let parsed = element
            .text
            .parse()
            .map_err(|cause| element.problem(format!("<{}> \"{:.60}\" {cause}", element.name, element.text)));
        self.keep(parsed)
    }

    fn keep<T>(&mut self, result: Result<T, Problem>) -> Option<T> {
        result.map_err(|problem| self.errors.push(problem)).ok()
    }

    /// The texts of a list's `<element>`s.
    fn list(&mut self, element: &Element) -> Vec<String> {
        self.parts(element, &["element"]).into_iter().filter_map(|item| self.value(item)).collect()
    }

    fn file(&mut self, root: &Element) {
        let parts =
            self.parts(root, &["types", "transformation_library", "plugin_library", "routing_service", "dds_is"]);
        let (services, libraries): (Vec<_>, Vec<_>) =
            parts.into_iter().partition(|part| ROOTS.contains(&part.name.as_str()));
        for library in libraries {
            if library.name == "types" {
                let added = self.types.add_xml(library);
                self.keep(added);
                continue;
            }
            for plugin in self.parts(library, &["transformation_plugin"]) {
                let names = [library, plugin].map(|element| element.attribute("name").unwrap_or_default());
                let assigns = self
                    .parts(plugin, &["dll", "create_function"])
                    .iter()
                    .any(|part| part.text.to_lowercase().contains("assign"));
                self.assigners.extend(assigns.then(|| names.join("::")));
            }
        }
        if let Some(second) = services.get(1) {
            self.errors
                .push(second.problem("a second service; a process runs one, so give the others enabled=\"false\""));
        }
        services.into_iter().for_each(|service| self.service(service));
    }

    fn service(&mut self, element: &Element) {
        self.parts(element, &["domain_route"]).into_iter().for_each(|route| self.domain_route(route));
    }

    fn domain_route(&mut self, element: &Element) {
        let parts = self.parts(element, &["participant_1", "participant_2", "participant", "session"]);
        let (sessions, participants): (Vec<_>, Vec<_>) = parts.into_iter().partition(|part| part.name == "session");
        let participants: Vec<Participant> = participants.into_iter().map(|one| self.participant(one)).collect();
        self.first_pair = self.pairs.len();
        for session in sessions {
            let known = ["topic_route", "auto_topic_route", "route", "auto_route", "publisher_qos", "subscriber_qos"];
            let (groups, routes): (Vec<_>, Vec<_>) =
                self.parts(session, &known).into_iter().partition(|part| part.name.ends_with("_qos"));
            let mut terms = Default::default();
            groups.into_iter().for_each(|group| self.group_qos(group, &mut terms));
            routes.into_iter().for_each(|route| _ = self.route(route, &participants, terms.clone()));
        }
    }

    fn participant(&mut self, element: &Element) -> Participant {
        let name = element.name.strip_prefix("participant_").or(element.attribute("name")).unwrap_or_default();
        let mut participant = Participant { name: name.into(), ..Participant::default() };
        for part in self.parts(
            element,
            &["domain_id", "registered_type", "register_type", "participant_qos", "domain_participant_qos"],
        ) {
            if part.name == "domain_id" {
                participant.domain = self.value::<Between<0, 232>>(part).map_or(0, |id| id.0);
            } else if part.name.ends_with("_type") {
                let name = self.keep(part.required("name")).unwrap_or_default();
                participant.registered.insert(
                    name.into(),
                    part.attribute("type_name").or(part.attribute("type_ref")).unwrap_or(name).into(),
                );
            } else {
                for discovery in self.parts(part, &["discovery"]) {
                    for list in self.parts(discovery, &["initial_peers"]) {
                        participant.unicast = self.initial_peers(list);
                    }
                }
            }
        }
        participant
    }

    /// Each is `[N@][udpv4://]HOST`. With a multicast group among them, discovery is as usual.
    fn initial_peers(&mut self, list: &Element) -> Option<Vec<Address>> {
        let mut peers = Vec::new();
        for locator in self.list(list) {
            let bare = locator
                .rsplit('@')
                .next()
                .unwrap_or_default()
                .trim_start_matches("builtin.")
                .trim_start_matches("udpv4://");
            if bare.starts_with("shmem://") {
                self.warnings
                    .push(list.problem(format!("`{locator}` has no effect: applications are reached over UDP")));
                continue;
            }
            let address = bare
                .parse::<WithPort<0>>()
                .map_err(|_| list.problem(format!("`{locator}` is not supported: give a host on UDPv4")));
            peers.extend(self.keep(address).map(|address| address.0));
        }
        let is_group = |peer: &Address| peer.host.parse::<std::net::IpAddr>().is_ok_and(|ip| ip.is_multicast());
        if peers.iter().any(is_group) && !peers.iter().all(is_group) {
            self.warnings.push(list.problem("beside a multicast group, the other peers have no effect"));
        }
        (!peers.iter().any(is_group)).then_some(peers)
    }
}
