//! The relay step: moving bytes between two sockets, and passing on how each side ended.

mod buffers;
mod detached;
mod duplex;
mod end;
mod flow;

pub use buffers::Buffers;
pub use detached::{DetachedRelay, DetachedSide};
pub use duplex::{Relay, Step, UPSTREAM};
pub use end::{End, SocketFailure};
pub use flow::FlowState;
