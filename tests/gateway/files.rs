//! Site files and policies as people save them, and the schemas' agreement with the reader.

use std::path::Path;
use std::process::Command;

use cops_pdp::policy::Policy;
use cops_pdp::xml::{Document, Problem};
use netqsip::config::Site;

use crate::support::*;

const HEX: &str = "0123456789abcdef0123456789abcdef0123456789abcdef0123456789abcdef";
const POLICY: &str = r#"<?xml version="1.0" encoding="UTF-8"?>
<policy version="1">
<!-- Zürich -->
<link rate="10mbit"/>
<class name="gold" dscp="EF" share="30%"/>
<rule topic="température" class="gold" bandwidth="512kbit"/>
</policy>"#;

fn policy(bytes: &[u8]) -> Result<Policy, Problem> {
    let mut policy = Policy::from_document(&Document::parse(Path::new("p.xml"), bytes)?)?.0;
    policy.rules.iter_mut().for_each(|rule| rule.line = 0);
    Ok(policy)
}

fn with_colons(hex: &str) -> String {
    hex.as_bytes().chunks(2).map(String::from_utf8_lossy).collect::<Vec<_>>().join(":")
}

fn latin(text: &str) -> Vec<u8> {
    text.chars().map(|letter| letter as u8).collect()
}

#[test]
fn encodings_line_ends_order_and_spellings_mean_what_the_clean_file_means() {
    let utf16 = |text: &str, order: fn(u16) -> [u8; 2]| text.encode_utf16().flat_map(order).collect::<Vec<u8>>();
    let marked = format!("\u{feff}{POLICY}");
    let changes = [
        ("\n", "\r\n"),
        ("\n", "\r"),
        ("<?xml", "\n\n  <?xml"),
        ("=\"", " = \" "),
        (
            "<policy ",
            "<policy xmlns:xsi='http://www.w3.org/2001/XMLSchema-instance' xsi:noNamespaceSchemaLocation='policy.xsd' ",
        ),
        ("EF", "ef"),
        ("EF", "46"),
        ("EF", "0x2e"),
        ("10mbit", "10 Mbit/s"),
        ("10mbit", "10Mbps"),
        ("10mbit", "10\u{a0}Mb/s"),
        ("512kbit", "0.512 Mbps"),
        ("30%", "30.0 %"),
    ];
    let mut files: Vec<Vec<u8>> = changes
        .iter()
        .map(|(old, new)| {
            POLICY[..]
                .replace(old, new)
                .replace("version = \" 1.0\" encoding = \" ", "version=\"1.0\" encoding=\"")
                .into()
        })
        .collect();
    files.extend(
        [&marked, POLICY].into_iter().flat_map(|text| [utf16(text, u16::to_le_bytes), utf16(text, u16::to_be_bytes)]),
    );
    files.extend(["windows-1252", "ISO-8859-1"].map(|page| latin(&POLICY.replace("UTF-8", page))));
    let lines: Vec<&str> = POLICY.lines().collect();
    files.extend([
        marked.clone().into(),
        [1, 5, 4, 3, 6].map(|at| lines[at]).concat().into(),
        latin(&POLICY.replace('é', "&#233;")),
    ]);
    for file in files {
        assert_eq!(policy(&file), policy(POLICY.as_bytes()), "{}", String::from_utf8_lossy(&file));
    }
    assert!(policy(POLICY.as_bytes()).is_ok());
    let clean = format!("sha256:{HEX}").parse::<cops_pdp::tls::Fingerprint>().unwrap();
    for text in [HEX.to_owned(), with_colons(HEX), format!("SHA256:{}", with_colons(HEX).to_uppercase())] {
        assert_eq!(text.parse(), Ok(clean));
    }
}

#[test]
fn what_is_ambiguous_or_unknown_is_refused_with_its_line_and_a_suggestion() {
    let cases = [
        ("10mbit", "10mb", 4, "did you mean `10mbit`, or `80mbit` if these are bytes?"),
        ("10mbit", "10 MB/s", 4, "did you mean `10mbit`, or `80mbit` if these are bytes?"),
        ("10mbit", "1,500kbit", 4, "did you mean `1500kbit` or `1.500kbit`?"),
        ("10mbit", "10", 4, "did you mean `10kbit` or `10mbit`?"),
        ("30%", "2,5%", 5, "did you mean `2.5%`?"),
        ("share=", "shares=", 5, "did you mean `share`?"),
        ("<rule", "<Rule", 6, "did you mean `rule`?"),
        ("class=\"gold", "class=\"golt", 6, "did you mean `gold`?"),
    ];
    for (old, new, line, advice) in cases {
        let problem = policy(POLICY.replace(old, new).as_bytes()).unwrap_err().to_string();
        assert!(problem.starts_with(&format!("p.xml:{line}: ")) && problem.ends_with(advice), "{problem}");
    }
    assert!(policy(&latin(POLICY)).unwrap_err().to_string().starts_with("p.xml:6: not valid UTF-8: save the file as"));
}

