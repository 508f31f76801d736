//! From a site file to a [`Site`], with the checks that span elements.

use std::collections::{BTreeMap, HashMap};
use std::path::Path;
use std::time::Duration;

use cops_pdp::pattern::Pattern;
use cops_pdp::policy::Policy;
use cops_pdp::tls::{Authority, Identity};
use cops_pdp::units::Flag;
use cops_pdp::xml::{Document, Element, Kind, Problem, all_fit, fits, given, hint};
use serde::de::DeserializeOwned;

use super::{Admin, DEFAULT_PORT, Lan, MAX_PEERS, Peer, PolicySource, Site, Wan, directory, elements, terms};
use crate::content::Library;
use crate::model::{SiteName, Treatment};
use crate::routing::{Rule, Rules};
use crate::signalling::{Hop, Settings};

const ELEMENTS: &[Kind] = &[
    ("site", fits::<elements::Site>),
    ("lan", fits::<elements::Lan>),
    ("wan", fits::<elements::Wan>),
    ("peer", fits::<elements::Peer>),
    ("fleet", fits::<elements::Fleet>),
    ("export", |export| export.attributes::<elements::Export>().and_then(|_| all_fit(&export.children, terms::STEPS))),
    ("types", fits::<elements::Types>),
    ("domain", fits::<elements::Domain>),
    ("import", |import| {
        match import.children.iter().find(|child| terms::STEPS.iter().any(|(name, _)| child.name == *name)) {
            Some(step) => {
                Err(step.problem(format!("<{}> belongs inside an <export>, at the site that sends", step.name)))
            }
            None => fits::<elements::Import>(import),
        }
    }),
    ("ros", fits::<elements::Ros>),
    ("policy", fits::<elements::Policy>),
    ("sip", fits::<elements::Sip>),
    ("admin", fits::<elements::Admin>),
    ("directory", fits::<elements::Directory>),
    ("space", fits::<elements::Space>),
    ("coap", fits::<elements::Coap>),
    ("resource", fits::<elements::Resource>),
];
pub const DEFAULT_GRACE: Duration = Duration::from_secs(60);
const MAX_RULES: usize = 4096;

type Peers = BTreeMap<SiteName, Peer>;

impl Site {
    /// The site with its key and policy, and warnings about them.
    pub fn read(file: &Path) -> Result<(Site, Vec<Problem>), Problem> {
        Site::from_document(file, &Document::read(file)?)
    }

    /// Checks each element by itself, in the file's order.
    pub fn check_elements(document: &Document) -> Result<(), Problem> {
        document.expect("netqsip", ELEMENTS)
    }

    pub fn from_document(file: &Path, document: &Document) -> Result<(Site, Vec<Problem>), Problem> {
        Site::check_elements(document)?;
        let mut warnings = Vec::new();
        let element = document.one("site")?;
        let site: elements::Site = element.attributes()?;
        let (lan, wan): (elements::Lan, elements::Wan) = (or_default(document, "lan")?, or_default(document, "wan")?);
        let peers = read_peers(document, &site.name.0)?;
        let ros = document.optional("ros")?.map(Element::attributes::<elements::Ros>).transpose()?;
        let mut types = Library::default();
        for element in document.all("types") {
            let loaded = types.load(&element.resolve(&element.attributes::<elements::Types>()?.file));
            loaded.map_err(
                |problem| if problem.line.is_some() { problem } else { element.problem(problem.to_string()) },
            )?;
        }
        let rules = Rules {
            exports: read_rules(document, "export", &peers, &types, &mut warnings)?,
            imports: read_rules(document, "import", &peers, &types, &mut warnings)?,
            namespace: ros.map(|ros| ros.namespace.0.0),
        };
        let sip = read_sip(document, &site.name.0, &peers)?;
        let policy = read_policy(document, wan.interface.is_some(), &mut warnings)?;
        let key = element.resolve(&site.key);
        let identity = Identity::load(&key).map_err(|cause| {
            let advice =
                if key.exists() { String::new() } else { format!("; `netqsip keygen {}` makes one", key.display()) };
            element.problem(format!("cannot use the key {}: {cause}{advice}", key.display()))
        })?;
        let identity = match &site.certificate {
            Some(path) => load(element, path, |file| identity.certified(file))?,
            None => identity,
        };
        if document.children.iter().all(|child| !["peer", "fleet", "domain", "coap"].contains(&child.name.as_str())) {
            warnings.push(document.root.problem("there is no <peer>, so nothing will cross"));
        } else if rules.exports.is_empty() && rules.imports.is_empty() && document.all("peer").next().is_some() {
            warnings.push(document.root.problem("there is no <export> or <import>, so nothing will cross"));
        }
        let is_own = |element: &&Element| {
            element
                .attributes::<elements::Peer>()
                .is_ok_and(|peer| peers[&peer.name.0].fingerprints.contains(&identity.fingerprint()))
        };
        warnings.extend(
            document
                .all("peer")
                .filter(is_own)
                .map(|peer| peer.problem("this is the fingerprint of this site's own key, not the peer's")),
        );
        let is_in_realm = document.all("directory").next().is_some();
        let mut site = Site {
            summarises: given(wan.catalogue).map_or(is_in_realm, |word| word.0),
            directory: None,
            coap: directory::read_coap(document, &types)?,
            fleet: document.optional("fleet")?.map(read_fleet).transpose()?,
            file: file.to_owned(),
            types: types.into(),
            calls: None,
            admin: document.optional("admin")?.map(read_admin).transpose()?,
            name: site.name.0,
            transit: given(site.transit) == Some(Flag(true)),
            lan: Lan {
                domain: given(lan.domain).map_or(0, |domain| domain.0),
                interface: lan.interface,
                unicast: None,
                routed: None,
            },
            wan: Wan { interface: wan.interface, port: given(wan.port).map_or(DEFAULT_PORT, |port| port.0 as u16) },
            grace: given(wan.grace).map_or(DEFAULT_GRACE, |time| time.0),
            identity,
            peers,
            rules,
            policy,
            sip,
        };
        site.directory = directory::read(document, &site, &mut warnings)?;
        Ok((site, warnings))
    }
}

