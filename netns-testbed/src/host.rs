//! A network namespace, and the processes in it.

use std::fs::File;
use std::io;
use std::os::fd::AsRawFd;
use std::process::{Child, Command, ExitStatus};
use std::sync::Arc;

use nix::sched::{CloneFlags, setns, unshare};
use nix::sys::signal::{Signal, kill};
use nix::unistd::Pid;

/// The namespace has no name, and lasts as long as a clone or a process of it.
#[derive(Clone)]
pub struct Host(Arc<File>);

fn on_own_thread<T: Send>(act: impl FnOnce() -> T + Send) -> T {
    std::thread::scope(|scope| scope.spawn(act).join()).unwrap_or_else(|panic| std::panic::resume_unwind(panic))
}

pub(crate) fn run(command: &mut Command) -> io::Result<String> {
    let program = command.get_program().to_string_lossy().into_owned();
    let output = command.output().map_err(|cause| {
        let package = if ["ip", "tc"].contains(&program.as_str()) { "; it is in the package iproute2" } else { "" };
        io::Error::other(format!("cannot run `{program}`: {cause}{package}"))
    })?;
    match output.status.success() {
        true => Ok(String::from_utf8_lossy(&output.stdout).into_owned()),
        false => Err(io::Error::other(format!("{command:?}: {}", String::from_utf8_lossy(&output.stderr).trim()))),
    }
}

impl Host {
    pub fn new() -> io::Result<Host> {
        let namespace = on_own_thread(|| {
            unshare(CloneFlags::CLONE_NEWNET)
                .map_err(io::Error::from)
                .and_then(|()| File::open("/proc/thread-self/ns/net"))
        })?;
        let host = Host(Arc::new(namespace));
        host.run("ip link set lo up")?;
        Ok(host)
    }

    /// The sockets, threads and processes that `act` makes belong to this host.
    pub fn enter<T: Send>(&self, act: impl FnOnce() -> T + Send) -> T {
        on_own_thread(|| {
            setns(&*self.0, CloneFlags::CLONE_NEWNET).expect("whoever made a namespace may enter it");
            act()
        })
    }

    /// Runs a command line, which is split at spaces, and returns what it printed.
    pub fn run(&self, line: &str) -> io::Result<String> {
        let mut words = line.split_whitespace();
        self.output(Command::new(words.next().unwrap_or_default()).args(words))
    }

    pub fn output(&self, command: &mut Command) -> io::Result<String> {
        self.enter(|| run(command))
    }

    pub fn spawn(&self, command: &mut Command) -> io::Result<Process> {
        self.enter(|| command.spawn()).map(Process)
    }

    /// As `ip` takes it after `netns`.
    pub fn path(&self) -> String {
        format!("/proc/{}/fd/{}", std::process::id(), self.0.as_raw_fd())
    }
}

/// It is killed when this is dropped.
pub struct Process(pub Child);

impl Process {
    pub fn signal(&self, signal: Signal) -> io::Result<()> {
        Ok(kill(Pid::from_raw(self.0.id() as i32), signal)?)
    }

    pub fn wait(&mut self, patience: std::time::Duration) -> io::Result<ExitStatus> {
        crate::wait_for("a process to end", patience, || self.0.try_wait().transpose())?
    }

    /// Resident memory in bytes: now, and at its peak.
    pub fn memory(&self) -> io::Result<(u64, u64)> {
        let status = std::fs::read_to_string(format!("/proc/{}/status", self.0.id()))?;
        let field = |name| {
            status.lines().find_map(|line| line.strip_prefix(name)?.trim().strip_suffix(" kB")?.parse::<u64>().ok())
        };
        field("VmRSS:")
            .zip(field("VmHWM:"))
            .map(|(now, peak)| (now << 10, peak << 10))
            .ok_or(io::ErrorKind::NotFound.into())
    }

    /// The processor time that it has used, in steps of 10 ms.
    pub fn cpu_time(&self) -> io::Result<std::time::Duration> {
        let stat = std::fs::read_to_string(format!("/proc/{}/stat", self.0.id()))?;
        let ticks =
            stat.rsplit(')').next().unwrap_or_default().split_whitespace().skip(11).take(2).flat_map(str::parse::<u64>);
        Ok(std::time::Duration::from_millis(10 * ticks.sum::<u64>()))
    }
}

impl Drop for Process {
    fn drop(&mut self) {
        _ = self.0.kill();
        _ = self.0.wait();
    }
}
