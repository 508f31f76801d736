//! CoAP (RFC 7252) with observation (RFC 7641) and answers in blocks (RFC 7959). Samples are JSON. No I/O.

use std::collections::{BTreeMap, VecDeque};
use std::net::SocketAddr;
use std::time::{Duration, Instant};

use bytes::Bytes;
use coap_lite::block_handler::BlockValue;
use coap_lite::{
    CoapOption, CoapResponse, ContentFormat, MessageClass, MessageType, Packet, RequestType, ResponseType,
};

use super::{DEPTH, Resource};
use crate::content::cdr::{self, Encoding};
use crate::content::{KeyForm, json};
use crate::model::Sample;

const MAX_OBSERVERS: usize = 1024;
/// Publications that are remembered, so that a repeated request is not published again.
const MAX_REMEMBERED: usize = 1024;
const EXCHANGE_LIFETIME: Duration = Duration::from_secs(247);
const LARGEST_SAMPLE: usize = 64 << 10;
const BLOCK: usize = 1024;
const ACK_TIMEOUT: Duration = Duration::from_secs(2);
const MAX_RETRANSMIT: u32 = 4;
/// Uri-Host, Uri-Port, Uri-Path, Uri-Query, Accept, Block2 and Block1. An option with an odd number must be understood.
const KNOWN_CRITICAL: [u16; 7] = [3, 7, 11, 15, 17, 23, 27];

/// A sample's number at this server, and its payload.
type State = (u32, Option<Bytes>);
type Failure = (ResponseType, String);

struct Observer {
    resource: usize,
    block: usize,
    /// The newest samples that it has yet to be sent.
    waiting: VecDeque<State>,
    /// The notification that it has yet to acknowledge: its id, its bytes, how often it was sent, and when it is next.
    unanswered: Option<(u16, Vec<u8>, u32, Instant)>,
}

pub struct Server {
    resources: Vec<(Resource, State)>,
    /// By address and token.
    observers: BTreeMap<(SocketAddr, Vec<u8>), Observer>,
    published: VecDeque<(SocketAddr, u16, Instant)>,
    last_id: u16,
    output: Vec<(SocketAddr, Vec<u8>)>,
}

fn failure<T>(code: ResponseType, text: impl Into<String>) -> Result<T, Failure> {
    Err((code, text.into()))
}

fn block_of(request: &Packet, option: CoapOption) -> Option<BlockValue> {
    request.get_first_option(option).filter(|value| value.len() <= 2)?.clone().try_into().ok()
}

/// Puts one block of `text` into `answer`.
fn fill(answer: &mut Packet, text: &[u8], version: u32, (number, size): (usize, usize)) -> Result<(), Failure> {
    let Some(block) = text.chunks(size).nth(number).or((number == 0).then_some(text)) else {
        return failure(ResponseType::BadOption, "there is no such block");
    };
    if text.len() > size {
        let option = BlockValue::new(number, (number + 1) * size < text.len(), size);
        option.into_iter().for_each(|option| answer.add_option_as(CoapOption::Block2, option));
        answer.add_option(CoapOption::ETag, version.to_be_bytes().to_vec());
    }
    answer.payload = block.to_vec();
    Ok(())
}

fn represent(
    answer: &mut Packet,
    resource: &Resource,
    (version, payload): &State,
    block: (usize, usize),
) -> Result<(), Failure> {
    let value = match payload.as_ref().map(|payload| cdr::decode(payload, &resource.kind)) {
        None => serde_json::Value::Null,
        Some(Ok((value, _))) => json::of(&value, &resource.kind),
        Some(Err(cause)) => return failure(ResponseType::BadGateway, format!("the sample cannot be decoded: {cause}")),
    };
    answer.set_content_format(ContentFormat::ApplicationJSON);
    fill(answer, value.to_string().as_bytes(), *version, block)
}

fn sample_from(request: &Packet, resource: &Resource) -> Result<Sample, Failure> {
    if block_of(request, CoapOption::Block1).is_some_and(|block| block.more || block.num > 0) {
        return failure(ResponseType::RequestEntityTooLarge, "a sample must fit one datagram");
    }
    if request.get_first_option(CoapOption::ContentFormat).is_some_and(|format| *format != [50]) {
        return failure(ResponseType::UnsupportedContentFormat, "send application/json");
    }
    let (kind, encoding) =
        (&resource.kind, Encoding { is_version_2: resource.kind.needs_version_2(), ..Encoding::default() });
    let read = || {
        let value =
            json::read(&serde_json::from_slice(&request.payload).map_err(|cause| format!("not JSON: {cause}"))?, kind)?;
        let key = KeyForm::of(kind).map(|form| form.hash(&value)).transpose()?;
        Ok(Sample { payload: cdr::encode(&value, kind, encoding)?, key, ..Sample::default() })
    };
    read().map_err(|cause: String| (ResponseType::BadRequest, cause))
}

