//! The gateway's way to a policy: its own PDP, another's, or none.

use std::io;
use std::sync::Arc;

use cops_pdp::client::{self, Command, Connecting, Stream};
use cops_pdp::cops::{Grant, Handle, Ports, Verdict};
use cops_pdp::pdp::Caller;
use cops_pdp::pep::{Output, Pep};
use cops_pdp::server::{Server, Usage};
use cops_pdp::tls::{self, Fingerprint, Identity};
use tokio::sync::{mpsc, watch};
use tokio::task::JoinHandle;

use crate::config::{Address, PolicySource, Site};
use crate::model::Dscp;

/// Until the server has named its control class.
const USUAL_CONTROL: &str = "CS6";

pub struct PolicyClient {
    /// Each session has at most two requests open, which bounds this queue and that of the answers.
    running: Option<(mpsc::UnboundedSender<Command>, JoinHandle<()>)>,
    /// The key and the DSCP for the next connection.
    next: watch::Sender<(Identity, Dscp)>,
    embedded: Option<Server>,
    /// The peers that are routed domains, whose samples never meet the WAN interface as lanes.
    domains: Vec<String>,
}

/// Installs the classes of a policy that the site file embeds.
pub async fn embed(site: &Site) -> anyhow::Result<Option<Server>> {
    let (PolicySource::Embedded(policy), Some(interface)) = (&site.policy, &site.wan.interface) else {
        return Ok(None);
    };
    Ok(Some(Server::start(policy.clone(), interface, false).await?))
}

impl PolicyClient {
    pub fn start(site: &Site, embedded: Option<Server>, outputs: mpsc::UnboundedSender<Output>) -> PolicyClient {
        let (next, settings) = watch::channel((site.identity.clone(), USUAL_CONTROL.parse().unwrap_or_default()));
        let domains = site.peers.iter().filter(|(_, peer)| peer.is_domain).map(|(name, _)| name.to_string()).collect();
        let connect: Box<dyn Fn() -> Connecting + Send> = match (embedded.clone(), site.policy.clone()) {
            (Some(server), _) => Box::new(move || Box::pin(connect_within(server.clone()))),
            (_, PolicySource::Server(address, key)) => {
                Box::new(move || Box::pin(connect_to(address.clone(), key, settings.borrow().clone())))
            }
            _ => return PolicyClient { running: None, next, embedded, domains },
        };
        let (commands, inbox) = mpsc::unbounded_channel();
        let running = client::run(Pep::new(site.name.clone(), ports(site)), connect, inbox, move |output| {
            _ = outputs.send(output)
        });
        PolicyClient { running: Some((commands, tokio::spawn(running))), next, embedded, domains }
    }

    /// Without a policy the answer comes at once: all is admitted, with its transport priority as DSCP.
    pub fn send(&self, command: Command) -> Option<(Handle, Verdict)> {
        match (&self.running, command) {
            (_, Command::Ask(handle, flow)) if self.domains.contains(&flow.peer) => {
                Some((handle, Verdict::Admitted(Grant::default())))
            }
            (Some((commands, _)), command) => commands.send(command).ok().and(None),
            (None, Command::Ask(handle, flow)) => {
                Some((handle, Verdict::Admitted(Grant { dscp: Dscp::nearest(flow.priority), ..Grant::default() })))
            }
            (None, _) => None,
        }
    }

    /// Those of an embedded policy.
    pub fn classes(&self) -> Vec<Usage> {
        self.embedded.iter().flat_map(Server::usage).collect()
    }

    pub fn set_control(&self, dscp: Dscp) {
        self.next.send_modify(|next| next.1 = dscp);
    }

    pub fn configure(&self, site: &Site) {
        self.next.send_modify(|next| next.0 = site.identity.clone());
        self.send(Command::SetPorts(ports(site)));
    }

    /// Frees every reservation.
    pub async fn close(self) {
        if let Some((commands, running)) = self.running {
            drop(commands);
            _ = running.await;
        }
    }
}

fn ports(site: &Site) -> Ports {
    let peers = site.peers.values().flat_map(|peer| &peer.addresses).map(|address| address.port);
    let proxies = site.sip.routes.values().filter_map(|hop| hop.plain_address()).map(|address| address.port());
    let server = if let PolicySource::Server(address, _) = &site.policy { Some(address.port) } else { None };
    let dialled: std::collections::BTreeSet<u16> = peers.chain(proxies).chain(server).collect();
    Ports {
        own: site.wan.port,
        plain: site.sip.plain.map(|address| address.port()),
        dialled: dialled.into_iter().collect(),
    }
}

async fn connect_within(server: Server) -> io::Result<Box<dyn Stream>> {
    let (ours, theirs) = tokio::io::duplex(64 << 10);
    server.accept(Box::new(theirs), Caller::default()).await;
    Ok(Box::new(ours))
}

async fn connect_to(
    address: Address,
    key: Option<Fingerprint>,
    (identity, dscp): (Identity, Dscp),
) -> io::Result<Box<dyn Stream>> {
    let connect = async {
        let stream = tokio::net::TcpStream::connect(address.resolve().await?.as_slice()).await?;
        crate::wan::tune(&stream, dscp);
        let Some(key) = key else { return Ok(Box::new(stream) as Box<dyn Stream>) };
        let connector =
            tokio_rustls::TlsConnector::from(Arc::new(identity.client(tls::trusting_keys(move |shown| shown == key))));
        let stream = connector.connect(tls::any_server_name(), stream).await;
        let is_wrong_key = |error: &io::Error| {
            matches!(error.get_ref().and_then(|inner| inner.downcast_ref()), Some(rustls::Error::InvalidCertificate(_)))
        };
        Ok(Box::new(stream.map_err(|error| {
            if is_wrong_key(&error) {
                io::Error::other("its key does not have the fingerprint in <policy>")
            } else {
                error
            }
        })?))
    };
    let result: io::Result<_> =
        tokio::time::timeout(std::time::Duration::from_secs(4), connect).await.unwrap_or_else(|late| Err(late.into()));
    result.map_err(|cause| io::Error::other(format!("{address}: {cause}")))
}
