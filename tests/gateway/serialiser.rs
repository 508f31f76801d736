//! Our XCDR against Cyclone's own serialiser, on random types and values.

use bytes::Bytes;
use netqsip::content::cdr::{self, Encoding};
use netqsip::content::{Library, Type, Value, json, sources};
use netqsip::model::Definition;
use serde_json::{Value as Json, json};

use crate::support::*;

const TYPES: u64 = 300;
const VALUES: usize = 3;

fn bytes(hex: &Json) -> Vec<u8> {
    let hex = hex.as_str().unwrap_or_default();
    (0..hex.len()).step_by(2).map(|at| u8::from_str_radix(&hex[at..at + 2], 16).unwrap()).collect()
}

fn random(kind: &Type, rng: &mut fastrand::Rng) -> Value {
    let list =
        |element: &Type, count: u32, rng: &mut _| Value::List((0..count).map(|_| random(element, rng)).collect());
    match kind {
        Type::Char => Value::Integer(rng.i128(0..128)),
        Type::Bool => Value::Integer(rng.bool().into()),
        Type::Enum(kind) => Value::Integer(rng.choice(&kind.literals).unwrap().1.into()),
        Type::Float(_) => Value::Float(f64::from(rng.i16(..)) / 64.),
        Type::String(_) => Value::Text((0..rng.u32(..=6)).map(|_| rng.alphanumeric()).collect::<String>().into()),
        Type::Sequence(element, _) => list(element, rng.u32(..=3), rng),
        Type::Array(element, length) => list(element, *length, rng),
        Type::Struct(aggregate) => Value::List(
            aggregate
                .members
                .iter()
                .map(|member| if member.is_optional && rng.bool() { Value::Absent } else { random(&member.kind, rng) })
                .collect(),
        ),
        Type::Union(_, cases) => {
            // Python's serialiser writes its own discriminator, -1, for a default member.
            let member = rng.choice(&cases.members).unwrap();
            let label = member.labels.first().map_or(-1, |label| label + 3 * rng.i32(0..2));
            Value::List(vec![Value::Integer(label.into()), random(&member.kind, rng)])
        }
        scalar => scalar.scalar_from(&rng.u64(..).to_le_bytes()[..scalar.scalar_size().unwrap()], false),
    }
}

#[test]
fn each_reads_what_the_other_writes_in_both_versions_and_byte_orders() {
    with_sites(1, |rig| {
        let mut cyclone = Puppet::at(&rig.sites[0], Vendor::Serialiser);
        let mut ask = |question: Json| serde_json::from_str::<Json>(&cyclone.ask(question.to_string())).unwrap();
        let encodings = [(false, false), (false, true), (true, false), (true, true)]
            .map(|(is_version_2, is_big_endian)| Encoding { is_version_2, is_big_endian, appends: false });
        let mut disagreements = std::collections::BTreeMap::new();
        for seed in 0..TYPES {
            let (made, mut library, mut rng) =
                (ask(json!({"seed": seed})), Library::default(), fastrand::Rng::with_seed(seed));
            let idl = made["idl"].as_str().unwrap();
            library.add_idl("random.idl".as_ref(), idl)?;
            let kind = library.get(made["name"].as_str().unwrap()).unwrap();
            let definition = Definition { information: bytes(&made["information"]), mapping: bytes(&made["mapping"]) };
            let announced = sources::announced(&definition).expect(idl);
            for value in (0..VALUES).map(|_| random(&kind, &mut rng)) {
                let expected = json::of(&value, &kind);
                let ours = encodings.map(|encoding| cdr::encode(&value, &kind, encoding).unwrap());
                for (sent, encoding) in ours.iter().zip(encodings) {
                    let hex: String = sent.iter().map(|byte| format!("{byte:02x}")).collect();
                    let (theirs, case) =
                        (ask(json!({"sample": hex})), format!("{idl}\n{expected}\n{encoding:?} {hex}"));
                    for (at, head) in ours.iter().enumerate() {
                        let body = &theirs[at];
                        let payload = Bytes::from([&head[..4], &bytes(body)].concat());
                        let read = cdr::decode(&payload, &announced).map(|(value, _)| json::of(&value, &announced));
                        if read.as_ref() != Ok(&expected) {
                            disagreements
                                .entry((idl.len(), seed))
                                .or_insert(format!("{case}\n{:?} {body}\n{read:?}", encodings[at]));
                        }
                    }
                }
            }
        }
        let simplest: Vec<&str> = disagreements.values().take(3).map(String::as_str).collect();
        assert!(simplest.is_empty(), "{} types disagree:\n{}", disagreements.len(), simplest.join("\n\n"));
        Ok(())
    });
}
