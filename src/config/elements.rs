//! The elements of a site file, attribute by attribute. `policies/site.xsd` describes the same.

use std::net::SocketAddr;

use cops_pdp::cops;
use cops_pdp::pattern::Pattern;
use cops_pdp::tls::Fingerprint;
use cops_pdp::units::{Between, Flag, Name, Time};
use cops_pdp::xml::Value;
use serde::Deserialize;

use super::DEFAULT_PORT;
use super::values::{
    Access, Bootstrap, Compression, Depth, Hosts, Lasting, Listen, Matching, Namespace, OnMatch, Period, Realm,
    Reliability, UpToTwo, WithPort,
};
use crate::content::Filter;
use crate::signalling::Hop;

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Site {
    #[serde(rename = "@name")]
    pub name: Value<Name>,
    #[serde(rename = "@key")]
    pub key: String,
    #[serde(rename = "@certificate")]
    pub certificate: Option<String>,
    #[serde(rename = "@transit")]
    pub transit: Option<Value<Flag>>,
}

#[derive(Default, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Lan {
    #[serde(rename = "@domain")]
    pub domain: Option<Value<Between<0, 232>>>,
    #[serde(rename = "@interface")]
    pub interface: Option<String>,
}

#[derive(Default, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Wan {
    #[serde(rename = "@interface")]
    pub interface: Option<String>,
    #[serde(rename = "@port")]
    pub port: Option<Value<Between<1, 65535>>>,
    #[serde(rename = "@grace")]
    pub grace: Option<Value<Time>>,
    #[serde(rename = "@catalogue")]
    pub catalogue: Option<Value<Matching>>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Peer {
    #[serde(rename = "@name")]
    pub name: Value<Name>,
    #[serde(rename = "@address")]
    pub address: Option<Value<UpToTwo<WithPort<DEFAULT_PORT>>>>,
    #[serde(rename = "@fingerprint")]
    pub fingerprint: Option<Value<UpToTwo<Fingerprint>>>,
    #[serde(rename = "@sip")]
    pub sip: Option<Value<Hop>>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Fleet {
    #[serde(rename = "@ca")]
    pub ca: String,
    #[serde(rename = "@revoked")]
    pub revoked: Option<String>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Import {
    #[serde(rename = "@topic")]
    pub _topic: Value<Pattern>,
    #[serde(rename = "@as")]
    pub _becomes: Option<Value<Pattern>>,
    #[serde(rename = "@peer")]
    pub _peer: Option<Value<Pattern>>,
    #[serde(rename = "@filter")]
    pub _filter: Option<Value<Filter>>,
    #[serde(rename = "@type")]
    pub _type_name: Option<String>,
    #[serde(rename = "@create")]
    pub _create: Option<Value<OnMatch>>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Export {
    #[serde(rename = "@topic")]
    pub topic: Value<Pattern>,
    #[serde(rename = "@as")]
    pub becomes: Option<Value<Pattern>>,
    #[serde(rename = "@peer")]
    pub peer: Option<Value<Pattern>>,
    #[serde(rename = "@history")]
    pub history: Option<Value<Depth>>,
    #[serde(rename = "@max-rate")]
    pub max_rate: Option<Value<Period>>,
    #[serde(rename = "@filter")]
    pub filter: Option<Value<Filter>>,
    #[serde(rename = "@type")]
    pub type_name: Option<String>,
    #[serde(rename = "@create")]
    pub create: Option<Value<OnMatch>>,
    #[serde(rename = "@compress")]
    pub compress: Option<Value<Compression>>,
    #[serde(rename = "@reliability")]
    pub reliability: Option<Value<Reliability>>,
    #[serde(rename = "@durability")]
    pub durability: Option<Value<Lasting>>,
    #[serde(rename = "@deadline")]
    pub deadline: Option<Value<Time>>,
    #[serde(rename = "@latency-budget")]
    pub latency_budget: Option<Value<Time>>,
    #[serde(rename = "@lifespan")]
    pub lifespan: Option<Value<Time>>,
    #[serde(rename = "@transport-priority")]
    pub transport_priority: Option<Value<Between<0, 63>>>,
    #[serde(rename = "@partition")]
    pub partition: Option<String>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Ros {
    #[serde(rename = "@namespace")]
    pub namespace: Value<Namespace>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Policy {
    #[serde(rename = "@file")]
    pub file: Option<String>,
    #[serde(rename = "@server")]
    pub server: Option<Value<WithPort<{ cops::PORT }>>>,
    #[serde(rename = "@fingerprint")]
    pub fingerprint: Option<Value<Fingerprint>>,
}

#[derive(Default, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Sip {
    #[serde(rename = "@plain")]
    pub plain: Option<Value<SocketAddr>>,
    #[serde(rename = "@proxy")]
    pub proxy: Option<Value<Hop>>,
    #[serde(rename = "@registrar")]
    pub registrar: Option<Value<Flag>>,
    #[serde(rename = "@domain")]
    pub domain: Option<Value<Name>>,
    #[serde(rename = "@password")]
    pub password: Option<String>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Admin {
    #[serde(rename = "@listen")]
    pub listen: Value<Listen>,
    #[serde(rename = "@token-file")]
    pub token_file: Option<String>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Types {
    #[serde(rename = "@file")]
    pub file: String,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Domain {
    #[serde(rename = "@name")]
    pub name: Value<Name>,
    #[serde(rename = "@id")]
    pub id: Value<Between<0, 232>>,
    #[serde(rename = "@interface")]
    pub interface: Option<String>,
    #[serde(rename = "@unicast")]
    pub unicast: Option<Value<Hosts>>,
    #[serde(rename = "@create")]
    pub create: Option<Value<OnMatch>>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Directory {
    #[serde(rename = "@realm")]
    pub realm: Value<Realm>,
    #[serde(rename = "@bootstrap")]
    pub bootstrap: Option<Value<Bootstrap>>,
    #[serde(rename = "@address")]
    pub address: Option<Value<WithPort<0>>>,
    #[serde(rename = "@store")]
    pub store: Option<Value<Flag>>,
    #[serde(rename = "@lifetime")]
    pub lifetime: Option<Value<Time>>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Space {
    #[serde(rename = "@name")]
    pub name: Value<Pattern>,
    #[serde(rename = "@secret-file")]
    pub secret_file: Option<String>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Coap {
    #[serde(rename = "@listen")]
    pub listen: Value<Listen>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Resource {
    #[serde(rename = "@topic")]
    pub topic: Value<Pattern>,
    #[serde(rename = "@type")]
    pub type_name: String,
    #[serde(rename = "@path")]
    pub path: Option<String>,
    #[serde(rename = "@access")]
    pub access: Option<Value<Access>>,
}
