//! The status document of a gateway that serves.

use std::collections::BTreeMap;

use super::Gateway;
use crate::admin::status::{Class, Peer, Session, Status, Topic};
use crate::signalling::{Direction, Report};

impl Gateway {
    pub(super) fn status(&self) -> Status {
        let peers = self.peers.iter().map(|(name, peer)| Peer {
            name: name.to_string(),
            state: if peer.link.is_some() { "up" } else { "down" }.into(),
            address: peer.link.as_ref().map(|link| link.address.to_string()),
            transport: peer.link.as_ref().map(|link| if link.over_tcp { "tcp" } else { "udp" }.into()),
            round_trip_us: peer.link.as_ref().and(peer.handle.round_trip_us()),
            catalogue_bytes: peer.handle.catalogue_bytes.load(std::sync::atomic::Ordering::Relaxed),
            reason: peer.link.is_none().then(|| self.trouble_with(name)),
        });
        let sessions = self.listed_sessions();
        Status {
            site: self.site.name.to_string(),
            standby: false,
            directory: self.realm.as_ref().map(|realm| realm.status()),
            peers: peers.collect(),
            topics: self.listed_topics(),
            classes: self.listed_classes(&sessions),
            sessions,
        }
    }

    fn listed_topics(&self) -> Vec<Topic> {
        let near = self.lan.endpoints().map(|(guid, one)| (&one.topic, &one.type_name, guid, true));
        let far = self.lan.mirrors.all().map(|one| (&one.topic, &one.listing.type_name, one.listing.guid, false));
        let mut topics = BTreeMap::new();
        for (name, type_name, guid, is_near) in near.chain(far) {
            let fresh = || Topic { name: name.clone(), type_name: type_name.clone(), ..Topic::default() };
            let topic = topics.entry((name, type_name)).or_insert_with(fresh);
            *match (is_near, guid.is_writer()) {
                (true, true) => &mut topic.writers,
                (true, false) => &mut topic.readers,
                (false, true) => &mut topic.far_writers,
                (false, false) => &mut topic.far_readers,
            } += 1;
        }
        topics.into_values().collect()
    }

    fn listed_sessions(&self) -> Vec<Session> {
        let directions = [Direction::Send, Direction::Receive];
        let all =
            self.topics.iter().flat_map(|(crossing, topic)| directions.map(|direction| (crossing, topic, direction)));
        let sessions = all.filter_map(|(crossing, topic, direction)| {
            let Report { local_name, state, grant, .. } = topic.watch.report(direction)?.clone();
            let (pulse, sends) = (topic.watch.pulse(direction), direction == Direction::Send);
            Some(Session {
                topic: local_name,
                peer: crossing.peer.to_string(),
                direction: format!("{direction:?}").to_lowercase(),
                state: format!("{state:?}").to_lowercase(),
                class: grant.class,
                dscp: grant.dscp.value(),
                reserved_bps: grant.reserved.0,
                reason: grant.reason,
                rate_bps: pulse.bits_per_second,
                samples_per_second: pulse.samples_per_second,
                sent: sends.then(|| topic.sent()),
                last_failure: topic.last_failure().filter(|_| sends),
                measured: (!sends).then(|| topic.meter.figures()),
                recent: pulse.recent.iter().copied().collect(),
            })
        });
        let mut sessions: Vec<Session> = sessions.collect();
        // A writer that a filter or a transformation stops has no session of its own.
        for (name, peer) in &self.peers {
            let ours =
                peer.ours.all().filter_map(|writer| Some((writer.fault.as_ref()?, writer.local_name.clone(), "send")));
            let theirs = peer.theirs.all().filter_map(|writer| {
                Some((writer.fault.as_ref()?, self.names_here(writer, name).pop_first()?, "receive"))
            });
            for (fault, topic, direction) in ours.chain(theirs) {
                let (peer, reason) = (name.to_string(), Some(fault.clone()));
                match sessions
                    .iter_mut()
                    .find(|one| one.topic == topic && one.peer == peer && one.direction == direction)
                {
                    Some(session) => session.reason = reason,
                    None => sessions.push(Session {
                        topic,
                        peer,
                        direction: direction.into(),
                        state: "rejected".into(),
                        reason,
                        ..Session::default()
                    }),
                }
            }
        }
        sessions
    }

    fn listed_classes(&self, sessions: &[Session]) -> Vec<Class> {
        let embedded = self.policy.classes().into_iter().map(|class| Class {
            name: Some(class.name.to_string()),
            dscp: class.dscp.value(),
            share_bps: Some(class.share.0),
            reserved_bps: 0,
            rate_bps: class.rate.0,
            sent_bytes: Some(class.bytes),
            dropped_packets: Some(class.drops),
        });
        let mut classes: Vec<Class> = embedded.collect();
        for session in sessions.iter().filter(|session| session.sends() && session.state == "established") {
            let at = classes.iter().position(|class| class.dscp == session.dscp).unwrap_or_else(|| {
                classes.push(Class { name: session.class.clone(), dscp: session.dscp, ..Class::default() });
                classes.len() - 1
            });
            let class = &mut classes[at];
            class.reserved_bps += session.reserved_bps;
            class.rate_bps += if class.share_bps.is_none() { session.rate_bps } else { 0 };
        }
        classes
    }
}
