//! QUIC endpoints and connections, as lanes need them.

use std::io;
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use cops_pdp::tls::{Chain, Trust};
use quinn::crypto::rustls::{QuicClientConfig, QuicServerConfig};
use quinn::{AsyncUdpSocket, Connection, Endpoint, EndpointConfig, TransportConfig, VarInt};

use super::Shared;
use super::socket::{Mark, Socket};
use crate::model::BitRate;

/// The version of everything on a lane. A later one is offered beside it.
const PROTOCOL: &[u8] = b"netqsip/1";
/// A connection that hears nothing for this long has failed.
pub const SILENCE: Duration = Duration::from_secs(5);
const KEEP_ALIVE: Duration = Duration::from_secs(3);
/// Bytes that a receiver holds for one writer, and for one lane.
pub const STREAM_WINDOW: u32 = 8 << 20;
const LANE_WINDOW: u32 = 256 << 20;
/// A lane allows more streams as it needs them.
pub const FIRST_STREAMS: u32 = 128;
pub const DATAGRAM_BUFFER: usize = 64 << 10;

/// Why a connection or a stream was closed.
pub const FINISHED: VarInt = VarInt::from_u32(0);
pub const MALFORMED: VarInt = VarInt::from_u32(1);
pub const REFUSED: VarInt = VarInt::from_u32(2);

/// A finished handshake. The connection closes when this is dropped.
pub struct Channel {
    pub connection: Connection,
    pub mark: Mark,
    pub address: SocketAddr,
    pub over_tcp: bool,
}

impl Channel {
    pub fn chain(&self) -> Chain {
        self.connection
            .peer_identity()
            .and_then(|identity| identity.downcast().ok())
            .map_or(Chain::new(), |chain| *chain)
    }
}

impl Drop for Channel {
    fn drop(&mut self) {
        self.connection.close(FINISHED, b"it hung up");
    }
}

#[derive(Clone)]
pub struct Port {
    pub endpoint: Endpoint,
    pub(super) udp: Option<Arc<Socket>>,
}

impl Port {
    pub(super) fn udp(socket: std::net::UdpSocket, shared: &Arc<Shared>) -> io::Result<Port> {
        let socket = Arc::new(Socket::new(socket)?);
        let sender = socket.clone();
        tokio::spawn(async move { sender.send_leftovers().await });
        Ok(Port { udp: Some(socket.clone()), ..Port::on(socket, shared)? })
    }

    pub(super) fn on(socket: Arc<dyn AsyncUdpSocket>, shared: &Arc<Shared>) -> io::Result<Port> {
        // With keys that outlive the process, a restarted gateway can tell its peers at once that their
        // connections are gone (RFC 9000 section 10.3).
        let key = ring::hmac::Key::new(ring::hmac::HMAC_SHA256, shared.identity().secret());
        let seed = ring::hmac::sign(&key, b"connection ids")
            .as_ref()
            .iter()
            .fold(0, |seed: u64, byte| seed << 8 | u64::from(*byte));
        let mut config = EndpointConfig::new(Arc::new(key));
        config.cid_generator(move || Box::new(quinn_proto::HashedConnectionIdGenerator::from_key(seed)));
        let endpoint = Endpoint::new_with_abstract_socket(config, None, socket, Arc::new(quinn::TokioRuntime))?;
        let port = Port { endpoint, udp: None };
        port.renew_key(shared);
        Ok(port)
    }

    pub(super) fn renew_key(&self, shared: &Arc<Shared>) {
        let mut tls = shared.identity().server(shared.trusting_all_peers());
        tls.alpn_protocols = vec![PROTOCOL.to_vec()];
        let crypto = QuicServerConfig::try_from(tls).expect("ring has QUIC's initial cipher");
        let mut config = quinn::ServerConfig::with_crypto(Arc::new(crypto));
        config.transport_config(transport()).max_incoming(256).incoming_buffer_size(16 << 10);
        self.endpoint.set_server_config(Some(config));
    }

    pub fn set_rate(&self, link: BitRate) {
        self.udp.iter().for_each(|socket| socket.set_rate(link));
    }

    pub(super) async fn connect(
        &self,
        address: SocketAddr,
        mark: Mark,
        trust: Trust,
        shared: &Shared,
    ) -> anyhow::Result<Channel> {
        let mut tls = shared.identity().client(trust);
        tls.alpn_protocols = vec![PROTOCOL.to_vec()];
        let mut config = quinn::ClientConfig::new(Arc::new(QuicClientConfig::try_from(tls)?));
        config.transport_config(transport());
        let connection = mark.attach(|| self.endpoint.connect_with(config, address, "netqsip"))?.await?;
        Ok(Channel { connection, mark, address, over_tcp: self.udp.is_none() })
    }

    pub async fn accept(&self, incoming: quinn::Incoming, mark: Mark) -> Result<Channel, quinn::ConnectionError> {
        let address = incoming.remote_address();
        let address = SocketAddr::new(address.ip().to_canonical(), address.port());
        let connection = mark.attach(|| incoming.accept())?.await?;
        Ok(Channel { connection, mark, address, over_tcp: self.udp.is_none() })
    }

    pub async fn close(&self) {
        self.endpoint.close(FINISHED, b"it is shutting down");
        self.endpoint.wait_idle().await;
    }
}

fn transport() -> Arc<TransportConfig> {
    let mut config = TransportConfig::default();
    config
        .congestion_controller_factory(Arc::new(super::congestion::Factory))
        .max_idle_timeout(SILENCE.try_into().ok())
        .keep_alive_interval(Some(KEEP_ALIVE))
        .initial_rtt(Duration::from_millis(100))
        .max_concurrent_bidi_streams(FIRST_STREAMS.into())
        .max_concurrent_uni_streams(0u32.into())
        .stream_receive_window(STREAM_WINDOW.into())
        .receive_window(LANE_WINDOW.into())
        .send_window(LANE_WINDOW.into())
        .datagram_send_buffer_size(DATAGRAM_BUFFER);
    Arc::new(config)
}

/// Why a connection ended, in an operator's words.
pub fn explain(error: &anyhow::Error) -> String {
    use quinn::ConnectionError::*;
    let is_alert = |code: quinn::TransportErrorCode| (0x100..0x200).contains(&u64::from(code));
    // An I/O error hides what it wraps from the chain.
    let wrapped = error.downcast_ref::<io::Error>().and_then(|error| error.get_ref()?.source());
    match error.chain().chain(wrapped).find_map(|cause| cause.downcast_ref()) {
        Some(TimedOut) => format!("silent for {} s", SILENCE.as_secs()),
        Some(Reset) => "it has restarted".into(),
        Some(ApplicationClosed(close)) => cops_pdp::logging::printable(&String::from_utf8_lossy(&close.reason)),
        Some(TransportError(error)) if is_alert(error.code) => "its key does not have the fingerprint in <peer>".into(),
        Some(ConnectionClosed(close)) if is_alert(close.error_code) => {
            "it refuses this site's key: check the fingerprint in its <peer> element".into()
        }
        _ => cops_pdp::logging::printable(&format!("{error:#}")),
    }
}