/// Each element of a schema, with its attributes and whether they are required.
fn described(schema: &str) -> Vec<(String, Vec<(String, bool)>)> {
    let schema = std::fs::read_to_string(in_checkout("policies").join(schema)).unwrap();
    let name = |rest: &str| rest.split('"').next().unwrap().to_owned();
    let attribute = |rest: &str| (name(rest), rest.split('>').next().unwrap().contains("use=\"required\""));
    let types = schema.split("<xs:complexType name=\"").skip(1);
    types
        .filter_map(|rest| {
            let body = rest.split("</xs:complexType>").next()?;
            Some((
                name(rest).strip_suffix("-element")?.to_owned(),
                body.split("<xs:attribute name=\"").skip(1).map(attribute).collect(),
            ))
        })
        .collect()
}

/// The reader's complaint about one element alone, before any check that spans elements.
fn complaint(root: &str, element: &str) -> String {
    let text = format!("<{root} version='1'>{element}</{root}>");
    let document = Document::parse(Path::new("f"), text.as_bytes()).unwrap();
    let checked = if root == "policy" { Policy::check_elements(&document) } else { Site::check_elements(&document) };
    checked.err().map_or(String::new(), |problem| problem.cause)
}

#[test]
fn the_schemas_and_the_reader_know_the_same_elements_attributes_and_values() {
    let fingerprints =
        [format!("sha256:{HEX}"), with_colons(HEX).to_uppercase(), format!("{HEX} {HEX}"), HEX[1..].to_owned()];
    let values = "|0|1|46|64|101|233|65536|-1|1.5|0x2e|0xb8|ef|AF41|AF51|cs6|true|false|yes|all|auto|reject|downgrade|32-45|\
        10mbit|10 Mbit/s|10Mbps|512 kb/s|10MBps|10mb|1,500kbit|30%|2.5 %|30,5%|20ms|1.5 s|5µs|2min|2h|5Hz|0.5 hz|paris|a b|\
        robot_1|/robot1|/1a|a/*|203.0.113.7|203.0.113.7:5061|[2001:db8::7]:5061|127.0.0.1:x|udp:127.0.0.1:5060|localhost:80";
    let values: Vec<&str> = values.split('|').chain(fingerprints.iter().map(String::as_str)).collect();
    let folder = tempfile::tempdir().unwrap();
    for (root, schema) in [("netqsip", "site.xsd"), ("policy", "policy.xsd")] {
        let elements = described(schema);
        let listed = |names: Vec<&str>| names.into_iter().map(str::to_owned).collect::<std::collections::BTreeSet<_>>();
        let known =
            |complaint: String| listed(complaint.split_once("known are ").expect(&complaint).1.split(", ").collect());
        assert_eq!(
            known(complaint(root, "<xxxxxxxx/>")),
            listed(elements.iter().map(|(name, _)| name.as_str()).collect())
        );
        let mut lines = Vec::new();
        for (element, attributes) in &elements {
            let names = listed(attributes.iter().map(|(name, _)| name.as_str()).collect());
            assert_eq!(known(complaint(root, &format!("<{element} xxxxxxxx=''/>"))), names, "<{element}>");
            let is_taken = |name: &str, value: &str| {
                !complaint(root, &format!("<{element} {name}='{value}'/>")).contains(&format!("{name}=\""))
            };
            let sound = |name: &String| {
                format!(" {name}='{}'", values[1..].iter().find(|value| is_taken(name, value)).expect(name))
            };
            for (name, _) in attributes {
                let others: String = attributes
                    .iter()
                    .filter(|other| other.1 && other.0 != *name)
                    .map(|other| sound(&other.0))
                    .collect();
                lines.push(format!("<{element}{others}/>"));
                lines.extend(values.iter().map(|value| format!("<{element}{others} {name}='{value}'/>")));
            }
        }
        let file = folder.path().join(schema).with_extension("xml");
        std::fs::write(&file, format!("<{root} version='1'>\n{}\n</{root}>", lines.join("\n"))).unwrap();
        let linted = Command::new("xmllint")
            .arg("--noout")
            .arg("--schema")
            .arg(in_checkout("policies").join(schema))
            .arg(&file)
            .output()
            .unwrap();
        let linted = String::from_utf8_lossy(&linted.stderr);
        assert!(linted.ends_with("fails to validate\n"), "{linted:.1000}");
        let refused: std::collections::BTreeSet<usize> =
            linted.lines().filter_map(|line| line.split(':').nth(1)?.parse().ok()).collect();
        let differing =
            (2..).zip(&lines).filter(|(number, line)| refused.contains(number) == complaint(root, line).is_empty());
        assert_eq!(
            differing.map(|(_, line)| format!("{line} {:.50}\n", complaint(root, line))).collect::<String>(),
            ""
        );
    }
}
