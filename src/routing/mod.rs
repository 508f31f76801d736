//! Which topic goes to which peer under which name, and what each side has listed. No I/O.

mod catalogue;
mod rules;

pub use catalogue::Catalogue;
pub use rules::{Rule, Rules};
