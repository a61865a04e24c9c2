//! Sockets that the service manager passes in: which listener each is for, and what does not fit.

use std::io;
use std::sync::Arc;

use socket2::Socket;
use tracing::warn;

use super::sockets::{Bound, Sockets};
use crate::config::ListenAddress;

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

/// A difference between the passed sockets and the file, for which some clients go unserved.
#[derive(Clone, PartialEq, Eq)]
pub enum Mismatch {
    NoListener {
        address: String,
    },
    NotAStream {
        address: String,
    },
    /// A listener on every address has sockets for the other family only.
    MissingFamily {
        address: String,
        family: &'static str,
    },
}

impl Mismatch {
    pub fn find(sockets: &Sockets) -> Vec<Self> {
        let in_use = || sockets.bound.iter().filter(|bound| bound.activated);
        let is_taken = |socket: &Arc<Socket>| {
            in_use().any(|bound| bound.sockets.iter().any(|own| Arc::ptr_eq(own, socket)))
        };
        let stray = sockets.activated.iter().filter(|socket| !is_taken(socket));
        let stray = stray.map(|socket| Self::NoListener {
            address: address_of(socket),
        });
        let unusable = sockets.unusable.iter().cloned();
        stray
            .chain(unusable.map(|address| Self::NotAStream { address }))
            .chain(in_use().filter_map(missing_family))
            .collect()
    }

    pub fn log(self) {
        match self {
            Self::NoListener { address } => warn!(
                address,
                reason = "no listener has this address, so its clients wait unanswered",
                "passed socket unused"
            ),
            Self::NotAStream { address } => warn!(
                address,
                reason = "only a ListenStream= socket can be served",
                "passed socket unused"
            ),
            Self::MissingFamily { address, family } => warn!(
                address,
                reason = format!(
                    "{family} clients are refused; give ListenStream= the port alone, with BindIPv6Only=both"
                ),
                "passed socket lacks an address family"
            ),
        }
    }
}

fn missing_family(bound: &Bound) -> Option<Mismatch> {
    if bound.label.address != ListenAddress::Any(bound.port()?).to_string() {
        return None;
    }
    let is_v6 = |socket: &Arc<Socket>| socket.local_addr().is_ok_and(|local| local.is_ipv6());
    let takes_v4 = |socket| !is_v6(socket) || socket.only_v6().is_ok_and(|only| !only);
    let sockets = || bound.sockets.iter();
    let family = match (sockets().any(takes_v4), sockets().any(is_v6)) {
        (true, true) => return None,
        (true, false) => "IPv6",
        (false, _) => "IPv4",
    };
    let address = bound.address.clone();
    Some(Mismatch::MissingFamily { address, family })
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
