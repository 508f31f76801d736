//! SIP messages (RFC 3261 section 7).
//!
//! rsip fails on folded lines, space before a colon, compact names, IPv6 literals and methods that it does not know,
//! so those are normalised here, in one place, before it reads the rest.

use std::fmt;

use rsip::SipMessage;

use crate::model::SiteName;

pub const MAX_MESSAGE: usize = 32 << 10;

const COMPACT: &[(&str, &str)] = &[
    ("i", "Call-ID"),
    ("m", "Contact"),
    ("l", "Content-Length"),
    ("c", "Content-Type"),
    ("f", "From"),
    ("t", "To"),
    ("v", "Via"),
    ("k", "Supported"),
    ("x", "Session-Expires"),
];
/// Headers whose comma-separated values are kept as one header each.
const LISTS: &[&str] = &["Via", "Route", "Record-Route", "Contact", "Require", "Supported"];

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Start {
    Request { method: String, uri: String },
    Response { code: u16, phrase: String },
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Message {
    pub start: Start,
    /// Without Content-Length, which follows from the body.
    pub headers: Vec<(String, String)>,
    pub body: String,
}

#[derive(Debug, PartialEq, Eq, thiserror::Error)]
#[error("{cause}")]
pub struct Malformed {
    pub cause: String,
    /// The 400 to send, if it is a request that says where to.
    pub reply: Option<Box<Message>>,
}

impl Message {
    pub fn request(method: &str, uri: &str) -> Message {
        Message {
            start: Start::Request { method: method.into(), uri: uri.into() },
            headers: Vec::new(),
            body: String::new(),
        }
    }

    /// A response to this request.
    pub fn reply(&self, code: u16) -> Message {
        let echoed = |name: &str| {
            ["Via", "From", "To", "Call-ID", "CSeq", "Record-Route"].iter().any(|one| one.eq_ignore_ascii_case(name))
        };
        let headers = self.headers.iter().filter(|(name, _)| echoed(name)).cloned().collect();
        Message { start: Start::Response { code, phrase: phrase(code).into() }, headers, body: String::new() }
    }

    /// Control characters in `value` become spaces, so that no text can start another header.
    pub fn with(mut self, name: &str, value: impl fmt::Display) -> Message {
        self.headers.push((name.into(), value.to_string().replace(char::is_control, " ")));
        self
    }

    pub fn with_sdp(self, sdp: Option<String>) -> Message {
        match sdp {
            Some(body) => Message { body, ..self.with("Content-Type", "application/sdp") },
            None => self,
        }
    }

    pub fn with_warning(self, text: &str) -> Message {
        self.with("Warning", format_args!("399 netqsip {}", quoted(text)))
    }

    /// Gives To this tag, unless it has one.
    pub fn tagged(mut self, tag: &str) -> Message {
        if self.tag("To").is_none() {
            self.set("To", format!("{};tag={tag}", self.header("To").unwrap_or_default()));
        }
        self
    }

    /// Replaces the first header of this name.
    pub fn set(&mut self, name: &str, value: String) {
        match self.headers.iter_mut().find(|header| header.0.eq_ignore_ascii_case(name)) {
            Some(header) => header.1 = value,
            None => self.headers.push((name.into(), value)),
        }
    }

    pub fn remove_first(&mut self, name: &str) -> Option<String> {
        let at = self.headers.iter().position(|header| header.0.eq_ignore_ascii_case(name))?;
        Some(self.headers.remove(at).1)
    }

    pub fn all<'a>(&'a self, name: &'a str) -> impl DoubleEndedIterator<Item = &'a str> {
        self.headers.iter().filter(move |header| header.0.eq_ignore_ascii_case(name)).map(|header| header.1.as_str())
    }

    pub fn header<'a>(&'a self, name: &'a str) -> Option<&'a str> {
        self.all(name).next()
    }

    /// The number that a header starts with.
    pub fn number(&self, name: &str) -> Option<u32> {
        self.header(name)?.split([';', ' ', '\t']).next()?.parse().ok()
    }

    pub fn has_option(&self, name: &str, option: &str) -> bool {
        self.all(name).any(|one| one.eq_ignore_ascii_case(option))
    }

    pub fn code(&self) -> Option<u16> {
        if let Start::Response { code, .. } = self.start { Some(code) } else { None }
    }

    pub fn uri(&self) -> &str {
        if let Start::Request { uri, .. } = &self.start { uri } else { "" }
    }

    /// A response's is that of its request.
    pub fn method(&self) -> &str {
        self.header("CSeq").and_then(|cseq| cseq.split_whitespace().nth(1)).unwrap_or_default()
    }

    pub fn cseq(&self) -> u32 {
        self.number("CSeq").unwrap_or_default()
    }

    pub fn call_id(&self) -> &str {
        self.header("Call-ID").unwrap_or_default()
    }

    pub fn tag<'a>(&'a self, header: &'a str) -> Option<&'a str> {
        parameter(self.header(header)?, "tag")
    }

    pub fn site(&self, header: &str) -> Option<SiteName> {
        site_in(uri_in(self.header(header)?))
    }

    /// What a response says went wrong.
    pub fn complaint(&self) -> String {
        match (self.header("Warning").and_then(|warning| warning.split_once('"')), &self.start) {
            (Some((_, text)), _) => text.strip_suffix('"').unwrap_or(text).replace("\\\"", "\"").replace("\\\\", "\\"),
            (None, Start::Response { code, phrase }) => format!("{code} {phrase}"),
            (None, Start::Request { method, .. }) => method.clone(),
        }
    }

    pub fn parse(bytes: &[u8]) -> Result<Message, Malformed> {
        let unanswerable = |cause: &str| Malformed { cause: cause.into(), reply: None };
        let (head, body) =
            split_head(bytes.trim_ascii_start()).ok_or_else(|| unanswerable("no empty line ends the headers"))?;
        let (start, headers, mut flaw) = normalise(&String::from_utf8_lossy(head));
        let (start, stand_in) = match start.splitn(3, ' ').collect::<Vec<_>>()[..] {
            ["SIP/2.0", code, ref phrase @ ..] => {
                let code = code
                    .parse()
                    .ok()
                    .filter(|code| (100..700).contains(code))
                    .ok_or_else(|| unanswerable("a bad status code"))?;
                (Start::Response { code, phrase: phrase.concat() }, "SIP/2.0 200 OK".to_owned())
            }
            [method, uri, version] => {
                (Start::Request { method: method.into(), uri: uri.into() }, format!("OPTIONS sip:host {version}"))
            }
            _ => return Err(unanswerable("the first line is neither a request nor a status")),
        };
        let mut message = Message { start, headers, body: String::new() };
        let lines: String = message
            .headers
            .iter()
            .filter(|header| !header.1.is_empty())
            .map(|(name, value)| format!("{name}: {value}\r\n"))
            .collect();
        if let Err(error) = SipMessage::try_from(format!("{stand_in}\r\n{lines}\r\n")) {
            flaw = Some(error.to_string().chars().take(120).collect());
        }
        let length = message.remove_first("Content-Length").map_or(Ok(body.len()), |length| length.parse());
        while message.remove_first("Content-Length").is_some() {}
        match length.ok().and_then(|length| body.get(..length)) {
            Some(body) => message.body = String::from_utf8_lossy(body).into_owned(),
            None => flaw = Some("Content-Length does not fit the body".into()),
        }
        match flaw.or_else(|| message.flaw()) {
            None => Ok(message),
            Some(cause) => {
                let answerable =
                    message.code().is_none() && message.method() != "ACK" && message.header("Via").is_some();
                Err(Malformed { reply: answerable.then(|| Box::new(message.reply(400).with_warning(&cause))), cause })
            }
        }
    }

    fn flaw(&self) -> Option<String> {
        if let Some(missing) =
            ["Via", "From", "To", "Call-ID", "CSeq"].iter().find(|name| self.header(name).is_none_or(str::is_empty))
        {
            return Some(format!("the {missing} header is missing"));
        }
        let consistent = !matches!(&self.start, Start::Request { method, .. } if method != self.method());
        let sound =
            self.number("CSeq").is_some_and(|number| number < 1 << 31) && !self.method().is_empty() && consistent;
        (!sound).then(|| "CSeq is not a number and the request's method".into())
    }
}

impl fmt::Display for Message {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match &self.start {
            Start::Request { method, uri } => write!(f, "{method} {uri} SIP/2.0\r\n")?,
            Start::Response { code, phrase } => write!(f, "SIP/2.0 {code} {phrase}\r\n")?,
        }
        self.headers.iter().try_for_each(|(name, value)| write!(f, "{name}: {value}\r\n"))?;
        write!(f, "Content-Length: {}\r\n\r\n{}", self.body.len(), self.body)
    }
}

