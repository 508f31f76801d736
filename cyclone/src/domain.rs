//! A DDS domain, its participants, and what it discovers.

use std::collections::BTreeMap;
use std::ffi::CString;
use std::sync::{Arc, Mutex};
use std::task::Poll;
use std::time::Duration;

use serde::{Deserialize, Serialize};

use crate::ffi::{self, Handle, RawEndpoint, Span};
use crate::{Error, Guid, Qos, Sample, lock};

/// A type as XTypes describes it: the serialised TypeInformation, and the type objects that it refers to.
#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct Definition {
    pub information: Vec<u8>,
    pub mapping: Vec<u8>,
}

/// What a writer or reader announces.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Endpoint {
    pub topic: String,
    pub type_name: String,
    pub keyed: bool,
    pub qos: Qos,
    pub definition: Option<Arc<Definition>>,
    /// Marks a gateway's endpoint. Two endpoints with an origin never match, unless one starts with `+`.
    pub origin: Option<String>,
}

/// Names one spell of a discovered endpoint: one that is lost and found again has a new id.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct EndpointId(pub u64);

/// News of another process on the LAN.
#[derive(Debug)]
pub enum Discovery {
    /// A participant is new, or has changed.
    Participant {
        guid: Guid,
        user_data: Vec<u8>,
    },
    /// An endpoint is new, or has changed. Its definition is fetched with [`Domain::definition`].
    Endpoint {
        guid: Guid,
        id: EndpointId,
        endpoint: Box<Endpoint>,
    },
    /// A participant or an endpoint has left. A writer's samples have all been delivered.
    Gone {
        guid: Guid,
        id: EndpointId,
    },
    /// A participant or a writer has asserted its liveliness by hand.
    Asserted(Guid),
    Liveliness {
        guid: Guid,
        alive: bool,
    },
}

type Listener = Arc<dyn Fn(Discovery) + Send + Sync>;

static LISTENERS: Mutex<BTreeMap<u32, Listener>> = Mutex::new(BTreeMap::new());
static LAST_COMPLAINT: Mutex<String> = Mutex::new(String::new());

pub(crate) struct Joined {
    id: u32,
    pub raw: Handle,
    /// The tasks that read its data sockets. They take this lock to do so.
    pub receivers: Mutex<Vec<tokio::task::AbortHandle>>,
}

// SAFETY: every shim function that takes the domain may be called from any thread.
unsafe impl Send for Joined {}
unsafe impl Sync for Joined {}

impl Drop for Joined {
    fn drop(&mut self) {
        lock(&self.receivers).iter().for_each(tokio::task::AbortHandle::abort);
        // SAFETY: participants and endpoints hold the domain, so none is left.
        unsafe { ffi::nq_domain_delete(self.raw) };
        lock(&LISTENERS).remove(&self.id);
    }
}

/// The last clone must not be dropped in a listener or a sink, whose threads it would wait for.
#[derive(Clone)]
pub struct Domain(Arc<Joined>);

impl Domain {
    /// Joins domain `id` on `interface`, or on the one that Cyclone picks. `settings` are as in `CYCLONEDDS_URI`.
    /// Samples are received on `runtime`.
    /// `listener` runs there or on Cyclone's threads, with its locks held: it must neither block nor call this crate.
    pub fn join(
        id: u32,
        interface: Option<&str>,
        settings: &str,
        runtime: &tokio::runtime::Handle,
        listener: impl Fn(Discovery) + Send + Sync + 'static,
    ) -> Result<Domain, Error> {
        let configuration = CString::new(configuration(interface, settings)).map_err(|_| Error::Name)?;
        match lock(&LISTENERS).entry(id) {
            std::collections::btree_map::Entry::Vacant(place) => place.insert(Arc::new(listener)),
            _ => return Err(Error::Domain(id, "this process has joined it already".into())),
        };
        let mut raw = std::ptr::null_mut();
        // SAFETY: both pointers are valid for the call.
        if unsafe { ffi::nq_domain_create(&mut raw, id, configuration.as_ptr()) } < 0 {
            lock(&LISTENERS).remove(&id);
            return Err(Error::Domain(id, lock(&LAST_COMPLAINT).clone()));
        }
        let joined = Arc::new(Joined { id, raw, receivers: Mutex::default() });
        crate::receiving::start(&joined, runtime).map_err(|cause| Error::Domain(id, cause.to_string()))?;
        Ok(Domain(joined))
    }