fn fail(answer: &mut Packet, (code, text): Failure) {
    answer.clear_all_options();
    (answer.header.code, answer.payload) = (MessageClass::Response(code), format!("{text:.200}").into());
}

impl Server {
    pub fn new(resources: Vec<Resource>) -> Server {
        let resources = resources.into_iter().map(|resource| (resource, (0, None))).collect();
        Server {
            resources,
            observers: BTreeMap::new(),
            published: VecDeque::new(),
            last_id: fastrand::u16(..),
            output: Vec::new(),
        }
    }

    pub fn update(&mut self, at: usize, payload: Bytes) {
        let state = &mut self.resources[at].1;
        if payload.len() <= LARGEST_SAMPLE {
            *state = (state.0.wrapping_add(1), Some(payload));
            for observer in self.observers.values_mut().filter(|observer| observer.resource == at) {
                observer.waiting.drain(..observer.waiting.len().saturating_sub(DEPTH - 1));
                observer.waiting.push_back(state.clone());
            }
        }
    }

    /// Returns a sample to publish, with the place of its resource.
    pub fn receive(&mut self, from: SocketAddr, datagram: &[u8], now: Instant) -> Option<(usize, Sample)> {
        let request = Packet::from_bytes(datagram).ok().filter(|request| request.header.get_version() == 1)?;
        let (kind, id) = (request.header.get_type(), request.header.message_id);
        let Some(CoapResponse { message: mut answer }) = CoapResponse::new(&request) else {
            self.observers.retain(|(address, _), observer| {
                observer.unanswered.take_if(|sent| *address == from && sent.0 == id).is_none()
                    || kind != MessageType::Reset
            });
            return None;
        };
        let mut publication = None;
        if let MessageClass::Request(method) = request.header.code {
            self.serve(from, method, &request, &mut answer)
                .map_or_else(|why| fail(&mut answer, why), |sample| publication = sample);
            if kind == MessageType::NonConfirmable {
                self.last_id = self.last_id.wrapping_add(1);
                answer.header.message_id = self.last_id;
            }
        } else {
            answer.header.set_type(MessageType::Reset);
            answer.header.code = MessageClass::Empty;
            answer.set_token(Vec::new());
        }
        self.output.extend(answer.to_bytes_unlimited().map(|bytes| (from, bytes)));
        let is_repeated =
            |(address, old, at): &(_, u16, Instant)| (*address, *old) == (from, id) && now - *at < EXCHANGE_LIFETIME;
        let publication = publication.filter(|_| !self.published.iter().any(is_repeated))?;
        self.published.truncate(MAX_REMEMBERED - 1);
        self.published.push_front((from, id, now));
        // The gateway's own writers do not deliver to its own readers.
        let source = self.resources[publication.0].0.clone();
        for at in 0..self.resources.len() {
            let Resource { topic, type_name, .. } = &self.resources[at].0;
            if (topic, type_name) == (&source.topic, &source.type_name) {
                self.update(at, publication.1.payload.clone());
            }
        }
        Some(publication)
    }

    fn serve(
        &mut self,
        from: SocketAddr,
        method: RequestType,
        request: &Packet,
        answer: &mut Packet,
    ) -> Result<Option<(usize, Sample)>, Failure> {
        if let Some((number, _)) =
            request.options().find(|(number, _)| *number % 2 == 1 && !KNOWN_CRITICAL.contains(number))
        {
            return failure(ResponseType::BadOption, format!("option {number} is not supported"));
        }
        let segments =
            request.get_option(CoapOption::UriPath).into_iter().flatten().filter(|segment| !segment.is_empty());
        let path = segments.map(|segment| String::from_utf8_lossy(segment)).collect::<Vec<_>>().join("/");
        let block = block_of(request, CoapOption::Block2)
            .map_or((0, BLOCK), |block| (block.num.into(), block.size().min(BLOCK)));
        if path == ".well-known/core" && method == RequestType::Get {
            let link = |(one, _): &(Resource, _)| {
                format!("</{}>;ct=50{}", one.path, if one.is_observed { ";obs" } else { "" })
            };
            answer.set_content_format(ContentFormat::ApplicationLinkFormat);
            return fill(answer, self.resources.iter().map(link).collect::<Vec<_>>().join(",").as_bytes(), 0, block)
                .map(|()| None);
        }
        let Some(at) = self.resources.iter().position(|(resource, _)| resource.path == path) else {
            return failure(ResponseType::NotFound, "no <resource> has this path");
        };
        let (resource, state) = &self.resources[at];
        match method {
            RequestType::Get if request.get_first_option(CoapOption::Accept).is_some_and(|format| *format != [50]) => {
                failure(ResponseType::NotAcceptable, "samples are application/json")
            }
            RequestType::Get if resource.is_observed => {
                represent(answer, resource, state, block)?;
                let key = (from, request.get_token().to_vec());
                match request.get_observe_value().and_then(Result::ok) {
                    Some(0) if self.observers.len() < MAX_OBSERVERS || self.observers.contains_key(&key) => {
                        answer.set_observe_value(state.0 & 0xff_ffff);
                        self.observers.insert(
                            key,
                            Observer { resource: at, block: block.1, waiting: VecDeque::new(), unanswered: None },
                        );
                    }
                    Some(_) => drop(self.observers.remove(&key)),
                    None => {}
                }
                Ok(None)
            }
            RequestType::Put | RequestType::Post if resource.is_published => {
                answer.header.code = MessageClass::Response(ResponseType::Changed);
                sample_from(request, resource).map(|sample| Some((at, sample)))
            }
            _ => failure(ResponseType::MethodNotAllowed, "the `access` of its <resource> does not allow this"),
        }
    }

