//! Attribute values that only site files have. Each error completes a sentence that starts with the wrong text.

use std::fmt;
use std::net::{IpAddr, Ipv6Addr, SocketAddr, ToSocketAddrs};
use std::str::FromStr;
use std::time::Duration;

use cops_pdp::units::scaled;

use crate::model::{Durability, History};
use crate::signalling::Hop;

/// A host name or an IP address, and a port.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Address {
    pub host: String,
    pub port: u16,
}

/// An address whose port is `USUAL` unless it gives one.
pub struct WithPort<const USUAL: u16>(pub Address);

impl<const USUAL: u16> FromStr for WithPort<USUAL> {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let (host, port) = match text.rsplit_once(':') {
            Some((host, port)) if text.parse::<Ipv6Addr>().is_err() && !text.ends_with(']') => {
                (host, port.parse().ok().filter(|port| *port > 0))
            }
            _ => (text, Some(USUAL)),
        };
        let host = host.strip_prefix('[').and_then(|host| host.strip_suffix(']')).unwrap_or(host);
        let is_name = host.bytes().all(|c| c.is_ascii_alphanumeric() || b"-._".contains(&c))
            && !host.bytes().all(|c| c.is_ascii_digit() || c == b'.');
        match port.filter(|_| is_name || host.parse::<IpAddr>().is_ok_and(|ip| !ip.is_unspecified())) {
            Some(port) => Ok(WithPort(Address { host: host.to_owned(), port })),
            None => Err("is not an address such as gw.example.org:5061, 203.0.113.7:5061 or [2001:db8::7]:5061"),
        }
    }
}

impl Address {
    pub async fn resolve(&self) -> std::io::Result<Vec<SocketAddr>> {
        Ok(tokio::net::lookup_host((self.host.as_str(), self.port)).await?.collect())
    }
}

impl fmt::Display for Address {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Address { host, port } = self;
        if host.contains(':') { write!(f, "[{host}]:{port}") } else { write!(f, "{host}:{port}") }
    }
}

/// An address of this host and a port. `localhost` and `*` may stand for the address, and a port alone is on loopback.
pub struct Listen(pub SocketAddr);

impl FromStr for Listen {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Listen, Self::Err> {
        let address = match text.rsplit_once(':').unwrap_or(("localhost", text)) {
            ("localhost", port) => format!("127.0.0.1:{port}"),
            ("*", port) => format!("0.0.0.0:{port}"),
            _ => text.to_owned(),
        };
        let address = address.parse::<SocketAddr>().ok().filter(|address| address.port() > 0);
        address.map(Listen).ok_or("is not an address and a port, such as 127.0.0.1:7480")
    }
}

/// One or two values, separated by space.
pub struct UpToTwo<T>(pub Vec<T>);

impl<T: FromStr<Err = &'static str>> FromStr for UpToTwo<T> {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let values = text.split_whitespace().map(str::parse).collect::<Result<Vec<T>, _>>()?;
        if (1..=2).contains(&values.len()) {
            Ok(UpToTwo(values))
        } else {
            Err("must be one value, or two separated by a space")
        }
    }
}

/// A peer's name, `udp:HOST:PORT` or `tcp:HOST:PORT`.
impl FromStr for Hop {
    type Err = String;

    fn from_str(text: &str) -> Result<Hop, String> {
        let (kind, address): (fn(SocketAddr) -> Hop, _) = match text.split_once(':') {
            Some(("udp", address)) => (Hop::Udp, address),
            Some(("tcp", address)) => (Hop::Tcp, address),
            _ => {
                return text
                    .parse()
                    .map(Hop::Peer)
                    .map_err(|_| "is not a peer's name, udp:HOST:PORT or tcp:HOST:PORT".into());
            }
        };
        let Address { host, port } = address.parse::<WithPort<5060>>()?.0;
        let mut found = (host, port).to_socket_addrs().map_err(|cause| format!("cannot be resolved: {cause}"))?;
        found.next().map(kind).ok_or_else(|| "has no address".into())
    }
}

pub struct Depth(pub History);

impl FromStr for Depth {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Depth, Self::Err> {
        match (text, text.parse()) {
            ("all", _) => Ok(Depth(History::KeepAll)),
            (_, Ok(depth @ 1..=1_000_000)) => Ok(Depth(History::KeepLast(depth))),
            _ => Err("is neither `all` nor a depth from 1 to 1000000"),
        }
    }
}

