//! Where the sockets that the service manager passed in do not fit the file.

use std::collections::HashSet;
use std::sync::Arc;

use socket2::Socket;
use tracing::warn;

use super::activation::address_of;
use super::sockets::{self, Bound, Sockets};
use crate::config::{ListenAddress, join_ports};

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