/// How many bytes the first message of a stream has, once they are all there. After an error nothing can be framed.
pub fn frame(bytes: &[u8]) -> Result<Option<usize>, &'static str> {
    const TOO_LARGE: &str = "a message is larger than 32 KiB";
    let Some((head, body)) = split_head(bytes.trim_ascii_start()) else {
        return if bytes.len() > MAX_MESSAGE { Err(TOO_LARGE) } else { Ok(None) };
    };
    let (_, headers, _) = normalise(&String::from_utf8_lossy(head));
    let length = headers.iter().find(|header| header.0.eq_ignore_ascii_case("Content-Length"));
    let length: usize =
        length.map_or(Ok(0), |header| header.1.parse()).map_err(|_| "Content-Length is not a number")?;
    let total = (bytes.len() - body.len()).saturating_add(length);
    if total > MAX_MESSAGE { Err(TOO_LARGE) } else { Ok((total <= bytes.len()).then_some(total)) }
}

fn split_head(bytes: &[u8]) -> Option<(&[u8], &[u8])> {
    (0..bytes.len()).filter(|at| bytes[*at] == b'\n').find_map(|at| {
        let rest = &bytes[at + 1..];
        Some((&bytes[..at], rest.strip_prefix(b"\r\n").or(rest.strip_prefix(b"\n"))?))
    })
}

