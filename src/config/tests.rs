use cops_pdp::xml::{Document, Problem};

use super::*;

const KEY: &str = "sha256:1111111111111111111111111111111111111111111111111111111111111111";

/// The elements start on line 2.
fn read(elements: &str) -> Result<(Site, Vec<Problem>), Problem> {
    let folder = tempfile::tempdir().unwrap();
    Identity::generate(&folder.path().join("k")).unwrap();
    let (file, text) = (
        folder.path().join("site.xml"),
        format!("<netqsip version='1'><site name='paris' key='k'/>\n{elements}</netqsip>"),
    );
    Site::from_document(&file, &Document::parse(&file, text.replace("KEY", KEY).as_bytes())?)
}

#[test]
fn a_file_with_only_a_site_has_the_defaults_and_lets_nothing_cross() {
    let (site, warnings) = read("").unwrap();
    assert_eq!(
        (site.lan.domain, site.wan.port, site.grace.as_secs(), &site.policy, warnings[0].cause.as_str()),
        (0, 5061, 60, &PolicySource::None, "there is no <peer>, so nothing will cross")
    );
    assert_eq!(site.rules.export("t", &site.name), None);
}

#[test]
fn a_domain_that_is_joined_twice_on_one_interface_gets_a_warning() {
    let lines = |domains: &str| {
        let text = format!("<netqsip version='1'>{domains}</netqsip>");
        let document = Document::parse("s.xml".as_ref(), text.as_bytes()).unwrap();
        let mut warnings = Vec::new();
        inner::with_domains(read("<lan domain='3' interface='l'/>").unwrap().0, &document, &mut warnings).unwrap();
        warnings.iter().map(|warning| warning.line.unwrap()).collect::<Vec<_>>()
    };
    assert_eq!(lines("<domain name='b' id='4'/>\n<domain name='c' id='3'/>\n<domain name='d' id='4'/>"), [2, 3]);
    assert!(lines("<domain name='b' id='3' interface='w'/><domain name='c' id='3' unicast='10.0.0.1'/>").is_empty());
}

#[test]
fn addresses_may_be_names_or_either_kind_of_ip_with_or_without_a_port() {
    for (given, meant) in [
        ("gw.example.org [::1]:7", "gw.example.org:5061 [::1]:7"),
        ("2001:db8::7 [::2]", "[2001:db8::7]:5061 [::2]:5061"),
    ] {
        let (site, _) = read(&format!("<peer name='a' address='{given}' fingerprint='KEY'/>")).unwrap();
        let addresses: Vec<_> = site.peers.values().flat_map(|peer| &peer.addresses).map(ToString::to_string).collect();
        assert_eq!(addresses.join(" "), meant);
    }
}

#[test]
fn each_mistake_is_refused_with_its_line_and_cause() {
    let cases = [
        ("<lan domain='233'/>", 2, "<lan> domain=\"233\" is not a whole number from 0 to 232"),
        ("<lan/>\n<lan/>", 3, "a second <lan>; the first is on line 2"),
        ("<wan prot='1'/>", 2, "<wan> has no attribute `prot`; did you mean `port`?"),
        ("<peer name='a'/>", 2, "<peer> needs a `fingerprint`"),
        ("<peer name='a' fingerprint='12'/>", 2, "is not a fingerprint"),
        ("<peer name='a b' fingerprint='KEY'/>", 2, "is not a name"),
        ("<peer name='paris' fingerprint='KEY'/>", 2, "this site's own name"),
        ("<peer name='a' fingerprint='KEY' address='10.0.0.256'/>", 2, "is not an address"),
        (
            "<peer name='a' fingerprint='KEY'/>\n<peer name='b' fingerprint='KEY'/>",
            3,
            "peers `a` and `b` have the same fingerprint",
        ),
        ("<peer name='a' fingerprint='KEY' sip='udp:127.0.0.1'/>", 2, "SIP in the clear must be switched on"),
        ("<export topic='a/*' as='b'/>", 2, "one `*` each, or none"),
        ("<import topic='a' max-rate='5Hz'/>", 2, "<import> has no attribute `max-rate`"),
        ("<export topic='a'>\n<import topic='a'/>", 2, "is a `/>` missing?"),
        ("<import topic='a'><redact field='b'/></import>", 2, "<redact> belongs inside an <export>"),
        ("<export topic='a' filter='b < 1'/>", 2, "write it as `&lt;`"),
        ("<policy file='p'/>", 2, "a policy needs <wan interface"),
        ("<wan interface='w'/>\n<policy file='p'/>", 3, "cannot read it"),
        ("<admin listen='0.0.0.0:7480'/>", 2, "beyond loopback needs a `token-file`"),
        ("<admin listen='*:7480' token-file='k'/>", 2, "one word of 16 to 512"),
        ("<wan grace='1,5s'/>", 2, "did you mean `1.5s`?"),
        ("<fleet ca='k'/>", 2, "holds no certificate"),
        ("\n<ros namespace='/1a'/>", 3, "is not a ROS namespace"),
    ];
    for (elements, line, cause) in cases {
        let problem = read(elements).err().expect(elements);
        assert!(problem.line == Some(line) && problem.cause.contains(cause), "{problem}");
    }
}

#[test]
fn a_rule_that_can_never_match_is_a_warning() {
    let (_, warnings) =
        read("<export topic='a*'/>\n<export topic='ab'/><export topic='b'/>\n<import topic='c' peer='nobody'/>")
            .unwrap();
    assert_eq!(warnings.iter().map(|warning| warning.line).collect::<Vec<_>>(), [Some(3), Some(4), Some(1)]);
}

#[test]
fn rules_and_peers_can_be_reloaded_but_not_the_port() {
    let [old, rules, port] = ["", "<export topic='*'/><peer name='a' fingerprint='KEY'/>", "<wan port='1'/>"]
        .map(|text| read(text).unwrap().0);
    assert_eq!(
        [old.needs_restart_for(&rules), old.needs_restart_for(&port)],
        [None, Some("the interface or port in <wan>")]
    );
}
