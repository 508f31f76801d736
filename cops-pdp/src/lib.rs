//! The policy side of NetQSIP: policy files, the admission ledger, COPS (RFC 2748) at both ends, and the DiffServ
//! classes in the kernel. It also holds what the daemon and the gateway share: keys, quantities and XML reading.
//!
//! The API is internal to NetQSIP, and may change in any release.

pub mod cli;
pub mod client;
pub mod cops;
pub mod ladder;
pub mod ledger;
pub mod logging;
pub mod pattern;
pub mod pdp;
pub mod pep;
pub mod policy;
pub mod server;
pub mod service;
pub mod tc;
pub mod tls;
pub mod units;
pub mod xml;
