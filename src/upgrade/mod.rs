//! The I/O of handing the listeners and every connection to a new process. `docs/formats.md` has
//! the steps and the format.

mod channel;
pub mod connections;
pub mod format;
mod launch;
mod predecessor;
mod process;
mod spawned;
mod successor;
mod supervisor;
pub mod totals;

pub use launch::{Launch, installed_binary};
pub use predecessor::{Commit, FollowUp, Inheritance, Predecessor};
pub use successor::Successor;
