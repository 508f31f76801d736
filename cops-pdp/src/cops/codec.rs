//! The common header and the objects of RFC 2748 section 2.

use std::io;

use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt};

use super::{Answer, Ask, CLIENT_TYPE, Fault, Flow, Handle, Link, Message, Ports, Verdict};

pub const MAX_MESSAGE: usize = 64 << 10;
const HEADER: usize = 8;

mod op {
    pub const REQ: u8 = 1;
    pub const DEC: u8 = 2;
    pub const RPT: u8 = 3;
    pub const DRQ: u8 = 4;
    pub const SSQ: u8 = 5;
    pub const OPN: u8 = 6;
    pub const CAT: u8 = 7;
    pub const CC: u8 = 8;
    pub const KA: u8 = 9;
    pub const SSC: u8 = 10;
}

/// C-Num and C-Type.
type Kind = [u8; 2];
const HANDLE: Kind = [1, 1];
const CONTEXT: Kind = [2, 1];
const REASON: Kind = [5, 1];
const COMMAND: Kind = [6, 1];
const DECISION_DATA: Kind = [6, 4];
const ERROR: Kind = [8, 1];
const CLIENT_DATA: Kind = [9, 1];
const KEEP_ALIVE: Kind = [10, 1];
const PEP_ID: Kind = [11, 1];
const REPORT: Kind = [12, 1];

const ALLOCATION: u16 = 2;
const CONFIGURATION: u16 = 8;
const INSTALL: u16 = 1;
const REMOVE: u16 = 2;
const TEAR: u16 = 4;

/// Appends a length, two bytes of type, the value, and padding to four bytes. Client data nests the same form.
pub(super) fn put(out: &mut Vec<u8>, kind: Kind, value: &[u8]) {
    let value = &value[..value.len().min(usize::from(u16::MAX) - 4)];
    out.extend((value.len() as u16 + 4).to_be_bytes());
    out.extend(kind);
    out.extend(value);
    out.resize(out.len().next_multiple_of(4), 0);
}

pub(super) struct Objects<'a>(Vec<(Kind, &'a [u8])>);

impl<'a> Objects<'a> {
    pub fn split(mut bytes: &'a [u8]) -> Result<Objects<'a>, Fault> {
        let mut objects = Vec::new();
        while let Some((&[high, low, number, kind], _)) = bytes.split_first_chunk() {
            let length = usize::from(u16::from_be_bytes([high, low]));
            objects.push(([number, kind], bytes.get(4..length).ok_or(Fault::BAD_FORMAT)?));
            bytes = bytes.get(length.next_multiple_of(4)..).ok_or(Fault::BAD_FORMAT)?;
        }
        if bytes.is_empty() { Ok(Objects(objects)) } else { Err(Fault::BAD_FORMAT) }
    }

    pub fn all(&self, kind: Kind) -> impl Iterator<Item = &'a [u8]> {
        self.0.iter().filter(move |object| object.0 == kind).map(|object| object.1)
    }

    fn one(&self, kind: Kind) -> Result<&'a [u8], Fault> {
        self.all(kind).next().ok_or(Fault::OBJECT_MISSING)
    }

    fn word(&self, kind: Kind) -> Result<u32, Fault> {
        self.one(kind)?.try_into().map(u32::from_be_bytes).map_err(|_| Fault::BAD_FORMAT)
    }

    fn high_half(&self, kind: Kind) -> Result<u16, Fault> {
        Ok((self.word(kind)? >> 16) as u16)
    }
}

impl Message {
    pub fn encode(&self) -> Vec<u8> {
        let half = |kind, value: u16| (kind, (u32::from(value) << 16).to_be_bytes().to_vec());
        let handle = |handle: &Handle| (HANDLE, handle.0.to_be_bytes().to_vec());
        let decision =
            |context, command, data| vec![half(CONTEXT, context), half(COMMAND, command), (DECISION_DATA, data)];
        let (op, objects) = match self {
            Message::Open { site } => {
                let mut name = site.clone().into_bytes();
                name.resize((name.len() + 1).next_multiple_of(4), 0);
                (op::OPN, vec![(PEP_ID, name)])
            }
            Message::Accept { keep_alive } => {
                (op::CAT, vec![(KEEP_ALIVE, u32::from(*keep_alive).to_be_bytes().to_vec())])
            }
            Message::Close(fault) => (op::CC, vec![half(ERROR, fault.0)]),
            Message::Request { handle: id, ask } => {
                let (context, data) = match ask {
                    Ask::Configuration(ports) => (CONFIGURATION, ports.encode()),
                    Ask::Admission(flow) => (ALLOCATION, flow.encode()),
                };
                (op::REQ, vec![handle(id), half(CONTEXT, context), (CLIENT_DATA, data)])
            }
            Message::Decision { handle: id, answer, .. } => {
                let rest = match answer {
                    Answer::Configuration(link) => decision(CONFIGURATION, INSTALL, link.encode()),
                    Answer::Admission(verdict @ Verdict::Admitted(_)) => {
                        decision(ALLOCATION, INSTALL, verdict.encode())
                    }
                    Answer::Admission(verdict) => decision(ALLOCATION, REMOVE, verdict.encode()),
                    Answer::Error(fault) => vec![half(ERROR, fault.0)],
                };
                (op::DEC, [vec![handle(id)], rest].concat())
            }
            Message::Report { handle: id, success } => {
                (op::RPT, vec![handle(id), half(REPORT, if *success { 1 } else { 2 })])
            }
            Message::Delete { handle: id } => (op::DRQ, vec![handle(id), half(REASON, TEAR)]),
            Message::KeepAlive => (op::KA, Vec::new()),
            Message::Synchronise => (op::SSQ, Vec::new()),
            Message::Synchronised => (op::SSC, Vec::new()),
        };
        let solicited = matches!(self, Message::Decision { solicited: true, .. } | Message::Report { .. });
        let mut out = vec![0x10 | u8::from(solicited), op];
        out.extend(if op == op::KA { 0 } else { CLIENT_TYPE }.to_be_bytes());
        out.extend([0; 4]);
        objects.iter().for_each(|(kind, value)| put(&mut out, *kind, value));
        let length = out.len() as u32;
        out[4..HEADER].copy_from_slice(&length.to_be_bytes());
        out
    }

