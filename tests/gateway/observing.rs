//! What a gateway shows of itself: `status`, `ping`, metrics and the dashboard.

use std::io::{BufRead, BufReader, Read, Write};
use std::net::TcpStream;
use std::process::{Command, Stdio};
use std::time::Duration;

use netns_testbed::{Host, Impairment};
use netqsip::lab::apps::{App, Publisher, lossless};
use serde_json::{Value, json};

use crate::admission::policy;
use crate::support::*;

const TAG: &str = r#"<img src=x onerror=document.write(42)>"\"#;
const TOKEN: &str = "0123456789abcdef";

/// The status code and the body.
fn get(from: &Host, address: &str, request: &str) -> (u16, String) {
    let mut stream = from.enter(|| TcpStream::connect(address)).unwrap();
    let (line, headers) = request.split_once('\n').unwrap_or((request, "Host: localhost"));
    write!(stream, "{line} HTTP/1.1\r\n{headers}\r\n\r\n").unwrap();
    let mut response = String::new();
    stream.read_to_string(&mut response).unwrap();
    (response[9..12].parse().unwrap(), response.split_once("\r\n\r\n").unwrap().1.to_owned())
}

/// Paris sends `t` in a class of its own, which tokyo knows under the name `TAG`.
fn with_a_tag_as_topic(scenario: impl FnOnce(&mut Rig, &mut Publisher) -> anyhow::Result<()>) {
    with_sites(2, |rig| {
        rig.set_policy(&policy(r#"<rule topic="t" class="gold" bandwidth="512kbit"/>"#))?;
        rig.sites.iter().try_for_each(|place| place.add(r#"<admin listen="127.0.0.1:7480"/>"#))?;
        rig.sites[1].add(&format!(r#"<import topic="t" as="{}"/>"#, cops_pdp::xml::escape(TAG)))?;
        rig.start()?;
        let mut writer = App::at(&rig.sites[0])?.writer("t", lossless())?;
        let _reader = App::at(&rig.sites[1])?.tally(TAG, lossless())?;
        writer.wait_for_readers(1)?;
        scenario(rig, &mut writer)
    });
}

#[test]
fn status_has_peers_topics_sessions_and_classes_with_their_figures() {
    with_sites(2, |rig| {
        rig.set_policy(&policy(r#"<rule topic="t" class="gold" bandwidth="512kbit"/>"#))?;
        let [mut a, mut b] = start(rig)?;
        connect(&mut a, &mut b, "t", "");
        a.tell("flood t 1 100000 100 10");
        rig.sites[0].wait_until("rates", |status| {
            let is_used = status.classes.iter().any(|class| class.dscp == 46 && class.rate_bps > 0);
            is_used && status.sessions[0].rate_bps > 0 && status.sessions[0].samples_per_second > 0.
        })?;
        rig.sites[1].wait_for_session("t", |session| session.rate_bps > 0 && session.latency_us().is_some())?;
        let document: Value = serde_json::from_str(&netqsip(&rig.folder, "status gateway1.xml --json").1)?;
        let expected = [
            ("peers", 0, json!({"name": "tokyo", "state": "up", "transport": "udp", "reason": null})),
            ("topics", 0, json!({"name": "t", "type": "test::Track", "writers": 1, "readers": 0, "far_readers": 1})),
            (
                "sessions",
                0,
                json!({"topic": "t", "peer": "tokyo", "direction": "send", "state": "established", "class": "gold", "dscp": 46, "reserved_bps": 512000, "reason": null, "measured": null}),
            ),
            ("classes", 1, json!({"name": "gold", "dscp": 46, "reserved_bps": 512000, "dropped_packets": 0})),
        ];
        for (list, at, fields) in expected {
            fields
                .as_object()
                .unwrap()
                .iter()
                .for_each(|(name, value)| assert_eq!(&document[list][at][name], value, "{name}"));
        }
        let text = netqsip(&rig.folder, "status gateway2.xml").1;
        assert!(text.contains("t        from paris  established  -      46    512 kbit/s"), "{text}");

        let mut command = Command::new(NETQSIP);
        command.arg("status").arg(&rig.sites[0].file).args(["--watch", "--json"]).stdout(Stdio::piped());
        let mut watching = rig.sites[0].host.spawn(&mut command)?;
        let sent = |line: std::io::Result<String>| {
            serde_json::from_str::<Value>(&line.unwrap()).unwrap()["sessions"][0]["sent"]["samples"].as_u64()
        };
        let mut counts = BufReader::new(watching.0.stdout.take().unwrap()).lines().map(sent);
        let first = counts.next().unwrap();
        assert!(counts.take(30).any(|later| later > first));
        assert!(watching.wait(PATIENCE)?.success(), "it ends with its reader");
        Ok(())
    });
}

#[test]
fn ping_times_each_class_and_sees_a_router_bleach_or_change_a_dscp() {
    with_sites(2, |rig| {
        rig.set_policy(&policy(""))?;
        rig.sites[1].impair(Impairment { delay: Duration::from_millis(10), loss: 0., seed: 1 })?;
        rig.start()?;
        let pings =
            || serde_json::from_str::<Value>(&netqsip(&rig.folder, "ping gateway1.xml tokyo --json").1).unwrap();
        let classes = pings()["classes"].as_array().unwrap().clone();
        assert_eq!(classes.len(), rig.sites[0].status()?.classes.len());
        for class in classes {
            assert_eq!([&class["dscp_there"], &class["dscp_back"]], [&class["dscp"]; 2]);
            assert!(class["median_us"].as_u64().unwrap() >= 20_000, "{class}");
        }
        for rule in [
            "add table ip t",
            "add chain ip t c { type filter hook prerouting priority 0 ; }",
            "add rule ip t c ip dscp ef ip dscp set 0",
            "add rule ip t c ip dscp cs6 ip dscp set cs1",
        ] {
            rig.sites[1].host.run(&format!("nft {rule}"))?;
        }
        let (code, text, _) = netqsip(&rig.folder, "ping gateway1.xml tokyo");
        let ends = |class: &str| {
            text.lines()
                .find(|line| line.starts_with(class))
                .unwrap()
                .rsplit_once("ms")
                .unwrap()
                .1
                .split_whitespace()
                .collect::<Vec<_>>()
                .join(" ")
        };
        assert_eq!((code, ends("gold").as_str(), ends("control").as_str()), (0, "bleached kept", "changed to 8 kept"));
        assert_eq!(netqsip(&rig.folder, "ping gateway1.xml tokio").2, "`tokio` is not a peer; did you mean `tokyo`?\n");
        Ok(())
    });
}

#[test]
fn metrics_and_status_are_served_and_a_topics_name_stays_a_label() {
    with_a_tag_as_topic(|rig, writer| {
        let get = |request| get(&rig.sites[1].host, "127.0.0.1:7480", request);
        assert!((0..5).all(|_| writer.try_write(100)));
        let line = r#"netqsip_session_samples_total{direction="receive",peer="paris",topic="<img src=x onerror=document.write(42)>\"\\"} 5"#;
        eventually("the samples to be counted", || get("GET /metrics").1.lines().any(|one| one == line));
        assert!(get("GET /metrics").1.contains("# TYPE netqsip_peer_up gauge\nnetqsip_peer_up{peer=\"paris\"} 1\n"));
        assert_eq!(serde_json::from_str::<Value>(&get("GET /status").1)?["sessions"][0]["topic"], TAG);
        assert_eq!(get("GET /healthz"), (200, "ok\n".into()));
        let refused = ["POST /status", "DELETE /", "GET /other", "GET /status\nHost: rebound.example.org"];
        assert_eq!(refused.map(|request| get(request).0), [405, 405, 404, 403]);
        Ok(())
    });
}

#[test]
fn beyond_loopback_every_route_but_the_probe_demands_the_token() {
    with_sites(2, |rig| {
        std::fs::write(rig.folder.join("token"), format!("{TOKEN}\r\n"))?;
        rig.sites[0].add(r#"<admin listen="0.0.0.0:7480" token-file="token"/>"#)?;
        rig.start()?;
        let tokyo = &rig.sites[1].host;
        let _idle: Vec<_> = tokyo.enter(|| (0..100).map(|_| TcpStream::connect("10.200.0.1:7480").unwrap()).collect());
        let code = |path: &str, credentials: &str| {
            get(tokyo, "10.200.0.1:7480", &format!("GET {path}\nHost: gw.example.org\r\nAuthorization: {credentials}"))
                .0
        };
        for path in ["/", "/status", "/metrics"] {
            // The last is `any:` and the token.
            let tries = ["", "Bearer 0123", &format!("Bearer {TOKEN}"), "Basic YW55OjAxMjM0NTY3ODlhYmNkZWY="];
            assert_eq!(tries.map(|credentials| code(path, credentials)), [401, 401, 200, 200], "{path}");
        }
        assert_eq!(code("/healthz", ""), 200);
        std::fs::write(rig.folder.join("token"), TOKEN.to_uppercase())?;
        rig.sites[0].reload()?;
        assert_eq!(
            [TOKEN.to_owned(), TOKEN.to_uppercase()].map(|token| code("/", &format!("Bearer {token}"))),
            [401, 200]
        );
        Ok(())
    });
}

/// With `SCREENSHOTS` naming a folder, pictures of the pages go there.
#[test]
fn a_browser_shows_the_dashboard_with_a_tag_as_text_and_follows_its_link_to_the_ladder() {
    with_a_tag_as_topic(|rig, writer| {
        let tokyo = &rig.sites[1];
        let has_plot = || {
            get(&tokyo.host, "127.0.0.1:7480", "GET /")
                .1
                .split("points=\"")
                .nth(1)
                .is_some_and(|rest| rest.split('"').next().unwrap().matches(',').count() > 1)
        };
        eventually("a plot of the latency", || writer.try_write(200) && has_plot());
        let browse = |place: &Place, query: &str, picture: &str| {
            let mut command = Command::new("chromium");
            command.args(["--headless", "--no-sandbox", "--disable-gpu", "--dump-dom", "--window-size=1200,900"]);
            command.arg(format!("--user-data-dir={}", rig.folder.join("browser").display()));
            command.args(std::env::var("SCREENSHOTS").map(|folder| format!("--screenshot={folder}/{picture}.png")));
            place.host.output(command.env("HOME", &rig.folder).arg(format!("http://127.0.0.1:7480/{query}")))
        };
        let page = browse(tokyo, "?paused=true", "sessions")?;
        assert!(page.contains("&lt;img src=x onerror=document.write(42)&gt;") && !page.contains("<img"), "{page}");
        assert!(
            ["id=\"links\"", "id=\"classes\"", ">gold<", ">paris<", "<polyline"].iter().all(|part| page.contains(part))
        );
        let link = page.split("href=\"").find(|rest| rest.starts_with("?topic=")).unwrap().split('"').next().unwrap();
        let messages = |page: String| {
            let ladder = page.split("id=\"ladder\"").nth(1).unwrap().split("</svg>").next().unwrap().to_owned();
            let texts = ladder.split("text-anchor=\"middle\">").skip(1);
            texts.map(|rest| rest.split('<').next().unwrap().to_owned()).collect::<Vec<_>>().join(", ")
        };
        let sip = "INVITE, 183 INVITE, PRACK, 200 PRACK, 200 INVITE, ACK";
        assert!(messages(browse(tokyo, &link.replace("&amp;", "&"), "receiver")?).starts_with("INVITE, "));
        assert_eq!(
            messages(browse(&rig.sites[0], "?topic=t&peer=tokyo&paused=true", "sender")?),
            format!("REQ, DEC, RPT, {sip}")
        );
        assert!(get(&tokyo.host, "127.0.0.1:7480", "GET /").1.contains("http-equiv=\"refresh\""));
        Ok(())
    });
}
