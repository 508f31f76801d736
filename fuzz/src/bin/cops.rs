//! COPS messages, each behind one byte of length, through the codec, the server and the client.
#![no_main]

use std::time::Instant;

use cops_pdp::cops::{CLIENT_TYPE, Flow, Handle, Message, Ports};
use cops_pdp::ledger::Pool;
use cops_pdp::pdp::{Caller, ConnectionId, Pdp};
use cops_pdp::pep::Pep;
use cops_pdp::policy::Policy;
use cops_pdp::tc::Plan;
use cops_pdp::xml::Document;

libfuzzer_sys::fuzz_target!(|input: &[u8]| {
    let document = Document::parse("policy".as_ref(), include_bytes!("../../../policies/robot-policy.xml")).unwrap();
    let (policy, now, id) = (Policy::from_document(&document).unwrap().0, Instant::now(), ConnectionId(1));
    let (mut pdp, mut pep) = (Pdp::new(policy.clone()), Pep::new("a".parse().unwrap(), Ports::default()));
    pdp.connected(id, Caller::default(), now);
    pdp.receive(id, Ok(Message::Open { site: "a".into() }), now);
    pep.connected(now);
    pep.ask(Handle(1), Flow::default(), now);
    _ = Message::decode(input);
    let mut rest = input;
    while let [words, operation, more @ ..] = rest
        && let Some((body, more)) = more.split_at_checked(4 * usize::from(*words))
    {
        let head = [[0x11, *operation], CLIENT_TYPE.to_be_bytes(), [0, 0], (8 + body.len() as u16).to_be_bytes()];
        let message = Message::decode(&[head.as_flattened(), body].concat());
        pdp.receive(id, message.clone(), now);
        pep.receive(message, now);
        pep.tick(now);
        assert!(policy.classes.iter().all(|class| pdp.ledger().reserved(Pool::Class(class.dscp)) <= class.rate));
        rest = more;
    }
    Plan::new(&policy, &pdp.senders());
});
