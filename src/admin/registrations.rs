//! What `netqsip find` says. Its JSON fields are part of the interface.

use std::fmt;

use serde::{Deserialize, Serialize};

use super::text::{or_dash, table};
use crate::directory::{Contact, Entry, Secret, Uri};

#[derive(Debug, Default, Serialize, Deserialize)]
pub struct Registrations {
    pub registrations: Vec<Registration>,
}

#[derive(Debug, Serialize, Deserialize)]
pub struct Registration {
    pub role: String,
    pub site: String,
    /// The SHA-1 under which it is stored.
    pub resource: String,
    pub expires_in_s: u64,
    pub encrypted: bool,
    /// If not, the secrets of the two sites differ, and the rest is unknown.
    pub readable: bool,
    pub address: Option<String>,
    pub hub: Option<String>,
    pub types: Vec<String>,
}

impl Registration {
    pub fn of(uri: &Uri, entry: &Entry, secret: Option<&Secret>) -> Registration {
        let contact = entry.contact(secret);
        let (readable, Contact { address, hub, types }) = (contact.is_some(), contact.unwrap_or_default());
        Registration {
            role: uri.group.role().into(),
            site: entry.site.to_string(),
            resource: uri.resource().iter().map(|byte| format!("{byte:02x}")).collect(),
            expires_in_s: entry.time_left().unwrap_or_default().as_secs(),
            encrypted: entry.is_sealed(),
            readable,
            address,
            hub: hub.map(|(name, _)| name),
            types,
        }
    }
}

impl fmt::Display for Registrations {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        if self.registrations.is_empty() {
            return f.write_str("No site is registered under this URI.");
        }
        let rows = self.registrations.iter().map(|one| {
            let types = if one.readable { one.types.join(", ") } else { "(its data space's secret differs)".into() };
            let (address, hub) = (or_dash(one.address.as_ref()), or_dash(one.hub.as_ref()));
            [one.role.clone(), one.site.clone(), address, hub, format!("{} s", one.expires_in_s), types]
        });
        f.write_str(&table(["ROLE", "SITE", "ADDRESS", "HUB", "EXPIRES IN", "TYPES"], rows))
    }
}
