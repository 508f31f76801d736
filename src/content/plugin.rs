//! A user's transformation: a program that is sent one line of JSON per sample, and answers with one.
//!
//! As a process of its own, it can crash, hang or leak without harm to the gateway.

use std::io::{BufRead, BufReader, Read, Write};
use std::os::fd::OwnedFd;
use std::os::unix::net::UnixStream;
use std::path::PathBuf;
use std::process::{Child, Command};
use std::sync::Mutex;
use std::time::{Duration, Instant};

use serde_json::{Value as Json, json};

use crate::lock;

const INTERFACE: u64 = 1;
/// How long it may take to start, and for a sample.
const START_TIME: Duration = Duration::from_secs(10);
const SAMPLE_TIME: Duration = Duration::from_secs(2);
/// How long samples fail at once after a start has failed.
const RETRY: Duration = Duration::from_secs(1);
const LONGEST_LINE: usize = 64 << 20;

#[derive(Debug)]
pub struct Plugin {
    program: PathBuf,
    argument: Option<String>,
    state: Mutex<State>,
}

#[derive(Debug)]
enum State {
    Stopped,
    Running(Running),
    Failed(Instant, String),
}

#[derive(Debug)]
struct Running {
    child: Child,
    lines: BufReader<UnixStream>,
}

impl Drop for Running {
    fn drop(&mut self) {
        _ = self.child.kill();
        _ = self.child.wait();
    }
}

impl PartialEq for Plugin {
    /// A reload starts the program anew, since it may have changed.
    fn eq(&self, other: &Plugin) -> bool {
        std::ptr::eq(self, other)
    }
}

impl Plugin {
    /// It starts with the first sample.
    pub fn new(program: PathBuf, argument: Option<String>) -> Plugin {
        Plugin { program, argument, state: Mutex::new(State::Stopped) }
    }

    /// Blocks. After a failure, the next call starts the program again.
    pub fn call(&self, topic: &str, sample: Json) -> Result<Json, String> {
        let mut state = lock(&self.state);
        let named = |cause| format!("the plugin {} {cause}", self.program.display());
        let mut running = match std::mem::replace(&mut *state, State::Stopped) {
            State::Running(running) => running,
            State::Failed(at, cause) if at.elapsed() < RETRY => {
                *state = State::Failed(at, cause.clone());
                return Err(cause);
            }
            _ => self
                .start()
                .map_err(named)
                .inspect_err(|cause| *state = State::Failed(Instant::now(), cause.clone()))?,
        };
        let mut answer = running.exchange(&json!({"topic": topic, "sample": sample}), SAMPLE_TIME).map_err(named)?;
        *state = State::Running(running);
        match (answer.get_mut("sample").map(Json::take), answer.get("error")) {
            (Some(sample), None) => Ok(sample),
            (_, Some(error)) => Err(named(format!("reports {:.200}", error.to_string()))),
            (None, None) => Err(named("answers with neither `sample` nor `error`".into())),
        }
    }

    fn start(&self) -> Result<Running, String> {
        let spawn = || {
            let (ours, theirs) = UnixStream::pair()?;
            let mut command = Command::new(&self.program);
            command.stdin(OwnedFd::from(theirs.try_clone()?)).stdout(OwnedFd::from(theirs)).env_remove("NOTIFY_SOCKET");
            Ok(Running { child: command.spawn()?, lines: BufReader::new(ours) })
        };
        let mut running = spawn().map_err(|cause: std::io::Error| format!("cannot be started: {cause}"))?;
        let greeting = running.exchange(&json!({"interface": INTERFACE, "argument": self.argument}), START_TIME)?;
        (greeting["interface"] == INTERFACE).then_some(running).ok_or(format!("does not speak interface {INTERFACE}"))
    }
}

impl Running {
    fn exchange(&mut self, message: &Json, patience: Duration) -> Result<Json, String> {
        let (deadline, line, mut answer) = (Instant::now() + patience, format!("{message}\n"), Vec::new());
        let mut talk = || {
            let mut unsent = line.as_bytes();
            while answer.last() != Some(&b'\n') {
                let left = deadline.checked_duration_since(Instant::now()).ok_or(std::io::ErrorKind::WouldBlock)?;
                let mut stream = self.lines.get_ref();
                stream.set_write_timeout(Some(left)).and(stream.set_read_timeout(Some(left)))?;
                if !unsent.is_empty() {
                    unsent = &unsent[stream.write(unsent)?..];
                    continue;
                }
                let waiting = self.lines.fill_buf()?.len();
                if waiting == 0 || answer.len() > LONGEST_LINE {
                    return Err(std::io::ErrorKind::UnexpectedEof.into());
                }
                (&mut self.lines).take(waiting as u64).read_until(b'\n', &mut answer)?;
            }
            Ok(())
        };
        talk().map_err(|cause: std::io::Error| match cause.kind() {
            std::io::ErrorKind::WouldBlock => format!("has not answered within {patience:?}"),
            _ => "has ended, or its answer is over 64 MiB".into(),
        })?;
        serde_json::from_slice(&answer).map_err(|cause| format!("answers with what is not JSON: {cause}"))
    }
}
