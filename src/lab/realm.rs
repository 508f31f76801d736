//! A realm for experiments: its authority, and a network within the process for its directory's nodes.

use std::collections::HashMap;
use std::sync::{Arc, Mutex};

use anyhow::Result;
use cops_pdp::tls::{Authority, Chain, Identity};
use rcgen::{BasicConstraints, Certificate, CertificateParams, CertifiedIssuer, DnType, IsCa, KeyPair};
use tokio::sync::{mpsc, watch};

use super::Place;
use crate::config::Address;
use crate::directory::{Call, Dial, Member, Node};
use crate::lock;

/// By host: where its calls go, and what it shows. A host that has crashed has neither.
type Hosts = HashMap<String, Option<(mpsc::Sender<Call>, Chain)>>;

pub struct Realm {
    issuer: CertifiedIssuer<'static, KeyPair>,
    pub authority: Authority,
    hosts: Arc<Mutex<Hosts>>,
}

/// A node on the network within the process.
pub struct Resident {
    pub name: String,
    pub identity: Identity,
    pub node: Node,
    _member: watch::Sender<Member>,
}

fn address(name: &str) -> Address {
    Address { host: name.into(), port: 1 }
}

impl Realm {
    pub fn new() -> Result<Realm> {
        let mut own = CertificateParams::default();
        own.is_ca = IsCa::Ca(BasicConstraints::Unconstrained);
        own.distinguished_name.push(DnType::CommonName, "realm");
        let issuer = CertifiedIssuer::self_signed(own, KeyPair::generate_for(&rcgen::PKCS_ED25519)?)?;
        Ok(Realm { authority: Authority::of(vec![issuer.der().clone()])?, issuer, hosts: Arc::default() })
    }

    fn certify(&self, name: &str, key: &KeyPair) -> Result<Certificate> {
        Ok(CertificateParams::new([name.to_owned()])?.signed_by(key, &self.issuer)?)
    }

    pub fn identity(&self, name: &str) -> Result<Identity> {
        let key = KeyPair::generate_for(&rcgen::PKCS_ED25519)?;
        Ok(Identity::of(&key)?.with_chain(vec![self.certify(name, &key)?.der().clone()])?)
    }

    /// Gives a site of a rig a certificate, and this realm's authority as its fleet.
    pub fn enrol(&self, place: &Place) -> Result<()> {
        let (name, file) = (&place.name, |name: String| place.file.with_file_name(name));
        let key = KeyPair::from_pem(&std::fs::read_to_string(file(format!("{name}.key")))?)?;
        std::fs::write(file(format!("{name}.pem")), self.certify(name, &key)?.pem())?;
        std::fs::write(file(format!("{name}-ca.pem")), self.issuer.pem())?;
        place.edit("<site ", &format!("<fleet ca=\"{name}-ca.pem\"/>\n<site certificate=\"{name}.pem\" "))
    }

    /// Starts a node on the current runtime. Its connections are pipes without TLS, at whose ends certificates are
    /// checked as usual.
    pub fn settle(&self, name: &str, identity: Identity, bootstrap: Option<&str>, stores: bool) -> Resident {
        let ((taker, calls), hosts, own) = (mpsc::channel(128), self.hosts.clone(), identity.chain().clone());
        lock(&hosts).insert(name.into(), Some((taker, own.clone())));
        let dial: Dial = Arc::new(move |to: Address| {
            let (host, own) = (lock(&hosts).get(&to.host).cloned(), own.clone());
            Box::pin(async move {
                let Some((taker, chain)) = host.ok_or(std::io::ErrorKind::ConnectionRefused)? else {
                    return std::future::pending().await;
                };
                let (ours, theirs) = tokio::io::duplex(64 << 10);
                taker.send((Box::new(theirs), own)).await.map_err(|_| std::io::ErrorKind::ConnectionRefused)?;
                Ok((Box::new(ours) as _, chain))
            })
        });
        let (bootstrap, serves_at) = (Vec::from_iter(bootstrap.map(address)), stores.then(|| address(name)));
        let member = Member { identity: identity.clone(), authority: self.authority.clone(), bootstrap, serves_at };
        let (_member, members) = watch::channel(member);
        Resident { name: name.into(), identity, node: Node::start(members, dial, calls), _member }
    }

    /// Calls to it then go unanswered.
    pub fn crash(&self, resident: Resident) {
        lock(&self.hosts).insert(resident.name, None);
    }
}
