//! Datagrams for the CoAP server, which anyone on its network may send. They are apart by the byte 0xfe.
#![no_main]

use std::time::{Duration, Instant};

use netqsip::content::{Library, Type, cdr};
use netqsip::directory::coap::{Resource, Server};

const IDL: &str = "enum E { X, Y }; struct P { float x; string<8> s; }; union U switch (long) { case 0: P p; };
    struct A { @key long n; E e; char c; boolean b; sequence<P> ps; short g[2][2]; @optional string o; U u; };";

static KIND: std::sync::LazyLock<Type> = std::sync::LazyLock::new(|| {
    let mut library = Library::default();
    library.add_idl("a.idl".as_ref(), IDL).expect("it is sound");
    library.get("A").expect("it is defined")
});

libfuzzer_sys::fuzz_target!(|input: &[u8]| {
    let (path, topic, type_name, kind) = ("a".into(), "a".into(), "A".into(), KIND.clone());
    let mut server =
        Server::new(vec![Resource { path, topic, type_name, kind, is_observed: true, is_published: true }]);
    let mut now = Instant::now();
    for datagram in input.split(|byte| *byte == 0xfe) {
        if let Some((_, sample)) = server.receive(([127, 0, 0, 1], 1).into(), datagram, now) {
            cdr::decode(&sample.payload, &KIND).expect("what is published can be read");
        }
        now += Duration::from_secs(1);
        server.take_output(now);
    }
});
