//! `[admin]`.

use std::net::SocketAddr;
use std::path::PathBuf;

use super::address;
use super::diagnostic::Result;
use super::endpoint::ListenAddress;
use super::section::section;
use super::setting::Shown;
use super::sockets::OwnSockets;
use super::table::Table;
use super::value::Value;

section! {
    #[derive(Clone, Debug, Default, PartialEq)]
    pub struct Admin {
        /// IP:port for read-only HTTP: the status page, /metrics, /healthz and /readyz.
        address: Option<SocketAddr>;
        /// Host names that HTTP answers to, besides IP addresses and localhost. By default, any.
        hosts: Option<Vec<String>>, read(|value| value.optional(|list| list.list(host))),
            show(show_hosts);
        /// A file with the password that HTTP asks for, on all paths but /healthz and /readyz.
        password_file: Option<PathBuf>;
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

/// In lower case, and without a trailing dot.
fn host(value: &Value) -> Result<String> {
    let text = value.text()?;
    if let Some(ip) = address::ip(&text) {
        return Ok(ip.to_string());
    } else if text.contains('*') {
        let fault = value.fault("`hosts` takes no wildcard");
        return Err(fault.help("list each name, or leave `hosts` out to answer to any"));
    } else if text.contains([':', '/']) {
        let fault = value.must_be("a host name alone");
        return Err(fault.help("leave out the scheme, port and path, as in \"lb.example.com\""));
    }
    let name = address::host_name(value, &text)?;
    Ok(name.trim_end_matches('.').into())
}

/// An empty list is not the same as none.
fn show_hosts(hosts: &Option<Vec<String>>) -> Shown {
    let list = |hosts: &Vec<String>| Shown::List(hosts.iter().map(Shown::text).collect());
    hosts.as_ref().map_or(Shown::Unset, list)
}

pub(super) fn socket_path(value: &Value) -> Result<PathBuf> {
    let text = value.text()?;
    address::socket_path(value, address::after_unix(&text).unwrap_or(&text))
}
