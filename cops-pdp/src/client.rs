//! Runs a gateway's side of COPS over a connection that it makes again whenever it fails.

use std::io;
use std::pin::Pin;
use std::time::{Duration, Instant};

use tokio::io::{AsyncRead, AsyncWrite};
use tokio::sync::mpsc;
use tokio::task::JoinSet;
use tracing::{info, warn};

use crate::cops::{self, Fault, Flow, Handle, Message, Ports};
use crate::ladder::{self, Subject};
use crate::pep::{Output, Pep};

const RETRY: Duration = Duration::from_millis(400);
const TICK: Duration = Duration::from_millis(250);
/// A gateway may send all its requests at once. A side that lets more than this pile up is disconnected.
const MAX_UNSENT: usize = 4 * crate::pdp::MAX_REQUESTS;

pub trait Stream: AsyncRead + AsyncWrite + Unpin + Send {}
impl<T: AsyncRead + AsyncWrite + Unpin + Send> Stream for T {}

pub type Connecting = Pin<Box<dyn Future<Output = io::Result<Box<dyn Stream>>> + Send>>;

#[derive(Clone)]
pub enum Command {
    Ask(Handle, Flow),
    Release(Handle),
    SetPorts(Ports),
}

/// Moves messages both ways until either direction fails or `outgoing` closes. `None` reports the end.
pub(crate) async fn exchange<T>(
    stream: Box<dyn Stream>,
    mut outgoing: mpsc::Receiver<Message>,
    incoming: mpsc::Sender<T>,
    wrap: impl Fn(Option<Result<Message, Fault>>) -> T,
) {
    let (mut reader, mut writer) = tokio::io::split(stream);
    let receive = async {
        while let Ok(message) = cops::read(&mut reader).await {
            let garbled = message.is_err();
            if incoming.send(wrap(Some(message))).await.is_err() || garbled {
                // The other half still has the error to send.
                std::future::pending::<()>().await;
            }
        }
    };
    let send = async {
        while let Some(message) = outgoing.recv().await {
            if !matches!(
                tokio::time::timeout(crate::pdp::KEEP_ALIVE, cops::write(&mut writer, &message)).await,
                Ok(Ok(()))
            ) {
                break;
            }
        }
    };
    tokio::select! { () = receive => {}, () = send => {} }
    _ = incoming.send(wrap(None)).await;
}

/// One line of the call flow, which `NETQSIP_LOG=ladder=debug` shows.
fn trace(arrow: char, message: &Message) {
    let (name, handle) = match message {
        Message::Open { .. } => ("OPN", None),
        Message::Accept { .. } => ("CAT", None),
        Message::Close(_) => ("CC", None),
        Message::Request { handle, .. } => ("REQ", Some(handle)),
        Message::Decision { handle, .. } => ("DEC", Some(handle)),
        Message::Report { handle, .. } => ("RPT", Some(handle)),
        Message::Delete { handle } => ("DRQ", Some(handle)),
        Message::Synchronise => ("SSQ", None),
        Message::Synchronised => ("SSC", None),
        Message::KeepAlive => return,
    };
    let subject = || match message {
        Message::Request { ask: cops::Ask::Admission(flow), .. } => {
            Some(Subject { topic: flow.topic.clone(), sites: vec![flow.peer.clone()] })
        }
        _ => None,
    };
    ladder::note("COPS", arrow == '>', || (name.into(), handle.map_or(0, |handle| handle.0).to_string(), subject()));
}

pub(crate) fn outgoing_queue() -> (mpsc::Sender<Message>, mpsc::Receiver<Message>) {
    mpsc::channel(MAX_UNSENT)
}

/// Ends, freeing all reservations, when `commands` closes. `tell` gets decisions and the link's configuration.
pub async fn run(
    mut pep: Pep,
    connect: impl Fn() -> Connecting,
    mut commands: mpsc::UnboundedReceiver<Command>,
    tell: impl Fn(Output),
) {
    let (mut dialling, mut exchanges) = (JoinSet::new(), JoinSet::new());
    let (mut outgoing, mut incoming) =
        (None::<mpsc::Sender<Message>>, mpsc::channel::<Option<Result<Message, Fault>>>(1).1);
    let (mut ticks, mut next_try, mut failing, mut closing) =
        (tokio::time::interval(TICK), Instant::now(), Vec::new(), false);
    while !closing {
        let mut failure = None;
        tokio::select! {
            command = commands.recv() => match command {
                Some(Command::Ask(handle, flow)) => pep.ask(handle, flow, Instant::now()),
                Some(Command::Release(handle)) => pep.release(handle),
                Some(Command::SetPorts(ports)) => pep.set_ports(ports),
                None => (closing, ()) = (true, pep.close()),
            },
            Some(message) = incoming.recv(), if outgoing.is_some() => match message {
                Some(message) => pep.receive(message.inspect(|message| trace('<', message)), Instant::now()),
                None => failure = Some("it closed the connection; if it uses TLS, <policy> needs its fingerprint, and it this site's".to_owned()),
            },
            Some(Ok(result)) = dialling.join_next() => match result {
                Ok(stream) => {
                    let ((sender, unsent), (received, receiver)) = (outgoing_queue(), mpsc::channel(64));
                    exchanges.spawn(exchange(stream, unsent, received, |message| message));
                    (outgoing, incoming) = (Some(sender), receiver);
                    pep.connected(Instant::now());
                }
                Err(error) => failure = Some(io::Error::to_string(&error)),
            },
            Some(_) = exchanges.join_next() => {}
            _ = ticks.tick() => {
                pep.tick(Instant::now());
                if outgoing.is_none() && dialling.is_empty() && Instant::now() >= next_try {
                    dialling.spawn(connect());
                }
            }
        }
        for output in pep.take_output() {
            match output {
                Output::Send(message) => {
                    trace('>', &message);
                    if outgoing.as_ref().is_some_and(|queue| queue.try_send(message).is_err()) {
                        failure = Some("it does not read".to_owned());
                    }
                }
                Output::Disconnect(fault) => failure = Some(fault.to_string()),
                news => {
                    if matches!(news, Output::Configured(_)) && !std::mem::take(&mut failing).is_empty() {
                        info!("the policy server answers again");
                    }
                    tell(news);
                }
            }
        }
        if let Some(cause) = failure {
            // Each cause is said once.
            if !failing.contains(&cause) && failing.len() < 8 {
                failing.push(cause.clone());
                warn!("no policy server: {cause}; sessions keep their classes, and new ones go best effort");
            }
            pep.disconnected();
            (outgoing, next_try) = (None, Instant::now() + RETRY);
        }
    }
    drop((outgoing, incoming));
    _ = tokio::time::timeout(RETRY, exchanges.join_all()).await;
}
