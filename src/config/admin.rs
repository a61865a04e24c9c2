//! `[admin]`.

use std::net::SocketAddr;
use std::path::PathBuf;

use super::address;
use super::diagnostic::Result;
use super::endpoint::ListenAddress;
use super::section::section;
use super::sockets::OwnSockets;
use super::table::Table;
use super::value::Value;

section! {
    #[derive(Clone, Debug, Default, PartialEq)]
    pub struct Admin {
        /// IP:port for read-only HTTP: the status page, /metrics, /healthz and /readyz.
        address: Option<SocketAddr>;
        /// Path of the Unix socket for commands. By default it is named after the config file.
        socket: Option<PathBuf>, read(|value| value.optional(socket_path));
    }
}

impl Admin {
    /// Refuses an address that a listener has.
    pub(super) fn claim_sockets(&self, table: &Table, own: &mut OwnSockets) -> Result<()> {
        if let Some(address) = self.address {
            own.claim(&table.get("address"), &ListenAddress::Ip(address))?;
        }
        if let Some(path) = &self.socket {
            own.claim(&table.get("socket"), &ListenAddress::Unix(path.clone()))?;
        }
        Ok(())
    }
}

fn socket_path(value: &Value) -> Result<PathBuf> {
    let text = value.text()?;
    address::socket_path(value, address::after_unix(&text).unwrap_or(&text))
}
