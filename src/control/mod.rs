//! The one writer.

mod check;
mod dns;
pub mod handle;
pub mod socket_path;
pub mod status;
pub mod watch;
