//! The twins of what `shim/shim.h` declares, and the conversions between them and plain data.

use std::ffi::{CStr, CString, c_char, c_void};
use std::ptr::{self, NonNull};

use bytes::Bytes;

use crate::{Durability, Endpoint, Error, Group, Guid, History, Liveliness, Nanos, Qos, Sample, SampleId, Scope};

#[derive(Clone, Copy)]
#[repr(C)]
pub struct Span {
    data: *const u8,
    length: usize,
}

impl Span {
    pub fn of(bytes: &[u8]) -> Span {
        Span { data: bytes.as_ptr(), length: bytes.len() }
    }

    /// # Safety
    /// The bytes must live for `'a`.
    pub unsafe fn bytes<'a>(self) -> &'a [u8] {
        unsafe { slice(self.data, self.length) }
    }
}

unsafe fn slice<'a, T>(data: *const T, length: usize) -> &'a [T] {
    if length == 0 { &[] } else { unsafe { std::slice::from_raw_parts(data, length) } }
}

unsafe fn text(string: *const c_char) -> Option<String> {
    (!string.is_null()).then(|| unsafe { CStr::from_ptr(string) }.to_string_lossy().into_owned())
}

#[repr(C)]
pub struct RawQos {
    deadline: i64,
    latency_budget: i64,
    lease: i64,
    lifespan: i64,
    separation: i64,
    max_blocking: i64,
    durability: i32,
    liveliness: i32,
    scope: i32,
    strength: i32,
    priority: i32,
    depth: i32,
    durable_depth: i32,
    consistency: u32,
    partition_count: u32,
    representation_count: u32,
    reliable: bool,
    by_source: bool,
    exclusive: bool,
    coherent: bool,
    ordered: bool,
    autodispose: bool,
    partitions: *const *const c_char,
    representations: *const i16,
    name: *const c_char,
    user_data: Span,
    topic_data: Span,
    group_data: Span,
}

#[repr(C)]
pub struct RawEndpoint {
    topic: *const c_char,
    type_name: *const c_char,
    origin: *const c_char,
    keyed: bool,
    type_information: Span,
    type_mapping: Span,
    pub qos: RawQos,
}

#[repr(C)]
pub struct RawSample {
    pub seq: u64,
    related_seq: u64,
    timestamp: i64,
    status: u8,
    key_only: bool,
    has_key: bool,
    has_related: bool,
    key: [u8; 16],
    related: Guid,
    payload: Span,
    owner: *const c_void,
}

#[repr(C)]
pub struct Extent {
    pub first: u64,
    pub last: u64,
    pub bytes: u64,
}

pub type Handle = *mut c_void;

unsafe extern "C" {
    pub fn nq_domain_create(out: *mut Handle, id: u32, configuration: *const c_char) -> i32;
    pub fn nq_domain_delete(domain: Handle);
    pub fn nq_domain_interface(domain: Handle, address: *mut [u8; 16]) -> *const c_char;
    pub fn nq_data_socket(domain: Handle, multicast: bool) -> i32;
    pub fn nq_receive(domain: Handle, multicast: bool, most: u32) -> u32;
    pub fn nq_participant_create(domain: Handle, guid: *mut Guid, kept: usize, user_data: Span, lease: i64) -> i32;
    pub fn nq_participant_set_user_data(domain: Handle, guid: Guid, user_data: Span);
    pub fn nq_participant_assert(domain: Handle, guid: Guid);
    pub fn nq_participant_delete(domain: Handle, guid: Guid);
    pub fn nq_definition_fetch(domain: Handle, guid: Guid, ask: bool, out: Handle) -> bool;
    pub fn nq_endpoint_rematch(domain: Handle, guid: Guid);
    pub fn nq_endpoint_set_qos(domain: Handle, guid: Guid, qos: *const RawQos) -> i32;
    pub fn nq_reader_create(domain: Handle, guid: *mut Guid, endpoint: *const RawEndpoint, sink: Handle) -> i32;
    pub fn nq_reader_delete(domain: Handle, guid: Guid);
    pub fn nq_writer_resume(domain: Handle, guid: Guid);
    pub fn nq_writer_create(
        domain: Handle,
        guid: *mut Guid,
        endpoint: *const RawEndpoint,
        cache: *const c_void,
        mirror: bool,
        out: *mut Handle,
        packet: *mut Handle,
    ) -> i32;
    pub fn nq_writer_admit(
        writer: Handle,
        reader: Guid,
        samples: *const RawSample,
        count: usize,
        upto: u64,
        insist: bool,
    ) -> u32;
    pub fn nq_writer_write(writer: Handle, packet: Handle, sample: *const RawSample) -> bool;
    pub fn nq_writer_flush(writer: Handle, packet: Handle, ask_for_acknowledgements: bool);
    pub fn nq_writer_best_acknowledged(writer: Handle, readers: *mut u32) -> u64;
    pub fn nq_writer_assert(writer: Handle, packet: Handle);
    pub fn nq_writer_delete(writer: Handle, packet: Handle);
    fn nq_sample_view(sample: Handle) -> *const RawSample;
    fn nq_sample_release(sample: Handle);
}

