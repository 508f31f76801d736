//! Hosts, switches and links in Linux namespaces, for `netqsip lab` and the tests.
//!
//! A program first calls [`isolate`], which runs it again as the first process of private network, mount, process
//! and IPC namespaces. All that it then makes ends with it, however it ends. An ordinary user gets a user namespace
//! too.
//!
//! The API is internal to NetQSIP, and may change in any release.

mod host;
mod isolation;
mod network;
mod packets;
mod wire;

use std::io;
use std::time::{Duration, Instant};

pub use host::{Host, Process};
pub use isolation::{FOLDER, isolate, isolated};
pub use network::{Port, Switch};
pub use packets::{Capture, Flood};
pub use wire::Impairment;

/// Polls until `observe` has a result.
pub fn wait_for<T>(what: &str, patience: Duration, mut observe: impl FnMut() -> Option<T>) -> io::Result<T> {
    let deadline = Instant::now() + patience;
    loop {
        match observe() {
            Some(result) => return Ok(result),
            None if Instant::now() >= deadline => {
                return Err(io::Error::other(format!("waited {patience:?} in vain for {what}")));
            }
            None => std::thread::sleep(Duration::from_millis(10)),
        }
    }
}