    pub fn next_due(&self) -> Option<Instant> {
        self.observers.values().filter_map(|observer| Some(observer.unanswered.as_ref()?.3)).min()
    }

    /// Every notification is confirmable and waits for the one before, so a client that is gone, or whose address was
    /// forged, is sent one only.
    pub fn take_output(&mut self, now: Instant) -> Vec<(SocketAddr, Vec<u8>)> {
        let Server { observers, resources, last_id, output, .. } = self;
        observers.retain(|(address, token), observer| {
            let mut has_failed = false;
            if observer.unanswered.is_none()
                && let Some(state) = observer.waiting.pop_front()
            {
                let mut note = Packet::new();
                *last_id = last_id.wrapping_add(1);
                note.header.set_type(MessageType::Confirmable);
                (note.header.message_id, note.header.code) = (*last_id, MessageClass::Response(ResponseType::Content));
                note.set_token(token.clone());
                note.set_observe_value(state.0 & 0xff_ffff);
                if let Err(why) = represent(&mut note, &resources[observer.resource].0, &state, (0, observer.block)) {
                    fail(&mut note, why);
                    has_failed = true;
                }
                observer.unanswered = note.to_bytes_unlimited().ok().map(|bytes| (*last_id, bytes, 0, now));
            }
            let Some((_, bytes, count, due)) = observer.unanswered.as_mut().filter(|sent| sent.3 <= now) else {
                return true;
            };
            output.extend((*count <= MAX_RETRANSMIT).then(|| (*address, bytes.clone())));
            (*due, *count) = (now + (ACK_TIMEOUT * (1 << *count)).mul_f64(1. + fastrand::f64() / 2.), *count + 1);
            *count <= MAX_RETRANSMIT + 1 && !has_failed
        });
        std::mem::take(output)
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    const PUT: &[u8] = b"\x41\x03\x00\x07t\xb1a\xff{\"n\": 5}";
    const OBSERVE: &[u8] = b"\x41\x01\x00\x08t\x60\x51a";

    fn server() -> (Server, SocketAddr, Instant) {
        let mut types = crate::content::Library::default();
        types.add_idl("a.idl".as_ref(), "struct A { long n; };").unwrap();
        let (path, topic, type_name, kind) = ("a".into(), "a".into(), "A".into(), types.get("A").unwrap());
        let resource = Resource { path, topic, type_name, kind, is_observed: true, is_published: true };
        (Server::new(vec![resource]), "127.0.0.1:1".parse().unwrap(), Instant::now())
    }

    #[test]
    fn a_request_that_is_repeated_is_answered_again_and_published_once() {
        let (mut server, from, now) = server();
        let samples = [0, 1].map(|_| server.receive(from, PUT, now).map(|(_, sample)| sample.payload.to_vec()));
        assert_eq!(samples, [Some(vec![0, 1, 0, 0, 5, 0, 0, 0]), None]);
        assert_eq!(server.take_output(now), vec![(from, b"\x61\x44\x00\x07t".to_vec()); 2]);
    }

    #[test]
    fn an_observer_that_does_not_acknowledge_gets_one_notification_five_times_and_is_forgotten() {
        let (mut server, from, mut now) = server();
        server.receive(from, OBSERVE, now);
        server.take_output(now);
        (1..=3).for_each(|n| server.update(0, vec![0, 1, 0, 0, n, 0, 0, 0].into()));
        let mut sent = server.take_output(now);
        while let Some(due) = server.next_due() {
            now = due;
            sent.extend(server.take_output(now));
        }
        assert!(
            sent.len() == 5
                && sent.iter().all(|(_, bytes)| bytes.ends_with(b"{\"n\":1}"))
                && server.observers.is_empty()
        );
    }

    proptest! {
        #![proptest_config(ProptestConfig { cases: 20_000, ..crate::seeded() })]

        #[test]
        fn no_datagram_makes_it_panic(keep in 0..8usize, rest in prop::collection::vec(any::<u8>(), 0..12)) {
            let (mut server, from, now) = server();
            server.receive(from, &[&OBSERVE[..keep], &rest].concat(), now);
            prop_assert!(server.take_output(now).len() <= 1);
        }
    }
}
