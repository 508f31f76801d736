//! Who may connect, and what a peer may do.

use std::io::{Read, Write};
use std::net::{TcpStream, UdpSocket};

use cops_pdp::tls::Identity;

use crate::support::*;

fn peer_state(place: &Place, name: &str) -> Option<String> {
    place.status().ok()?.peers.into_iter().find(|peer| peer.name == name).map(|peer| peer.state)
}

#[test]
fn a_wrong_key_and_a_borrowed_name_are_refused_and_both_sides_say_why() {
    with_sites(3, |rig| {
        let stranger = Identity::generate(&rig.folder.join("other.key"))?.fingerprint();
        rig.sites[0].edit(&rig.sites[1].fingerprint.to_string(), &stranger.to_string())?;
        rig.sites[2].edit(&rig.sites[1].as_peer(), "")?;
        rig.sites[2].edit(r#"name="lima""#, r#"name="tokyo""#)?;
        rig.sites.iter_mut().try_for_each(Place::start)?;
        logs(&rig.sites[0], "cannot reach peer tokyo: its key does not have the fingerprint in <peer>");
        logs(&rig.sites[1], "cannot reach peer paris: it refuses this site's key");
        logs(&rig.sites[2], "cannot reach peer paris: it knows this site's key under the name lima");
        logs(&rig.sites[0], "cannot reach peer lima: it calls itself tokyo");
        assert!(rig.sites.iter().all(|place| !place.log().contains("is up")));
        Ok(())
    });
}

#[test]
fn rules_hold_per_peer_in_both_directions() {
    with_sites(3, |rig| {
        rig.sites[0].edit(r#"<export topic="*"/>"#, r#"<export topic="*" peer="tokyo"/><export topic="open"/>"#)?;
        rig.sites[0].edit(r#"<import topic="*"/>"#, r#"<import topic="*" peer="tokyo"/>"#)?;
        let [mut a, mut b, mut c] = start(rig)?;
        a.tell("writer secret secret; reader orders orders");
        [&mut b, &mut c].into_iter().for_each(|puppet| puppet.tell("reader secret secret; writer orders orders"));
        b.expect("matches secret", "1");
        a.expect("matches orders", "1");
        connect(&mut a, &mut c, "open", "");
        assert_eq!([a.ask("matches secret"), a.ask("matches orders"), c.ask("matches secret")], ["1", "1", "0"]);
        Ok(())
    });
}

#[test]
fn a_key_is_rotated_without_loss_and_a_removed_peer_is_cut_off() {
    with_sites(2, |rig| {
        let [mut a, mut b] = start(rig)?;
        connect(&mut a, &mut b, "t", "");
        a.tell("flood t 1 2000 100 2");
        let (old, new) = (
            rig.sites[0].fingerprint.to_string(),
            Identity::generate(&rig.folder.join("new.key"))?.fingerprint().to_string(),
        );
        for (at, from, to) in [
            (1, old.clone(), format!("{old} {new}")),
            (0, "paris.key".into(), "new.key".into()),
            (1, format!("{old} "), String::new()),
        ] {
            rig.sites[at].edit(&from, &to)?;
            rig.sites[at].reload()?;
        }
        b.expect("numbers t", "1-2000");
        assert!(rig.sites.iter().all(|place| !place.log().contains(" ended")));

        rig.sites[0].edit(&rig.sites[1].as_peer(), "")?;
        rig.sites[0].reload()?;
        a.expect("matches t", "0");
        logs(&rig.sites[1], "it refuses this site's key");
        assert_eq!(
            (peer_state(&rig.sites[0], "tokyo"), peer_state(&rig.sites[1], "paris")),
            (None, Some("down".into()))
        );
        Ok(())
    });
}

#[test]
fn a_fleet_is_trusted_through_its_authority_until_a_certificate_is_revoked() {
    with_sites(4, |rig| {
        let openssl = |line: String| {
            rig.wan.host.output(std::process::Command::new("openssl").args(line.split(' ')).current_dir(&rig.folder))
        };
        for authority in ["ca", "rogue"] {
            openssl(format!(
                "req -x509 -newkey ed25519 -noenc -subj /CN={authority} -keyout {authority}.key -out {authority}.pem"
            ))?;
        }
        for (place, authority) in rig.sites[1..].iter().zip(["ca", "ca", "rogue"]) {
            let name = &place.name;
            let extensions = format!("-addext subjectAltName=DNS:{name} -addext basicConstraints=CA:FALSE");
            openssl(format!(
                "req -x509 -key {name}.key -subj /CN={name} {extensions} -CA {authority}.pem -CAkey {authority}.key -out {name}.pem"
            ))?;
            place.edit("<site ", &format!(r#"<site certificate="{name}.pem" "#))?;
            rig.sites[0].edit(&place.as_peer(), "")?;
        }
        rig.sites[0].add(r#"<fleet ca="ca.pem"/>"#)?;
        std::fs::write(rig.folder.join("ca.cnf"), "[ca]\ndefault_ca=a\n[a]\ndatabase=index\ncrlnumber=serial\n")?;
        std::fs::write(rig.folder.join("index"), "").and(std::fs::write(rig.folder.join("serial"), "01"))?;
        openssl("ca -config ca.cnf -cert ca.pem -keyfile ca.key -revoke tokyo.pem".into())?;
        openssl("ca -config ca.cnf -cert ca.pem -keyfile ca.key -gencrl -crldays 1 -out revoked.pem".into())?;

        let [mut a, mut b] = puppets(rig);
        rig.sites.iter_mut().try_for_each(Place::start)?;
        connect(&mut b, &mut a, "up", "");
        connect(&mut a, &mut b, "t", "");
        cross(&mut a, &mut b, "t", 1, 100);
        logs(&rig.sites[0], "peer lima is up");
        logs(&rig.sites[3], "cannot reach peer paris: it refuses this site's key");

        rig.sites[0].edit("<fleet ", r#"<fleet revoked="revoked.pem" "#)?;
        rig.sites[0].reload()?;
        a.expect("matches t", "0");
        assert_eq!(
            ["tokyo", "lima", "oslo"].map(|name| peer_state(&rig.sites[0], name)),
            [None, Some("up".into()), None]
        );
        Ok(())
    });
}

#[test]
fn noise_and_idle_callers_cost_only_themselves() {
    with_sites(2, |rig| {
        rig.sites[0].add(r#"<sip plain="10.200.0.1:5060"/>"#)?;
        rig.sites[0].start()?;
        rig.sites[0].wait_until("its start", |_| true)?;
        let _idle = rig.sites[1].host.enter(|| -> anyhow::Result<_> {
            let (udp, mut random) = (UdpSocket::bind("0.0.0.0:0")?, fastrand::Rng::with_seed(1));
            for port in [5060, 5061].repeat(100) {
                let noise: Vec<u8> = std::iter::repeat_with(|| random.u8(..)).take(1300).collect();
                udp.send_to(&noise, ("10.200.0.1", port))?;
                _ = TcpStream::connect(("10.200.0.1", port))?.write_all(&noise);
            }
            let mut answer = [0; 15];
            eventually("a 400", || {
                let mut stream = TcpStream::connect("10.200.0.1:5060").unwrap();
                stream
                    .write_all(b"INVITE sip:paris@x SIP/2.0\r\nVia: SIP/2.0/TCP x\r\n\r\n")
                    .and_then(|()| stream.read_exact(&mut answer))
                    .is_ok()
            });
            assert_eq!(&answer, b"SIP/2.0 400 Bad");
            Ok((0..300).map(|_| TcpStream::connect("10.200.0.1:5061")).collect::<Result<Vec<_>, _>>()?)
        })?;
        rig.sites[1].start()?;
        let [mut a, mut b] = puppets(rig);
        connect(&mut a, &mut b, "t", "");
        cross(&mut a, &mut b, "t", 1, 100);
        Ok(())
    });
}
