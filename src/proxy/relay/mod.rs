//! The relay step: moving bytes between two sockets, and passing on how each side ended.

mod buffers;
mod duplex;
mod flow;

pub use buffers::Buffers;
pub use duplex::{DetachedRelay, DetachedSide, Relay, SocketFailure, Step};
pub use flow::FlowState;
