//! From the text of `lb.toml` to a validated model.

mod model;

pub use model::*;