fn or_default<T: DeserializeOwned + Default>(document: &Document, name: &str) -> Result<T, Problem> {
    document.optional(name)?.map_or(Ok(T::default()), Element::attributes)
}

pub fn load<T>(element: &Element, path: &str, read: impl FnOnce(&Path) -> std::io::Result<T>) -> Result<T, Problem> {
    let file = element.resolve(path);
    read(&file).map_err(|cause| element.problem(format!("cannot use {}: {cause}", file.display())))
}

fn read_admin(element: &Element) -> Result<Admin, Problem> {
    let admin: elements::Admin = element.attributes()?;
    let listen = admin.listen.0.0;
    let token = admin.token_file.map(|path| load(element, &path, read_secret)).transpose()?;
    if token.is_none() && !listen.ip().to_canonical().is_loopback() {
        return Err(
            element.problem("<admin> beyond loopback needs a `token-file`; `openssl rand -hex 16 > FILE` makes one")
        );
    }
    Ok(Admin { listen, token })
}

pub fn read_secret(file: &Path) -> std::io::Result<String> {
    let text = std::io::read_to_string(std::io::Read::take(std::fs::File::open(file)?, 1024))?;
    let secret = text.trim_start_matches('\u{feff}').trim();
    let is_sound = (16..=512).contains(&secret.len()) && secret.bytes().all(|byte| byte.is_ascii_graphic());
    is_sound
        .then(|| secret.to_owned())
        .ok_or_else(|| std::io::Error::other("it must hold one word of 16 to 512 ASCII characters"))
}

fn read_fleet(element: &Element) -> Result<Authority, Problem> {
    let elements::Fleet { ca, revoked } = element.attributes()?;
    revoked.iter().try_fold(load(element, &ca, Authority::load)?, |authority, path| {
        load(element, path, |file| authority.revoking(file))
    })
}

fn read_peers(document: &Document, site: &SiteName) -> Result<Peers, Problem> {
    let (mut peers, mut owners) = (Peers::new(), HashMap::new());
    for element in document.all("peer") {
        let elements::Peer { name, address, fingerprint, .. } = element.attributes()?;
        let (name, fingerprints) = (name.0, given(fingerprint).map_or(Vec::new(), |list| list.0));
        if fingerprints.is_empty() && document.all("fleet").next().is_none() {
            return Err(element.problem("<peer> needs a `fingerprint`, unless a <fleet> vouches for it"));
        }
        if name == *site {
            return Err(element.problem(format!("`{name}` is this site's own name")));
        }
        if peers.contains_key(&name) {
            return Err(element
                .problem(format!("a second peer named `{name}`; for a redundant pair, give one peer both addresses")));
        }
        if let Some(other) =
            fingerprints.iter().filter_map(|key| owners.insert(*key, name.clone())).find(|other| *other != name)
        {
            return Err(element.problem(format!("peers `{other}` and `{name}` have the same fingerprint")));
        }
        if peers.len() == MAX_PEERS {
            return Err(element.problem(format!("more peers than the limit of {MAX_PEERS}")));
        }
        let addresses = given(address).into_iter().flat_map(|list| list.0).map(|address| address.0).collect();
        peers.insert(name, Peer { addresses, fingerprints, is_domain: false });
    }
    for element in document.all("domain") {
        let name = element.attributes::<elements::Domain>()?.name.0;
        if name == *site || peers.insert(name.clone(), Peer { is_domain: true, ..Peer::default() }).is_some() {
            return Err(element.problem(format!("`{name}` is already the name of this site, a peer or a domain")));
        }
    }
    Ok(peers)
}

