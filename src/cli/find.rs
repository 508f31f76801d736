//! `netqsip find`

use std::path::Path;

use crate::admin::registrations::Registrations;
use crate::admin::socket::{self, Request};

/// True if any site is registered.
pub fn find(site: &Path, uri: String, json: bool) -> anyhow::Result<bool> {
    let found: Registrations = socket::ask(site, &Request::Find(uri))?;
    super::show(&found, json)?;
    Ok(!found.registrations.is_empty())
}
