//! SIP messages, separated by 0xff, through the codecs, dialogs and the registrar.
#![no_main]

use std::time::{Duration, Instant};

use cops_pdp::client::Command;
use cops_pdp::cops::{Flow, Grant, Verdict};
use netqsip::model::{Crossing, Profile, Qos};
use netqsip::signalling::message::{Message, frame};
use netqsip::signalling::{Hop, Readers, Sessions, Settings, Topics, Writers};

struct Everything;

impl Topics for Everything {
    fn readers(&self, crossing: &Crossing) -> Result<Readers, String> {
        Ok(Readers { local_name: crossing.topic.clone(), profiles: vec![Profile::of(&Qos::default())], conflict: None })
    }

    fn writers(&self, _: &Crossing) -> Result<Writers, String> {
        Ok(Writers { flow: Flow::default(), profile: Profile::of(&Qos::default()), conflict: None })
    }
}

libfuzzer_sys::fuzz_target!(|input: &[u8]| {
    let (address, mut now) = (([127, 0, 0, 1], 5060).into(), Instant::now());
    let [site, a, b] = ["c", "a", "b"].map(|name| name.parse().unwrap());
    let crossing = Crossing { peer: Clone::clone(&a), topic: "t".into() };
    let routes = [(a, Hop::Udp(address)), (b, Hop::Udp(address))].into();
    let (proxy, password) = (Some(Hop::Udp(address)), Some("secret".into()));
    let settings =
        Settings { site, domain: "x".into(), plain: Some(address), proxy, password, registrar: true, routes };
    let mut sessions = Sessions::new(settings, [0; 32], now);
    sessions.want(&crossing, Everything.writers(&crossing).ok(), &Everything, now);
    let mut last: Option<Message> = None;
    for bytes in input.split(|byte| *byte == 0xff) {
        for command in sessions.take_commands() {
            if let Command::Ask(handle, _) = command {
                sessions.decided(handle, Verdict::Admitted(Grant::default()), &Everything, now);
            }
        }
        for (_, sent) in sessions.take_messages() {
            let head = sent.headers.iter().map(|(name, value)| format!("{name}{value}")).collect::<String>();
            assert!(!head.contains(['\r', '\n']), "text has become a header");
            last = Some(sent);
        }
        // The fuzzer cannot guess tags, so these stand for the headers of the gateway's last message.
        let header = |name| last.as_ref().and_then(|last| last.header(name)).unwrap_or_default();
        let text = [("$i", "Call-ID"), ("$f", "From"), ("$t", "To"), ("$c", "CSeq"), ("$r", "RSeq")]
            .iter()
            .fold(String::from_utf8_lossy(bytes).into_owned(), |text, (mark, name)| {
                text.replacen(mark, header(name), 1)
            });
        _ = (frame(bytes), Message::parse(bytes));
        if let Ok(message) = Message::parse(text.as_bytes()) {
            sessions.receive(Hop::Udp(address), message, &Everything, now);
        }
        now += Duration::from_secs(if bytes.is_empty() { 20 } else { 0 });
        sessions.tick(&Everything, now);
    }
});
