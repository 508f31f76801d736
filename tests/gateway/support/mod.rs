//! What the scenarios share.

mod puppet;

use std::path::{Path, PathBuf};
use std::time::Duration;

pub use netqsip::lab::{Place, Rig};
pub use puppet::{Puppet, Vendor};

pub const NETQSIP: &str = env!("CARGO_BIN_EXE_netqsip");
pub const PATIENCE: Duration = Duration::from_secs(40);

pub fn in_checkout(path: &str) -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join(path)
}

pub fn cops_pdp() -> PathBuf {
    Path::new(NETQSIP).with_file_name("cops-pdp")
}

/// Runs a scenario in namespaces, on sites whose gateways it must start. If it fails, their logs are shown.
pub fn with_sites(count: usize, scenario: impl FnOnce(&mut Rig) -> anyhow::Result<()>) {
    struct Logged(Rig);
    impl Drop for Logged {
        fn drop(&mut self) {
            for place in self.0.sites.iter().filter(|_| std::thread::panicking()) {
                let log = place.log();
                let lines: Vec<_> = log.lines().filter(|line| !line.contains(" DEBUG ")).collect();
                eprintln!("--- {}\n{}", place.name, lines[lines.len().saturating_sub(30)..].join("\n"));
            }
        }
    }
    netns_testbed::isolated(|| {
        let mut rig = Logged(Rig::new(Path::new(NETQSIP), count).unwrap());
        scenario(&mut rig.0).unwrap();
        for place in &mut rig.0.sites {
            let ended = place.process.as_mut().and_then(|process| process.0.try_wait().unwrap());
            assert!(
                ended.is_none() && !place.log().contains("panicked"),
                "the gateway of {} failed: {ended:?}",
                place.name
            );
        }
    });
}

/// The second site. With `ONE_LAN` in the environment it is the first, which shows whether a scenario expects the
/// right thing.
pub fn far(rig: &Rig) -> &Place {
    &rig.sites[usize::from(std::env::var_os("ONE_LAN").is_none())]
}

/// Two running sites, with a Cyclone DDS application at each.
pub fn with_two(scenario: impl FnOnce(&mut Puppet, &mut Puppet)) {
    with_sites(2, |rig| {
        let (mut b, [mut a]) = (Puppet::at(far(rig), Vendor::Cyclone11), start(rig)?);
        scenario(&mut a, &mut b);
        Ok(())
    });
}

/// Starts the gateways, and an application at each of the first sites.
pub fn start<const N: usize>(rig: &mut Rig) -> anyhow::Result<[Puppet; N]> {
    let puppets = puppets(rig);
    rig.start()?;
    Ok(puppets)
}

pub fn puppets<const N: usize>(rig: &Rig) -> [Puppet; N] {
    std::array::from_fn(|at| Puppet::at(&rig.sites[at], Vendor::Cyclone11))
}

/// A writer at `from` and a reader at `to`, both named like their topic, once they have matched.
#[track_caller]
pub fn connect(from: &mut Puppet, to: &mut Puppet, topic: &str, options: &str) {
    from.tell(format!("writer {topic} {topic} {options}"));
    to.tell(format!("reader {topic} {topic} {options}"));
    from.expect(format!("matches {topic}"), "1");
    to.expect(format!("matches {topic}"), "1");
}

/// Writes these numbers on a topic that `connect` made, and waits until the reader has had all from 1 on, once each.
#[track_caller]
pub fn cross(from: &mut Puppet, to: &mut Puppet, topic: &str, first: u32, last: u32) {
    from.tell(format!("flood {topic} {first} {last} 100"));
    to.expect(format!("numbers {topic}"), &format!("1-{last}"));
}

#[track_caller]
pub fn eventually(what: &str, mut holds: impl FnMut() -> bool) {
    netns_testbed::wait_for(what, PATIENCE, || holds().then_some(())).unwrap();
}

#[track_caller]
pub fn logs(place: &Place, text: &str) {
    eventually(&format!("{} to log {text:?}", place.name), || place.log().contains(text));
}

/// The exit code, standard output and standard error.
pub fn netqsip(folder: &Path, line: &str) -> (i32, String, String) {
    let output = std::process::Command::new(NETQSIP).args(line.split(' ')).current_dir(folder).output().unwrap();
    (
        output.status.code().unwrap(),
        String::from_utf8(output.stdout).unwrap(),
        String::from_utf8(output.stderr).unwrap(),
    )
}

/// Waits until `netqsip why` at each of `places` finds one thing about `topic`: `cause`, in words that contain `text`.
#[track_caller]
pub fn explains(places: &[Place], topic: &str, cause: &str, text: &str) {
    use netqsip::admin::{findings::Explanation, socket};
    for place in places {
        let mut last = Explanation::default();
        let waited = netns_testbed::wait_for("", PATIENCE, || {
            last = socket::ask(&place.file, &socket::Request::Why(topic.into())).ok()?;
            matches!(&last.findings[..], [one] if one.verdict.cause == cause && one.verdict.text.contains(text))
                .then_some(())
        });
        assert!(waited.is_ok(), "{} finds {last:?}, not {cause}: {text}", place.name);
    }
}
