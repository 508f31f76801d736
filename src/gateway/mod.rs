//! The control path: one loop that takes an event, notes which endpoints and topics it touches, and settles those.

mod content;
mod endpoints;
mod inquiries;
mod peers;
mod policy;
mod process;
mod realm;
mod report;
mod run;
mod status;
mod summaries;
mod topics;
mod why;

use std::collections::{BTreeMap, BTreeSet, HashMap};
use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};

use cops_pdp::pep;
use peers::{PeerState, View};
use policy::PolicyClient;
pub use process::run;
pub use report::RECENT_SECONDS;
pub use run::Ending;
use tokio::sync::mpsc;
use topics::Topic;

use crate::config::Site;
use crate::lan::{Lan, News};
use crate::model::{Crossing, Guid, SiteName};
use crate::signalling::Sessions;
use crate::wan::control::Message;
use crate::wan::{Event, Notice, Source, Subscriber, Wan};

const TICK: Duration = Duration::from_millis(100);

struct Gateway {
    site: Site,
    lan: Lan,
    wan: Wan,
    sessions: Sessions,
    policy: PolicyClient,
    peers: BTreeMap<SiteName, PeerState>,
    topics: BTreeMap<Crossing, Topic>,
    changed_topics: BTreeSet<Crossing>,
    /// The peer through which each far endpoint is reached, and how often a reader has needed the history again.
    owners: HashMap<Guid, (SiteName, u64)>,
    renewing: BTreeSet<Guid>,
    /// At a hub: the far writers and readers that it relays between.
    relays: HashMap<Guid, (BTreeSet<String>, Arc<Source>)>,
    subscribers: Arc<Mutex<HashMap<Guid, Subscriber>>>,
    /// Writers that have ended, and whose last samples have yet to cross.
    draining: BTreeMap<Guid, Instant>,
    inquiries: inquiries::Inquiries,
    realm: Option<realm::Realm>,
    news: mpsc::UnboundedSender<News>,
    started: Instant,
    salt: u64,
    /// It lists nothing any more.
    closing: bool,
}

impl Gateway {
    fn new(
        site: Site,
        lan: Lan,
        wan: Wan,
        policy: PolicyClient,
        news: mpsc::UnboundedSender<News>,
        started: Instant,
    ) -> Gateway {
        let sessions = Sessions::new(site.sip.clone(), crate::random(), Instant::now());
        let (peers, topics, changed_topics, owners, renewing, relays, subscribers, draining) = Default::default();
        let mut gateway = Gateway {
            realm: realm::Realm::join(&site, &wan, Instant::now()),
            site,
            lan,
            wan,
            sessions,
            policy,
            peers,
            topics,
            changed_topics,
            owners,
            renewing,
            relays,
            subscribers,
            draining,
            news,
            started,
            salt: u64::from_ne_bytes(crate::random()),
            closing: false,
            inquiries: Default::default(),
        };
        gateway.meet_peers(None, Instant::now());
        gateway
    }

    fn on_news(&mut self, news: News, now: Instant) {
        match news {
            News::Source(_, Notice::Renew(reader)) => _ = self.renewing.insert(reader),
            other => tell_lan(&mut self.lan, other, now),
        }
    }

    fn on_wan(&mut self, event: Event, now: Instant) {
        match event {
            Event::Up(name, link) => self.on_up(&name, link, now),
            Event::Down(name, cause) => self.on_down(&name, &cause, now),
            Event::Listed(name, change) => self.on_listed(&name, change, now),
            Event::Said(name, Message::Ask(id, inquiry)) => self.on_inquiry(&name, id, inquiry),
            Event::Said(name, Message::Tell(id, answer)) => self.on_answer(&name, id, answer),
            Event::Said(..) => {}
            Event::SipReady(name) => self.sessions.reconnected(&name, now),
            Event::Sip(hop, message) => self.sessions.receive(hop, message, &View(&self.peers), now),
        }
    }

