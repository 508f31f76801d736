use super::*;

fn passes(text: &str) -> Result<bool, String> {
    let (kind, value) = alarm();
    Ok(text.parse::<Filter>()?.for_type(&kind)?.passes(&json::read(&value, &kind)?))
}

#[test]
fn each_form_of_the_sql_subset_means_what_it_does_in_sql() {
    let hold = "count = -3; count <> 0; count != 0; count <= -3; -4 < count; count BETWEEN -3 AND 0x10; open = TRUE; \
        count not between 0 and 9; level = HIGH; level > 'LOW'; grade = 'B'; at.x < at.y; path[0].x = 0.1; \
        path[1].y >= 4e0; grid[1][0] = 3; unit = 'pümp''s'; unit LIKE 'p_mp%'; unit NOT LIKE '%x%'; extra.code = 7; \
        count = 1 AND open = FALSE OR grade = 'B'; NOT (count = 1 OR count = 2); owner = 'a' OR count < 0; count < -2.5";
    hold.split(';').for_each(|text| assert_eq!(passes(text), Ok(true), "{text}"));
    let fail = "count > -3; level = FATAL; unit LIKE 'p_'; count = 1 AND (open = FALSE OR grade = 'B'); \
        path[2].x = 0; NOT path[2].x = 0; owner = ''; owner <> ''; extra.note LIKE '%'";
    fail.split(';').for_each(|text| assert_eq!(passes(text), Ok(false), "{text}"));
}

#[test]
fn a_wrong_filter_is_refused_with_its_cause() {
    let deep = format!("{}count = 1{}", "(".repeat(99), ")".repeat(99));
    for (text, cause) in [
        ("cuont = 1", "has no field `cuont`; did you mean `count`?"),
        ("count = 'a'", "is a number, and cannot be compared with a string"),
        ("unit = pump", "nor a string in quotes"),
        ("level = HIHG", "has no value `HIHG`; known are LOW, HIGH, FATAL"),
        ("count LIKE '1'", "LIKE needs a string"),
        ("at = 1", "cannot be compared with anything"),
        ("grid[2][0] = 1", "has no element 2"),
        ("count >", "expected a field or a value, not the end"),
        ("count = 1 open = TRUE", "expected AND, OR or the end"),
        ("unit = 'a", "no closing quote"),
        ("1 = 1", "has no field"),
        (&deep, "nests over"),
    ] {
        assert!(passes(text).is_err_and(|error| error.contains(cause)), "{text}: {:?}", passes(text));
    }
}

#[test]
fn a_sample_crosses_if_any_reader_wants_it_and_a_reader_cannot_probe_what_is_redacted() {
    let (kind, value) = alarm();
    let crosses = |steps: Vec<Step>, filters: &[&str]| {
        let wishes: Vec<[String; 1]> = filters.iter().map(|text| [text.to_string()]).collect();
        let wishes: Vec<&[String]> = wishes.iter().map(|one| &one[..]).collect();
        let recipe = Plan { steps, ..Plan::default() }.recipe("t", || Ok(kind.clone()), &wishes).unwrap().unwrap();
        recipe.apply(sample(&kind, &value), &mut Instances::default()) != Outcome::Filtered
    };
    assert!(crosses(vec![], &["count > 0", "nothing = 1", "count < 0"]));
    assert!(!crosses(vec![], &["count > 0", "nothing = 1"]));
    assert!(!crosses(vec![Step::Redact("count".parse().unwrap())], &["count < 0"]));
}
