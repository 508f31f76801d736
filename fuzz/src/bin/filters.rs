//! Filter expressions, as a peer sends them.
#![no_main]

use netqsip::content::{Filter, Library, Path, Step, Type};

const IDL: &str = "enum E { X, Y }; struct P { float x; string s; }; union U switch (long) { case 0: P p; };
    struct A { @key long n; E e; char c; boolean b; P p; sequence<P> ps; short g[2][2]; @optional string o; U u; };";

static KIND: std::sync::LazyLock<Type> = std::sync::LazyLock::new(|| {
    let mut library = Library::default();
    library.add_idl("a.idl".as_ref(), IDL).expect("it is sound");
    library.get("A").expect("it is defined")
});

libfuzzer_sys::fuzz_target!(|text: &str| {
    let mut sample = KIND.default_value();
    _ = text.parse::<Filter>().and_then(|filter| filter.for_type(&KIND)).map(|sieve| sieve.passes(&sample));
    _ = text
        .parse::<Path>()
        .and_then(|path| Step::Drop(path).for_type(&KIND))
        .map(|stage| (stage.action)("t", &mut sample));
});
