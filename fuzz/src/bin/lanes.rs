//! A writer's stream, and the control lane's messages.
#![no_main]

use netqsip::routing::Catalogue;
use netqsip::wan::control::{Change, Definitions, Message};
use netqsip::wan::frames::{Decoder, Encoder};

libfuzzer_sys::fuzz_target!(|input: &[u8]| {
    let (mut decoder, mut encoder, mut again) = (Decoder::default(), Encoder::default(), Decoder::default());
    decoder.push(input);
    while let Ok(Some(item)) = decoder.pop() {
        encoder.encode(&item);
        while !encoder.is_empty() {
            again.push(&encoder.take(7));
        }
        assert_eq!(
            again.pop().map(|same| same.map(|same| std::mem::discriminant(&same))),
            Ok(Some(std::mem::discriminant(&item)))
        );
    }

    let (mut definitions, mut catalogue) = (Definitions::default(), Catalogue::default());
    for message in input.split(|byte| *byte == 0xfe).filter_map(|body| Message::decode(body).ok()?) {
        match definitions.interpret(message) {
            Ok(Some(Change::List(listing))) => _ = catalogue.put(listing.guid, Some(listing)),
            Ok(Some(Change::Withdraw(guid))) => _ = catalogue.put(guid, None),
            _ => {}
        }
    }
});
