//! The local socket through which `netqsip status` reaches the gateway that runs a site file.
//!
//! It is named after the file's full path, and lies in `/run/netqsip` if the gateway can write there, else in a
//! folder of the user's own under `/tmp`. Whoever connects gets the status document.

use std::io::{self, Read};
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::{DirBuilderExt, MetadataExt, PermissionsExt};
use std::path::{Path, PathBuf};
use std::time::Duration;
use std::{fs, os};

use nix::unistd::{AccessFlags, access, geteuid};
use tokio::io::AsyncWriteExt;
use tokio::net::{UnixListener, UnixStream};

use super::status::Status;

const SYSTEM_FOLDER: &str = "/run/netqsip";
const PATIENCE: Duration = Duration::from_secs(5);

fn file_name(site_file: &Path) -> io::Result<String> {
    let digest = ring::digest::digest(&ring::digest::SHA256, site_file.canonicalize()?.as_os_str().as_bytes());
    Ok(digest.as_ref()[..12].iter().map(|byte| format!("{byte:02x}")).collect::<String>() + ".sock")
}

fn user_folder(user: u32) -> PathBuf {
    format!("/tmp/netqsip-{user}").into()
}

pub struct StatusSocket {
    listener: UnixListener,
    path: PathBuf,
}

pub struct Caller(UnixStream);

impl StatusSocket {
    pub fn bind(site_file: &Path) -> io::Result<StatusSocket> {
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
        Ok(StatusSocket { listener, path })
    }

    pub async fn accept(&self) -> Caller {
        loop {
            match self.listener.accept().await {
                Ok((stream, _)) => return Caller(stream),
                Err(_) => tokio::time::sleep(Duration::from_millis(100)).await,
            }
        }
    }
}

impl Drop for StatusSocket {
    fn drop(&mut self) {
        _ = fs::remove_file(&self.path);
    }
}

impl Caller {
    pub fn answer(mut self, status: &Status) {
        let document = serde_json::to_vec_pretty(status).unwrap_or_default();
        tokio::spawn(tokio::time::timeout(PATIENCE, async move { self.0.write_all(&document).await }));
    }
}

/// The status document of the gateway that runs `site_file`.
pub fn ask(site_file: &Path) -> io::Result<String> {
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
                stream.read_to_string(&mut document)?;
                return Ok(document);
            }
            Err(cause) if cause.kind() == io::ErrorKind::PermissionDenied => {
                failure = io::Error::other("its gateway runs as another user; ask as that user, or as root");
            }
            Err(_) => {}
        }
    }
    Err(failure)
}
