//! Where UDP is blocked, a lane's QUIC packets travel in a TLS connection of their own, each behind its length.

use std::io::{self, IoSliceMut};
use std::net::SocketAddr;
use std::os::fd::OwnedFd;
use std::pin::Pin;
use std::sync::{Arc, Mutex};
use std::task::{Context, Poll, ready};

use quinn::udp::{RecvMeta, Transmit};
use quinn::{AsyncUdpSocket, UdpPoller};
use tokio::io::{AsyncReadExt, AsyncWriteExt, BufReader};
use tokio::net::TcpStream;
use tokio::sync::mpsc;
use tokio_rustls::TlsStream;

use super::Shared;
use super::quic::Port;
use super::socket::{self, Mark};
use crate::lock;

/// The ALPN name that tells a tunnel from SIP.
pub const PROTOCOL: &[u8] = b"netqsip-lane/1";
/// Packets that wait in each direction. More are lost, which slows the lane down.
const QUEUE: usize = 128;
const LARGEST_PACKET: usize = 1500;

#[derive(Debug)]
struct Tunnel {
    far: SocketAddr,
    outgoing: mpsc::Sender<Vec<u8>>,
    incoming: Mutex<mpsc::Receiver<Vec<u8>>>,
}

/// An endpoint whose only neighbour is the other end of `stream`.
pub fn open(stream: TlsStream<TcpStream>, far: SocketAddr, mark: Mark, shared: &Arc<Shared>) -> io::Result<Port> {
    let socket = std::os::fd::AsFd::as_fd(stream.get_ref().0).try_clone_to_owned()?;
    socket2::SockRef::from(&socket).set_tcp_notsent_lowat(16 << 10)?;
    let ((outgoing, unsent), (received, incoming)) = (mpsc::channel(QUEUE), mpsc::channel(QUEUE));
    tokio::spawn(async move {
        let (reader, writer) = tokio::io::split(stream);
        tokio::select! { _ = receive(reader, received) => {}, _ = send(writer, unsent, socket, mark) => {} }
    });
    Port::on(Arc::new(Tunnel { far, outgoing, incoming: Mutex::new(incoming) }), shared)
}

async fn receive(reader: impl AsyncReadExt + Unpin, received: mpsc::Sender<Vec<u8>>) -> anyhow::Result<()> {
    let mut reader = BufReader::new(reader);
    loop {
        let mut packet = vec![0; reader.read_u16().await?.into()];
        anyhow::ensure!(packet.len() <= LARGEST_PACKET, "a packet is too large");
        reader.read_exact(&mut packet).await?;
        received.send(packet).await?;
    }
}

async fn send(
    mut writer: impl AsyncWriteExt + Unpin,
    mut unsent: mpsc::Receiver<Vec<u8>>,
    socket: OwnedFd,
    mark: Mark,
) -> io::Result<()> {
    let (mut packets, mut marked) = (Vec::new(), None);
    while unsent.recv_many(&mut packets, 12).await > 0 {
        if marked.replace(mark.get()) != marked {
            socket::mark(&socket, mark.get());
        }
        writer.write_all(&std::mem::take(&mut packets).concat()).await?;
        writer.flush().await?;
    }
    Ok(())
}

impl AsyncUdpSocket for Tunnel {
    fn create_io_poller(self: Arc<Self>) -> Pin<Box<dyn UdpPoller>> {
        Box::pin(Mark::default())
    }

    fn try_send(&self, transmit: &Transmit) -> io::Result<()> {
        _ = self.outgoing.try_send([&(transmit.contents.len() as u16).to_be_bytes(), transmit.contents].concat());
        Ok(())
    }

    fn poll_recv(
        &self,
        context: &mut Context,
        buffers: &mut [IoSliceMut<'_>],
        meta: &mut [RecvMeta],
    ) -> Poll<io::Result<usize>> {
        // After the end of the TCP connection, the lane times out as it would on UDP.
        let Some(packet) = ready!(lock(&self.incoming).poll_recv(context)) else { return Poll::Pending };
        let len = packet.len().min(buffers[0].len());
        buffers[0][..len].copy_from_slice(&packet[..len]);
        meta[0] = RecvMeta { addr: self.far, len, stride: len, ecn: None, dst_ip: None };
        Poll::Ready(Ok(1))
    }

    fn local_addr(&self) -> io::Result<SocketAddr> {
        Ok(self.far)
    }
}