pub fn check(code: i32) -> Result<(), Error> {
    match code {
        0.. => Ok(()),
        -3 => Err(Error::Definition),
        -8 => Err(Error::Qos),
        _ => Err(Error::Other(code)),
    }
}

/// One counted reference to a sample in Cyclone's memory.
#[repr(transparent)]
pub struct Stored(pub NonNull<c_void>);

// SAFETY: the count is atomic, and nothing that `view` shows changes once Rust has a reference.
unsafe impl Send for Stored {}

impl Stored {
    pub fn view(&self) -> &RawSample {
        // SAFETY: the view is part of the sample, which this reference keeps alive.
        unsafe { &*nq_sample_view(self.0.as_ptr()) }
    }

    pub fn group(&self) -> Group {
        let view = self.view();
        Group::new(view.has_key.then_some(view.key), view.status)
    }

    /// The payload is not copied.
    pub fn into_sample(self) -> Sample {
        let view = self.view();
        Sample {
            seq: view.seq,
            timestamp: view.timestamp,
            status: view.status,
            key_only: view.key_only,
            key: view.has_key.then_some(view.key),
            related: view.has_related.then_some(SampleId { guid: view.related, seq: view.related_seq }),
            payload: Bytes::from_owner(self),
        }
    }
}

impl AsRef<[u8]> for Stored {
    fn as_ref(&self) -> &[u8] {
        // SAFETY: as for `view`.
        unsafe { self.view().payload.bytes() }
    }
}

impl Drop for Stored {
    fn drop(&mut self) {
        // SAFETY: gives up the one reference that this value stands for.
        unsafe { nq_sample_release(self.0.as_ptr()) }
    }
}

impl RawSample {
    /// Points into `sample`.
    pub fn of(sample: &Sample) -> RawSample {
        RawSample {
            seq: sample.seq.clamp(1, Sample::MAX_SEQ),
            related_seq: sample.related.map_or(0, |related| related.seq),
            timestamp: sample.timestamp,
            status: sample.status & 3,
            key_only: sample.key_only,
            has_key: sample.key.is_some(),
            has_related: sample.related.is_some(),
            key: sample.key.unwrap_or_default(),
            related: sample.related.map(|related| related.guid).unwrap_or_default(),
            payload: Span::of(&sample.payload),
            owner: ptr::from_ref(&sample.payload).cast(),
        }
    }
}

#[unsafe(no_mangle)]
extern "C" fn nq_rust_keep_payload(owner: &Bytes) -> Box<Bytes> {
    Box::new(owner.clone())
}

#[unsafe(no_mangle)]
extern "C" fn nq_rust_free_payload(owner: Box<Bytes>) {
    drop(owner);
}

fn depth_of(history: History) -> i32 {
    match history {
        History::Unknown => -1,
        History::KeepAll => 0,
        History::KeepLast(depth) => depth.clamp(1, i32::MAX as u32) as i32,
    }
}

fn history_of(depth: i32) -> History {
    match depth {
        ..0 => History::Unknown,
        0 => History::KeepAll,
        _ => History::KeepLast(depth as u32),
    }
}

