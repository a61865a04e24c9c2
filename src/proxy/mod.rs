//! The data path. A connection goes through these steps, each in the file of its name:
//!
//! ```text
//! accept -> admit -> peek -> pick -> dial -> relay -> account
//! ```
//!
//! `setup` runs the steps from admit to dial as async code, for a `batch` of clients at a time, and
//! `drive` runs the relay without a task. Until an upstream's first byte, `retry` may decide that
//! it has failed, and `failover` then picks again.
//!
//! Each worker is a thread that runs `event_loop`, and a connection stays on the worker
//! that accepted it. The control task reaches workers only through the snapshot and [`Command`]s.

mod accept;
mod account;
mod admit;
mod batch;
mod cancel;
mod client;
mod command;
mod connect;
mod connection;
mod dead_peers;
mod dial;
mod drive;
mod early;
mod event_loop;
mod failover;
pub mod fault;
mod filter;
mod first_byte;
mod hellos;
mod history;
mod listed;
mod listing;
mod lookups;
mod peek;
mod pending;
mod pick;
mod rebalance;
mod relay;
mod retry;
mod route;
mod setup;
mod shared;
mod table;
mod thread;
mod timer;
mod trial;
mod worker;

pub use account::report_held_back;
pub use client::{Client, Request, RoutedClient};
pub use command::Command;
pub use connection::{ConnectionInfo, DetachedConnection, Timeouts};
pub use filter::{Clients, Filter};
pub use first_byte::{FirstByteRecord, FirstByteWait};
pub use listed::{Listed, Stage};
pub use listing::{Matches, find_connections};
pub use relay::{DetachedRelay, DetachedSide, FlowState, SocketFailure};
pub use shared::{Shared, WorkerDied};
pub use thread::start_workers;
