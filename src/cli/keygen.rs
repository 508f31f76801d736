//! `netqsip keygen`

use std::io::ErrorKind;
use std::path::Path;

use anyhow::anyhow;
use cops_pdp::tls::Identity;

pub fn keygen(file: &Path) -> anyhow::Result<()> {
    let identity = Identity::generate(file).map_err(|cause| match (cause.kind(), Identity::load(file)) {
        (ErrorKind::AlreadyExists, Ok(old)) => {
            anyhow!("{} exists, and stays as it is; its fingerprint is {}", file.display(), old.fingerprint())
        }
        (ErrorKind::AlreadyExists, _) => anyhow!("{} exists, and stays as it is", file.display()),
        _ => anyhow!("cannot write {}: {cause}", file.display()),
    })?;
    super::say(identity.fingerprint());
    Ok(())
}
