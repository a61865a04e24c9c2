//! A consistent-hash ring, and the layer-4 TCP load balancer built on it.
//!
//! The library's public API is [`ring`]. Everything else serves the `ringlb` binary and may
//! change in any release.

#[warn(missing_docs)]
pub mod ring;

#[doc(hidden)]
pub mod cli;
#[doc(hidden)]
pub mod config;
#[doc(hidden)]
pub mod health;
#[doc(hidden)]
pub mod import;
#[doc(hidden)]
pub mod wire;

mod admin;
mod control;
mod daemon;
mod dns;
mod logging;
mod net;
mod pool;
mod proxy;
mod state;
mod upgrade;
mod watch;

/// Decoders that are otherwise private, for the fuzz targets and property tests.
#[doc(hidden)]
pub mod decoders {
    pub use crate::admin::protocol::decode as control_request;
    pub use crate::upgrade::format::decode as handover_message;
}
