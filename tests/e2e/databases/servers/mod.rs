//! Database servers on loopback, each with its data in a temporary folder.

pub mod mysql;