    fn on_policy(&mut self, output: pep::Output, now: Instant) {
        match output {
            pep::Output::Decided(handle, verdict) => self.sessions.decided(handle, verdict, &View(&self.peers), now),
            pep::Output::Configured(link) => {
                self.wan.set_link(link);
                self.policy.set_control(link.control);
            }
            pep::Output::Send(_) | pep::Output::Disconnect(_) => {}
        }
    }

    /// Whether it needs every tick even when nothing happens.
    fn is_restless(&self) -> bool {
        self.lan.pair.has_partner() || self.topics.values().any(Topic::is_measured)
    }

    fn tick(&mut self, now: Instant) {
        self.sessions.tick(&View(&self.peers), now);
        self.tick_realm(now);
        self.tick_peers(now);
        self.tick_endpoints(now);
        self.tick_topics(now);
    }

    /// Acts on all that has changed. True if there is more to do within milliseconds.
    fn settle(&mut self, now: Instant) -> bool {
        let busy = self.lan.tick(now);
        self.realm.iter_mut().for_each(|realm| realm.has_changed |= !self.lan.changed.is_empty());
        for guid in std::mem::take(&mut self.lan.changed) {
            self.settle_endpoint(guid, now);
        }
        // Mirrors that depend on what has just been listed.
        for guid in std::mem::take(&mut self.lan.changed) {
            self.settle_endpoint(guid, now);
        }
        self.lan.mirrors.publish();
        // A hub cannot know what its other peers will want.
        let summarises = self.site.summarises && !self.site.transit;
        self.peers
            .values_mut()
            .filter(|peer| peer.link.is_some())
            .for_each(|peer| peer.settle_exchange(summarises, now));
        for crossing in std::mem::take(&mut self.changed_topics) {
            self.settle_topic(&crossing, now);
        }
        while let commands @ [_, ..] = self.sessions.take_commands().as_mut_slice() {
            for (handle, verdict) in commands.iter().filter_map(|command| self.policy.send(command.clone())) {
                self.sessions.decided(handle, verdict, &View(&self.peers), now);
            }
        }
        self.sessions.take_messages().into_iter().for_each(|(hop, message)| self.wan.send_sip(hop, message));
        self.sessions.take_changed().iter().for_each(|crossing| self.apply_session(crossing));
        busy || !self.lan.changed.is_empty()
    }

    fn reconfigure(&mut self, site: Site, now: Instant) {
        self.site = site;
        self.realm.iter_mut().for_each(|realm| realm.configure(&self.site, now));
        self.adopt_peers(now);
    }

    /// Makes peers of those of the site file, and of the sites that the directory has led to.
    fn adopt_peers(&mut self, now: Instant) {
        self.realm.iter().for_each(|realm| self.site.peers = realm.peers());
        self.wan.configure(&self.site);
        self.meet_peers(None, now);
        self.policy.configure(&self.site);
    }

    /// Withdraws the catalogue and ends the sessions. With a partner to take over, peers keep their mirrors.
    fn begin_closing(&mut self, now: Instant) {
        self.closing = true;
        self.touch_everything();
        self.sessions.end(|_| true, &View(&self.peers), now);
    }

    fn touch_everything(&mut self) {
        let listed =
            self.peers.values().flat_map(|peer| peer.theirs.all().chain(peer.ours.all())).map(|listing| listing.guid);
        let all: Vec<Guid> = self.lan.locals().chain(listed).collect();
        self.lan.changed.extend(all);
        self.changed_topics.extend(self.topics.keys().cloned());
    }
}

fn tell_lan(lan: &mut Lan, news: News, now: Instant) {
    match news {
        News::Discovery(discovery, source) => lan.on_discovery(discovery, source, now),
        News::Graph(message) => lan.on_graph(&message),
        News::Source(writer, _) => _ = lan.changed.insert(writer),
    }
}
