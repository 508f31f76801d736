//! A reader that hands every sample to a sink.

use std::sync::Arc;

use crate::ffi::{self, Stored};
use crate::{Endpoint, EndpointId, Error, Guid, Participant, Qos, Sample};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Flow {
    Continue,
    /// Neither accept nor acknowledge this writer's samples until [`crate::Domain::resume`].
    Pause,
}

/// Runs on the thread that receives all topics, with Cyclone's locks held: it must neither block nor call this crate.
pub trait Sink: Send + Sync {
    fn sample(&self, writer: EndpointId, sample: Sample) -> Flow;

    /// The reader has all that it will get of the writer's samples up to `upto`. Until now they came for this
    /// reader alone; from now on they come for all of the process's readers at once.
    fn caught_up(&self, _writer: EndpointId, _upto: u64) {}

    fn unmatched(&self, _writer: EndpointId) {}
}

pub struct Reader {
    participant: Participant,
    guid: Guid,
}

impl Reader {
    pub fn new(participant: &Participant, endpoint: &Endpoint, sink: Arc<dyn Sink>) -> Result<Reader, Error> {
        let mut guid = participant.guid();
        ffi::check(ffi::with_raw(endpoint, |raw| {
            let sink = Box::into_raw(Box::new(sink));
            // SAFETY: the shim hands the box to `nq_rust_free_sink` after its last callback.
            unsafe { ffi::nq_reader_create(participant.domain().raw(), &mut guid, raw, sink.cast()) }
        })?)?;
        Ok(Reader { participant: participant.clone(), guid })
    }

    pub fn guid(&self) -> Guid {
        self.guid
    }

    /// Takes over the policies that DDS lets an application change.
    pub fn set_qos(&self, qos: &Qos) -> Result<(), Error> {
        self.participant.domain().set_qos(self.guid, qos)
    }
}

impl Drop for Reader {
    fn drop(&mut self) {
        // SAFETY: the reader exists until this call.
        unsafe { ffi::nq_reader_delete(self.participant.domain().raw(), self.guid) }
    }
}

#[unsafe(no_mangle)]
extern "C" fn nq_rust_store(sink: &Arc<dyn Sink>, writer: u64, sample: Stored) -> bool {
    sink.sample(EndpointId(writer), sample.into_sample()) == Flow::Continue
}

#[unsafe(no_mangle)]
extern "C" fn nq_rust_caught_up(sink: &Arc<dyn Sink>, writer: u64, upto: u64) {
    sink.caught_up(EndpointId(writer), upto);
}

#[unsafe(no_mangle)]
extern "C" fn nq_rust_unmatched(sink: &Arc<dyn Sink>, writer: u64) {
    sink.unmatched(EndpointId(writer));
}

#[unsafe(no_mangle)]
extern "C" fn nq_rust_free_sink(sink: Box<Arc<dyn Sink>>) {
    drop(sink);
}
