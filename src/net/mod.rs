//! Sockets and system calls, with the differences between Unix systems kept in one place.

pub mod outbound;
pub mod raw;
