//! `netqsip ping`

use std::path::Path;

use crate::admin::pings::Pings;
use crate::admin::socket::{self, Request};

/// True if every class was answered.
pub fn ping(site: &Path, peer: String, json: bool) -> anyhow::Result<bool> {
    let pings: Pings = socket::ask(site, &Request::Ping(peer))?;
    super::show(&pings, json)?;
    Ok(pings.classes.iter().all(|class| class.received > 0))
}
