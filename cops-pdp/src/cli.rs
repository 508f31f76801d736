//! The policy server as a program of its own, for an edge router or several gateways.

use std::collections::HashMap;
use std::error::Error;
use std::io::Write;
use std::net::SocketAddr;
use std::path::{Path, PathBuf};
use std::process::ExitCode;
use std::sync::Arc;
use std::time::Duration;

use crate::cops::{Flow, Ports, Verdict};
use crate::ledger::Ledger;
use crate::pdp::{Caller, MAX_GATEWAYS};
use crate::policy::Policy;
use crate::server::Server;
use crate::service;
use crate::tc::{Plan, Sender};
use crate::tls::{Fingerprint, Identity, trusting_keys};
use crate::units::{Name, Time};
use clap::{Args, Parser};
use tokio::net::{TcpListener, TcpStream};
use tokio::signal::unix::{SignalKind, signal};
use tokio::task::JoinSet;
use tracing::{error, info, warn};

const HANDSHAKE_TIMEOUT: Duration = Duration::from_secs(5);

/// NetQSIP's COPS policy server.
#[derive(Parser)]
#[command(name = "cops-pdp", version)]
pub enum Command {
    /// Install a policy's classes, and admit the topics of one or more gateways
    Serve(Serve),
    /// Print a policy as plain tc commands
    Script {
        /// The policy file
        policy: PathBuf,
        /// The WAN port of the gateway and its peers
        #[arg(long, default_value_t = 5061)]
        port: u16,
    },
    /// Say which rule and class a topic would get on an idle link
    Explain(Explain),
}

#[derive(Args)]
pub struct Serve {
    /// The policy file
    policy: PathBuf,
    /// The interface that faces the WAN
    #[arg(long)]
    interface: String,
    /// Where gateways connect
    #[arg(long, default_value = "0.0.0.0:3288")]
    listen: SocketAddr,
    /// This server's private key, from `netqsip keygen`
    #[arg(long, required_unless_present = "plain", requires = "gateway")]
    key: Option<PathBuf>,
    /// A gateway that may connect; repeat it for each
    #[arg(long, value_name = "SITE=FINGERPRINT", value_parser = gateway)]
    gateway: Vec<(Fingerprint, Name)>,
    /// Use no TLS: whoever reaches the port can reserve bandwidth
    #[arg(long, conflicts_with_all = ["key", "gateway"])]
    plain: bool,
}

#[derive(Args)]
pub struct Explain {
    /// The policy file
    policy: PathBuf,
    /// Its DDS name, or a ROS 2 topic name
    topic: String,
    /// Its type's name
    #[arg(long = "type", default_value = "", hide_default_value = true)]
    type_name: String,
    /// A partition of its writers; repeat it for several
    #[arg(long)]
    partition: Vec<String>,
    /// The site that it goes to
    #[arg(long, default_value = "", hide_default_value = true)]
    peer: String,
    /// Its writers' TRANSPORT_PRIORITY
    #[arg(long, default_value_t = 0)]
    transport_priority: i32,
    /// Its writers' LATENCY_BUDGET, such as 20ms
    #[arg(long)]
    latency_budget: Option<Time>,
    /// Its writers' DEADLINE
    #[arg(long)]
    deadline: Option<Time>,
}

fn gateway(text: &str) -> Result<(Fingerprint, Name), String> {
    let (name, key) = text.split_once('=').ok_or("give SITE=FINGERPRINT")?;
    Ok((
        key.parse().map_err(|cause| format!("{key} {cause}"))?,
        name.parse().map_err(|cause| format!("{name} {cause}"))?,
    ))
}

pub fn main() -> ExitCode {
    let command = Command::parse();
    crate::logging::start();
    let print = |text: String| _ = std::io::stdout().write_all(text.as_bytes());
    let result = match command {
        Command::Serve(options) => serve(options),
        Command::Script { policy, port } => read(&policy).map(|policy| {
            print(
                Plan::new(
                    &policy,
                    &[Sender { address: None, ports: Ports { own: port, plain: None, dialled: vec![port] } }],
                )
                .script(),
            );
        }),
        Command::Explain(options) => read(&options.policy).map(|policy| print(explain(policy, options))),
    };
    result.inspect_err(|cause| eprintln!("{cause}")).map_or(ExitCode::FAILURE, |()| ExitCode::SUCCESS)
}

fn read(file: &Path) -> Result<Policy, Box<dyn Error>> {
    let (policy, warnings) = Policy::read(file)?;
    warnings.iter().for_each(|warning| warn!("{warning}"));
    Ok(policy)
}

