//! Reads a domain's data sockets on the caller's runtime, so that a sample reaches its sink on the thread that will
//! send it on. Cyclone's own thread keeps the sockets that only discovery uses.

use std::future::poll_fn;
use std::io;
use std::os::fd::{BorrowedFd, OwnedFd};
use std::sync::{Arc, Weak};
use std::task::{Context, Poll};
use std::time::{Duration, Instant};

use tokio::io::Interest;
use tokio::io::unix::AsyncFd;

use crate::domain::Joined;
use crate::{ffi, lock};

/// Packets that are taken in before other tasks get a turn.
const TURN: u32 = 32;
/// When this many packets come within `DENSE`, the thread naps between turns, as a network card holds back its
/// interrupts. Being woken for each would cost it and the sender more than the packets do.
const CROWD: u32 = 8;
const DENSE: Duration = Duration::from_micros(300);
const NAP: Duration = Duration::from_micros(100);

pub fn start(joined: &Arc<Joined>, runtime: &tokio::runtime::Handle) -> io::Result<()> {
    let _entered = runtime.enter();
    for multicast in [false, true] {
        // SAFETY: the domain exists.
        let descriptor @ 0.. = (unsafe { ffi::nq_data_socket(joined.raw, multicast) }) else { continue };
        // SAFETY: the socket is open for as long as the domain, and the copy is the only one that is registered.
        let socket = unsafe {
            AsyncFd::register_with_interest(
                BorrowedFd::borrow_raw(descriptor).try_clone_to_owned()?,
                Interest::READABLE,
            )?
        };
        lock(&joined.receivers).push(tokio::spawn(receive(Arc::downgrade(joined), socket, multicast)).abort_handle());
    }
    Ok(())
}

async fn receive(joined: Weak<Joined>, socket: AsyncFd<OwnedFd>, multicast: bool) -> Option<()> {
    let (mut since, mut recent) = (Instant::now(), 0);
    let (task, mut come_singly) = (poll_fn(|context| Poll::Ready(context.waker().clone())).await, false);
    loop {
        poll_fn(|context| poll_readable(&socket, context)).await.ok()?;
        // The packets since the socket was last empty.
        let mut run = 0u32;
        loop {
            // A lone packet is sent on before the call that finds the socket empty.
            let most = if come_singly && run == 0 { 1 } else { TURN };
            let count = joined.upgrade().map(|joined| {
                let _alone = lock(&joined.receivers);
                // SAFETY: the domain exists, and the lock keeps calls apart.
                unsafe { ffi::nq_receive(joined.raw, multicast, most) }
            })?;
            if count > 0 {
                vigil::heard(&task);
            }
            run = run.saturating_add(count);
            if count < most {
                break;
            }
            tokio::task::yield_now().await;
        }
        // Whole turns are no sign that the thread is woken too often.
        (come_singly, recent) = (run <= 1, recent + run % TURN);
        if recent >= CROWD {
            let is_dense = since.elapsed() < DENSE * (recent / CROWD);
            (since, recent) = (Instant::now(), 0);
            if is_dense {
                tokio::task::yield_now().await;
                std::thread::sleep(NAP);
            }
        }
    }
}

/// Ready once for all that has come, which the caller must read. It may find nothing.
fn poll_readable(socket: &AsyncFd<OwnedFd>, context: &mut Context<'_>) -> Poll<io::Result<()>> {
    match socket.poll_read_ready(context) {
        Poll::Pending if vigil::calls(context.waker()) => Poll::Ready(Ok(())),
        readable => readable.map_ok(|mut readable| readable.clear_ready()),
    }
}