    /// The interface and address that it has bound to, for good.
    pub fn interface(&self) -> (String, std::net::IpAddr) {
        let mut address = [0; 16];
        // SAFETY: the name lasts as long as the domain.
        let name = unsafe { std::ffi::CStr::from_ptr(ffi::nq_domain_interface(self.raw(), &mut address)) };
        let address = match address {
            [0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, v4 @ ..] => v4.into(),
            v6 => v6.into(),
        };
        (name.to_string_lossy().into_owned(), address)
    }

    /// With `like`, the new GUID sorts among others as that one does, if that one is Cyclone's: DDS breaks ties
    /// of ownership and order by GUID. Others take the participant for dead after `lease` of silence.
    pub fn participant(&self, user_data: &[u8], like: Option<Guid>, lease: Duration) -> Result<Participant, Error> {
        const ECLIPSE: [u8; 2] = [1, 0x10];
        let mut guid = like.unwrap_or_default();
        let kept = if guid.0.starts_with(&ECLIPSE) { 8 } else { 0 };
        let lease = lease.as_nanos() as i64;
        // SAFETY: the pointers are valid for the call, and `kept` is within a GUID.
        ffi::check(unsafe { ffi::nq_participant_create(self.raw(), &mut guid, kept, Span::of(user_data), lease) })?;
        Ok(Participant(Arc::new(Member { domain: self.clone(), guid })))
    }

    /// The definition of a discovered endpoint's type, if it announced one. With `ask`, requests what is missing.
    pub fn definition(&self, endpoint: Guid, ask: bool) -> Poll<Option<Definition>> {
        let mut found: Option<Definition> = None;
        // SAFETY: `nq_rust_definition` gets the pointer back during the call.
        let done = unsafe { ffi::nq_definition_fetch(self.raw(), endpoint, ask, (&raw mut found).cast()) };
        if done { Poll::Ready(found) } else { Poll::Pending }
    }

    /// Brings a discovered endpoint's matches in line with its changed QoS.
    pub fn rematch(&self, endpoint: Guid) {
        // SAFETY: the shim looks the endpoint up.
        unsafe { ffi::nq_endpoint_rematch(self.raw(), endpoint) }
    }

    /// Ends the pause that a sink asked for. Not to be called from a sink.
    pub fn resume(&self, writer: Guid) {
        // SAFETY: the shim looks the writer up.
        unsafe { ffi::nq_writer_resume(self.raw(), writer) }
    }

    pub(crate) fn set_qos(&self, own: Guid, qos: &Qos) -> Result<(), Error> {
        let endpoint = Endpoint { qos: qos.clone(), ..Endpoint::default() };
        // SAFETY: the view is valid during the call.
        ffi::check(ffi::with_raw(&endpoint, |raw| unsafe { ffi::nq_endpoint_set_qos(self.raw(), own, &raw.qos) })?)
    }

    pub(crate) fn raw(&self) -> Handle {
        self.0.raw
    }
}

/// As Fast DDS does by default: a large sample then costs its readers a quarter of the calls.
const DEFAULTS: &str = "<General><MaxMessageSize>65000 B</MaxMessageSize></General>";

