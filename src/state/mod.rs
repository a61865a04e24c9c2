//! The I/O of `state_dir`: what `control` wants saved, and the events. `docs/formats.md` has the
//! files' format.
//!
//! It all runs on one thread of its own, so a full or hanging disk holds up nothing else. Whatever
//! goes wrong is a warning, and no file that cannot be read is written over.

mod files;
mod format;
mod slot;
mod store;
mod writer;

pub use store::{Store, Stored};