    /// Objects that this client type does not use are passed over.
    pub fn decode(bytes: &[u8]) -> Result<Message, Fault> {
        let (header, body) = bytes.split_first_chunk().ok_or(Fault::BAD_FORMAT)?;
        if length_in(header)? != bytes.len() {
            return Err(Fault::BAD_FORMAT);
        }
        if header[1] != op::KA && header[2..4] != CLIENT_TYPE.to_be_bytes() {
            return Err(Fault::UNSUPPORTED_CLIENT);
        }
        let objects = Objects::split(body)?;
        let handle = || objects.word(HANDLE).map(Handle);
        let configures = || objects.high_half(CONTEXT).map(|context| context == CONFIGURATION);
        Ok(match header[1] {
            op::OPN => {
                let name = objects.one(PEP_ID)?.split(|byte| *byte == 0).next().unwrap_or_default();
                Message::Open { site: String::from_utf8_lossy(name).into_owned() }
            }
            op::CAT => Message::Accept { keep_alive: objects.word(KEEP_ALIVE)? as u16 },
            op::CC => Message::Close(Fault(objects.high_half(ERROR)?)),
            op::REQ => {
                let data = objects.one(CLIENT_DATA).map_err(|_| Fault::CLIENT_DATA_MISSING)?;
                let ask = if configures()? {
                    Ask::Configuration(Ports::decode(data)?)
                } else {
                    Ask::Admission(Flow::decode(data)?)
                };
                Message::Request { handle: handle()?, ask }
            }
            op::DEC => {
                let answer = match objects.high_half(ERROR) {
                    Ok(code) => Answer::Error(Fault(code)),
                    Err(_) if configures()? => Answer::Configuration(Link::decode(objects.one(DECISION_DATA)?)?),
                    Err(_) => Answer::Admission(Verdict::decode(
                        objects.high_half(COMMAND)? == INSTALL,
                        objects.one(DECISION_DATA)?,
                    )?),
                };
                Message::Decision { handle: handle()?, solicited: header[0] & 1 == 1, answer }
            }
            op::RPT => Message::Report { handle: handle()?, success: objects.high_half(REPORT)? != 2 },
            op::DRQ => Message::Delete { handle: handle()? },
            op::KA => Message::KeepAlive,
            op::SSQ => Message::Synchronise,
            op::SSC => Message::Synchronised,
            _ => return Err(Fault::BAD_FORMAT),
        })
    }
}

fn length_in(header: &[u8; HEADER]) -> Result<usize, Fault> {
    let length = u32::from_be_bytes([header[4], header[5], header[6], header[7]]) as usize;
    let sound = header[0] >> 4 == 1 && (HEADER..=MAX_MESSAGE).contains(&length) && length.is_multiple_of(4);
    if sound { Ok(length) } else { Err(Fault::BAD_FORMAT) }
}

/// The outer error ends the connection; the inner one is to be told to the other side first.
pub async fn read(stream: &mut (impl AsyncRead + Unpin)) -> io::Result<Result<Message, Fault>> {
    let mut header = [0; HEADER];
    stream.read_exact(&mut header).await?;
    let mut bytes = header.to_vec();
    match length_in(&header) {
        Ok(length) => bytes.resize(length, 0),
        Err(fault) => return Ok(Err(fault)),
    }
    stream.read_exact(&mut bytes[HEADER..]).await?;
    Ok(Message::decode(&bytes))
}

pub async fn write(stream: &mut (impl AsyncWrite + Unpin), message: &Message) -> io::Result<()> {
    stream.write_all(&message.encode()).await?;
    stream.flush().await
}
