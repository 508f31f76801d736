//! Drives one of the applications in `tests/apps`.

use std::io::{BufRead, BufReader, Write};
use std::process::{ChildStdout, Command, Stdio};

use netns_testbed::Process;

use super::{PATIENCE, Place, in_checkout};

#[derive(Clone, Copy, Debug)]
pub enum Vendor {
    Cyclone11,
    /// The system's: 0.10 on Debian 12.
    OldCyclone,
    /// The system's: 2.9 on Debian 12.
    FastDds,
    /// With its node's name.
    Ros(&'static str),
    HumbleOnCyclone(&'static str),
    /// No application, but Cyclone's serialiser.
    Serialiser,
}

pub struct Puppet {
    pub process: Process,
    answers: BufReader<ChildStdout>,
}

impl Puppet {
    pub fn at(place: &Place, vendor: Vendor) -> Puppet {
        Puppet::in_domain(place, place.domain, vendor)
    }

    pub fn in_domain(place: &Place, domain: u32, vendor: Vendor) -> Puppet {
        let (apps, domain) = (in_checkout("target/test-apps"), domain.to_string());
        let script = |name: &str| in_checkout("tests/apps").join(name).display().to_string();
        let (program, arguments) = match vendor {
            Vendor::Cyclone11 => ("venv/bin/python", vec![script("puppet.py"), domain.clone()]),
            Vendor::Serialiser => ("venv/bin/python", vec![script("serialiser.py")]),
            Vendor::OldCyclone => ("cyclone/puppet", vec![domain.clone()]),
            Vendor::FastDds => ("fastdds/puppet", vec![domain.clone()]),
            Vendor::Ros(node) => ("venv/bin/python", vec![script("ros_puppet.py"), node.into()]),
            Vendor::HumbleOnCyclone(node) => {
                ("venv/bin/python", vec![script("cyclone_rmw.py"), domain.clone(), node.into()])
            }
        };
        let mut command = Command::new(apps.join(program));
        command
            .args(arguments)
            .envs(place.environment.clone())
            .stdin(Stdio::piped())
            .stdout(Stdio::piped())
            .env_remove("CYCLONEDDS_URI");
        // Hosts in namespaces share memory, which would bypass the network.
        command
            .env("FASTDDS_BUILTIN_TRANSPORTS", "UDPv4")
            .env("ROS_DOMAIN_ID", domain)
            .env("ROS_HOME", netns_testbed::FOLDER);
        let mut process = place.lan.host.spawn(&mut command).expect("`make test-apps` builds the applications");
        Puppet { answers: BufReader::new(process.0.stdout.take().unwrap()), process }
    }

    pub fn send(&mut self, command: impl AsRef<str>) {
        writeln!(self.process.0.stdin.as_ref().unwrap(), "{}", command.as_ref()).unwrap();
    }

    #[track_caller]
    pub fn answer(&mut self) -> String {
        let mut lines = (&mut self.answers).lines().map(Result::unwrap);
        lines.find_map(|line| Some(line.strip_prefix('=')?.trim().to_owned())).expect("the application has ended")
    }

    #[track_caller]
    pub fn ask(&mut self, command: impl AsRef<str>) -> String {
        self.send(command);
        self.answer()
    }

    /// Several commands may be separated by semicolons.
    #[track_caller]
    pub fn tell(&mut self, commands: impl AsRef<str>) {
        for command in commands.as_ref().split(';') {
            self.ask(command);
        }
    }

    /// Asks until the answer is `wanted`.
    #[track_caller]
    pub fn expect(&mut self, question: impl AsRef<str>, wanted: &str) {
        self.until(question, wanted, |answer| answer == wanted);
    }

    /// As `expect`, for words that may come in any order.
    #[track_caller]
    pub fn expect_any_order(&mut self, question: impl AsRef<str>, wanted: &str) {
        let sorted = |text: &str| {
            let mut words: Vec<_> = text.split_whitespace().map(str::to_owned).collect();
            words.sort();
            words
        };
        self.until(question, wanted, |answer| sorted(answer) == sorted(wanted));
    }

    #[track_caller]
    pub fn until(&mut self, question: impl AsRef<str>, wanted: &str, holds: impl Fn(&str) -> bool) -> String {
        let (question, mut answer) = (question.as_ref(), String::new());
        let waited = netns_testbed::wait_for("", PATIENCE, || {
            answer = self.ask(question);
            holds(&answer).then_some(())
        });
        assert!(waited.is_ok(), "`{question}` gave `{answer:.1500}`, not `{wanted:.1500}`");
        answer
    }
}
