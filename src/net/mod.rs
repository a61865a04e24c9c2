//! Sockets and system calls, with the differences between Unix systems kept in one place.

pub mod clock;
pub mod files;
pub mod inbound;
pub mod outbound;
pub mod own;
pub mod pipe;
pub mod raw;
pub mod small_file;
pub mod stream;
