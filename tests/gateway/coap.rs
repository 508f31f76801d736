//! Topics over CoAP, with libcoap's client.

use std::io::{BufRead, BufReader};
use std::process::{Command, Stdio};

use crate::content::track_types;
use crate::support::*;

fn client(arguments: &[&str], path: &str) -> Command {
    let mut command = Command::new("coap-client-notls");
    command.args(arguments).arg(format!("coap://10.1.0.1/{path}"));
    command
}

fn ask(place: &Place, arguments: &[&str], path: &str) -> String {
    let output = place.lan.host.enter(|| client(arguments, path).output()).unwrap();
    String::from_utf8([output.stdout, output.stderr].concat()).unwrap().trim().to_owned()
}

#[test]
fn a_device_observes_and_publishes_topics_of_another_site_and_no_others() {
    with_sites(2, |rig| {
        rig.sites[0].add(&format!(
            "{}<coap listen='10.1.0.1:5683'/><resource topic='down' type='test::Track' path='home/down'/>\
             <resource topic='up' type='test::Track' access='both'/>",
            track_types()
        ))?;
        let mut far = Puppet::at(&rig.sites[1], Vendor::Cyclone11);
        rig.start()?;
        let near = &rig.sites[0];
        far.tell("writer w down; reader r up");
        ["matches w", "matches r"].into_iter().for_each(|question| far.expect(question, "1"));
        eventually("a session", || netqsip(&rig.folder, "why gateway1.xml up").0 == 0);
        explains(&rig.sites[..1], "down", "none", "it crosses");
        assert_eq!(ask(near, &[], ".well-known/core"), "</home/down>;ct=50;obs,</up>;ct=50;obs");

        let mut observer = near.lan.host.spawn(client(&["-s", "40", "-w"], "home/down").stdout(Stdio::piped()))?;
        let mut lines = BufReader::new(observer.0.stdout.take().unwrap()).lines().map(Result::unwrap);
        assert_eq!(lines.next().unwrap(), "null");
        let sample = |seq: u32, text: &str| format!(r#"{{"name":"k","seq":{seq},"text":"{text}"}}"#);
        for seq in 1..=3 {
            far.tell(format!("write w k {seq} 2"));
            assert_eq!(lines.next().unwrap(), sample(seq, &seq.to_string().repeat(2)));
        }
        drop(observer);
        far.tell("write w k 4 3000");
        eventually("a sample in blocks", || ask(near, &[], "home/down") == sample(4, &"4".repeat(3000)));

        let put = |path, text: &str| ask(near, &["-m", "put", "-t", "json", "-e", text], path);
        assert_eq!(put("up", &sample(7, "77")), "");
        far.expect("seen r", "k:7");
        eventually("its own sample", || ask(near, &[], "up") == sample(7, "77"));
        assert_eq!(put("up", r#"{"sec": 1}"#), "4.00 there is no field `sec`");
        assert!(put("home/down", "{}").starts_with("4.05") && ask(near, &[], "down").starts_with("4.04"));
        Ok(())
    });
}
