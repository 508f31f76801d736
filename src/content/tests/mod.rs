mod filters;
mod sources;
mod steps;

use serde_json::{Value as Json, json};

use super::cdr::{self, Encoding};
use super::*;
use crate::model::Sample;

const IDL: &str = "module plant {
    enum Level { LOW, HIGH, FATAL };
    struct Point { float x; double y; };
    union Extra switch (long) { case 1: string note; case 2: short code; };
    struct Alarm {
        @key string<8> unit; Level level; long count; boolean open; char grade; Point at; sequence<Point> path;
        short grid[2][2]; @optional string owner; Extra extra;
    };
    struct Brief { @key string unit; string level; double count; long added; };
};";

fn library() -> Library {
    let mut library = Library::default();
    library.add_idl("plant.idl".as_ref(), IDL).unwrap();
    library
}

fn alarm() -> (Type, Json) {
    let value = json!({
        "unit": "pümp's", "level": "HIGH", "count": -3, "open": true, "grade": "B", "at": {"x": 0.5, "y": 2.5},
        "path": [{"x": 0.1, "y": 1.0}, {"x": 3.0, "y": 4.0}], "grid": [[1, 2], [3, 4]], "extra": {"_d": 2, "code": 7}
    });
    (library().get("plant::Alarm").unwrap(), value)
}

fn sample(kind: &Type, value: &Json) -> Sample {
    let payload = cdr::encode(&json::read(value, kind).unwrap(), kind, Encoding::default()).unwrap();
    Sample { payload, ..Sample::default() }
}

#[test]
fn a_truncated_sample_fails_at_every_length() {
    let (kind, value) = alarm();
    let plan = Plan { filter: Some("count < 0".parse().unwrap()), ..Plan::default() };
    let (recipe, whole) = (plan.recipe("t", || Ok(kind.clone()), &[]).unwrap().unwrap(), sample(&kind, &value));
    let unpadded = whole.payload.len() - usize::from(whole.payload[3]);
    for length in 1..unpadded {
        let cut = Sample { payload: whole.payload.slice(..length), ..whole.clone() };
        assert!(matches!(recipe.apply(cut, &mut Instances::default()), Outcome::Failed(_)), "{length}");
    }
    assert_eq!(recipe.apply(whole.clone(), &mut Instances::default()), Outcome::Crosses(whole));
}

#[test]
fn a_rule_that_reads_no_field_never_asks_for_the_type() {
    let recipe = |plan: Plan| plan.recipe("t", || panic!("it was asked for"), &[&[], &["a = 1".into()]]).unwrap();
    assert!(recipe(Plan::default()).is_none() && recipe(Plan { compress: true, ..Plan::default() }).is_some());
}

#[test]
fn compression_is_undone_and_refuses_what_is_damaged() {
    let payload = bytes::Bytes::from([&[0, 1, 0, 0][..], &[7; 9000]].concat());
    let packed = compression::compress(payload.clone());
    assert!(packed.len() < 100);
    assert_eq!([&packed, &payload].map(compression::expand), [Some(payload.clone()), Some(payload)]);
    assert_eq!(compression::expand(&packed.slice(..packed.len() - 1)), None);
}
