//! Sites within one process. Each further DDS domain is one, with a key of its own, and is linked over loopback to the
//! site that it is routed to. So rules, queues and diagnosis are those of any peer.

use std::collections::BTreeMap;
use std::path::Path;
use std::sync::{Arc, LazyLock};

use cops_pdp::pattern::Pattern;
use cops_pdp::tls::Identity;
use cops_pdp::xml::{Document, Problem, given};

use super::file::DEFAULT_GRACE;
use super::{Address, Lan, Peer, PolicySource, Site, Wan, elements};
use crate::content::Library;
use crate::model::{SiteName, Treatment};
use crate::routing::{Rule, Rules, Terms};
use crate::signalling::Settings;

pub const MAX_SITES: usize = 32;
/// Cyclone tells its instances apart by a number, which is the domain's id only for `<lan>`.
const FIRST_INSTANCE: u32 = 1000;

/// The keys last as long as the process, through reloads.
static SEED: LazyLock<[u8; 32]> = LazyLock::new(crate::random);

/// Marks the mirrors of a process that has no site name.
pub fn anonymous() -> SiteName {
    let digest = ring::digest::digest(&ring::digest::SHA256, &*SEED);
    let digits: String = digest.as_ref()[..8].iter().map(|byte| format!("{byte:02x}")).collect();
    digits.parse().expect("digits are a name")
}

pub struct Inner {
    pub name: SiteName,
    pub domain: u32,
    pub interface: Option<String>,
    pub unicast: Option<Vec<Address>>,
    pub rules: Rules,
}

impl Inner {
    /// `number` is its place among the process's sites, and `owner` what all of them mark their mirrors with.
    pub fn into_site(self, number: usize, owner: SiteName, file: &Path, types: Arc<Library>) -> Site {
        let Inner { name, domain, interface, unicast, rules } = self;
        let seed = ring::digest::digest(&ring::digest::SHA256, &[&SEED[..], &number.to_be_bytes()].concat());
        let (plain, proxy, password, routes) = (None, None, None, BTreeMap::new());
        Site {
            file: file.to_owned(),
            identity: Identity::from_seed(seed.as_ref()).expect("any 32 bytes are a key"),
            transit: false,
            lan: Lan { domain, interface, unicast, routed: Some((FIRST_INSTANCE + number as u32, owner)) },
            wan: Wan { interface: None, port: 0 },
            grace: DEFAULT_GRACE,
            peers: BTreeMap::new(),
            calls: None,
            fleet: None,
            policy: PolicySource::None,
            sip: Settings {
                site: name.clone(),
                domain: "netqsip.invalid".into(),
                plain,
                proxy,
                password,
                registrar: false,
                routes,
            },
            admin: None,
            summarises: false,
            directory: None,
            coap: None,
            name,
            rules,
            types,
        }
    }
}

/// Makes peers of the site at `host` and the last one.
pub fn link(sites: &mut [Site], host: usize) {
    let [first, last] = sites.get_disjoint_mut([host, sites.len() - 1]).expect("a site is added after its host");
    let peer =
        |site: &Site| Peer { addresses: Vec::new(), fingerprints: vec![site.identity.fingerprint()], is_domain: true };
    first.peers.insert(last.name.clone(), peer(last));
    last.peers.insert(first.name.clone(), peer(first));
    last.calls = Some(host);
}

/// The site of a site file, and those of its `<domain>` elements, which leave all choices to its rules.
pub fn with_domains(site: Site, document: &Document, warnings: &mut Vec<Problem>) -> Result<Vec<Site>, Problem> {
    let mut sites = vec![site];
    for element in document.all("domain") {
        if sites.len() == MAX_SITES {
            return Err(element.problem(format!("more domains than the limit of {}", MAX_SITES - 1)));
        }
        let elements::Domain { name, id, interface, unicast, create } = element.attributes()?;
        let everything =
            Rule::new(&Pattern::any(), None, None, Treatment::default()).map_err(|cause| element.problem(cause))?;
        let rule = everything
            .with(element.line, Terms { on_match: given(create).is_some_and(|word| word.0), ..Terms::default() });
        let rules = Rules { exports: vec![rule.clone()], imports: vec![rule], namespace: None };
        // Left to itself, Cyclone may pick the interface that faces the WAN.
        let interface = interface.or(sites[0].lan.interface.clone());
        let inner =
            Inner { name: name.0, domain: id.0.0, interface, unicast: given(unicast).map(|list| list.0), rules };
        let site = inner.into_site(sites.len(), sites[0].name.clone(), &sites[0].file, sites[0].types.clone());
        let is_same =
            |other: &Site| Lan { routed: None, ..other.lan.clone() } == Lan { routed: None, ..site.lan.clone() };
        if sites.iter().any(is_same) {
            warnings.push(element.problem(format!(
                "domain {} is already joined on this interface, so its readers get a routed sample twice, unless a rule \
                 renames the topic or changes its partitions",
                site.lan.domain
            )));
        }
        sites.push(site);
        link(&mut sites, 0);
    }
    Ok(sites)
}