/// A frequency, as the time between two samples.
pub struct Period(pub Duration);

impl FromStr for Period {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Period, Self::Err> {
        let millihertz = scaled(text, &[("Hz", 1e3)]).filter(|rate| (1..=1_000_000).contains(rate));
        millihertz
            .map(|rate| Period(Duration::from_secs(1000) / rate as u32))
            .ok_or("is not a rate from 0.001Hz to 1000Hz")
    }
}

pub struct Namespace(pub String);

impl FromStr for Namespace {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Namespace, Self::Err> {
        let path = text.strip_prefix('/').unwrap_or(text);
        path.split('/')
            .all(is_token)
            .then(|| Namespace(format!("/{path}")))
            .ok_or("is not a ROS namespace such as /robot1")
    }
}

/// A value that is one of two words.
macro_rules! either {
    ($name:ident($kind:ty): $first:literal => $this:expr, $second:literal => $that:expr) => {
        pub struct $name(pub $kind);

        impl FromStr for $name {
            type Err = &'static str;

            fn from_str(text: &str) -> Result<$name, Self::Err> {
                match text {
                    $first => Ok($name($this)),
                    $second => Ok($name($that)),
                    _ => Err(concat!("is neither `", $first, "` nor `", $second, "`")),
                }
            }
        }
    };
}

either!(Reliability(bool): "reliable" => true, "best-effort" => false);
either!(Lasting(Durability): "volatile" => Durability::Volatile, "transient-local" => Durability::TransientLocal);
either!(Compression(bool): "zstd" => true, "none" => false);
either!(OnMatch(bool): "at-once" => false, "on-match" => true);

/// Hosts, each with or without a port, separated by space.
pub struct Hosts(pub Vec<Address>);

impl FromStr for Hosts {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Hosts, Self::Err> {
        text.split_whitespace()
            .map(|host| host.parse::<WithPort<0>>().map(|address| address.0))
            .collect::<Result<_, _>>()
            .map(Hosts)
    }
}

pub struct Identifier(pub String);

impl FromStr for Identifier {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Identifier, Self::Err> {
        is_token(text).then(|| Identifier(text.into())).ok_or("is not a member's name")
    }
}

pub struct Number(pub f64);

impl FromStr for Number {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Number, Self::Err> {
        text.parse()
            .ok()
            .filter(|number: &f64| number.is_finite())
            .map(Number)
            .ok_or("is not a number such as 1.8 or -4e-3")
    }
}

fn is_token(token: &str) -> bool {
    token.starts_with(|c: char| !c.is_ascii_digit()) && token.bytes().all(|c| c.is_ascii_alphanumeric() || c == b'_')
}

either!(Matching(bool): "all" => false, "matching" => true);

/// Whether CoAP clients may observe, and publish.
pub struct Access(pub bool, pub bool);

impl FromStr for Access {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Access, Self::Err> {
        match text {
            "observe" => Ok(Access(true, false)),
            "publish" => Ok(Access(false, true)),
            "both" => Ok(Access(true, true)),
            _ => Err("is not `observe`, `publish` or `both`"),
        }
    }
}

/// Gateways' addresses, separated by space.
pub struct Bootstrap(pub Vec<Address>);

impl FromStr for Bootstrap {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Bootstrap, Self::Err> {
        if text.contains(',') {
            return Err("has a comma: separate addresses by space");
        }
        let address = |text: &str| text.parse::<WithPort<{ super::DEFAULT_PORT }>>().map(|address| address.0);
        text.split_whitespace().map(address).collect::<Result<_, _>>().map(Bootstrap)
    }
}

pub struct Realm(pub String);

impl FromStr for Realm {
    type Err = &'static str;

    /// URIs are hashed as they are written, so a realm has one spelling.
    fn from_str(text: &str) -> Result<Realm, Self::Err> {
        let fits = !text.is_empty() && text.bytes().all(|c| matches!(c, b'a'..=b'z' | b'0'..=b'9' | b'.' | b'-'));
        fits.then(|| Realm(text.into())).ok_or("is not a realm: give a DNS name in lower case, such as example.org")
    }
}