/// The caller's settings come next, for discovery peers and the like; what the shim relies on overrides it.
fn configuration(interface: Option<&str>, settings: &str) -> String {
    let interface = interface.map_or(String::new(), |name| {
        let name = name.replace('&', "&amp;").replace('<', "&lt;").replace('"', "&quot;");
        format!(r#"<General><Interfaces><NetworkInterface name="{name}"/></Interfaces></General>"#)
    });
    let comma = if settings.is_empty() { "" } else { "," };
    format!(
        "{DEFAULTS},{settings}{comma}<CycloneDDS><Domain>{interface}\
         <Compatibility><IgnoreTypeInformation>1.15</IgnoreTypeInformation></Compatibility>\
         <Internal>\
         <Watermarks><WhcAdaptive>false</WhcAdaptive></Watermarks>\
         <MaxQueuedRexmitMessages>8192</MaxQueuedRexmitMessages>\
         <MaxQueuedRexmitBytes>8 MiB</MaxQueuedRexmitBytes>\
         <MultipleReceiveThreads>false</MultipleReceiveThreads>\
         <DeliveryQueueMaxSamples>65536</DeliveryQueueMaxSamples>\
         <SynchronousDeliveryPriorityThreshold>-2147483648</SynchronousDeliveryPriorityThreshold>\
         <SynchronousDeliveryLatencyBound>inf</SynchronousDeliveryLatencyBound>\
         <MaxSampleSize>{} B</MaxSampleSize>\
         <SocketReceiveBufferSize max=\"8 MiB\"/>\
         <PrimaryReorderMaxSamples>4096</PrimaryReorderMaxSamples>\
         <SecondaryReorderMaxSamples>4096</SecondaryReorderMaxSamples>\
         <PreEmptiveAckDelay>1 ms</PreEmptiveAckDelay><NackDelay>10 ms</NackDelay>\
         </Internal></Domain></CycloneDDS>",
        Sample::MAX_PAYLOAD
    )
}

struct Member {
    domain: Domain,
    guid: Guid,
}

impl Drop for Member {
    fn drop(&mut self) {
        // SAFETY: endpoints hold their participant, so none is left.
        unsafe { ffi::nq_participant_delete(self.domain.raw(), self.guid) }
    }
}

/// It leaves the domain with its last clone and its last endpoint.
#[derive(Clone)]
pub struct Participant(Arc<Member>);

impl Participant {
    pub fn guid(&self) -> Guid {
        self.0.guid
    }

    pub fn set_user_data(&self, user_data: &[u8]) {
        // SAFETY: the bytes are valid for the call.
        unsafe { ffi::nq_participant_set_user_data(self.domain().raw(), self.guid(), Span::of(user_data)) }
    }

    pub fn assert_liveliness(&self) {
        // SAFETY: the shim looks the participant up.
        unsafe { ffi::nq_participant_assert(self.domain().raw(), self.guid()) }
    }

    pub(crate) fn domain(&self) -> &Domain {
        &self.0.domain
    }
}

fn tell(domain: u32, news: Discovery) {
    let listener = lock(&LISTENERS).get(&domain).cloned();
    if let Some(listener) = listener {
        listener(news);
    }
}

#[unsafe(no_mangle)]
unsafe extern "C" fn nq_rust_participant(domain: u32, guid: Guid, user_data: Span) {
    tell(domain, Discovery::Participant { guid, user_data: unsafe { user_data.bytes() }.to_vec() });
}

#[unsafe(no_mangle)]
unsafe extern "C" fn nq_rust_endpoint(domain: u32, guid: Guid, id: u64, endpoint: &RawEndpoint) {
    tell(
        domain,
        Discovery::Endpoint { guid, id: EndpointId(id), endpoint: Box::new(unsafe { endpoint.to_endpoint() }) },
    );
}

#[unsafe(no_mangle)]
extern "C" fn nq_rust_notice(domain: u32, guid: Guid, id: u64, notice: u32) {
    let news = match notice {
        0 => Discovery::Gone { guid, id: EndpointId(id) },
        1 => Discovery::Asserted(guid),
        _ => Discovery::Liveliness { guid, alive: notice == 2 },
    };
    tell(domain, news);
}

#[unsafe(no_mangle)]
unsafe extern "C" fn nq_rust_definition(out: &mut Option<Definition>, information: Span, mapping: Span) {
    *out = Some(unsafe { Definition { information: information.bytes().to_vec(), mapping: mapping.bytes().to_vec() } });
}

#[unsafe(no_mangle)]
unsafe extern "C" fn nq_rust_log(text: *const u8, length: usize) {
    let text = String::from_utf8_lossy(unsafe { std::slice::from_raw_parts(text, length) });
    tracing::debug!("Cyclone DDS: {:?}", text.trim_end());
    *lock(&LAST_COMPLAINT) = text.trim_end().to_owned();
}