/// Calls `use_it` with a view of `endpoint` that is valid during the call.
pub fn with_raw<T>(endpoint: &Endpoint, use_it: impl FnOnce(&RawEndpoint) -> T) -> Result<T, Error> {
    let string = |text: &String| CString::new(text.as_str()).map_err(|_| Error::Name);
    let pointer = |text: &Option<CString>| text.as_ref().map_or(ptr::null(), |text| text.as_ptr());
    let qos = &endpoint.qos;
    let (topic, type_name) = (string(&endpoint.topic)?, string(&endpoint.type_name)?);
    let origin = endpoint.origin.as_ref().map(string).transpose()?;
    let name = qos.name.as_ref().map(string).transpose()?;
    let partitions = qos.partitions.iter().map(string).collect::<Result<Vec<_>, _>>()?;
    let partitions: Vec<_> = partitions.iter().map(|partition| partition.as_ptr()).collect();
    let definition = endpoint.definition.as_deref();
    Ok(use_it(&RawEndpoint {
        topic: topic.as_ptr(),
        type_name: type_name.as_ptr(),
        origin: pointer(&origin),
        keyed: endpoint.keyed,
        type_information: Span::of(definition.map_or(&[], |definition| &definition.information)),
        type_mapping: Span::of(definition.map_or(&[], |definition| &definition.mapping)),
        qos: RawQos {
            deadline: qos.deadline.0,
            latency_budget: qos.latency_budget.0,
            lease: qos.lease.0,
            lifespan: qos.lifespan.0,
            separation: qos.minimum_separation.0,
            max_blocking: qos.max_blocking.0,
            durability: qos.durability as i32,
            liveliness: qos.liveliness as i32,
            scope: qos.scope as i32,
            strength: qos.strength,
            priority: qos.transport_priority,
            depth: depth_of(qos.history),
            durable_depth: depth_of(qos.durable_history),
            consistency: qos.type_consistency,
            partition_count: partitions.len() as u32,
            representation_count: qos.representations.len() as u32,
            reliable: qos.reliable,
            by_source: qos.ordered_by_source,
            exclusive: qos.exclusive,
            coherent: qos.coherent,
            ordered: qos.ordered,
            autodispose: qos.autodispose,
            partitions: partitions.as_ptr(),
            representations: qos.representations.as_ptr(),
            name: pointer(&name),
            user_data: Span::of(&qos.user_data),
            topic_data: Span::of(&qos.topic_data),
            group_data: Span::of(&qos.group_data),
        },
    }))
}

impl RawEndpoint {
    /// # Safety
    /// Every pointer must be null or valid.
    pub unsafe fn to_endpoint(&self) -> Endpoint {
        use {Durability::*, Liveliness::*};
        let raw = &self.qos;
        let pick = |index: i32, last: usize| (index.max(0) as usize).min(last);
        unsafe {
            let partitions = slice(raw.partitions, raw.partition_count as usize);
            let qos = Qos {
                reliable: raw.reliable,
                max_blocking: Nanos(raw.max_blocking),
                durability: [Volatile, TransientLocal, Transient, Persistent][pick(raw.durability, 3)],
                history: history_of(raw.depth),
                durable_history: history_of(raw.durable_depth),
                deadline: Nanos(raw.deadline),
                latency_budget: Nanos(raw.latency_budget),
                lifespan: Nanos(raw.lifespan),
                minimum_separation: Nanos(raw.separation),
                liveliness: [Automatic, ByParticipant, ByTopic][pick(raw.liveliness, 2)],
                lease: Nanos(raw.lease),
                ordered_by_source: raw.by_source,
                exclusive: raw.exclusive,
                strength: raw.strength,
                transport_priority: raw.priority,
                scope: [Scope::Instance, Scope::Topic, Scope::Group][pick(raw.scope, 2)],
                coherent: raw.coherent,
                ordered: raw.ordered,
                autodispose: raw.autodispose,
                type_consistency: raw.consistency,
                representations: slice(raw.representations, raw.representation_count as usize).to_vec(),
                partitions: partitions.iter().filter_map(|name| text(*name)).collect(),
                name: text(raw.name),
                user_data: raw.user_data.bytes().to_vec(),
                topic_data: raw.topic_data.bytes().to_vec(),
                group_data: raw.group_data.bytes().to_vec(),
            };
            Endpoint {
                topic: text(self.topic).unwrap_or_default(),
                type_name: text(self.type_name).unwrap_or_default(),
                keyed: self.keyed,
                qos,
                definition: None,
                origin: text(self.origin),
            }
        }
    }
}