/// The first line, the headers, and what was wrong with any line that is not one.
fn normalise(head: &str) -> (String, Vec<(String, String)>, Option<String>) {
    let mut lines: Vec<String> = Vec::new();
    for line in head.split('\n') {
        let text = line.trim().replace(char::is_control, " ");
        match lines.last_mut().filter(|_| line.starts_with([' ', '\t'])) {
            Some(folded) => *folded += &format!(" {text}"),
            None => lines.push(text),
        }
    }
    let (mut headers, mut flaw) = (Vec::new(), None);
    for line in lines.iter().skip(1) {
        let is_token = |name: &str| {
            !name.is_empty() && name.bytes().all(|c| c.is_ascii_alphanumeric() || b"-.!%*_+`'~".contains(&c))
        };
        let Some((name, value)) =
            line.split_once(':').map(|(name, value)| (name.trim(), value.trim())).filter(|pair| is_token(pair.0))
        else {
            flaw = Some("a line among the headers is not a header".to_owned());
            continue;
        };
        let name = COMPACT.iter().find(|(short, _)| short.eq_ignore_ascii_case(name)).map_or(name, |(_, long)| long);
        let values = if LISTS.iter().any(|list| list.eq_ignore_ascii_case(name)) {
            split_outside(value, ',')
        } else {
            vec![value]
        };
        headers.extend(values.into_iter().map(|value| (name.to_owned(), value.to_owned())));
    }
    (lines.swap_remove(0), headers, flaw)
}

/// Splits at each `separator` that is in neither quotes nor angle brackets.
pub fn split_outside(text: &str, separator: char) -> Vec<&str> {
    let (mut quoted, mut bracketed, mut escaped) = (false, false, false);
    let separates = |c: char| {
        match c {
            _ if escaped => escaped = false,
            '\\' if quoted => escaped = true,
            '"' => quoted = !quoted,
            '<' | '>' if !quoted => bracketed = c == '<',
            _ => return c == separator && !quoted && !bracketed,
        }
        false
    };
    text.split(separates).map(str::trim).collect()
}

pub fn parameter<'a>(value: &'a str, name: &str) -> Option<&'a str> {
    let mut pairs = split_outside(value, ';').into_iter().skip(1).map(|one| one.split_once('=').unwrap_or((one, "")));
    pairs.find(|pair| pair.0.trim().eq_ignore_ascii_case(name)).map(|pair| pair.1.trim())
}

/// The URI in a From, To, Contact or Route value.
pub fn uri_in(value: &str) -> &str {
    let address = split_outside(value, ';')[0];
    address.rsplit_once('<').map_or(address, |(_, uri)| uri.trim_end_matches('>'))
}

pub fn site_in(uri: &str) -> Option<SiteName> {
    uri.split_once(':')?.1.split_once('@')?.0.parse().ok()
}

pub fn quoted(text: &str) -> String {
    format!("\"{}\"", text.replace('\\', "\\\\").replace('"', "\\\""))
}

fn phrase(code: u16) -> &'static str {
    match code {
        100 => "Trying",
        183 => "Session Progress",
        200 => "OK",
        400 => "Bad Request",
        403 => "Forbidden",
        404 => "Not Found",
        405 => "Method Not Allowed",
        408 => "Request Timeout",
        415 => "Unsupported Media Type",
        420 => "Bad Extension",
        422 => "Session Interval Too Small",
        480 => "Temporarily Unavailable",
        481 => "Call/Transaction Does Not Exist",
        483 => "Too Many Hops",
        487 => "Request Terminated",
        488 => "Not Acceptable Here",
        491 => "Request Pending",
        503 => "Service Unavailable",
        580 => "Precondition Failure",
        _ => "Server Internal Error",
    }
}
