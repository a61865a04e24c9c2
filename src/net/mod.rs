//! Sockets and system calls.

pub mod clock;
pub mod files;
pub mod inbound;
pub mod outbound;
pub mod own;
pub mod pipe;
pub mod poller;
pub mod raw;
pub mod small_file;
pub mod stream;
pub mod watched;
