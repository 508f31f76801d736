//! Installs a plan over netlink, changes it in place, and removes it.

use std::io;
use std::os::linux::net::SocketAddrExt;
use std::os::unix::net::{SocketAddr, UnixListener};

use futures_util::{StreamExt, TryStreamExt};
use rtnetlink::packet_core::{
    DefaultNla, NLM_F_ACK, NLM_F_CREATE, NLM_F_REPLACE, NLM_F_REQUEST, NetlinkMessage, NetlinkPayload,
};
use rtnetlink::packet_route::RouteNetlinkMessage as Request;
use rtnetlink::packet_route::tc::{TcAttribute, TcHandle, TcMessage, TcOption};
use tracing::info;

use super::{Dscp, FRAME, Filter, LINK, Leaf, MAJOR, Plan, Protocol, minor_of};

#[derive(Debug, thiserror::Error)]
pub enum Error {
    #[error("there is no network interface `{0}`; `ip link` lists them")]
    NoInterface(String),
    #[error(
        "installing classes on {0} needs CAP_NET_ADMIN: run as root, grant it with `setcap cap_net_admin+ep` on \
         this program, or run without a policy"
    )]
    NotPermitted(String),
    #[error(
        "{0} has a qdisc ({1}) that someone else configured: remove it with `tc qdisc del dev {0} root`, or allow \
         that with <link replace-qdisc=\"true\"> in the policy"
    )]
    Foreign(String, String),
    #[error(
        "another gateway or cops-pdp manages the classes on {0}; gateways can share one with <policy server=\"...\"/>"
    )]
    Taken(String),
    #[error("the kernel refused the classes on {0}: {1}; it needs the modules sch_htb and cls_u32")]
    Kernel(String, io::Error),
}

const TCA_OPTIONS: u16 = 2;
/// Filters are replaced by adding the new ones under the other set of priorities, then deleting the old.
const PRIORITY_SETS: [u16; 2] = [0, 10];

pub struct Shaper {
    netlink: rtnetlink::Handle,
    interface: String,
    index: i32,
    installed: Option<Plan>,
    generation: usize,
    /// The qdiscs as they last were.
    seen: Vec<TcMessage>,
    /// Abstract sockets are per network namespace, and vanish with their process.
    _claim: UnixListener,
}

impl Shaper {
    pub async fn install(interface: &str, plan: Plan, replace_foreign: bool) -> Result<Shaper, Error> {
        let name = || interface.to_owned();
        nix::net::if_::if_nametoindex(interface).map_err(|_| Error::NoInterface(name()))?;
        let claim = SocketAddr::from_abstract_name(format!("netqsip/tc/{interface}"))
            .and_then(|address| UnixListener::bind_addr(&address));
        let (connection, netlink, _) = rtnetlink::new_connection().map_err(|error| Error::Kernel(name(), error))?;
        tokio::spawn(connection);
        let mut shaper = Shaper {
            netlink,
            interface: name(),
            index: 0,
            installed: None,
            generation: 1,
            seen: Vec::new(),
            _claim: claim.map_err(|_| Error::Taken(name()))?,
        };
        shaper.put_root(plan, replace_foreign).await?;
        Ok(shaper)
    }

    /// Installs the classes again if they have gone, as they do with an interface that is made anew. True if they had.
    pub async fn restore(&mut self, plan: impl FnOnce() -> Plan, replace_foreign: bool) -> Result<bool, Error> {
        self.seen = self.configured().await?;
        if self.seen.iter().any(is_ours) {
            return Ok(false);
        }
        self.put_root(plan(), replace_foreign).await.map(|()| true)
    }

    /// The bytes that a class had sent at the last [`Shaper::restore`], and the packets that it had dropped.
    pub fn counts(&self, dscp: Dscp) -> (u64, u64) {
        let queue = self.seen.iter().filter(|qdisc| qdisc.header.handle.major == minor_of(dscp));
        let stats = queue
            .flat_map(|qdisc| &qdisc.attributes)
            .find_map(|one| if let TcAttribute::Stats(stats) = one { Some(stats) } else { None });
        stats.map_or((0, 0), |stats| (stats.bytes, stats.drops.into()))
    }

