//! A redundant pair: gateways of one site find each other on the LAN, and agree which one is active.
//!
//! Each has a participant, its beacon, whose user data holds its site and its term: 0 on standby, and one more than
//! any seen before on becoming active. With a partner in sight, each adds a participant with a short lease, its pulse.

use std::collections::{BTreeMap, BTreeSet};
use std::net::Ipv4Addr;
use std::time::{Duration, Instant};

use cyclone::{Domain, Participant};
use tracing::{debug, info};

use super::LEASE;
use crate::config;
use crate::model::{Guid, SiteName};

const PULSE_LEASE: Duration = Duration::from_secs(1);
const BEAT_EVERY: Duration = Duration::from_millis(150);
/// How long a gateway that starts listens for a partner.
const LISTENING: Duration = Duration::from_millis(250);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Role {
    Standby,
    Active,
    /// Its partner took over while it was cut off or stalled.
    Deposed,
}

pub struct Pair {
    pub role: Role,
    site: SiteName,
    settings: config::Lan,
    beacon: Participant,
    pulse: Option<(Participant, Instant)>,
    started: Instant,
    term: u64,
    highest_term: u64,
    /// Terms by beacon, beacons by pulse, and the beacons whose pulse has stopped.
    partners: BTreeMap<Guid, u64>,
    pulses: BTreeMap<Guid, Guid>,
    silent: BTreeSet<Guid>,
}

fn mark(site: &SiteName, field: &str, value: impl std::fmt::Display) -> Vec<u8> {
    format!("netqsip={site};{field}={value};").into_bytes()
}

impl Pair {
    pub(super) fn new(
        domain: &Domain,
        site: &SiteName,
        settings: &config::Lan,
        now: Instant,
    ) -> Result<Pair, cyclone::Error> {
        let beacon = domain.participant(&mark(site, "term", 0), None, LEASE)?;
        let (partners, pulses, silent) = Default::default();
        let (site, settings) = (site.clone(), settings.clone());
        Ok(Pair {
            role: Role::Standby,
            site,
            settings,
            beacon,
            pulse: None,
            started: now,
            term: 0,
            highest_term: 0,
            partners,
            pulses,
            silent,
        })
    }

    pub(super) fn beacon(&self) -> &Participant {
        &self.beacon
    }

    pub fn has_partner(&self) -> bool {
        self.living().next().is_some()
    }

    fn living(&self) -> impl Iterator<Item = (u64, Guid)> {
        self.partners.iter().filter(|(beacon, _)| !self.silent.contains(beacon)).map(|(beacon, term)| (*term, *beacon))
    }

    pub(super) fn seen(&mut self, participant: Guid, user_data: &[u8]) {
        let text = String::from_utf8_lossy(user_data);
        let field = |name| text.strip_prefix(&format!("netqsip={};{name}=", self.site))?.split(';').next();
        if let Some(term) = field("term").and_then(|term| term.parse().ok()) {
            if self.partners.insert(participant, term).is_none() {
                info!("found the partner of this redundant pair");
            }
            self.highest_term = self.highest_term.max(term);
        } else if let Some(beacon) = field("pulse").and_then(|beacon| beacon.parse().ok()) {
            self.pulses.insert(participant, beacon);
            self.silent.remove(&beacon);
        }
    }

    pub(super) fn gone(&mut self, participant: Guid) {
        self.silent.extend(self.pulses.remove(&participant));
        self.partners.remove(&participant);
        self.silent.retain(|beacon| self.partners.contains_key(beacon));
    }

    /// True at the moment of becoming active.
    pub(super) fn tick(&mut self, domain: &Domain, now: Instant) -> bool {
        match &mut self.pulse {
            None if self.partners.is_empty() => {}
            None => {
                self.pulse = domain
                    .participant(&mark(&self.site, "pulse", self.beacon.guid()), None, PULSE_LEASE)
                    .ok()
                    .map(|pulse| (pulse, now))
            }
            Some((pulse, beat)) if *beat <= now => {
                pulse.assert_liveliness();
                *beat = now + BEAT_EVERY;
            }
            Some(_) => {}
        }
        let leads = self.living().all(|partner| partner < (self.term, self.beacon.guid()));
        match self.role {
            Role::Standby if leads && now - self.started >= LISTENING => {
                (self.role, self.term) = (Role::Active, self.highest_term.saturating_add(1));
                self.beacon.set_user_data(&mark(&self.site, "term", self.term));
                return true;
            }
            Role::Active if !leads => self.role = Role::Deposed,
            _ => {}
        }
        false
    }

    /// Tells the LAN that a dead partner's participants have left. Until their lease ran out, its mirror readers
    /// would hold reliable writers up, and its mirror writers would keep the instances that they own.
    pub(super) fn bury(&self, domain: &Domain, participants: &BTreeSet<Guid>) {
        let send = || -> std::io::Result<()> {
            let socket = socket2::Socket::new(socket2::Domain::IPV4, socket2::Type::DGRAM, None)?;
            if let (_, std::net::IpAddr::V4(address)) = domain.interface() {
                socket.set_multicast_if_v4(&address)?;
            }
            // RTPS 9.6.1.4.1: where participants announce themselves.
            let group =
                std::net::SocketAddr::from((Ipv4Addr::new(239, 255, 0, 1), 7400 + 250 * self.settings.domain as u16));
            participants
                .iter()
                .try_for_each(|participant| socket.send_to(&obituary(*participant), &group.into()).map(drop))
        };
        if let Err(cause) = send() {
            debug!("cannot announce the end of the partner's participants: {cause}");
        }
    }
}

/// The RTPS message with which a participant leaves, in big-endian order.
fn obituary(participant: Guid) -> Vec<u8> {
    const SENTINEL: [u8; 4] = [0, 1, 0, 0];
    let guid = &participant.0;
    let data = [
        &[0, 0, 0, 16, 0, 1, 0, 0xc7, 0, 1, 0, 0xc2][..], // the participant announcer's reader and writer
        &(1u64 << 30).to_be_bytes(),                      // a sequence number beyond any that it has used
        &[0, 0x70, 0, 16],
        guid, // key hash
        &[0, 0x71, 0, 4, 0, 0, 0, 3],
        &SENTINEL, // disposed and unregistered
        &[0, 2, 0, 0, 0, 0x50, 0, 16],
        guid,
        &SENTINEL, // the key, as a parameter list
    ]
    .concat();
    [b"RTPS\x02\x01\x01\x10", &guid[..12], &[0x15, 0x0a, 0, data.len() as u8], &data].concat()
}
