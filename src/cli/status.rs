//! `netqsip status`

use std::path::Path;

use anyhow::Context;

use crate::admin::socket;
use crate::admin::status::Status;

pub fn status(site: &Path, json: bool) -> anyhow::Result<()> {
    let document = socket::ask(site).with_context(|| site.display().to_string())?;
    let status: Status = serde_json::from_str(&document).context("the gateway's answer is not a status document")?;
    super::say(if json { document } else { status.to_string().trim_end().to_owned() });
    Ok(())
}
