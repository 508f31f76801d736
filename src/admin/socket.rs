//! The local socket through which `netqsip status` and its kin reach the gateway that runs a site file.
//!
//! It is named after the file's full path, and lies in `/run/netqsip` if the gateway can write there, else in a
//! folder of the user's own under `/tmp`. A caller sends a request as a line of JSON, and reads the answer.

use std::io::{self, Read, Write};
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::{DirBuilderExt, MetadataExt, PermissionsExt};
use std::path::{Path, PathBuf};
use std::time::Duration;
use std::{fs, os};

use anyhow::Context;
use nix::unistd::{AccessFlags, access, geteuid};
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};
use tokio::io::{AsyncBufReadExt, AsyncReadExt, AsyncWriteExt, BufReader};
use tokio::net::{UnixListener, UnixStream};
use tokio::task::JoinSet;

use super::{Desk, Question};

const SYSTEM_FOLDER: &str = "/run/netqsip";
const PATIENCE: Duration = Duration::from_secs(20);
const MAX_CALLERS: usize = 32;
const LONGEST_REQUEST: u64 = 4096;

#[derive(Serialize, Deserialize)]
pub enum Request {
    Status,
    Why(String),
    Ping(String),
    Find(String),
}

fn file_name(site_file: &Path) -> io::Result<String> {
    let digest = ring::digest::digest(&ring::digest::SHA256, site_file.canonicalize()?.as_os_str().as_bytes());
    Ok(digest.as_ref()[..12].iter().map(|byte| format!("{byte:02x}")).collect::<String>() + ".sock")
}

fn user_folder(user: u32) -> PathBuf {
    format!("/tmp/netqsip-{user}").into()
}

pub struct StatusSocket {
    path: PathBuf,
}

impl StatusSocket {
    pub fn serve(site_file: &Path, desk: Desk) -> io::Result<StatusSocket> {
        let (user, mut folder) = (geteuid().as_raw(), PathBuf::from(SYSTEM_FOLDER));
        _ = fs::create_dir(&folder);
        if access(&folder, AccessFlags::W_OK).is_err() {
            folder = user_folder(user);
            _ = fs::DirBuilder::new().mode(0o700).create(&folder);
            if !fs::symlink_metadata(&folder).is_ok_and(|found| found.is_dir() && found.uid() == user) {
                return Err(io::Error::other(format!("{} is not a folder of this user's", folder.display())));
            }
        }
        let path = folder.join(file_name(site_file)?);
        _ = fs::remove_file(&path);
        let listener = UnixListener::bind(&path)?;
        fs::set_permissions(&path, fs::Permissions::from_mode(0o660))?;
        tokio::spawn(async move {
            let mut callers = JoinSet::new();
            loop {
                tokio::select! {
                    accepted = listener.accept(), if callers.len() < MAX_CALLERS => match accepted {
                        Ok((stream, _)) => _ = callers.spawn(tokio::time::timeout(PATIENCE, answer(stream, desk.clone()))),
                        Err(_) => tokio::time::sleep(Duration::from_millis(100)).await,
                    },
                    Some(_) = callers.join_next() => {}
                }
            }
        });
        Ok(StatusSocket { path })
    }
}

impl Drop for StatusSocket {
    fn drop(&mut self) {
        _ = fs::remove_file(&self.path);
    }
}

async fn answer(mut stream: UnixStream, desk: Desk) -> io::Result<()> {
    fn encode(answer: Option<Result<impl Serialize, String>>) -> serde_json::Result<Vec<u8>> {
        serde_json::to_vec(&answer.unwrap_or(Err("the gateway is standing by, or stopping".into())))
    }
    let mut line = Vec::new();
    BufReader::new((&mut stream).take(LONGEST_REQUEST)).read_until(b'\n', &mut line).await?;
    let answer = match serde_json::from_slice(&line) {
        Ok(Request::Status) => encode(desk.ask(Question::Status).await.map(Ok)),
        Ok(Request::Why(topic)) => encode(desk.ask(|reply| Question::Why(topic, reply)).await.map(Ok)),
        Ok(Request::Find(uri)) => encode(desk.ask(|reply| Question::Find(uri, reply)).await),
        Ok(Request::Ping(peer)) => encode(desk.ask(|reply| Question::Ping(peer, reply)).await),
        Err(_) => encode(Some(Err::<(), _>("the gateway does not know this request; is it an older release?".into()))),
    };
    stream.write_all(&answer?).await
}

/// Asks the gateway that runs `site_file`.
pub fn ask<T: DeserializeOwned>(site_file: &Path, request: &Request) -> anyhow::Result<T> {
    let line = serde_json::to_string(request)? + "\n";
    anyhow::ensure!(line.len() as u64 <= LONGEST_REQUEST, "the name is too long");
    let answer = exchange(site_file, &line).with_context(|| site_file.display().to_string())?;
    let answer: Result<T, String> = serde_json::from_str(&answer).context("the gateway's answer is malformed")?;
    answer.map_err(|cause| anyhow::Error::msg(cops_pdp::logging::printable(&cause)))
}

fn exchange(site_file: &Path, line: &str) -> io::Result<String> {
    let name = file_name(site_file)?;
    let others = fs::read_dir("/tmp")
        .into_iter()
        .flatten()
        .flatten()
        .filter(|entry| entry.metadata().is_ok_and(|found| user_folder(found.uid()) == entry.path()));
    let others = others.map(|entry| entry.path()).filter(|_| geteuid().is_root());
    let folders = [SYSTEM_FOLDER.into(), user_folder(geteuid().as_raw())].into_iter().chain(others);
    let mut failure = io::Error::other("no gateway is running it as its site file, or only as another user");
    for folder in folders {
        match os::unix::net::UnixStream::connect(folder.join(&name)) {
            Ok(mut stream) => {
                let mut document = String::new();
                stream.set_read_timeout(Some(PATIENCE))?;
                stream.write_all(line.as_bytes())?;
                stream.read_to_string(&mut document)?;
                return Ok(document);
            }
            Err(cause) if cause.kind() == io::ErrorKind::PermissionDenied => {
                failure =
                    io::Error::other("its gateway runs as another user; ask as that user, in its group, or as root");
            }
            Err(_) => {}
        }
    }
    Err(failure)
}