    /// The interface's qdiscs. The kernel's default ones have no handle, and the ingress side is not touched.
    async fn configured(&mut self) -> Result<Vec<TcMessage>, Error> {
        let name = || self.interface.clone();
        let index =
            nix::net::if_::if_nametoindex(self.interface.as_str()).map_err(|_| Error::NoInterface(name()))? as i32;
        let all = self.netlink.qdisc().get().execute().try_collect().await;
        let mut all: Vec<TcMessage> = all.map_err(|error| Error::Kernel(name(), io::Error::other(error)))?;
        all.retain(|qdisc| qdisc.header.index == index && ![0, 0xffff].contains(&qdisc.header.handle.major));
        self.index = index;
        Ok(all)
    }

    async fn put_root(&mut self, plan: Plan, replace_foreign: bool) -> Result<(), Error> {
        let (configured, interface) = (self.configured().await?, self.interface.clone());
        self.installed = None;
        if let Some(first) = configured.first() {
            if configured.iter().any(is_ours) {
                info!("taking over the classes that an earlier run left on {interface}");
            } else if !replace_foreign {
                let kind = first
                    .attributes
                    .iter()
                    .find_map(|one| if let TcAttribute::Kind(kind) = one { Some(kind.clone()) } else { None });
                return Err(Error::Foreign(interface, kind.unwrap_or_default()));
            }
            _ = self.delete_root().await;
        }
        // struct tc_htb_glob: version, rate to quantum, default class, debug, direct packets.
        let options = options([(2, words(&[3, 10, minor_of(Dscp::BEST_EFFORT).into(), 0, 0]))]);
        let root = self.message(TcHandle::ROOT, handle(MAJOR, 0), "htb", Some(options));
        self.request(Request::NewQueueDiscipline(root)).await?;
        if let Err(error) = self.apply(plan).await {
            _ = self.delete_root().await;
            return Err(error);
        }
        Ok(())
    }

    /// Classes that stay keep their queued packets, and no packet goes unclassified meanwhile.
    pub async fn apply(&mut self, plan: Plan) -> Result<(), Error> {
        let old = self.installed.take();
        self.put_class(&plan, 0, LINK, plan.rate, 0).await?;
        for leaf in &plan.leaves {
            self.put_class(&plan, LINK, leaf.minor, leaf.rate, leaf.priority).await?;
            self.put_queue(leaf, old.iter().flat_map(|old| &old.leaves).find(|old| old.minor == leaf.minor)).await?;
        }
        if old.as_ref().is_none_or(|old| old.filters != plan.filters) {
            let next = 1 - self.generation;
            self.delete_filters(next).await;
            for filter in &plan.filters {
                self.add_filter(filter, next).await?;
            }
            self.delete_filters(self.generation).await;
            self.generation = next;
        }
        for gone in
            old.iter().flat_map(|old| &old.leaves).filter(|old| plan.leaves.iter().all(|leaf| leaf.minor != old.minor))
        {
            self.request(Request::DelTrafficClass(self.addressed(handle(0, 0), handle(MAJOR, gone.minor)))).await?;
        }
        self.installed = Some(plan);
        Ok(())
    }

    /// Gives the interface back its default qdisc.
    pub async fn remove(&mut self) -> Result<(), Error> {
        if self.configured().await.is_ok_and(|all| all.iter().any(is_ours)) { self.delete_root().await } else { Ok(()) }
    }

    async fn delete_root(&self) -> Result<(), Error> {
        self.request(Request::DelQueueDiscipline(self.addressed(TcHandle::ROOT, handle(0, 0)))).await
    }

    async fn put_class(&self, plan: &Plan, parent: u16, minor: u16, rate: u64, priority: u32) -> Result<(), Error> {
        // struct tc_htb_opt: two tc_ratespec, whose link layer 1 spares the rate tables, then bursts in ticks of 64 ns.
        let mut parameters = Vec::new();
        for rate in [rate, plan.rate] {
            parameters.extend([0, 1, 0, 0, 0, 0, 0, 0]);
            parameters.extend(words(&[u32::try_from(rate).unwrap_or(u32::MAX)]));
        }
        let ticks =
            |rate: u64| u32::try_from(u64::from(plan.burst) * 1_000_000_000 / 64 / rate.max(1)).unwrap_or(u32::MAX);
        parameters.extend(words(&[ticks(rate), ticks(plan.rate), FRAME, 0, priority]));
        let options =
            options([(1, parameters), (6, rate.to_ne_bytes().to_vec()), (7, plan.rate.to_ne_bytes().to_vec())]);
        self.request(Request::NewTrafficClass(self.message(
            handle(MAJOR, parent),
            handle(MAJOR, minor),
            "htb",
            Some(options),
        )))
        .await
    }

