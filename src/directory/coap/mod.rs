//! Topics for CoAP clients. The gateway takes part in its LAN for them as one more DDS application, so rules, policies
//! and the directory treat them as any other.

mod server;

use std::net::SocketAddr;
use std::sync::Arc;
use std::time::{Duration, Instant, UNIX_EPOCH};

use anyhow::Context;
use bytes::Bytes;
use cyclone::{Domain, EndpointId, Flow, Reader, Sink, Writer};
pub use server::Server;
use tokio::sync::{broadcast, mpsc};
use tokio::task::JoinSet;

use crate::config;
use crate::content::Type;
use crate::model::{Endpoint, History, Nanos, Qos, Sample};

/// Cyclone's number for this application, beyond those of the routed domains.
const INSTANCE: u32 = 2000;
/// Samples that wait for the server, per topic, and that a reader on the LAN may fall behind.
const DEPTH: usize = 16;

#[derive(Clone, Debug, PartialEq)]
pub struct Settings {
    pub listen: SocketAddr,
    pub resources: Vec<Resource>,
}

#[derive(Clone, Debug, PartialEq)]
pub struct Resource {
    /// Without a first slash.
    pub path: String,
    pub topic: String,
    pub type_name: String,
    pub kind: Type,
    pub is_observed: bool,
    pub is_published: bool,
}

struct Feed(broadcast::Sender<Bytes>);

impl Sink for Feed {
    fn sample(&self, _: EndpointId, sample: Sample) -> Flow {
        _ = (sample.status == 0 && !sample.key_only).then(|| self.0.send(sample.payload));
        Flow::Continue
    }
}

impl Resource {
    fn endpoint(&self, qos: Qos) -> Endpoint {
        let (topic, type_name) = (self.topic.clone(), self.type_name.clone());
        Endpoint { topic, type_name, keyed: self.kind.is_keyed(), qos, ..Endpoint::default() }
    }
}

/// It serves until the result is dropped.
pub async fn start(
    settings: &Settings,
    lan: &config::Lan,
    data: &tokio::runtime::Handle,
) -> anyhow::Result<JoinSet<()>> {
    let socket = tokio::net::UdpSocket::bind(settings.listen).await;
    let socket = socket.with_context(|| format!("cannot use {} for <coap>", settings.listen))?;
    let id = format!("<Discovery><ExternalDomainId>{}</ExternalDomainId></Discovery>", lan.domain);
    let own = std::env::var("CYCLONEDDS_URI")
        .ok()
        .filter(|own| !own.is_empty())
        .map_or(id.clone(), |own| format!("{own},{id}"));
    let domain = Domain::join(INSTANCE, lan.interface.as_deref(), &own, data, drop)?;
    let participant = domain.participant(&[], None, Duration::from_secs(10))?;
    let ((arrived, mut arrivals), mut tasks, mut writers) = (mpsc::channel(1), JoinSet::new(), Vec::new());
    for (at, resource) in settings.resources.iter().enumerate() {
        let representation = if resource.kind.needs_version_2() { 2 } else { 0 };
        let history = History::KeepLast(DEPTH as u32);
        let offer = Qos { history, autodispose: false, representations: vec![representation], ..Qos::default() };
        let writer = resource.is_published.then(|| Writer::new(&participant, &resource.endpoint(offer)));
        writers.push(writer.transpose()?.map(|writer| (writer, 0)));
        if resource.is_observed {
            // It asks for so little that any writer matches.
            let request =
                Qos { reliable: false, latency_budget: Nanos::INFINITE, representations: vec![0, 2], ..Qos::default() };
            let ((feed, mut fed), arrived) = (broadcast::channel(DEPTH), arrived.clone());
            let reader = Reader::new(&participant, &resource.endpoint(request), Arc::new(Feed(feed)))?;
            tasks.spawn(async move {
                let _reader = reader;
                loop {
                    match fed.recv().await {
                        Ok(payload) => _ = arrived.send((at, payload)).await,
                        Err(broadcast::error::RecvError::Lagged(_)) => {}
                        Err(broadcast::error::RecvError::Closed) => break,
                    }
                }
            });
        }
    }
    let (mut server, mut datagram) = (Server::new(settings.resources.clone()), vec![0; 1 << 16]);
    tasks.spawn(async move {
        loop {
            let wake = server.next_due().unwrap_or(Instant::now() + Duration::from_secs(3600));
            tokio::select! {
                received = socket.recv_from(&mut datagram) => {
                    let published = received.ok().and_then(|(size, from)| server.receive(from, &datagram[..size], Instant::now()));
                    if let Some((at, sample)) = published && let Some((writer, written)) = &mut writers[at] {
                        *written += 1;
                        let timestamp = UNIX_EPOCH.elapsed().unwrap_or_default().as_nanos() as i64;
                        writer.write(&Sample { seq: *written, timestamp, ..sample });
                        writer.flush();
                    }
                }
                Some((at, payload)) = arrivals.recv() => server.update(at, payload),
                () = tokio::time::sleep_until(wake.into()) => {}
            }
            for (to, bytes) in server.take_output(Instant::now()) {
                _ = socket.send_to(&bytes, to).await;
            }
        }
    });
    Ok(tasks)
}
