//! What is in a sample: types from discovery or from files, XCDR, filters and transformations.
//! Only plugins and the reading of type files do I/O.

pub mod cdr;
pub mod compression;
mod convert;
mod filter;
pub mod json;
mod key;
mod lexer;
mod path;
mod plugin;
mod recipe;
pub mod sources;
mod steps;
#[cfg(test)]
mod tests;
mod types;

pub use filter::Filter;
pub use key::KeyForm;
pub use path::Path;
pub use plugin::Plugin;
pub use recipe::{Instances, Outcome, Plan, Recipe};
pub use sources::Library;
pub use steps::Step;
pub use types::{Type, Value};
