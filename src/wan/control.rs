//! What gateways say on the control lane, and the greeting that opens every connection.
//!
//! A message is its length in four bytes, then postcard. So that later releases can add to them, a reader passes over
//! messages of an unknown kind and bytes after the last field that it knows.

use std::collections::HashMap;
use std::sync::Arc;

use anyhow::{Context, ensure};
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};
use tokio::io::{AsyncRead, AsyncReadExt};

use crate::admin::findings::Verdict;
use crate::directory::summary::Wish;
use crate::model::{Definition, Guid, Listing};

pub const MAX_MESSAGE: usize = 1 << 20;
/// A larger type definition stays behind; its endpoints then match by type name.
const MAX_DEFINITION: usize = 256 << 10;
/// How many definitions each end of a link remembers.
const SLOTS: u16 = 1024;
const KINDS: u32 = 10;

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Greeting {
    pub site: String,
    /// The site that it takes the other side for.
    pub to: String,
    pub incarnation: u64,
    /// The DSCP of a lane, or none for the control lane.
    pub lane: Option<u8>,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub enum Message {
    Define {
        slot: u16,
        definition: Arc<Definition>,
    },
    List {
        definition: Option<u16>,
        listing: Arc<Listing>,
    },
    Withdraw(Guid),
    Complete,
    /// The side that did not dial the link asks for a lane.
    WantLane(u8),
    /// Times are microseconds on each side's own clock.
    Ping {
        sent: i64,
    },
    Pong {
        ping: i64,
        sent: i64,
    },
    /// The answer bears the same number.
    Ask(u64, Inquiry),
    Tell(u64, Answer),
    /// Each side lists nothing until it has had one.
    Wish(Wish),
}

/// What an operator at one site needs to know from another. A later kind must be a new kind of message.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub enum Inquiry {
    /// The WAN names under which the asker would import a topic, and the one under which it would export it.
    Topic { wanted: Vec<String>, offered: Option<String> },
    /// Probes with this token follow.
    Echo([u8; 16]),
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub enum Answer {
    Topic { sending: Vec<Verdict>, imports: bool },
    Echoing,
}

/// A change to a catalogue.
#[derive(Clone, Debug, PartialEq)]
pub enum Change {
    List(Arc<Listing>),
    Withdraw(Guid),
    /// What has not been listed on this link is gone.
    Complete,
    /// What the sender wants of the other side's catalogue.
    Wish(Wish),
}

pub fn encode(message: &impl Serialize, into: &mut Vec<u8>) {
    let body = postcard::to_stdvec(message).expect("messages hold only plain data");
    into.extend((body.len() as u32).to_be_bytes());
    into.extend(body);
}

pub async fn read_body(from: &mut (impl AsyncRead + Unpin), longest: usize) -> anyhow::Result<Vec<u8>> {
    let length = from.read_u32().await? as usize;
    ensure!(length <= longest, "a control message of {length} bytes is over the limit of {longest}");
    let mut body = vec![0; length];
    from.read_exact(&mut body).await?;
    Ok(body)
}

pub fn decode<T: DeserializeOwned>(body: &[u8]) -> anyhow::Result<T> {
    postcard::from_bytes(body).context("a control message is malformed")
}

impl Message {
    /// None for a kind that a later release has added.
    pub fn decode(body: &[u8]) -> anyhow::Result<Option<Message>> {
        if decode::<u32>(body)? < KINDS { decode(body).map(Some) } else { Ok(None) }
    }
}

/// One direction of a link's definitions, each of which crosses once.
#[derive(Default)]
pub struct Definitions {
    slots: HashMap<u16, Arc<Definition>>,
    sent: HashMap<Arc<Definition>, u16>,
    last: u16,
}

impl Definitions {
    pub fn encode(&mut self, change: Change, into: &mut Vec<u8>) {
        let message = match change {
            Change::List(listing) => {
                let definition = listing
                    .definition
                    .as_ref()
                    .filter(|one| one.information.len() + one.mapping.len() <= MAX_DEFINITION);
                Message::List { definition: definition.map(|definition| self.slot_for(definition, into)), listing }
            }
            Change::Withdraw(guid) => Message::Withdraw(guid),
            Change::Complete => Message::Complete,
            Change::Wish(wish) => Message::Wish(wish),
        };
        encode(&message, into);
    }

    fn slot_for(&mut self, definition: &Arc<Definition>, into: &mut Vec<u8>) -> u16 {
        if let Some(slot) = self.sent.get(definition) {
            return *slot;
        }
        self.last = (self.last + 1) % SLOTS;
        if let Some(old) = self.slots.insert(self.last, definition.clone()) {
            self.sent.remove(&old);
        }
        self.sent.insert(definition.clone(), self.last);
        encode(&Message::Define { slot: self.last, definition: definition.clone() }, into);
        self.last
    }

    /// The change that `message` makes, if any.
    pub fn interpret(&mut self, message: Message) -> anyhow::Result<Option<Change>> {
        Ok(match message {
            Message::Define { slot, definition } => {
                let size = definition.information.len() + definition.mapping.len();
                ensure!(slot < SLOTS && size <= MAX_DEFINITION, "a type definition is beyond the limits");
                self.slots.insert(slot, definition);
                None
            }
            Message::List { definition, mut listing } => {
                let definition =
                    definition.map(|slot| self.slots.get(&slot).cloned().context("a listing names an undefined type"));
                Arc::make_mut(&mut listing).definition = definition.transpose()?;
                ensure!(
                    !listing.guid.is_writer() || listing.topics.len() == 1,
                    "a writer is not listed under one topic"
                );
                Some(Change::List(listing))
            }
            Message::Withdraw(guid) => Some(Change::Withdraw(guid)),
            Message::Complete => Some(Change::Complete),
            Message::Wish(wish) => Some(Change::Wish(wish)),
            _ => None,
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[tokio::test]
    async fn a_definition_crosses_once_and_survives_the_reuse_of_slots() {
        let listing = |number: u16| {
            let definition = Definition { information: number.to_be_bytes().to_vec(), mapping: vec![7; 100] };
            Change::List(Arc::new(Listing { definition: Some(Arc::new(definition)), ..Listing::default() }))
        };
        let changes: Vec<_> = [0, 0].into_iter().chain(1..=SLOTS).chain([0]).map(listing).collect();
        let (mut sender, mut receiver, mut wire) = (Definitions::default(), Definitions::default(), Vec::new());
        changes.iter().for_each(|change| sender.encode(change.clone(), &mut wire));
        let (mut wire, mut received, mut messages) = (wire.as_slice(), Vec::new(), 0);
        while let Ok(body) = read_body(&mut wire, MAX_MESSAGE).await {
            received.extend(receiver.interpret(Message::decode(&body).unwrap().unwrap()).unwrap());
            messages += 1;
        }
        assert_eq!((received, messages), (changes.clone(), 2 * changes.len() - 1));
    }

    #[test]
    fn what_a_later_release_adds_is_passed_over() {
        assert_eq!(Message::decode(&[KINDS as u8, 1, 2]).unwrap(), None);
        assert_eq!(Message::decode(&[6, 2, 4, 99]).unwrap(), Some(Message::Pong { ping: 1, sent: 2 }));
    }
}
