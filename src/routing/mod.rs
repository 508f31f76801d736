//! Which topic goes to which peer under which name, and what each side has listed. No I/O.

mod catalogue;
mod rules;
mod terms;

pub use catalogue::Catalogue;
pub use rules::{Rule, Rules};
pub use terms::{Adaptation, Choice, Terms};
