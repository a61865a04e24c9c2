//! Sockets that the service manager passes in: which listener each is for, and what does not fit.

use std::collections::{HashMap, HashSet};
use std::io;
use std::sync::Arc;

use socket2::Socket;
use tracing::warn;

use super::sockets::{self, Bound, Sockets};
use crate::config::{ListenAddress, join_ports};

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
        let taken: HashSet<_> = in_use().flat_map(|b| &b.sockets).map(Arc::as_ptr).collect();
        let stray = sockets
            .activated
            .iter()
            .filter(|s| !taken.contains(&Arc::as_ptr(s)));
        let stray: Vec<_> = stray.map(|socket| address_of(socket)).collect();
        let stray = join_ports(stray.iter().map(String::as_str)).into_iter();
        let mut all = Vec::from_iter(stray.map(|address| Self::NoListener { address }));
        let unusable = sockets.unusable.iter().cloned();
        all.extend(unusable.map(|address| Self::NotAStream { address }));
        for family in ["IPv4", "IPv6"] {
            let lacking = in_use().filter(|bound| missing_family(bound) == Some(family));
            let lacking = sockets::entries(lacking).into_iter();
            all.extend(lacking.map(|address| Self::MissingFamily { address, family }));
        }
        all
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

fn missing_family(bound: &Bound) -> Option<&'static str> {
    if bound.label.address != ListenAddress::Any(bound.port()?).to_string() {
        return None;
    }
    let is_v6 = |socket: &Arc<Socket>| socket.local_addr().is_ok_and(|local| local.is_ipv6());
    let takes_v4 = |socket| !is_v6(socket) || socket.only_v6().is_ok_and(|only| !only);
    let sockets = || bound.sockets.iter();
    match (sockets().any(takes_v4), sockets().any(is_v6)) {
        (true, true) => None,
        (true, false) => Some("IPv6"),
        (false, _) => Some("IPv4"),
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
