//! `netqsip keygen`

use std::io::ErrorKind;
use std::os::unix::fs::{MetadataExt, lchown};
use std::path::Path;

use anyhow::{Context, anyhow};
use cops_pdp::tls::Identity;

pub fn keygen(file: &Path) -> anyhow::Result<()> {
    super::say(generate(file)?.fingerprint());
    Ok(())
}

/// A key that root makes belongs to the owner of its folder, so that a service with a user of its own can read it.
pub fn generate(file: &Path) -> anyhow::Result<Identity> {
    let identity = Identity::generate(file).map_err(|cause| match (cause.kind(), Identity::load(file)) {
        (ErrorKind::AlreadyExists, Ok(old)) => {
            anyhow!("{} exists, and stays as it is; its fingerprint is {}", file.display(), old.fingerprint())
        }
        (ErrorKind::AlreadyExists, _) => anyhow!("{} exists, and stays as it is", file.display()),
        _ => anyhow!("cannot write {}: {cause}", file.display()),
    })?;
    if nix::unistd::geteuid().is_root() {
        let folder = file.with_file_name(".").metadata()?;
        lchown(file, Some(folder.uid()), None)
            .with_context(|| format!("cannot give {} to the owner of its folder", file.display()))?;
    }
    Ok(identity)
}
