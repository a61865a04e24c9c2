//! `[dns]`.

use std::net::SocketAddr;
use std::time::Duration;

use super::address::name_server;
use super::key::Kind;
use super::section::section;

section! {
    #[derive(Clone, Debug, Default, PartialEq)]
    pub struct Dns {
        /// Name servers, as IP or IP:port, instead of those in resolv.conf.
        servers: Vec<SocketAddr>, read(|value| value.list(name_server));
        /// Keep a discovered member this long after it was last in an answer.
        hold: Duration = "0s", kind(Kind::Timeout),
            read(|value| Ok(value.timeout_or_zero()?.unwrap_or_default()));
    }
}
