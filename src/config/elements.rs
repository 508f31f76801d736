//! The elements of a site file, attribute by attribute. `policies/site.xsd` describes the same.

use std::net::SocketAddr;

use cops_pdp::cops;
use cops_pdp::pattern::Pattern;
use cops_pdp::tls::Fingerprint;
use cops_pdp::units::{Between, Flag, Name, Time};
use cops_pdp::xml::Value;
use serde::Deserialize;

use super::DEFAULT_PORT;
use super::values::{Depth, Listen, Namespace, Period, UpToTwo, WithPort};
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
