//! Eclipse Cyclone DDS behind the narrow, safe API that a gateway needs: discovery events, and readers and writers
//! of opaque samples that keep their sequence numbers. All of the project's C and `unsafe` is here.
//!
//! The API is internal to NetQSIP, and may change in any release.

mod backlog;
mod cache;
mod domain;
mod ffi;
mod qos;
mod reader;
mod receiving;
mod sample;
mod scheduling;
mod writer;

pub use backlog::{Backlog, Group};
pub use domain::{Definition, Discovery, Domain, Endpoint, EndpointId, Participant};
pub use qos::{Durability, History, Liveliness, Nanos, Qos, Scope};
pub use reader::{Flow, Reader, Sink};
pub use sample::{Guid, KeyHash, Sample, SampleId};
pub use scheduling::ask_for_short_slices;
pub use writer::{Admission, Writer};

#[derive(Debug, thiserror::Error)]
pub enum Error {
    #[error("cannot join DDS domain {0}: {1}")]
    Domain(u32, String),
    #[error("a name is empty, reserved or contains a NUL character")]
    Name,
    #[error("its QoS policies contradict each other")]
    Qos,
    #[error("its type definition is malformed")]
    Definition,
    #[error("Cyclone DDS failed with code {0}")]
    Other(i32),
}

/// A lock that survives a panic elsewhere: callbacks from C must not unwind.
fn lock<T>(mutex: &std::sync::Mutex<T>) -> std::sync::MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(std::sync::PoisonError::into_inner)
}
