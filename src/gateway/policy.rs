//! The gateway's way to a policy: its own PDP, another's, or none.

use std::io;
use std::sync::Arc;

use cops_pdp::client::{self, Command, Connecting, Stream};
use cops_pdp::cops::{Grant, Handle, Ports, Verdict};
use cops_pdp::pdp::Caller;
use cops_pdp::pep::{Output, Pep};
use cops_pdp::server::Server;
use cops_pdp::tls::{self, Fingerprint, Identity};
use tokio::sync::mpsc;
use tokio::task::JoinHandle;

use crate::config::{Address, PolicySource, Site};
use crate::model::Dscp;

/// Each session has at most two requests open, which bounds both of its queues.
pub struct PolicyClient(Option<(mpsc::UnboundedSender<Command>, JoinHandle<()>)>);

/// Installs the classes of a policy that the site file embeds.
pub async fn embed(site: &Site) -> anyhow::Result<Option<Server>> {
    let (PolicySource::Embedded(policy), Some(interface)) = (&site.policy, &site.wan.interface) else {
        return Ok(None);
    };
    Ok(Some(Server::start(policy.clone(), interface, false).await?))
}

impl PolicyClient {
    pub fn start(site: &Site, embedded: Option<Server>, outputs: mpsc::UnboundedSender<Output>) -> PolicyClient {
        let connect: Box<dyn Fn() -> Connecting + Send> = match (embedded, site.policy.clone(), site.identity.clone()) {
            (Some(server), ..) => Box::new(move || Box::pin(connect_within(server.clone()))),
            (_, PolicySource::Server(address, key), identity) => {
                Box::new(move || Box::pin(connect_to(address.clone(), key, identity.clone())))
            }
            _ => return PolicyClient(None),
        };
        let (commands, inbox) = mpsc::unbounded_channel();
        let running = client::run(Pep::new(site.name.clone(), ports(site)), connect, inbox, move |output| {
            _ = outputs.send(output)
        });
        PolicyClient(Some((commands, tokio::spawn(running))))
    }

    /// Without a policy the answer comes at once: all is admitted, with its transport priority as DSCP.
    pub fn send(&self, command: Command) -> Option<(Handle, Verdict)> {
        match (&self.0, command) {
            (Some((commands, _)), command) => commands.send(command).ok().and(None),
            (None, Command::Ask(handle, flow)) => {
                Some((handle, Verdict::Admitted(Grant { dscp: Dscp::nearest(flow.priority), ..Grant::default() })))
            }
            (None, _) => None,
        }
    }

    pub fn set_ports(&self, site: &Site) {
        self.send(Command::SetPorts(ports(site)));
    }

    /// Frees every reservation.
    pub async fn close(self) {
        if let Some((commands, running)) = self.0 {
            drop(commands);
            _ = running.await;
        }
    }
}

fn ports(site: &Site) -> Ports {
    let peers = site.peers.values().flat_map(|peer| &peer.addresses).map(|address| address.port);
    let proxies = site.sip.routes.values().filter_map(|hop| hop.plain_address()).map(|address| address.port());
    let dialled: std::collections::BTreeSet<u16> = peers.chain(proxies).collect();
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

async fn connect_to(address: Address, key: Option<Fingerprint>, identity: Identity) -> io::Result<Box<dyn Stream>> {
    let connect = async {
        let stream = tokio::net::TcpStream::connect(address.resolve().await?.as_slice()).await?;
        stream.set_nodelay(true)?;
        let Some(key) = key else { return Ok(Box::new(stream) as Box<dyn Stream>) };
        let connector =
            tokio_rustls::TlsConnector::from(Arc::new(identity.client(tls::trusting_keys(move |shown| shown == key))));
        Ok(Box::new(connector.connect(tls::any_server_name(), stream).await?))
    };
    let result: io::Result<_> =
        tokio::time::timeout(std::time::Duration::from_secs(4), connect).await.unwrap_or_else(|late| Err(late.into()));
    result.map_err(|cause| io::Error::other(format!("{address}: {cause}")))
}
