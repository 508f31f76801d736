//! What a site says of itself under one resource: signed, with an expiry, and encrypted if its data space has a secret.
//!
//! All is postcard, so the order of fields is a wire format. Bytes after the last field of a body or a contact are
//! passed over.

use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::{Duration, UNIX_EPOCH};

use cops_pdp::tls::{Authority, Chain, Identity};
use ring::aead::{Aad, CHACHA20_POLY1305, LessSafeKey, NONCE_LEN, Nonce, UnboundKey};
use serde::{Deserialize, Serialize};

use super::uri::ResourceId;
use crate::model::SiteName;

pub const MAX_ENTRY: usize = 8 << 10;
/// The longest lifetime that a site may set, and as much again for clocks that differ.
const FURTHEST_EXPIRY: Duration = Duration::from_secs(2 * 24 * 3600);
/// Keeps these signatures apart from all else that the key signs.
const CONTEXT: &[u8] = b"netqsip directory entry\0";

/// How to reach a site, and what it has.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Contact {
    pub address: Option<String>,
    /// The name and address of the hub at which to meet it.
    pub hub: Option<(String, String)>,
    pub types: Vec<String>,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
enum Content {
    Withdrawn,
    Open(Vec<u8>),
    Sealed([u8; NONCE_LEN], Vec<u8>),
}

/// Times are microseconds since 1970.
#[derive(Clone, Debug, Serialize, Deserialize)]
struct Body {
    resource: ResourceId,
    written: u64,
    expires: u64,
    content: Content,
}

#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct Signed {
    pub(super) body: Vec<u8>,
    signature: Vec<u8>,
    chain: Vec<Vec<u8>>,
}

/// One that has been checked.
#[derive(Clone, Debug)]
pub struct Entry {
    pub site: SiteName,
    pub(super) signed: Signed,
    body: Body,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Refusal {
    Forged,
    Expired,
    Oversized,
}

/// The key of a data space.
#[derive(Clone, PartialEq)]
pub struct Secret([u8; 32]);

impl std::fmt::Debug for Secret {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.write_str("Secret")
    }
}

impl Secret {
    pub fn new(word: &str) -> Secret {
        let digest = ring::digest::digest(&ring::digest::SHA256, &[CONTEXT, word.as_bytes()].concat());
        Secret(std::array::from_fn(|at| digest.as_ref()[at]))
    }

    fn key(&self) -> LessSafeKey {
        LessSafeKey::new(UnboundKey::new(&CHACHA20_POLY1305, &self.0).expect("it has 32 bytes"))
    }
}

fn clock() -> u64 {
    UNIX_EPOCH.elapsed().unwrap_or_default().as_micros() as u64
}

impl Signed {
    /// Without a contact, it withdraws the site's earlier entry.
    pub fn new(
        identity: &Identity,
        resource: ResourceId,
        lifetime: Duration,
        contact: Option<&Contact>,
        secret: Option<&Secret>,
    ) -> Option<Signed> {
        // A later entry must win, even when the clock is set back.
        static LAST: AtomicU64 = AtomicU64::new(0);
        LAST.fetch_max(clock(), Relaxed);
        let content = match (contact.map(postcard::to_stdvec).transpose().ok()?, secret) {
            (None, _) => Content::Withdrawn,
            (Some(text), None) => Content::Open(text),
            (Some(mut text), Some(secret)) => {
                let nonce = crate::random();
                let unique = Nonce::assume_unique_for_key(nonce);
                secret.key().seal_in_place_append_tag(unique, Aad::from(resource), &mut text).ok()?;
                Content::Sealed(nonce, text)
            }
        };
        let (written, expires) = (LAST.fetch_add(1, Relaxed), clock() + lifetime.as_micros() as u64);
        let body = postcard::to_stdvec(&Body { resource, written, expires, content }).ok()?;
        let chain = identity.chain().iter().map(|certificate| certificate.to_vec()).collect();
        Some(Signed { signature: identity.sign(&[CONTEXT, &body].concat())?, body, chain })
    }

    pub(super) fn size(&self) -> usize {
        self.chain.iter().chain([&self.body, &self.signature]).map(|part| part.len() + 4).sum()
    }

    pub(super) fn check(self, resource: &[u8], authority: &Authority) -> Result<Entry, Refusal> {
        if self.size() > MAX_ENTRY {
            return Err(Refusal::Oversized);
        }
        let chain: Chain = self.chain.iter().cloned().map(Into::into).collect();
        let site = authority.signer(&chain, &[CONTEXT, &self.body].concat(), &self.signature).ok_or(Refusal::Forged)?;
        let body = postcard::from_bytes::<Body>(&self.body).ok().filter(|body| body.resource == resource);
        let entry = Entry { site, body: body.ok_or(Refusal::Forged)?, signed: self };
        entry.time_left().filter(|left| *left <= FURTHEST_EXPIRY).map(|_| entry).ok_or(Refusal::Expired)
    }
}

impl Entry {
    /// None once it has expired.
    pub fn time_left(&self) -> Option<Duration> {
        self.body.expires.checked_sub(clock().saturating_add(1)).map(Duration::from_micros)
    }

    pub fn replaces(&self, other: &Entry) -> bool {
        self.body.written > other.body.written
    }

    pub fn is_withdrawn(&self) -> bool {
        matches!(self.body.content, Content::Withdrawn)
    }

    pub fn is_sealed(&self) -> bool {
        matches!(self.body.content, Content::Sealed(..))
    }

    /// With a secret, only what is encrypted with it counts.
    pub fn contact(&self, secret: Option<&Secret>) -> Option<Contact> {
        match (&self.body.content, secret) {
            (Content::Open(text), None) => postcard::from_bytes(text).ok(),
            (Content::Sealed(nonce, text), Some(secret)) => {
                let (nonce, mut text) = (Nonce::assume_unique_for_key(*nonce), text.clone());
                postcard::from_bytes(secret.key().open_in_place(nonce, Aad::from(self.body.resource), &mut text).ok()?)
                    .ok()
            }
            _ => None,
        }
    }
}
