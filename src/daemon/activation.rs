//! Sockets that the service manager passes in, and which listener each is for.

use std::collections::HashMap;
use std::io;
use std::sync::Arc;

use socket2::Socket;

use crate::config::ListenAddress;

/// Unix sockets are under `None`.
pub fn by_port(activated: &[Arc<Socket>]) -> HashMap<Option<u16>, Vec<Arc<Socket>>> {
    let mut sockets = HashMap::<_, Vec<_>>::new();
    for socket in activated {
        let local = socket.local_addr().ok().and_then(|local| local.as_socket());
        let port = local.map(|local| local.port());
        sockets.entry(port).or_default().push(socket.clone());
    }
    sockets
}

/// Whether an activated socket is the one for `address`. Any wildcard stands for any other.
pub fn serves(socket: &Socket, address: &ListenAddress) -> bool {
    let Ok(local) = socket.local_addr() else {
        return false;
    };
    match (address, local.as_socket()) {
        (ListenAddress::Unix(path), _) => local.as_pathname() == Some(path),
        (ListenAddress::Any(port), Some(local)) => {
            local.port() == *port && local.ip().is_unspecified()
        }
        (ListenAddress::Ip(wanted), Some(local)) => {
            let dual_stack =
                local.ip().is_unspecified() && socket.only_v6().is_ok_and(|only| !only);
            *wanted == local
                || (wanted.port() == local.port() && wanted.ip().is_unspecified() && dual_stack)
        }
        (_, None) => false,
    }
}

/// What to add to the error of a bind to `address`, if a passed socket holds its port.
pub fn hint(error: &io::Error, address: &str, activated: &[Arc<Socket>]) -> String {
    let port = |address: &str| address.rsplit_once(':')?.1.parse::<u16>().ok();
    let mut passed = activated.iter().map(|socket| address_of(socket));
    match passed.find(|other| port(other).is_some() && port(other) == port(address)) {
        Some(other) if error.kind() == io::ErrorKind::AddrInUse => {
            format!(" (the service manager passed {other}; give both the same address)")
        }
        _ => String::new(),
    }
}

pub fn address_of(socket: &Socket) -> String {
    let local = socket.local_addr().ok();
    let address = local.and_then(|local| match local.as_socket() {
        Some(address) => Some(address.to_string()),
        None => Some(format!("unix:{}", local.as_pathname()?.display())),
    });
    address.unwrap_or_else(|| "unnamed".into())
}
