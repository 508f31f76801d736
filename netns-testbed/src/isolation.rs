//! Runs this program again in namespaces of its own.

use std::ffi::OsStr;
use std::io::{self, Read};
use std::process::{Command, ExitStatus, Stdio};

use nix::unistd::geteuid;

const INSIDE: &str = "NETNS_TESTBED_INSIDE";
/// For files. It is a private tmpfs.
pub const FOLDER: &str = "/run";
/// Private too: libraries leave files here that are named by process ids, and those repeat from run to run.
const SHARED_MEMORY: &str = "/dev/shm";

fn again(arguments: impl IntoIterator<Item = impl AsRef<OsStr>>) -> io::Result<Command> {
    let mut command = Command::new("unshare");
    command.args((!geteuid().is_root()).then_some("--map-root-user"));
    command
        .args(["--net", "--mount", "--pid", "--ipc", "--fork", "--kill-child", "--mount-proc"])
        .arg(std::env::current_exe()?)
        .args(arguments);
    // An ordinary user's path lacks the folders that hold tc.
    let path = std::env::var("PATH").unwrap_or_default() + ":/usr/sbin:/sbin";
    command.env(INSIDE, "1").env("PATH", path).stdin(Stdio::piped());
    Ok(command)
}

fn is_inside() -> bool {
    std::env::var_os(INSIDE).is_some() && std::process::id() == 1
}

fn settle_in() -> io::Result<()> {
    // Standard input closes when the process outside ends, even by SIGKILL. This one then takes the rest with it.
    std::thread::spawn(|| {
        _ = io::stdin().read_to_end(&mut Vec::new());
        std::process::exit(1);
    });
    for folder in [FOLDER, SHARED_MEMORY] {
        crate::host::run(Command::new("mount").args(["-t", "tmpfs", "testbed", folder]))?;
    }
    Ok(())
}

/// Outside, runs the same command line inside and returns how that ended. Inside, returns None.
pub fn isolate() -> io::Result<Option<ExitStatus>> {
    if is_inside() {
        return settle_in().map(|()| None);
    }
    let mut probe = Command::new("unshare");
    probe.args((!geteuid().is_root()).then_some("--map-root-user")).args(["--net", "--mount", "true"]);
    crate::host::run(&mut probe).map_err(|cause| {
        io::Error::other(format!(
            "cannot make namespaces ({cause}): run as root, or allow unprivileged user namespaces"
        ))
    })?;
    let mut child = again(std::env::args_os().skip(1))?.spawn()?;
    let _lifeline = child.stdin.take();
    child.wait().map(Some)
}

/// Runs the body of the calling `#[test]` inside.
///
/// # Panics
/// If the test fails there.
pub fn isolated(test: impl FnOnce()) {
    if is_inside() {
        settle_in().expect("a tmpfs can be mounted");
        return test();
    }
    let name = std::thread::current().name().expect("a test's thread has its name").to_owned();
    let mut command = again([name.as_str(), "--exact", "--nocapture"]).expect("this program has a path");
    let mut child = command.stdout(Stdio::piped()).stderr(Stdio::piped()).spawn().expect("util-linux is installed");
    let _lifeline = child.stdin.take();
    let output = child.wait_with_output().expect("the test can be waited for");
    let said = String::from_utf8_lossy(&[output.stdout, output.stderr].concat()).into_owned();
    assert!(output.status.success() && said.contains(" 1 passed"), "{}", said.replace("test result:", "inside:"));
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn shared_memory_does_not_outlive_a_run() {
        let segment = "/dev/shm/netns-testbed-segment";
        isolated(|| std::fs::write(segment, "").unwrap());
        assert!(is_inside() || std::fs::remove_file(segment).is_err(), "it was left on the host");
    }
}
