//! SIP and SDP as text.

use proptest::collection::vec;
use proptest::prelude::*;
use proptest::sample::select;

use super::super::message::{MAX_MESSAGE, frame};
use super::super::sdp::{Description, QosLine, Status, Way};
use super::*;
use crate::model::{BitRate, Dscp};

fn description() -> impl Strategy<Value = Description> {
    let time = || prop_oneof![Just(Nanos::INFINITE), (0..2_000_000_000_000_000_000i64).prop_map(Nanos)];
    let (status, way) = (
        select(vec![Status::Desired, Status::Current, Status::Acceptable, Status::Unacceptable]),
        select(vec![Way::Send, Way::Recv, Way::SendRecv]),
    );
    let line = (status, time(), time(), any::<bool>(), 0..64, way).prop_map(
        |(status, deadline, latency_budget, reliable, priority, way)| QosLine {
            status,
            profile: Profile { deadline, latency_budget, reliable },
            priority: Dscp::nearest(priority),
            way,
        },
    );
    ("(?s).{1,40}", 0..1_000_000_000u64, vec(line, 0..5)).prop_map(|(topic, kilobits, lines)| Description {
        topic,
        bandwidth: BitRate(kilobits * 1000),
        lines,
    })
}

fn invite(subject: &str, body: String) -> Message {
    let headers = [
        ("Via", "SIP/2.0/TLS test;branch=1"),
        ("From", "<sip:a@test>;tag=1"),
        ("To", "<sip:c@test>"),
        ("Call-ID", "1"),
        ("CSeq", "1 INVITE"),
    ];
    headers
        .iter()
        .fold(Message::request("INVITE", "sip:c@test"), |message, (name, value)| message.with(name, value))
        .with_warning(subject)
        .with_sdp(Some(body))
}

proptest! {
    #![proptest_config(crate::seeded())]

    #[test]
    fn any_topic_name_and_any_text_stay_text(description in description(), text in "(?s).{0,40}") {
        let sent = invite(&text, description.render(&"a".parse().unwrap(), 1, 1));
        let bytes = sent.to_string().into_bytes();
        prop_assert_eq!((frame(&[&bytes[..], b"INVITE"].concat()), frame(&bytes[..bytes.len() - 1])), (Ok(Some(bytes.len())), Ok(None)));
        let received = Message::parse(&bytes).unwrap();
        prop_assert_eq!(Description::parse(&received.body), Ok(description));
        prop_assert_eq!(received, sent);
    }

    #[test]
    fn a_damaged_message_is_refused_with_400_or_reads_back_as_itself(description in description(), damage in vec((any::<usize>(), any::<u8>()), 1..4)) {
        let mut bytes = invite("", description.render(&"a".parse().unwrap(), 1, 1)).to_string().into_bytes();
        let length = bytes.len();
        damage.into_iter().for_each(|(at, byte)| bytes[at % length] = byte);
        match Message::parse(&bytes) {
            Ok(message) => prop_assert_eq!(Message::parse(message.to_string().as_bytes()).map(|again| Description::parse(&again.body)), Ok(Description::parse(&message.body))),
            Err(malformed) => prop_assert!(malformed.reply.is_none_or(|reply| reply.code() == Some(400))),
        }
    }
}

#[test]
fn the_spacing_and_spelling_of_the_papers_example_are_understood() {
    let text = "s =\nc = IN IP4 user@example.org\nt = 0 0\nb = AS:512\n\
                a=qos-dds-send: current 0 20000000 0 20000000 R 46 send\na=qos-dds-recv: current 0 20000000 0 20000000 R 32 rev";
    let profile = Profile { deadline: Nanos(20_000_000), latency_budget: Nanos(20_000_000), reliable: true };
    let lines = [(46, Way::Send), (32, Way::Recv)].map(|(priority, way)| QosLine {
        status: Status::Current,
        profile,
        priority: Dscp::nearest(priority),
        way,
    });
    assert_eq!(
        Description::parse(text),
        Ok(Description { topic: String::new(), bandwidth: BitRate(512_000), lines: lines.into() })
    );
}

#[test]
fn folded_compact_and_listed_headers_and_ipv6_are_ordinary() {
    let text = "BYE sip:c@[2001:db8::1]:5060 SIP/2.0\r\nv : SIP/2.0/UDP [2001:db8::2];branch=1,\r\n SIP/2.0/UDP b;branch=2\r\n\
                f: \"x, y\" <sip:a@test>;tag=7\r\nt: sip:c@test\r\ni: 1\r\nCSeq: 2 BYE\r\nl: 2\r\n\r\nhi, and more";
    let message = Message::parse(text.as_bytes()).unwrap();
    assert_eq!((message.all("Via").count(), message.tag("From"), message.body.as_str()), (2, Some("7"), "hi"));
    assert_eq!(["From", "To"].map(|header| message.site(header).unwrap().to_string()), ["a", "c"]);
}

#[test]
fn a_message_over_the_limit_is_refused_before_it_has_all_come() {
    assert!(
        frame(format!("BYE x SIP/2.0\r\nl: {MAX_MESSAGE}\r\n\r\n").as_bytes()).is_err()
            && frame(&[b'x'; MAX_MESSAGE + 1]).is_err()
    );
}
