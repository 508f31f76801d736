//! Policy files, and which rule a topic gets.

use std::time::Duration;

use cops_pdp::cops::{Flow, Verdict};
use cops_pdp::ledger::Ledger;
use cops_pdp::policy::Policy;
use cops_pdp::xml::{Document, Problem};

const HEAD: &str = "<policy version='1'><link rate='10mbit'/><class name='control' dscp='CS6' share='5%'/>\n\
                    <class name='gold' dscp='AF11' share='30%'/>\n";

fn parse(bytes: &[u8]) -> Result<(Policy, Vec<Problem>), Problem> {
    Policy::from_document(&Document::parse("p.xml".as_ref(), bytes)?)
}

/// The elements start on line 3.
fn read(elements: &str) -> Result<(Policy, Vec<Problem>), Problem> {
    parse(format!("{HEAD}{elements}</policy>").as_bytes())
}

#[test]
fn each_mistake_is_refused_with_file_line_and_cause() {
    let cases = [
        ("<class name='b' dscp='0' share='66%'/>", "p.xml:3: the shares add up to 101% here, which is over 100%"),
        ("<class name='b' dscp='10' share='1%'/>", "p.xml:3: classes `gold` and `b` both have DSCP 10"),
        ("\n<rule class='glod'/>", "p.xml:4: unknown class `glod`; did you mean `gold`?"),
        (
            "<rule class='gold' bandwidth='4mbit'/>",
            "p.xml:3: a reservation of 4mbit is larger than class `gold`, which has 3mbit",
        ),
        ("<rule class='gold' when-full='drop'/>", "p.xml:3: <rule> when-full=\"drop\" is neither downgrade nor reject"),
        ("<rule/>", "p.xml:3: <rule> needs the attribute `class`"),
    ];
    for (elements, message) in cases {
        assert_eq!(read(elements).unwrap_err().to_string(), message);
    }
}

#[test]
fn a_rule_that_can_never_match_is_a_warning() {
    let rules = "<rule topic='a*' transport-priority='1-9' class='gold'/>\n<rule topic='ab' class='gold'/>\n\
                 <rule topic='ac' transport-priority='5' peer='x' class='gold'/>";
    let warnings: Vec<_> = read(rules).unwrap().1.iter().map(Problem::to_string).collect();
    assert_eq!(warnings, ["p.xml:5: this rule can never match: the one on line 3 takes all that it would"]);
}

#[test]
fn every_condition_selects_and_the_first_rule_that_matches_applies() {
    let conditions = [
        "topic='/cmd'",
        "type='a::*'",
        "partition='north'",
        "peer='t*'",
        "transport-priority='32-45'",
        "max-latency-budget='20ms'",
        "max-deadline='1s'",
    ];
    let (policy, _) = read(&conditions.map(|condition| format!("<rule {condition} class='gold'/>")).concat()).unwrap();
    let none = Flow::default;
    let flows = [
        Flow { topic: "rt/cmd".into(), peer: "tokyo".into(), ..none() },
        Flow { type_name: "a::B".into(), ..none() },
        Flow { partitions: vec!["south".into(), "north".into()], ..none() },
        Flow { peer: "tokyo".into(), ..none() },
        Flow { priority: 45, ..none() },
        Flow { latency_budget: Duration::from_millis(20), ..none() },
        Flow { deadline: Some(Duration::from_secs(1)), ..none() },
    ];
    assert_eq!(flows.map(|flow| policy.rule_for(&flow).unwrap()), [0, 1, 2, 3, 4, 5, 6]);
    assert_eq!(policy.rule_for(&Flow { priority: 46, latency_budget: Duration::from_millis(21), ..none() }), None);
}

#[test]
fn a_rule_remaps_the_priority_and_takes_its_bandwidth_from_burst_and_resolution() {
    let (policy, _) = read("<rule transport-priority='46' class='gold' burst-size='500' resolution='10ms'/>").unwrap();
    let Some(((), Verdict::Admitted(grant))) =
        Ledger::new(policy).request((), Flow { priority: 46, ..Flow::default() }).pop()
    else {
        panic!()
    };
    assert_eq!((grant.dscp.value(), grant.reserved.0, grant.burst), (10, 400_000, 500));
}

#[test]
fn a_file_means_the_same_however_an_editor_saved_it() {
    let text = format!("{HEAD}<rule topic='é' class='gold'/></policy>");
    let utf16: Vec<u8> = format!("\u{feff}{text}").encode_utf16().flat_map(u16::to_le_bytes).collect();
    let latin: Vec<u8> =
        format!("<?xml version='1.0' encoding='windows-1252'?>{text}").chars().map(|c| c as u8).collect();
    let schema = text.replace(
        "<policy ",
        "<policy xmlns:xsi='http://www.w3.org/2001/XMLSchema-instance' xsi:noNamespaceSchemaLocation='x' ",
    );
    for bytes in [format!("\u{feff}{}", text.replace('\n', "\r\n")).into_bytes(), utf16, latin, schema.into_bytes()] {
        assert_eq!(parse(&bytes), parse(text.as_bytes()));
    }
}
