//! `[dns]`.

use std::net::SocketAddr;

use super::address::name_server;
use super::section::section;

section! {
    #[derive(Clone, Debug, Default, PartialEq)]
    pub struct Dns {
        /// Name servers, as IP or IP:port, instead of those in resolv.conf.
        servers: Vec<SocketAddr>, read(|value| value.list(name_server));
    }
}