fn explain(policy: Policy, options: Explain) -> String {
    let flow = Flow {
        topic: if options.topic.starts_with('/') { format!("rt{}", options.topic) } else { options.topic },
        type_name: options.type_name,
        partitions: options.partition,
        peer: options.peer,
        priority: options.transport_priority,
        latency_budget: options.latency_budget.map_or(Duration::ZERO, |time| time.0),
        deadline: options.deadline.map(|time| time.0),
        ..Flow::default()
    };
    let rule = policy.rule_for(&flow).map(|index| &policy.rules[index]);
    let mut text = rule
        .map_or("rule: none matches\n".into(), |rule| format!("rule: {}:{}\n", options.policy.display(), rule.line));
    let when_full = if rule.is_some_and(|rule| rule.reject_when_full) { "reject" } else { "downgrade" };
    if let Some(((), Verdict::Admitted(grant))) = Ledger::new(policy).request((), flow).pop() {
        text += &format!("class: {} (DSCP {})\n", grant.class.unwrap_or_default(), grant.dscp);
        text += &match (grant.reserved.0, grant.measured) {
            (0, _) => "reservation: none\n".to_owned(),
            (_, true) => format!("reservation: measured, from {}\nwhen full: {when_full}\n", grant.reserved),
            (_, false) => format!("reservation: {}\nwhen full: {when_full}\n", grant.reserved),
        };
    }
    text
}

#[derive(Clone)]
struct Tls {
    acceptor: tokio_rustls::TlsAcceptor,
    gateways: Arc<HashMap<Fingerprint, Name>>,
}

#[tokio::main(flavor = "current_thread")]
async fn serve(options: Serve) -> Result<(), Box<dyn Error>> {
    let (mut hangup, mut terminate, mut interrupt) =
        (signal(SignalKind::hangup())?, signal(SignalKind::terminate())?, signal(SignalKind::interrupt())?);
    let policy = read(&options.policy)?;
    let mut tls = None;
    if let Some(key) = &options.key {
        let identity = Identity::load(key).map_err(|cause| format!("cannot use the key {}: {cause}", key.display()))?;
        info!("this server's fingerprint is {}", identity.fingerprint());
        let gateways = Arc::new(options.gateway.into_iter().collect::<HashMap<_, _>>());
        let known = gateways.clone();
        tls = Some(Tls {
            acceptor: Arc::new(identity.server(trusting_keys(move |key| known.contains_key(&key)))).into(),
            gateways,
        });
    }
    let listen = options.listen;
    let listener = TcpListener::bind(listen)
        .await
        .map_err(|cause| format!("cannot listen on {listen}: {cause}; choose another with --listen"))?;
    let server = Server::start(policy, &options.interface, true).await?;
    info!("listening for gateways on {listen}");
    service::ready();
    let mut handshakes = JoinSet::new();
    loop {
        tokio::select! {
            accepted = listener.accept(), if handshakes.len() < MAX_GATEWAYS => match accepted {
                Ok((stream, from)) => _ = handshakes.spawn(tokio::time::timeout(HANDSHAKE_TIMEOUT, greet(stream, from, tls.clone(), server.clone()))),
                Err(_) => tokio::time::sleep(Duration::from_millis(100)).await,
            },
            Some(_) = handshakes.join_next() => {}
            _ = hangup.recv() => {
                service::reloading();
                match async { Ok::<_, Box<dyn Error>>(server.reload(read(&options.policy)?).await?) }.await {
                    Ok(()) => info!("reloaded {}", options.policy.display()),
                    Err(cause) => error!("reload refused, and the old policy stays: {cause}"),
                }
                service::ready();
            }
            _ = terminate.recv() => break,
            _ = interrupt.recv() => break,
        }
    }
    service::stopping();
    server.stop().await;
    Ok(())
}

async fn greet(stream: TcpStream, from: SocketAddr, tls: Option<Tls>, server: Server) {
    _ = stream.set_nodelay(true);
    let address = Some(from.ip().to_canonical());
    let Some(tls) = tls else { return server.accept(Box::new(stream), Caller { address, name: None }).await };
    match tls.acceptor.accept(stream).await {
        Ok(stream) => {
            if let Some(name) =
                Fingerprint::of_peer(stream.get_ref().1.peer_certificates()).and_then(|key| tls.gateways.get(&key))
            {
                server.accept(Box::new(stream), Caller { address, name: Some(name.clone()) }).await;
            }
        }
        Err(cause) => tracing::debug!("refused a connection from {from}: {cause}"),
    }
}
