//! SIP's transports: a peer's TLS connection, and UDP and TCP in the clear where the site file asks for them.

use std::collections::HashMap;
use std::io;
use std::net::SocketAddr;
use std::os::fd::{AsFd, OwnedFd};
use std::sync::Arc;

use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt};
use tokio::net::{TcpListener, TcpStream, UdpSocket};
use tokio::sync::mpsc;
use tokio::task::JoinSet;
use tracing::debug;

use super::peer::SIP_QUEUE;
use super::{Event, Shared, socket};
use crate::signalling::Hop;
use crate::signalling::message::{self, MAX_MESSAGE, Message};

/// TCP connections in the clear that others have opened.
const MAX_CONNECTIONS: usize = 64;

/// Passes a message on, or returns the answer to a malformed one.
async fn deliver(bytes: &[u8], hop: &Hop, shared: &Shared) -> Option<Message> {
    match Message::parse(bytes) {
        Ok(message) => shared.events.send(Event::Sip(hop.clone(), message)).await.ok().and(None),
        Err(malformed) => {
            debug!("malformed SIP from {hop}: {:?}", malformed.cause);
            malformed.reply.map(|reply| *reply)
        }
    }
}

/// Moves messages both ways until the connection fails. `socket` is its socket, which follows the control class.
pub async fn exchange(
    stream: impl AsyncRead + AsyncWrite,
    socket: Option<OwnedFd>,
    hop: Hop,
    unsent: &mut mpsc::Receiver<Message>,
    shared: &Shared,
) {
    let (mut reader, mut writer) = tokio::io::split(stream);
    let (complaints, mut complained) = mpsc::channel(16);
    let receive = async {
        let mut buffer = Vec::new();
        while reader.read_buf(&mut buffer).await? > 0 {
            // Blank lines between messages are keep-alives.
            buffer.drain(..buffer.len() - buffer.trim_ascii_start().len());
            while let Some(length) = message::frame(&buffer).map_err(io::Error::other)? {
                deliver(&buffer[..length], &hop, shared).await.map(|complaint| complaints.try_send(complaint));
                buffer.drain(..length);
            }
            buffer.reserve(2048);
        }
        io::Result::Ok(())
    };
    let send = async {
        let mut batch = Vec::new();
        loop {
            tokio::select! {
                1.. = unsent.recv_many(&mut batch, 32) => {}
                Some(complaint) = complained.recv() => batch.push(complaint),
                else => return io::Result::Ok(()),
            }
            socket.iter().for_each(|socket| socket::mark(socket, shared.control_dscp().unwrap_or_default()));
            writer.write_all(batch.drain(..).map(|message| message.to_string()).collect::<String>().as_bytes()).await?;
            writer.flush().await?;
        }
    };
    if let Err(cause) = tokio::select! { ended = receive => ended, ended = send => ended } {
        debug!("the SIP connection with {hop} failed: {cause}");
    }
}

/// Returns the queue of what is to be sent.
pub fn serve_plain(
    udp: std::net::UdpSocket,
    tcp: std::net::TcpListener,
    shared: Arc<Shared>,
) -> io::Result<mpsc::Sender<(Hop, Message)>> {
    let (udp, tcp) = (UdpSocket::from_std(udp)?, TcpListener::from_std(tcp)?);
    let (queue, mut unsent) = mpsc::channel::<(Hop, Message)>(SIP_QUEUE);
    tokio::spawn(async move {
        let mut connections = Connections { shared: shared.clone(), queues: HashMap::new(), tasks: JoinSet::new() };
        let mut buffer = vec![0; MAX_MESSAGE];
        loop {
            let datagram = tokio::select! {
                Ok((length, from)) = udp.recv_from(&mut buffer) => deliver(&buffer[..length], &Hop::Udp(from), &shared).await.map(|reply| (from, reply)),
                Ok((stream, from)) = tcp.accept() => {
                    (connections.queues.len() < MAX_CONNECTIONS).then(|| connections.open(from, Some(stream)));
                    None
                }
                Some(Ok(ended)) = connections.tasks.join_next() => connections.queues.remove(&ended).and(None),
                next = unsent.recv() => match next {
                    Some((Hop::Udp(to), message)) => Some((to, message)),
                    Some((Hop::Tcp(to), message)) => connections.open(to, None).try_send(message).ok().and(None),
                    _ => return,
                },
            };
            if let Some((to, message)) = datagram {
                socket::mark(&udp, shared.control_dscp().unwrap_or_default());
                _ = udp.send_to(message.to_string().as_bytes(), to).await;
            }
        }
    });
    Ok(queue)
}

struct Connections {
    shared: Arc<Shared>,
    queues: HashMap<SocketAddr, mpsc::Sender<Message>>,
    tasks: JoinSet<SocketAddr>,
}

impl Connections {
    fn open(&mut self, far: SocketAddr, accepted: Option<TcpStream>) -> &mpsc::Sender<Message> {
        self.queues.entry(far).or_insert_with(|| {
            let ((queue, mut unsent), shared) = (mpsc::channel(4096), self.shared.clone());
            self.tasks.spawn(async move {
                let dscp = shared.control_dscp().unwrap_or_default();
                if let Ok(stream) =
                    if let Some(stream) = accepted { Ok(stream) } else { socket::connect(far, dscp).await }
                {
                    socket::tune(&stream, dscp);
                    let socket = stream.as_fd().try_clone_to_owned().ok();
                    exchange(stream, socket, Hop::Tcp(far), &mut unsent, &shared).await;
                }
                far
            });
            queue
        })
    }
}
