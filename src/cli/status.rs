//! `netqsip status`

use std::io::{IsTerminal, Write};
use std::path::Path;
use std::time::Duration;

use crate::admin::socket::{self, Request};
use crate::admin::status::Status;

const CLEAR_SCREEN: &str = "\x1b[H\x1b[2J";

pub fn status(site: &Path, json: bool, watch: bool) -> anyhow::Result<()> {
    let mut status = Ok(socket::ask::<Status>(site, &Request::Status)?);
    if !watch {
        return status.and_then(|status| super::show(&status, json));
    }
    loop {
        let clear = if std::io::stdout().is_terminal() { CLEAR_SCREEN } else { "" };
        // A gateway that restarts is waited for.
        let shown = match status {
            Ok(status) if json => writeln!(std::io::stdout(), "{}", serde_json::to_string(&status)?),
            Ok(status) => writeln!(std::io::stdout(), "{clear}{status}"),
            Err(cause) => writeln!(std::io::stderr(), "{cause:#}"),
        };
        if shown.is_err() {
            return Ok(());
        }
        std::thread::sleep(Duration::from_secs(1));
        status = socket::ask(site, &Request::Status);
    }
}
