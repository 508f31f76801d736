//! A writer that never blocks and keeps the sequence numbers it is given.

use std::sync::{Arc, Mutex};
use std::task::{Context, Poll};

use crate::cache::{Cache, WINDOW};
use crate::ffi::{self, Handle, RawSample};
use crate::{Endpoint, Error, Guid, History, Liveliness, Participant, Qos, Sample, lock};

/// Readers are asked to acknowledge after this many bytes, so that the window rarely fills.
const ASK_EVERY: usize = WINDOW / 4;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Admission {
    Done,
    /// The reader exists, but has not matched this writer yet. Nothing was changed.
    TooEarly,
}

struct Outgoing {
    packet: Handle,
    unasked: usize,
}

pub struct Writer {
    participant: Participant,
    guid: Guid,
    liveliness: Liveliness,
    raw: Handle,
    cache: Arc<Cache>,
    outgoing: Mutex<Outgoing>,
}

// SAFETY: the shim takes the writer's lock, and `outgoing` keeps the calls that write from overlapping.
unsafe impl Send for Writer {}
unsafe impl Sync for Writer {}

impl Writer {
    /// A writer that speaks for itself. If it is durable, late joiners get its last sample.
    pub fn new(participant: &Participant, endpoint: &Endpoint) -> Result<Writer, Error> {
        Writer::create(participant, endpoint, false)
    }

    /// A writer that stands for a far one. If it is reliable, its readers wait for [`Writer::admit`], except for
    /// volatile readers that come when another has been admitted.
    pub fn mirror(participant: &Participant, endpoint: &Endpoint) -> Result<Writer, Error> {
        Writer::create(participant, endpoint, true)
    }

    fn create(participant: &Participant, endpoint: &Endpoint, mirror: bool) -> Result<Writer, Error> {
        let cache = Arc::new(Cache::new(&endpoint.qos, mirror));
        let (mut guid, mut raw, mut packet) = (participant.guid(), std::ptr::null_mut(), std::ptr::null_mut());
        ffi::check(ffi::with_raw(endpoint, |view| {
            let (domain, cache) = (participant.domain().raw(), Arc::into_raw(cache.clone()).cast());
            // SAFETY: the shim hands the cache to `nq_rust_free_cache` after its last callback.
            unsafe { ffi::nq_writer_create(domain, &mut guid, view, cache, mirror, &mut raw, &mut packet) }
        })?)?;
        let outgoing = Mutex::new(Outgoing { packet, unasked: 0 });
        Ok(Writer { participant: participant.clone(), guid, liveliness: endpoint.qos.liveliness, raw, cache, outgoing })
    }

    pub fn guid(&self) -> Guid {
        self.guid
    }

    /// Takes over the policies that DDS lets an application change.
    pub fn set_qos(&self, qos: &Qos) -> Result<(), Error> {
        self.participant.domain().set_qos(self.guid, qos)
    }

    /// Ready when another sample keeps the cache within its bound. KEEP_ALL waits for the slowest reader, KEEP_LAST
    /// for none, and an unknown history for the quickest.
    ///
    /// Once it has had to wait, it waits until all is acknowledged. A reader that has fallen behind discards most of what
    /// is new, and would otherwise get every later sample only as a repair.
    pub fn poll_room(&self, context: &mut Context<'_>) -> Poll<()> {
        let mut state = lock(&self.cache.state);
        let most = if state.is_draining { self.cache.kept(&state) } else { WINDOW };
        if state.samples.bytes() > most && !matches!(self.cache.history, History::KeepLast(_)) {
            if !state.waiting.iter().any(|waker| waker.will_wake(context.waker())) {
                state.waiting.push(context.waker().clone());
            }
            drop(state);
            let best = if self.cache.history == History::Unknown { self.progress().0 } else { 0 };
            state = lock(&self.cache.state);
            if state.samples.outweighs(best.saturating_add(1), most) {
                let begins = !std::mem::replace(&mut state.is_draining, true);
                drop(state);
                self.send(&mut lock(&self.outgoing), begins);
                return Poll::Pending;
            }
        }
        state.is_draining = false;
        Poll::Ready(())
    }

    /// Sends with the next [`Writer::flush`], or sooner. False if the sample is not beyond the last one.
    pub fn write(&self, sample: &Sample) -> bool {
        let mut outgoing = lock(&self.outgoing);
        // SAFETY: the view is valid during the call, and the shim copies or keeps the payload.
        let written = unsafe { ffi::nq_writer_write(self.raw, outgoing.packet, &RawSample::of(sample)) };
        outgoing.unasked += sample.weight();
        if outgoing.unasked >= ASK_EVERY {
            self.send(&mut outgoing, true);
        }
        written
    }

    pub fn flush(&self) {
        self.send(&mut lock(&self.outgoing), false);
    }

    fn send(&self, outgoing: &mut Outgoing, ask: bool) {
        // SAFETY: the writer and its packet exist until `drop`.
        unsafe { ffi::nq_writer_flush(self.raw, outgoing.packet, ask) };
        if ask {
            outgoing.unasked = 0;
        }
    }

    /// Starts `reader` with `samples`, which are all that it gets up to `upto`. With `insist`, a reader that has
    /// not matched is passed over.
    pub fn admit(&self, reader: Guid, samples: &[Sample], upto: u64, insist: bool) -> Admission {
        let mut raw: Vec<RawSample> = samples.iter().map(RawSample::of).collect();
        raw.sort_by_key(|sample| sample.seq);
        let upto = raw.last().map_or(0, |last| last.seq).max(upto.min(Sample::MAX_SEQ));
        let mut outgoing = lock(&self.outgoing);
        self.send(&mut outgoing, false);
        // SAFETY: the list is valid during the call.
        let result = unsafe { ffi::nq_writer_admit(self.raw, reader, raw.as_ptr(), raw.len(), upto, insist) };
        if result == 1 && !insist { Admission::TooEarly } else { Admission::Done }
    }

    pub fn assert_liveliness(&self) {
        match self.liveliness {
            Liveliness::Automatic => {}
            Liveliness::ByParticipant => self.participant.assert_liveliness(),
            // SAFETY: the writer and its packet exist until `drop`.
            Liveliness::ByTopic => unsafe { ffi::nq_writer_assert(self.raw, lock(&self.outgoing).packet) },
        }
    }

    /// Whether every reader has all that was written. If not, they are asked.
    pub fn is_acknowledged(&self) -> bool {
        let done = lock(&self.cache.state).samples.is_empty();
        self.send(&mut lock(&self.outgoing), !done);
        done
    }

    pub fn matched_readers(&self) -> u32 {
        self.progress().1
    }

    fn progress(&self) -> (u64, u32) {
        let mut readers = 0;
        // SAFETY: the writer exists until `drop`.
        (unsafe { ffi::nq_writer_best_acknowledged(self.raw, &mut readers) }, readers)
    }
}

impl Drop for Writer {
    fn drop(&mut self) {
        // SAFETY: nothing uses the writer or its packet after this.
        unsafe { ffi::nq_writer_delete(self.raw, lock(&self.outgoing).packet) }
    }
}
