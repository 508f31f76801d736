//! How a running gateway is observed.

pub mod socket;
pub mod status;