fn read_rules(
    document: &Document,
    kind: &str,
    peers: &Peers,
    types: &Library,
    warnings: &mut Vec<Problem>,
) -> Result<Vec<Rule>, Problem> {
    let mut rules: Vec<(u64, Rule)> = Vec::new();
    for element in document.all(kind) {
        // An import has some of the attributes of an export.
        let read: elements::Export = element.attributes()?;
        let terms = terms::read(element, &read, types)?;
        let treatment = Treatment {
            history: given(read.history).map(|depth| depth.0),
            period: given(read.max_rate).map(|period| period.0),
        };

        if treatment.history.is_some() && treatment.period.is_some() {
            return Err(element.problem("give either `history` or `max-rate`, which keeps only the newest sample"));
        }
        if rules.len() == MAX_RULES {
            return Err(element.problem(format!("more rules than the limit of {MAX_RULES}")));
        }
        let peer: Option<Pattern> = given(read.peer);
        let is_nobody = |pattern: &Pattern| {
            !peers.keys().any(|name| pattern.matches(name.as_str())) && document.all("fleet").next().is_none()
        };
        if peer.as_ref().is_some_and(is_nobody) {
            warnings.push(element.problem("this rule can never match: no peer has that name"));
        }
        let rule = Rule::new(&read.topic.0, given(read.becomes).as_ref(), peer, treatment)
            .map_err(|cause| element.problem(cause))?;
        // Under a namespace, an import with `as` sees other names than one without.
        let comparable = |earlier: &Rule| {
            kind == "export" || earlier.renames() == rule.renames() || document.all("ros").next().is_none()
        };
        if let Some((line, _)) = rules.iter().find(|(_, earlier)| earlier.covers(&rule) && comparable(earlier)) {
            warnings.push(
                element.problem(format!("this rule can never match: the one on line {line} takes all that it would")),
            );
        }
        rules.push((element.line, rule.with(element.line, terms)));
    }
    Ok(rules.into_iter().map(|(_, rule)| rule).collect())
}

fn read_sip(document: &Document, site: &SiteName, peers: &Peers) -> Result<Settings, Problem> {
    let sip: elements::Sip = or_default(document, "sip")?;
    let (plain, proxy) = (given(sip.plain), given(sip.proxy));
    let usable = |hop: &Hop, element: &Element| match hop {
        Hop::Peer(name) if !peers.contains_key(name) => {
            let names: Vec<_> = peers.keys().map(SiteName::as_str).collect();
            Err(element.problem(format!("unknown peer `{name}`{}", hint(name.as_str(), &names))))
        }
        Hop::Udp(_) | Hop::Tcp(_) if plain.is_none() => {
            Err(element.problem("SIP in the clear must be switched on with <sip plain=\"ADDRESS:PORT\"/>"))
        }
        _ => Ok(()),
    };
    if let Some(element) = document.optional("sip")? {
        proxy.iter().try_for_each(|hop| usable(hop, element))?;
        if plain.is_some_and(|address| address.ip().is_unspecified() || address.port() == 0) {
            return Err(element.problem("`plain` must be the address and port at which others reach this gateway"));
        }
    }
    let mut routes = BTreeMap::new();
    for element in document.all("peer") {
        let peer: elements::Peer = element.attributes()?;
        let hop = given(peer.sip).or(proxy.clone()).unwrap_or(Hop::Peer(peer.name.0.clone()));
        usable(&hop, element)?;
        routes.insert(peer.name.0, hop);
    }
    routes.extend(
        peers.iter().filter(|(_, peer)| peer.is_domain).map(|(name, _)| (name.clone(), Hop::Peer(name.clone()))),
    );
    let domain = given(sip.domain).map_or("netqsip.invalid".to_owned(), |name| name.to_string());
    let registrar = given(sip.registrar) == Some(Flag(true));
    Ok(Settings { site: site.clone(), domain, plain, proxy, password: sip.password, registrar, routes })
}

fn read_policy(document: &Document, has_interface: bool, warnings: &mut Vec<Problem>) -> Result<PolicySource, Problem> {
    let Some(element) = document.optional("policy")? else { return Ok(PolicySource::None) };
    let elements::Policy { file, server, fingerprint } = element.attributes()?;
    match (file, given(server), given(fingerprint)) {
        (None, Some(server), fingerprint) => Ok(PolicySource::Server(server.0, fingerprint)),
        (Some(_), None, None) if !has_interface => {
            Err(element.problem("a policy needs <wan interface=\"...\"/> to install its classes on"))
        }
        (Some(file), None, None) => {
            let (policy, more) = Policy::read(&element.resolve(&file)).map_err(|problem| {
                if problem.line.is_some() { problem } else { element.problem(problem.to_string()) }
            })?;
            warnings.extend(more);
            Ok(PolicySource::Embedded(policy))
        }
        _ => {
            Err(element.problem("<policy> needs either `file`, or `server` and optionally that server's `fingerprint`"))
        }
    }
}
