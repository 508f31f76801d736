//! Keys, and mutual TLS 1.3 in which each side knows the other by the fingerprint of its public key.
//! There a certificate only carries the key: its names, dates and issuer count only for an [`Authority`].

use std::io::{self, Write};
use std::os::unix::fs::OpenOptionsExt;
use std::path::Path;
use std::sync::Arc;
use std::{fmt, fs};

use rustls::client::danger::{HandshakeSignatureValid, ServerCertVerified, ServerCertVerifier};
use rustls::crypto::{CryptoProvider, verify_tls12_signature, verify_tls13_signature};
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, CertificateRevocationListDer, PrivatePkcs8KeyDer, ServerName, UnixTime};
use rustls::server::danger::{ClientCertVerified, ClientCertVerifier};
use rustls::sign::{CertifiedKey, SingleCertAndKey};
use rustls::{CertificateError, DigitallySignedStruct, DistinguishedName, SignatureScheme};

use crate::units::Name;

/// SHA-256 of a public key's SubjectPublicKeyInfo.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Fingerprint([u8; 32]);

impl Fingerprint {
    pub fn bytes(&self) -> &[u8] {
        &self.0
    }

    pub fn of(certificate: &CertificateDer<'_>) -> Result<Fingerprint, rustls::Error> {
        let key = rustls::server::ParsedCertificate::try_from(certificate)?.subject_public_key_info();
        Ok(Fingerprint(sha256(&key)))
    }

    /// The other side of a finished handshake.
    pub fn of_peer(chain: Option<&[CertificateDer<'_>]>) -> Option<Fingerprint> {
        Fingerprint::of(chain?.first()?).ok()
    }
}

fn sha256(bytes: &[u8]) -> [u8; 32] {
    let mut digest = [0; 32];
    digest.copy_from_slice(ring::digest::digest(&ring::digest::SHA256, bytes).as_ref());
    digest
}

impl fmt::Display for Fingerprint {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "sha256:")?;
        self.0.iter().try_for_each(|byte| write!(f, "{byte:02x}"))
    }
}

impl std::str::FromStr for Fingerprint {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Fingerprint, Self::Err> {
        let text = text.to_ascii_lowercase();
        let hex = text.strip_prefix("sha256:").unwrap_or(&text);
        let hex = if hex.split(':').all(|pair| pair.len() == 2) { hex.replace(':', "") } else { hex.to_owned() };
        let digits: Option<Vec<u32>> = hex.chars().map(|c| c.to_digit(16)).collect();
        let digits = digits.filter(|digits| digits.len() == 64);
        let digits =
            digits.ok_or("is not a fingerprint as `netqsip keygen` prints it: sha256: and 64 hexadecimal digits")?;
        Ok(Fingerprint(std::array::from_fn(|at| (digits[2 * at] << 4 | digits[2 * at + 1]) as u8)))
    }
}

pub type Chain = Vec<CertificateDer<'static>>;

