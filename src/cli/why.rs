//! `netqsip why`

use std::path::Path;

use crate::admin::findings::Explanation;
use crate::admin::socket::{self, Request};

/// True if the topic crosses in some way.
pub fn why(site: &Path, topic: String, json: bool) -> anyhow::Result<bool> {
    let explanation: Explanation = socket::ask(site, &Request::Why(topic))?;
    super::show(&explanation, json)?;
    Ok(explanation.crosses())
}
