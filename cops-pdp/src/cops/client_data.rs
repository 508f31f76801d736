//! What NetQSIP puts in COPS's client-specific objects: fields in the form of objects, numbered below.
//! A number has eight bytes and text is UTF-8. A missing field is zero or empty, and an unknown one is passed over.

use std::time::Duration;

use super::codec::{Objects, put};
use super::{Fault, Flow, Grant, Link, Ports, Verdict};
use crate::units::{BitRate, Dscp};

/// With these, a request always fits in a message.
const MAX_TEXT: usize = 1024;
const MAX_PARTITIONS: usize = 48;
const MAX_PORTS: usize = 64;

#[derive(Clone, Copy)]
enum Field {
    OwnPort = 1,
    DialledPort = 2,
    Dscp = 3,
    Rate = 4,
    Incoming = 5,
    Topic = 6,
    Type = 7,
    Partition = 8,
    Peer = 9,
    Priority = 10,
    LatencyBudget = 11,
    Deadline = 12,
    Refused = 13,
    Class = 14,
    Burst = 15,
    Measured = 16,
    Reason = 17,
    PlainPort = 18,
    Holding = 19,
    Tentative = 20,
}

#[derive(Default)]
struct Out(Vec<u8>);

impl Out {
    fn numbers(mut self, field: Field, values: impl IntoIterator<Item = u64>) -> Out {
        values.into_iter().for_each(|value| put(&mut self.0, [field as u8, 1], &value.to_be_bytes()));
        self
    }

    fn texts<'a>(mut self, field: Field, values: impl IntoIterator<Item = &'a String>) -> Out {
        values
            .into_iter()
            .for_each(|text| put(&mut self.0, [field as u8, 1], &text.as_bytes()[..text.len().min(MAX_TEXT)]));
        self
    }
}

struct In<'a>(Objects<'a>);

impl<'a> In<'a> {
    fn of(bytes: &'a [u8]) -> Result<In<'a>, Fault> {
        Objects::split(bytes).map(In).map_err(|_| Fault::CLIENT_DATA_MISSING)
    }

    fn numbers(&self, field: Field) -> impl Iterator<Item = u64> {
        self.0.all([field as u8, 1]).filter_map(|value| value.try_into().ok().map(u64::from_be_bytes))
    }

    fn number(&self, field: Field) -> u64 {
        self.numbers(field).next().unwrap_or(0)
    }

    fn texts(&self, field: Field) -> impl Iterator<Item = String> {
        self.0
            .all([field as u8, 1])
            .map(|value| String::from_utf8_lossy(&value[..value.len().min(MAX_TEXT)]).into_owned())
    }

    fn text(&self, field: Field) -> String {
        self.texts(field).next().unwrap_or_default()
    }

    fn dscp(&self) -> Result<Dscp, Fault> {
        u8::try_from(self.number(Field::Dscp)).ok().and_then(Dscp::new).ok_or(Fault::CLIENT_DATA_MISSING)
    }

    fn rate(&self) -> BitRate {
        BitRate(self.number(Field::Rate)).min(BitRate::MAX)
    }
}

fn nanos(time: Duration) -> u64 {
    time.as_nanos().try_into().unwrap_or(u64::MAX)
}

impl Ports {
    pub(super) fn encode(&self) -> Vec<u8> {
        let dialled = self.dialled.iter().take(MAX_PORTS).map(|port| u64::from(*port));
        Out::default()
            .numbers(Field::OwnPort, [self.own.into()])
            .numbers(Field::PlainPort, self.plain.map(u64::from))
            .numbers(Field::DialledPort, dialled)
            .0
    }

    pub(super) fn decode(bytes: &[u8]) -> Result<Ports, Fault> {
        let fields = In::of(bytes)?;
        let dialled = fields.numbers(Field::DialledPort).take(MAX_PORTS).map(|port| port as u16).collect();
        Ok(Ports {
            own: fields.number(Field::OwnPort) as u16,
            plain: fields.numbers(Field::PlainPort).next().map(|port| port as u16),
            dialled,
        })
    }
}

impl Link {
    pub(super) fn encode(&self) -> Vec<u8> {
        Out::default().numbers(Field::Dscp, [self.control.value().into()]).numbers(Field::Rate, [self.rate.0]).0
    }

    pub(super) fn decode(bytes: &[u8]) -> Result<Link, Fault> {
        let fields = In::of(bytes)?;
        Ok(Link { control: fields.dscp()?, rate: fields.rate() })
    }
}

impl Flow {
    pub(super) fn encode(&self) -> Vec<u8> {
        Out::default()
            .numbers(Field::Incoming, [self.incoming.into()])
            .texts(Field::Topic, [&self.topic])
            .texts(Field::Type, [&self.type_name])
            .texts(Field::Partition, self.partitions.iter().take(MAX_PARTITIONS))
            .texts(Field::Peer, [&self.peer])
            .numbers(Field::Priority, [self.priority as u64])
            .numbers(Field::LatencyBudget, [nanos(self.latency_budget)])
            .numbers(Field::Deadline, self.deadline.map(nanos))
            .numbers(Field::Rate, [self.bandwidth.0])
            .numbers(Field::Refused, [self.refused.into()])
            .numbers(Field::Tentative, [self.tentative.into()])
            .numbers(Field::Holding, [self.holding.0])
            .0
    }

    pub(super) fn decode(bytes: &[u8]) -> Result<Flow, Fault> {
        let fields = In::of(bytes)?;
        Ok(Flow {
            incoming: fields.number(Field::Incoming) != 0,
            topic: fields.texts(Field::Topic).next().ok_or(Fault::CLIENT_DATA_MISSING)?,
            type_name: fields.text(Field::Type),
            partitions: fields.texts(Field::Partition).take(MAX_PARTITIONS).collect(),
            peer: fields.text(Field::Peer),
            priority: fields.number(Field::Priority) as i32,
            latency_budget: Duration::from_nanos(fields.number(Field::LatencyBudget)),
            deadline: fields.numbers(Field::Deadline).next().map(Duration::from_nanos),
            bandwidth: fields.rate(),
            refused: fields.number(Field::Refused) != 0,
            tentative: fields.number(Field::Tentative) != 0,
            holding: BitRate(fields.number(Field::Holding)).min(BitRate::MAX),
        })
    }
}

impl Verdict {
    pub(super) fn encode(&self) -> Vec<u8> {
        let fields = match self {
            Verdict::Rejected(reason) => Out::default().texts(Field::Reason, [reason]),
            Verdict::Admitted(grant) => Out::default()
                .texts(Field::Class, &grant.class)
                .numbers(Field::Dscp, [grant.dscp.value().into()])
                .numbers(Field::Rate, [grant.reserved.0])
                .numbers(Field::Burst, [grant.burst.into()])
                .numbers(Field::Measured, [grant.measured.into()])
                .texts(Field::Reason, &grant.reason),
        };
        fields.0
    }

    pub(super) fn decode(admitted: bool, bytes: &[u8]) -> Result<Verdict, Fault> {
        let fields = In::of(bytes)?;
        if !admitted {
            return Ok(Verdict::Rejected(fields.text(Field::Reason)));
        }
        Ok(Verdict::Admitted(Grant {
            class: fields.texts(Field::Class).next(),
            dscp: fields.dscp()?,
            reserved: fields.rate(),
            burst: fields.number(Field::Burst) as u32,
            measured: fields.number(Field::Measured) != 0,
            reason: fields.texts(Field::Reason).next(),
        }))
    }
}
