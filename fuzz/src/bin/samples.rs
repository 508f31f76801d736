//! Types in IDL, announced types, and samples. An input is IDL that defines `A`, a zero byte, and a payload.
#![no_main]

use netqsip::content::{KeyForm, Library, cdr, compression, json, sources};
use netqsip::model::Definition;

libfuzzer_sys::fuzz_target!(|input: &[u8]| {
    let Some(end) = input.iter().position(|byte| *byte == 0) else { return };
    let (idl, payload) = (String::from_utf8_lossy(&input[..end]), input[end + 1..].to_vec().into());
    let (information, mapping) = input[end + 1..].split_at(input[0].min((input.len() - end - 1) as u8).into());
    _ = sources::announced(&Definition { information: information.into(), mapping: mapping.into() });
    _ = compression::original_size(&input[end + 1..]);

    let mut library = Library::default();
    if idl.contains("include") || library.add_idl("/nonexistent/a.idl".as_ref(), &idl).is_err() {
        return;
    }
    let Ok(kind) = library.get("A") else { return };
    _ = KeyForm::of(&kind).map(|form| form.decode(&payload).map(|(value, _)| form.hash(&value)));
    // A string or a sequence may be over its bound, which only writing refuses.
    if let Ok((value, encoding)) = cdr::decode(&payload, &kind)
        && let Ok(again) = cdr::encode(&value, &kind, encoding)
    {
        let read = cdr::decode(&again, &kind).expect("what is written can be read").0;
        _ = json::of(&read, &kind);
    }
});
