//! The commands, as an operator runs them.

use std::os::unix::fs::PermissionsExt;
use std::path::Path;
use std::process::Command;

use serde_json::{Value, json};

use crate::support::*;

#[test]
fn keygen_writes_a_private_file_and_never_over_another() {
    let folder = tempfile::tempdir().unwrap();
    let ((code, fingerprint, _), key) = (netqsip(folder.path(), "keygen a.key"), folder.path().join("a.key"));
    let written = std::fs::read(&key).unwrap();
    assert_eq!((code, fingerprint.len(), key.metadata().unwrap().permissions().mode() & 0o777), (0, 72, 0o600));
    let (code, printed, complaint) = netqsip(folder.path(), "keygen a.key");
    assert!(
        code == 1 && printed.is_empty() && complaint.ends_with(&fingerprint) && std::fs::read(&key).unwrap() == written
    );
}

#[test]
fn init_detects_the_interfaces_writes_sound_files_and_never_over_others() {
    with_sites(1, |rig| {
        let host = &rig.sites[0].host;
        host.run("ip route add default dev wan0")?;
        let file = rig.folder.join("a--&b.xml");
        let init = format!("{NETQSIP} init {} --name lima --port 7000 --topic a<b --topic /odom", file.display());
        let line = host.run(&init)?;
        assert!(line.starts_with(r#"<peer name="lima" address="10.200.0.1:7000" fingerprint="sha256:"#), "{line}");
        let (site, warnings) = netqsip::config::Site::read(&file)?;
        assert_eq!((site.lan.interface.as_deref(), site.wan.interface.as_deref()), (Some("lan0"), Some("wan0")));
        assert_eq!(
            ["a<b", "rt/odom", "c"].map(|topic| site.rules.export(topic, &site.name).is_some()),
            [true, true, false]
        );
        assert_eq!(warnings.len(), 1, "it has no peer yet");
        rig.sites[0].add(&line)?;
        assert_eq!(
            [netqsip(&rig.folder, "check gateway1.xml").2, netqsip(&rig.folder, "check a--&b-policy.xml").2],
            ["", ""]
        );
        assert!(host.run(&init).unwrap_err().to_string().contains("exists, and stays as it is"));
        Ok(())
    });
}

#[test]
fn every_example_passes_check_without_a_warning_and_fits_its_schema() {
    let folder = tempfile::tempdir().unwrap();
    let files: Vec<_> = std::fs::read_dir(in_checkout("policies"))
        .unwrap()
        .map(|entry| entry.unwrap().file_name().into_string().unwrap())
        .collect();
    files
        .iter()
        .for_each(|name| _ = std::fs::copy(in_checkout("policies").join(name), folder.path().join(name)).unwrap());
    netqsip(folder.path(), "keygen site.key");
    for name in files.iter().filter(|name| name.ends_with(".xml")) {
        let (code, _, complaint) = netqsip(folder.path(), &format!("check {name}"));
        assert_eq!((code, complaint.as_str()), (0, ""), "{name}");
        let schema = if name.ends_with("-policy.xml") { "policy.xsd" } else { "site.xsd" };
        assert!(
            Command::new("xmllint")
                .args(["--noout", "--quiet", "--schema", schema, name])
                .current_dir(&folder)
                .status()
                .unwrap()
                .success()
        );
    }
}

#[test]
fn a_wrong_file_is_named_with_its_line_and_cause() {
    let folder = tempfile::tempdir().unwrap();
    std::fs::write(
        folder.path().join("a.xml"),
        "<netqsip version=\"1\">\n<site name=\"a\" key=\"k\"/>\n<exprot topic=\"*\"/></netqsip>",
    )
    .unwrap();
    for command in ["check a.xml", "run a.xml"] {
        assert_eq!(
            netqsip(folder.path(), command),
            (1, String::new(), "a.xml:3: unknown element <exprot>; did you mean `export`?\n".into())
        );
    }
    assert!(netqsip(folder.path(), "status a.xml").2.contains("no gateway is running it"));
}

#[test]
fn a_missing_interface_a_port_in_use_and_a_missing_privilege_say_what_to_do() {
    with_sites(1, |rig| {
        let paris = &rig.sites[0];
        let failure = |prefix: &str| {
            paris.host.run(&format!("{prefix} {NETQSIP} run {}", paris.file.display())).unwrap_err().to_string()
        };
        paris.edit("wan0", "wan9")?;
        assert!(failure("").contains("`wan9`, which does not exist; `ip link` lists them"));
        paris.edit("wan9", "wan0")?;
        let taken = paris.host.enter(|| std::net::UdpSocket::bind("0.0.0.0:5061"))?;
        assert!(failure("").contains("cannot use port 5061; stop what holds it"));
        drop(taken);
        rig.set_policy(&crate::admission::policy(""))?;
        assert!(failure("setpriv --bounding-set=-net_admin").contains("needs CAP_NET_ADMIN: run as root"));
        Ok(())
    });
}

#[test]
fn a_wan_name_with_line_ends_and_markup_stays_text() {
    with_sites(2, |rig| {
        rig.set_policy(&crate::admission::policy(r#"<rule topic="t" class="gold" bandwidth="512kbit"/>"#))?;
        rig.sites[0].add(r#"<export topic="t" as="a&#13;&#10;b=AS:9 &quot;%&lt;é"/>"#)?;
        rig.sites[1].add(r#"<import topic="a*é" as="u*"/>"#)?;
        rig.sites[1].add(r#"<import topic="a&#13;&#10;b=AS:9 &quot;%&lt;é" as="t"/>"#)?;
        let [mut a, mut b] = start(rig)?;
        connect(&mut a, &mut b, "t", "");
        cross(&mut a, &mut b, "t", 1, 10);
        rig.sites[0].wait_for_session("t", |session| session.reserved_bps == 512_000)?;
        Ok(())
    });
}

#[test]
fn the_demonstration_installs_classes_and_shows_the_call_flow() {
    let report: Value = serde_json::from_str(&netqsip(Path::new("/"), "lab --json --duration 1s").1).unwrap();
    let flow: Vec<_> =
        report["call_flow"].as_array().unwrap().iter().map(|rung| rung["message"].as_str().unwrap()).collect();
    assert_eq!(flow, ["REQ", "DEC", "RPT", "INVITE", "183 INVITE", "PRACK", "200 PRACK", "200 INVITE", "ACK"]);
    assert_eq!(report["classes"][1], json!({"name": "expedited", "dscp": 46, "rate": "2850Kbit"}));
    assert!(report["with_policy"]["median_ms"].is_f64() && report["without_policy"]["median_ms"].is_f64());
}

#[test]
fn tshark_finds_every_message_of_the_signalling_scenario_and_none_malformed() {
    let folder = tempfile::tempdir().unwrap();
    assert_eq!(netqsip(folder.path(), "lab signalling --pcap flow.pcap").0, 0);
    let found = |filter: &str, field: &str| {
        let output = Command::new("tshark")
            .args(["-r", "flow.pcap", "-Y", filter, "-T", "fields", "-e", field])
            .current_dir(&folder)
            .output();
        String::from_utf8(output.unwrap().stdout)
            .unwrap()
            .split([',', '\n'])
            .filter(|one| !one.is_empty())
            .map(str::to_owned)
            .collect::<Vec<_>>()
    };
    assert_eq!(
        found("sip.Method && sip.resend == 0", "sip.Method"),
        ["REGISTER", "INVITE", "PRACK", "ACK", "UPDATE", "BYE", "REGISTER"]
    );
    assert_eq!(
        found("sip.Status-Code && sip.resend == 0", "sip.Status-Code").join(" "),
        "200 100 183 200 200 200 200 200"
    );
    let operations = found("cops", "cops.op_code");
    assert!([1, 2, 3, 4, 5, 6, 7, 8, 10].iter().all(|code| operations.contains(&code.to_string())), "{operations:?}");
    // tshark goes by ports, so it may take a packet between two random ones for any protocol.
    let wrong =
        "(udp.port == 5060 || tcp.port == 3288) && _ws.malformed || (sip || cops) && _ws.expert.severity >= warning";
    assert_eq!(found(wrong, "frame.protocols"), [""; 0]);
}

#[test]
fn a_lab_that_is_killed_leaves_no_process_behind() {
    let mark = format!("KILLED_LAB={}", std::process::id());
    let (name, value) = mark.split_once('=').unwrap();
    let mut lab =
        Command::new(NETQSIP).arg("lab").env(name, value).stderr(std::process::Stdio::null()).spawn().unwrap();
    let is_marked = |entry: std::fs::DirEntry| {
        std::fs::read(entry.path().join("environ")).is_ok_and(|all| String::from_utf8_lossy(&all).contains(&mark))
    };
    let count = || std::fs::read_dir("/proc").unwrap().flatten().map(is_marked).filter(|marked| *marked).count();
    eventually("the gateways to start", || count() >= 5);
    lab.kill().and_then(|()| lab.wait()).unwrap();
    eventually("all to end", || count() == 0);
}
