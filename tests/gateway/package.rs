//! The Debian package that `make deb` builds, installed outside the checkout and used as a newcomer would.

use std::os::unix::fs::{MetadataExt, PermissionsExt};
use std::os::unix::net::UnixDatagram;
use std::path::Path;
use std::process::{Command, Stdio};

use netns_testbed::{FOLDER, Host};
use nix::sys::signal::Signal;
use tempfile::TempDir;

use crate::support::*;

/// Returns the root that it is installed under.
fn install(host: &Host) -> anyhow::Result<TempDir> {
    let folder = tempfile::Builder::new().permissions(PermissionsExt::from_mode(0o755)).tempdir()?;
    let root = folder.path();
    ["etc", "var/lib/dpkg"].iter().try_for_each(|folder| std::fs::create_dir_all(root.join(folder)))?;
    // A user namespace has only one user to give files to.
    let has_users = std::fs::read_to_string("/proc/self/uid_map")?.contains("4294967295");
    let netqsip = if has_users { "" } else { "netqsip:x:0:0::/:/bin/false\n" };
    std::fs::write(root.join("etc/passwd"), format!("root:x:0:0::/:/bin/sh\n{netqsip}"))?;
    std::fs::write(root.join("etc/group"), "root:x:0:\n")?;
    let mut command = Command::new("dpkg");
    command.arg(format!("--root={}", root.display())).args([
        "--log=/dev/null",
        "--force-depends",
        "--force-script-chrootless",
    ]);
    host.output(command.arg("--install").arg(in_checkout("target/netqsip.deb")))?;
    Ok(folder)
}

fn shell(root: &Path, folder: &Path, script: &str) -> Command {
    let mut command = Command::new("sh");
    let path = format!("{}/usr/bin:/usr/bin:/usr/sbin:/bin:/sbin", root.display());
    command.args(["-ec", script]).current_dir(folder).env_clear().env("PATH", path).stdin(Stdio::null());
    command
}

#[test]
fn the_package_has_manuals_completions_and_sound_units_and_runs_the_demonstration() {
    netns_testbed::isolated(|| {
        let host = Host::new().unwrap();
        let installed = install(&host).unwrap();
        let root = installed.path();
        let run = |script: &str| host.output(&mut shell(root, root, script)).unwrap();
        assert!(
            run("gzip -dc usr/share/man/man1/netqsip-why.1.gz usr/share/man/man1/cops-pdp.1.gz")
                .contains("what stops a topic")
        );
        run(
            "cd usr/share; ls netqsip/site.xsd netqsip/policy.xsd zsh/vendor-completions/_netqsip fish/*/cops-pdp.fish",
        );
        let complete = ". usr/share/bash-completion/completions/netqsip; COMP_WORDS=(netqsip wh); COMP_CWORD=1; _netqsip netqsip wh; echo $COMPREPLY";
        assert_eq!(run(&format!("bash -c '{complete}'")), "why\n");
        for unit in ["netqsip", "cops-pdp"] {
            let moved =
                format!("sed \"s|=/usr/bin/|=$PWD/usr/bin/|\" lib/systemd/system/{unit}.service > {unit}.service");
            assert_eq!(
                run(&format!("{moved}; systemd-analyze verify --man=no ./{unit}.service 2>&1 | grep {unit} || true")),
                ""
            );
            run(&format!("systemd-analyze security --offline=true --threshold=25 ./{unit}.service"));
        }
        assert!(run("netqsip lab --duration 1s || true").contains("INVITE"));
    });
}

