//! How a running gateway is observed: through its local socket, and over HTTP.

mod dashboard;
pub mod findings;
pub mod http;
mod metrics;
pub mod pings;
pub mod registrations;
pub mod socket;
pub mod status;
pub mod text;

use cops_pdp::ladder::Rung;
use tokio::sync::{mpsc, oneshot};

/// What the gateway's loop is asked. It drops a question that it has no answer to.
pub enum Question {
    Status(oneshot::Sender<status::Status>),
    /// The messages about a topic, by its local name, with a peer.
    Ladder(String, String, oneshot::Sender<Vec<Rung>>),
    Why(String, oneshot::Sender<findings::Explanation>),
    Find(String, oneshot::Sender<Result<registrations::Registrations, String>>),
    Ping(String, oneshot::Sender<Result<pings::Pings, String>>),
}

/// The way to the gateway's loop.
#[derive(Clone)]
pub struct Desk(mpsc::Sender<Question>);

impl Desk {
    pub fn open() -> (Desk, mpsc::Receiver<Question>) {
        let (desk, questions) = mpsc::channel(16);
        (Desk(desk), questions)
    }

    pub async fn put(&self, question: Question) -> Option<()> {
        self.0.send(question).await.ok()
    }

    pub async fn ask<T>(&self, question: impl FnOnce(oneshot::Sender<T>) -> Question) -> Option<T> {
        let (reply, answer) = oneshot::channel();
        self.put(question(reply)).await?;
        answer.await.ok()
    }
}
