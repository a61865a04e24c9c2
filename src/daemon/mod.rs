//! The driver: it feeds `control` with what happens, and carries out the effects that follow.
//!
//! It runs on the main thread and decides nothing. Probes, look-ups and the admin endpoints run on
//! one more thread, and report to it over channels.

mod activation;
mod driver;
mod event_log;
mod event_loop;
mod floods;
mod hand_over;
pub mod handle;
pub mod http_access;
mod inputs;
pub mod key_warning;
mod listeners;
mod mismatch;
mod options;
mod orphans;
mod pool_log;
mod prepare;
mod probes;
pub mod problems;
mod report;
pub mod socket_path;
mod sockets;
mod start;
pub mod status;
mod systemd;
mod take_over;
pub mod words;

pub use options::{AdminServers, DemoHook, Error, Options};
pub use start::run;
