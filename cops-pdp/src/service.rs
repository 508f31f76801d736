//! What systemd is told, if it started this process.

use sd_notify::{NotifyState, notify};

/// The process serves, after its start or after a reload.
pub fn ready() {
    _ = notify(false, &[NotifyState::Ready]);
}

pub fn reloading() {
    if let Ok(now) = NotifyState::monotonic_usec_now() {
        _ = notify(false, &[NotifyState::Reloading, now]);
    }
}

pub fn stopping() {
    _ = notify(false, &[NotifyState::Stopping]);
}
