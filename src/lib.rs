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
pub mod wire;

mod admin;
mod control;
mod logging;
mod net;
mod pool;
mod proxy;
