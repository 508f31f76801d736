//! Finding topics beyond the listed peers: summaries of catalogues, URIs, and a directory of who publishes and
//! subscribes, on libp2p's Kademlia. Also CoAP, for devices too small for DDS. `docs/directory.md` has the protocol.

mod calls;
pub mod coap;
mod entry;
mod kademlia;
mod node;
mod registry;
mod store;
pub mod summary;
#[cfg(test)]
mod tests;
mod transport;
mod uri;

use std::time::Duration;

pub use calls::Calls;
use cops_pdp::tls::{Authority, Identity};
pub use entry::{Contact, Entry, Secret, Signed};
pub use node::{Figures, Lookup, Node};
pub use registry::{Claims, Registry, Round};
pub use store::Refused;
pub use transport::{Call, Dial, PROTOCOL};
pub use uri::{Group, SCHEME, Uri};

use crate::config::Address;

/// `<directory>` and its `<space>` elements.
#[derive(Clone, Debug, PartialEq)]
pub struct Settings {
    pub realm: String,
    pub bootstrap: Vec<Address>,
    pub reach: Reach,
    pub stores: bool,
    /// Of its entries.
    pub lifetime: Duration,
    pub spaces: Vec<(Uri, Option<Secret>)>,
}

/// Where others can call a site.
#[derive(Clone, Debug, PartialEq)]
pub enum Reach {
    Nowhere,
    /// At whatever address the WAN interface has.
    Interface,
    At(Address),
}

/// What a node of the directory needs to know.
#[derive(Clone)]
pub struct Member {
    pub identity: Identity,
    pub authority: Authority,
    pub bootstrap: Vec<Address>,
    /// Where it serves the directory. A client has none.
    pub serves_at: Option<Address>,
}

impl Settings {
    /// That of the innermost data space around `uri` that has one.
    pub fn secret_for(&self, uri: &Uri) -> Option<&Secret> {
        let around = self.spaces.iter().filter(|(space, secret)| secret.is_some() && space.holds(uri));
        around.max_by_key(|(space, _)| space.name.len())?.1.as_ref()
    }
}