#[test]
fn as_the_unit_runs_it_the_gateway_reads_its_key_installs_classes_and_notifies() {
    with_sites(1, |rig| {
        let host = &rig.sites[0].host;
        let installed = install(host)?;
        let root = installed.path();
        host.output(&mut shell(
            root,
            root,
            "netqsip init etc/netqsip/site.xml --name paris --wan wan0 --uplink 10Mbps",
        ))?;
        let (owner, socket) = (root.join("etc/netqsip").metadata()?, rig.folder.join("notify"));
        let systemd = UnixDatagram::bind(&socket)?;
        systemd.set_read_timeout(Some(PATIENCE))?;
        std::fs::set_permissions(&socket, PermissionsExt::from_mode(0o666))?;
        let script = format!(
            "install -d -o {0} {FOLDER}/netqsip; exec setpriv --reuid {0} --no-new-privs --bounding-set -all,+net_admin \
             --inh-caps +net_admin --ambient-caps +net_admin netqsip run etc/netqsip/site.xml",
            owner.uid()
        );
        let mut gateway = host.spawn(shell(root, root, &script).env("NOTIFY_SOCKET", &socket))?;
        let told = |state: &str| {
            let mut message = [0; 128];
            systemd.recv(&mut message).unwrap();
            assert!(message.starts_with(state.as_bytes()), "{}", String::from_utf8_lossy(&message));
        };
        told("READY=1");
        assert!(host.run("tc class show dev wan0")?.contains("rate 9500Kbit"));
        let status = || host.output(&mut shell(root, root, "netqsip status etc/netqsip/site.xml")).unwrap();
        eventually("the classes to be shown", || status().contains("expedited"));
        gateway.signal(Signal::SIGHUP)?;
        ["RELOADING=1", "READY=1"].into_iter().for_each(told);
        gateway.signal(Signal::SIGTERM)?;
        told("STOPPING=1");
        assert!(gateway.wait(PATIENCE)?.success());
        Ok(())
    });
}

/// Each `sh` block starts with a comment that names its host. One that ends in `keeps running` gets a terminal of its
/// own. A `text` block after a block holds words that the block must come to print, in that order.
#[test]
fn the_tutorial_works_as_written() {
    with_sites(2, |rig| {
        let installed = install(&rig.sites[0].host)?;
        let root = installed.path();
        std::fs::write(root.join("usr/bin/sudo"), "#!/bin/sh\nexec \"$@\"\n")?;
        std::fs::set_permissions(root.join("usr/bin/sudo"), PermissionsExt::from_mode(0o755))?;
        rig.sites[1].host.run("ip address add 203.0.113.7/24 dev wan0")?;
        rig.sites[0].host.run("ip address add 203.0.113.8/24 dev wan0")?;
        for (place, other) in rig.sites.iter().zip(rig.sites.iter().rev()) {
            place.host.run("ip route add default dev wan0")?;
            let (home, line) = (root.join(&place.name), format!("{}.peer", other.name));
            std::fs::create_dir(&home)?;
            std::os::unix::fs::symlink(root.join(&other.name).join(&line), home.join(&line))?;
        }
        let tutorial = std::fs::read_to_string(root.join("usr/share/doc/netqsip/docs/tutorial.md"))?;
        let blocks: Vec<&str> = tutorial.split("```").skip(1).step_by(2).collect();
        let (mut terminals, mut checked) = (Vec::new(), 0);
        for (at, script) in blocks.iter().enumerate().filter_map(|(at, block)| Some((at, block.strip_prefix("sh\n")?)))
        {
            let (heading, commands) = script.split_once('\n').unwrap();
            let place = rig.sites.iter().find(|place| heading.contains(&place.name)).expect(heading);
            let host = if heading.contains("application") { &place.lan.host } else { &place.host };
            // The tests' processes are apart from the machine's, but not from each other's.
            let commands = commands.replace("-x netqsip", &format!("-f '^netqsip run {}'", place.name));
            let run = |script: &str| host.output(&mut shell(root, &root.join(&place.name), script));
            if heading.ends_with("keeps running") {
                let mut command = shell(root, &root.join(&place.name), &format!("exec {commands}"));
                terminals.push(host.spawn(command.stdout(Stdio::null()))?);
            } else if let Some(shown) = blocks.get(at + 1).and_then(|block| block.strip_prefix("text\n")) {
                let mut printed = String::new();
                let waited = netns_testbed::wait_for(&commands, PATIENCE, || {
                    printed = run(&format!("{{\n{commands}}} 2>&1 || true")).unwrap();
                    let mut words = printed.split_whitespace();
                    let is_fixed = |word: &&str| {
                        !word.contains(|c: char| c.is_ascii_digit()) && !word.ends_with("bit/s") && *word != "-"
                    };
                    shown
                        .split_whitespace()
                        .filter(is_fixed)
                        .all(|wanted| words.any(|word| word == wanted))
                        .then_some(())
                });
                assert!(waited.is_ok(), "{commands}\nprinted\n{printed}");
                checked += 1;
            } else {
                run(&commands)?;
            }
        }
        assert!(checked >= 4 && terminals.iter_mut().all(|terminal| terminal.0.try_wait().unwrap().is_none()));
        Ok(())
    });
}