    async fn put_queue(&self, leaf: &Leaf, old: Option<&Leaf>) -> Result<(), Error> {
        let (parent, own) = (handle(MAJOR, leaf.minor), handle(leaf.minor, 0));
        match old {
            Some(old) if (old.fair, old.queue_bytes) == (leaf.fair, leaf.queue_bytes) => return Ok(()),
            Some(old) if old.fair != leaf.fair => {
                self.request(Request::DelQueueDiscipline(self.addressed(parent, own))).await?
            }
            _ => {}
        }
        if leaf.fair
            && self.request(Request::NewQueueDiscipline(self.message(parent, own, "fq_codel", None))).await.is_ok()
        {
            return Ok(());
        }
        let limit = TcAttribute::Other(DefaultNla::new(TCA_OPTIONS, words(&[leaf.queue_bytes])));
        self.request(Request::NewQueueDiscipline(self.message(parent, own, "bfifo", Some(limit)))).await
    }

    async fn add_filter(&self, filter: &Filter, generation: usize) -> Result<(), Error> {
        // struct tc_u32_sel, marked terminal, and its keys.
        let mut selector = vec![1, 0, filter.keys.len() as u8];
        selector.resize(16, 0);
        for key in &filter.keys {
            selector.extend([key.mask.to_be_bytes(), key.value.to_be_bytes(), key.at.to_ne_bytes(), [0; 4]].concat());
        }
        let options = options([(1, words(&[handle(MAJOR, filter.minor).into()])), (5, selector)]);
        let mut message = self.message(handle(MAJOR, 0), handle(0, 0), "u32", Some(options));
        message.header.info = filter_info(filter.protocol, generation);
        self.request(Request::NewTrafficFilter(message)).await
    }

    async fn delete_filters(&self, generation: usize) {
        for protocol in [Protocol::Ip, Protocol::Ipv6, Protocol::Arp] {
            let mut message = self.addressed(handle(MAJOR, 0), handle(0, 0));
            message.header.info = filter_info(protocol, generation);
            // There may be none.
            _ = self.request(Request::DelTrafficFilter(message)).await;
        }
    }

    fn addressed(&self, parent: TcHandle, handle: TcHandle) -> TcMessage {
        let mut message = TcMessage::with_index(self.index);
        (message.header.parent, message.header.handle) = (parent, handle);
        message
    }

    fn message(&self, parent: TcHandle, handle: TcHandle, kind: &str, options: Option<TcAttribute>) -> TcMessage {
        let mut message = self.addressed(parent, handle);
        message.attributes = [TcAttribute::Kind(kind.to_owned())].into_iter().chain(options).collect();
        message
    }

    async fn request(&self, request: Request) -> Result<(), Error> {
        let failed = |error: io::Error| match error.kind() {
            io::ErrorKind::PermissionDenied => Error::NotPermitted(self.interface.clone()),
            _ => Error::Kernel(self.interface.clone(), error),
        };
        let creates = matches!(
            request,
            Request::NewQueueDiscipline(_) | Request::NewTrafficClass(_) | Request::NewTrafficFilter(_)
        );
        let mut message = NetlinkMessage::from(request);
        message.header.flags = NLM_F_REQUEST | NLM_F_ACK | if creates { NLM_F_CREATE | NLM_F_REPLACE } else { 0 };
        let mut replies = self.netlink.clone().request(message).map_err(|error| failed(io::Error::other(error)))?;
        while let Some(reply) = replies.next().await {
            if let NetlinkPayload::Error(error) = reply.payload
                && error.code.is_some()
            {
                return Err(failed(error.to_io()));
            }
        }
        Ok(())
    }
}

fn is_ours(qdisc: &TcMessage) -> bool {
    qdisc.header.handle.major == MAJOR
}

fn handle(major: u16, minor: u16) -> TcHandle {
    TcHandle { major, minor }
}

fn filter_info(protocol: Protocol, generation: usize) -> u32 {
    let ether_type: u16 = match protocol {
        Protocol::Ip => 0x0800,
        Protocol::Ipv6 => 0x86dd,
        Protocol::Arp => 0x0806,
    };
    u32::from(PRIORITY_SETS[generation] + protocol as u16) << 16 | u32::from(ether_type.to_be())
}

fn words(values: &[u32]) -> Vec<u8> {
    values.iter().flat_map(|value| value.to_ne_bytes()).collect()
}

fn options(all: impl IntoIterator<Item = (u16, Vec<u8>)>) -> TcAttribute {
    TcAttribute::Options(all.into_iter().map(|(kind, value)| TcOption::Other(DefaultNla::new(kind, value))).collect())
}