/// Says whether the holder of a chain of certificates may connect.
pub type Trust = Arc<dyn Fn(&[CertificateDer<'_>]) -> bool + Send + Sync>;

pub fn trusting_keys(is_known: impl Fn(Fingerprint) -> bool + Send + Sync + 'static) -> Trust {
    Arc::new(move |chain| Fingerprint::of_peer(Some(chain)).is_some_and(&is_known))
}

fn read_pem<T: PemObject>(file: &Path, kind: &str) -> io::Result<Vec<T>> {
    let mut pem = Vec::new();
    io::Read::read_to_end(&mut io::Read::take(fs::File::open(file)?, crate::xml::MAX_FILE_SIZE), &mut pem)?;
    let found = T::pem_slice_iter(&pem).collect::<Result<Vec<T>, _>>().ok().filter(|found| !found.is_empty());
    found.ok_or_else(|| io::Error::other(format!("it holds no {kind} in PEM form")))
}

/// A certificate authority that vouches for sites. A site's name is the first DNS name in its certificate.
#[derive(Clone)]
pub struct Authority {
    roots: Arc<rustls::RootCertStore>,
    verifier: Arc<dyn ClientCertVerifier>,
}

impl Authority {
    pub fn load(file: &Path) -> io::Result<Authority> {
        Authority::of(read_pem(file, "certificate")?)
    }

    pub fn of(certificates: Chain) -> io::Result<Authority> {
        let mut roots = rustls::RootCertStore::empty();
        certificates.into_iter().try_for_each(|root| roots.add(root)).map_err(io::Error::other)?;
        Authority::new(Arc::new(roots), Vec::new())
    }

    /// The same, without the certificates that the lists in `file` revoke.
    pub fn revoking(self, file: &Path) -> io::Result<Authority> {
        Authority::new(self.roots, read_pem(file, "revocation list")?)
    }

    fn new(
        roots: Arc<rustls::RootCertStore>,
        lists: Vec<CertificateRevocationListDer<'static>>,
    ) -> io::Result<Authority> {
        let builder =
            rustls::server::WebPkiClientVerifier::builder_with_provider(roots.clone(), provider()).with_crls(lists);
        Ok(Authority { roots, verifier: builder.allow_unknown_revocation_status().build().map_err(io::Error::other)? })
    }

    /// The site that `chain` belongs to, if it is valid now.
    pub fn site_of(&self, chain: &[CertificateDer<'_>]) -> Option<Name> {
        let (own, issuers) = chain.split_first()?;
        self.verifier.verify_client_cert(own, issuers, UnixTime::now()).ok()?;
        webpki::EndEntityCert::try_from(own).ok()?.valid_dns_names().next()?.parse().ok()
    }

    /// The site that `chain` belongs to, if that site has made `signature` with [`Identity::sign`].
    pub fn signer(&self, chain: &[CertificateDer<'_>], text: &[u8], signature: &[u8]) -> Option<Name> {
        let ((scheme, signature), known) =
            (signature.split_first_chunk()?, provider().signature_verification_algorithms);
        let (_, algorithms) = known.mapping.iter().find(|(own, _)| own.to_array() == *scheme)?;
        let certificate = webpki::EndEntityCert::try_from(chain.first()?).ok()?;
        algorithms.iter().find(|algorithm| certificate.verify_signature(**algorithm, text, signature).is_ok())?;
        self.site_of(chain)
    }
}

/// A private key, and a certificate made for it.
#[derive(Clone)]
pub struct Identity {
    key: Arc<CertifiedKey>,
    fingerprint: Fingerprint,
    secret: [u8; 32],
}

fn key_from_seed(seed: &[u8]) -> io::Result<rcgen::KeyPair> {
    // The form of RFC 8410 section 10.3. ring would add the public key, and OpenSSL 3.0 could not read that.
    const HEAD: &[u8] = b"\x30\x2e\x02\x01\x00\x30\x05\x06\x03\x2b\x65\x70\x04\x22\x04\x20";
    rcgen::KeyPair::try_from([HEAD, seed].concat()).map_err(io::Error::other)
}

impl Identity {
    /// Writes a new Ed25519 key as PKCS#8 PEM, with mode 600 and never over an existing file.
    pub fn generate(file: &Path) -> io::Result<Identity> {
        let seed = ring::rand::generate::<[u8; 32]>(&ring::rand::SystemRandom::new())
            .map_err(|_| io::Error::other("no random numbers"))?;
        let pem = key_from_seed(&seed.expose())?.serialize_pem();
        let mut created = fs::OpenOptions::new().write(true).create_new(true).mode(0o600).open(file)?;
        created
            .write_all(pem.as_bytes())
            .and_then(|()| created.sync_all())
            .inspect_err(|_| drop(fs::remove_file(file)))?;
        Identity::load(file)
    }

    pub fn load(file: &Path) -> io::Result<Identity> {
        let mut pem = Vec::new();
        io::Read::read_to_end(&mut io::Read::take(fs::File::open(file)?, 64 << 10), &mut pem)?;
        let key = rcgen::KeyPair::from_pem(&String::from_utf8_lossy(&pem))
            .map_err(|_| io::Error::other("it is not a PKCS#8 private key in PEM form"))?;
        Identity::of(&key)
    }

    /// An Ed25519 key that is in no file.
    pub fn from_seed(seed: &[u8]) -> io::Result<Identity> {
        Identity::of(&key_from_seed(seed)?)
    }

    pub fn of(key: &rcgen::KeyPair) -> io::Result<Identity> {
        let certificate = rcgen::CertificateParams::default().self_signed(key).map_err(io::Error::other)?.der().clone();
        let fingerprint = Fingerprint::of(&certificate).map_err(io::Error::other)?;
        let der = key.serialize_der();
        let secret = sha256(&[b"netqsip derived secret", der.as_slice()].concat());
        let key = CertifiedKey::from_der(vec![certificate], PrivatePkcs8KeyDer::from(der).into(), &provider());
        Ok(Identity { key: Arc::new(key.map_err(io::Error::other)?), fingerprint, secret })
    }

    /// The same key, shown with the certificate in `file` and those of its issuers.
    pub fn certified(self, file: &Path) -> io::Result<Identity> {
        self.with_chain(read_pem(file, "certificate")?)
    }

    pub fn with_chain(self, chain: Chain) -> io::Result<Identity> {
        let key = CertifiedKey::new(chain, self.key.key.clone());
        key.keys_match().map_err(|_| io::Error::other("it is not a certificate for this site's key"))?;
        Ok(Identity { key: Arc::new(key), ..self })
    }

    pub fn fingerprint(&self) -> Fingerprint {
        self.fingerprint
    }

    pub fn chain(&self) -> &Chain {
        &self.key.cert
    }

    /// The number of a TLS signature scheme in two bytes, and the signature.
    pub fn sign(&self, text: &[u8]) -> Option<Vec<u8>> {
        let signer = self.key.key.choose_scheme(&provider().signature_verification_algorithms.supported_schemes())?;
        Some([&signer.scheme().to_array()[..], &signer.sign(text).ok()?].concat())
    }

    /// Known only to holders of the private key, and the same after a restart.
    pub fn secret(&self) -> &[u8] {
        &self.secret
    }

    pub fn client(&self, trust: Trust) -> rustls::ClientConfig {
        let mut config = rustls::ClientConfig::builder_with_provider(provider())
            .with_protocol_versions(&[&rustls::version::TLS13])
            .expect("ring supports TLS 1.3")
            .dangerous()
            .with_custom_certificate_verifier(Arc::new(Checked(trust, provider())))
            .with_client_cert_resolver(Arc::new(SingleCertAndKey::from(self.key.clone())));
        config.resumption = rustls::client::Resumption::disabled();
        config.enable_sni = false;
        config
    }

    pub fn server(&self, trust: Trust) -> rustls::ServerConfig {
        let mut config = rustls::ServerConfig::builder_with_provider(provider())
            .with_protocol_versions(&[&rustls::version::TLS13])
            .expect("ring supports TLS 1.3")
            .with_client_cert_verifier(Arc::new(Checked(trust, provider())))
            .with_cert_resolver(Arc::new(SingleCertAndKey::from(self.key.clone())));
        // A resumed session would skip the check of a key that has since been removed.
        config.send_tls13_tickets = 0;
        config
    }
}

/// rustls wants a name for the server, though only its key is checked.
pub fn any_server_name() -> ServerName<'static> {
    ServerName::IpAddress(std::net::Ipv4Addr::UNSPECIFIED.into())
}

#[allow(deprecated, reason = "ring has no post-quantum key exchange, but the alternative is a second large C build")]
fn provider() -> Arc<CryptoProvider> {
    let mut provider = rustls::crypto::ring::default_provider();
    // Both are as strong as an Ed25519 key. P-384, the default, holds up all samples for milliseconds at each handshake.
    provider.kx_groups.sort_by_key(|group| group.name() != rustls::NamedGroup::X25519);
    provider.cipher_suites.sort_by_key(|suite| suite.suite() != rustls::CipherSuite::TLS13_AES_128_GCM_SHA256);
    Arc::new(provider)
}

struct Checked(Trust, Arc<CryptoProvider>);

impl Checked {
    fn check(&self, certificate: &CertificateDer<'_>, issuers: &[CertificateDer<'_>]) -> Result<(), rustls::Error> {
        let trusted = (self.0)(&[std::slice::from_ref(certificate), issuers].concat());
        if trusted { Ok(()) } else { Err(CertificateError::ApplicationVerificationFailure.into()) }
    }
}

impl fmt::Debug for Checked {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("Checked")
    }
}

type Signature = Result<HandshakeSignatureValid, rustls::Error>;

macro_rules! verify_signatures {
    () => {
        fn verify_tls12_signature(
            &self,
            text: &[u8],
            by: &CertificateDer<'_>,
            signed: &DigitallySignedStruct,
        ) -> Signature {
            verify_tls12_signature(text, by, signed, &self.1.signature_verification_algorithms)
        }

        fn verify_tls13_signature(
            &self,
            text: &[u8],
            by: &CertificateDer<'_>,
            signed: &DigitallySignedStruct,
        ) -> Signature {
            verify_tls13_signature(text, by, signed, &self.1.signature_verification_algorithms)
        }

        fn supported_verify_schemes(&self) -> Vec<SignatureScheme> {
            self.1.signature_verification_algorithms.supported_schemes()
        }
    };
}

impl ServerCertVerifier for Checked {
    verify_signatures!();

    fn verify_server_cert(
        &self,
        certificate: &CertificateDer<'_>,
        issuers: &[CertificateDer<'_>],
        _: &ServerName<'_>,
        _: &[u8],
        _: UnixTime,
    ) -> Result<ServerCertVerified, rustls::Error> {
        self.check(certificate, issuers).map(|()| ServerCertVerified::assertion())
    }
}

impl ClientCertVerifier for Checked {
    verify_signatures!();

    fn root_hint_subjects(&self) -> &[DistinguishedName] {
        &[]
    }

    fn verify_client_cert(
        &self,
        certificate: &CertificateDer<'_>,
        issuers: &[CertificateDer<'_>],
        _: UnixTime,
    ) -> Result<ClientCertVerified, rustls::Error> {
        self.check(certificate, issuers).map(|()| ClientCertVerified::assertion())
    }
}
