use std::os::unix::fs::PermissionsExt;

use super::*;

fn path(text: &str) -> Path {
    text.parse().unwrap()
}

fn transformed(steps: Vec<Step>) -> Result<Json, String> {
    let ((kind, value), plan) = (alarm(), Plan { steps, ..Plan::default() });
    let (output, recipe) = (plan.output(&kind)?, plan.recipe("t", || Ok(kind.clone()), &[])?.unwrap());
    match recipe.apply(sample(&kind, &value), &mut Instances::default()) {
        Outcome::Crosses(sample) => Ok(json::of(&cdr::decode(&sample.payload, &output)?.0, &output)),
        other => Err(format!("{other:?}")),
    }
}

#[test]
fn transformations_apply_in_order_each_to_the_type_of_the_last() {
    let result = transformed(vec![
        Step::Rename { field: path("count"), to: "total".into() },
        Step::Copy { field: path("total"), to: path("before") },
        Step::Convert { field: path("total"), to: Type::Float(8) },
        Step::Scale { field: path("total"), factor: 0.5, offset: 10. },
        Step::Drop(path("path[*].x")),
        Step::Scale { field: path("grid"), factor: 2., offset: 0. },
        Step::Redact(path("at")),
        Step::Set { field: path("owner"), value: "ops".into() },
        Step::Convert { field: path("level"), to: Type::String(0) },
    ]);
    let expected = json!({
        "unit": "pümp's", "level": "HIGH", "total": 8.5, "open": true, "grade": "B", "at": {"x": 0.0, "y": 0.0},
        "path": [{"y": 1.0}, {"y": 4.0}], "grid": [[2, 4], [6, 8]], "owner": "ops", "extra": {"_d": 2, "code": 7},
        "before": -3
    });
    assert_eq!(result, Ok(expected));
}

#[test]
fn a_sample_becomes_another_type_by_its_members_names() {
    let step = Step::Convert { field: Path::default(), to: library().get("plant::Brief").unwrap() };
    assert_eq!(transformed(vec![step]), Ok(json!({"unit": "pümp's", "level": "HIGH", "count": -3.0, "added": 0})));
}

#[test]
fn a_transformation_that_cannot_be_applied_lets_nothing_through() {
    for (step, cause) in [
        (Step::Redact(path("ownr")), "did you mean `owner`?"),
        (Step::Drop(path("unit")), "part of the key"),
        (Step::Rename { field: path("count"), to: "open".into() }, "name or id of another member"),
        (Step::Set { field: path("unit"), value: "far too long".into() }, "over its bound"),
        (Step::Scale { field: path("unit"), factor: 2., offset: 0. }, "cannot be scaled"),
        (Step::Scale { field: path("grid"), factor: 1e6, offset: 0. }, "out of its type's range"),
        (Step::Convert { field: path("count"), to: Type::Unsigned(1) }, "out of its type's range"),
        (Step::Convert { field: path("at"), to: Type::Bool }, "cannot become a boolean"),
    ] {
        let result = transformed(vec![step]);
        assert!(result.as_ref().is_err_and(|error| error.contains(cause)), "{result:?}");
    }
}

#[test]
fn a_disposal_bears_the_key_as_it_crossed_and_none_of_the_data() {
    let (kind, value) = alarm();
    let plan = Plan { steps: vec![Step::Set { field: path("unit"), value: "all".into() }], ..Plan::default() };
    let (recipe, mut instances) = (plan.recipe("t", || Ok(kind.clone()), &[]).unwrap().unwrap(), Instances::default());
    let key = KeyForm::of(&kind).unwrap().hash(&json::read(&value, &kind).unwrap()).ok();
    assert!(matches!(recipe.apply(sample(&kind, &value), &mut instances), Outcome::Crosses(_)));
    let disposal = Sample { status: 1, key_only: true, key, ..Sample::default() };
    let Outcome::Crosses(crossed) = recipe.apply(disposal, &mut instances) else { panic!() };
    assert_eq!(&crossed.payload[4..], b"\x04\0\0\0all\0");
    assert_eq!(crossed.key, Some(*b"\0\0\0\x04all\0\0\0\0\0\0\0\0\0"));
}

#[test]
fn a_plugin_that_dies_or_answers_wrongly_costs_one_sample_each_time() {
    let folder = tempfile::tempdir().unwrap();
    let (script, program) = (folder.path().join("script"), folder.path().join("plugin"));
    let text = r#"#!/bin/sh
        read -r line; echo '{"interface": 1}'
        while read -r line; do
            case $line in *die*) exit 1;; *junk*) echo junk;; *no*) echo '{"error": "no"}';; *) echo "$line";; esac
        done"#;
    std::fs::write(&script, text).unwrap();
    std::fs::set_permissions(&script, std::fs::Permissions::from_mode(0o700)).unwrap();
    // Another test's child may inherit a file that this process writes, and Linux would then refuse to run it.
    assert!(std::process::Command::new("cp").args([&script, &program]).status().unwrap().success());
    let plugin = Plugin::new(program, None);
    for (word, cause) in [("die", "has ended"), ("junk", "not JSON"), ("no", "reports \"no\"")] {
        assert!(plugin.call("t", word.into()).is_err_and(|error| error.contains(cause)), "{word}");
        assert_eq!(plugin.call("t", 1.into()), Ok(1.into()));
    }
}
