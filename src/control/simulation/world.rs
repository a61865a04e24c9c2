//! The backends and the name server.

use std::net::{IpAddr, SocketAddr};
use std::time::Duration;

use crate::config::{Endpoint, Query, Role};
use crate::control::{LookupFailure, ProbeKind, Resolution, ResolvedHost, Srv, Verdict};

/// Backends that a file lists by address. Each name has its own [`BEHIND_A_NAME`] after them.
pub const FIXED: usize = 6;
pub const BEHIND_A_NAME: usize = 3;
/// The last has SRV records.
pub const NAMES: [&str; 3] = ["host.test", "pods.test", "_s._tcp.test"];
pub const BACKENDS: usize = FIXED + NAMES.len() * BEHIND_A_NAME;
pub const PORT: u16 = 80;
pub const TTL: Duration = Duration::from_secs(3);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Condition {
    Healthy,
    Refusing,
    /// It drops every packet.
    Silent,
    /// It serves, but fails its checks.
    Unready,
    /// It passes its checks, and hangs up on every client.
    HangingUp,
}

/// Sets of a name's backends are bit masks.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Zone {
    Has(u8),
    /// The SRV records are all there, but the look-ups of these targets fail.
    TargetsFail(u8),
    Fails,
}

#[derive(Clone)]
pub struct World {
    pub backends: [Condition; BACKENDS],
    pub roles: [Role; BACKENDS],
    pub zones: [Zone; NAMES.len()],
}

pub fn address(backend: usize) -> SocketAddr {
    ([192, 0, 2, backend as u8], PORT).into()
}

/// Numbers from [`BACKENDS`] on are machines that do not exist.
pub fn backend(endpoint: &Endpoint) -> usize {
    match endpoint {
        Endpoint::Tcp(SocketAddr::V4(address)) => address.ip().octets()[3].into(),
        other => unreachable!("{other} is in no file"),
    }
}

pub fn name_of(query: &Query) -> usize {
    let text = query.to_string();
    NAMES
        .iter()
        .position(|name| text.starts_with(name))
        .unwrap()
}

pub fn behind(name: usize, mask: u8) -> impl Iterator<Item = usize> {
    let chosen = (0..BEHIND_A_NAME).filter(move |bit| mask & (1 << bit) != 0);
    chosen.map(move |bit| FIXED + name * BEHIND_A_NAME + bit)
}

impl World {
    pub fn new() -> Self {
        let mut roles = [Role::Replica; BACKENDS];
        (roles[0], roles[FIXED]) = (Role::Primary, Role::Primary);
        Self {
            backends: [Condition::Healthy; BACKENDS],
            roles,
            zones: [Zone::Has(0b001), Zone::Has(0b011), Zone::Has(0b111)],
        }
    }

    pub fn condition(&self, endpoint: &Endpoint) -> Condition {
        let known = self.backends.get(backend(endpoint));
        known.copied().unwrap_or(Condition::Silent)
    }

    pub fn verdict(&self, endpoint: &Endpoint, kind: &ProbeKind, role: Option<Role>) -> Verdict {
        let checks = !matches!(kind, ProbeKind::Confirm(_));
        let tests = matches!(kind, ProbeKind::Confirm(_) | ProbeKind::CheckAndTest(_));
        let failed = |reason: &str| Verdict::Failed(reason.into());
        match self.condition(endpoint) {
            Condition::Refusing => failed("connection refused"),
            Condition::Silent => failed("timed out"),
            Condition::Unready if checks => failed("not ready"),
            _ if checks && role.is_some_and(|role| role != self.roles[backend(endpoint)]) => {
                Verdict::Standby
            }
            Condition::HangingUp if tests => failed("it hangs up"),
            _ => Verdict::Passed,
        }
    }

    pub fn resolve(&self, query: &Query) -> Result<Resolution, LookupFailure> {
        let name = name_of(query);
        let (listed, failing) = match (self.zones[name], query) {
            (Zone::Has(mask), _) => (mask, 0),
            (Zone::TargetsFail(mask), Query::Srv { .. }) => (0b111, mask),
            _ => return Err(LookupFailure::Unanswered("timed out".into())),
        };
        let ip = |backend| address(backend).ip();
        let host = |name: String, ips: Vec<IpAddr>| ResolvedHost {
            name,
            port: PORT,
            ips: ips.into_iter().collect(),
            ..ResolvedHost::default()
        };
        let target = |backend: usize| {
            let answers = !behind(name, failing).any(|failed| failed == backend);
            let srv = Srv {
                priority: u16::from(backend + 1 == BACKENDS),
                weight: 1,
                attached: Default::default(),
            };
            let ips = Vec::from_iter(answers.then(|| ip(backend)));
            ResolvedHost {
                srv: Some(srv),
                ..host(format!("t{backend}.test"), ips)
            }
        };
        let backends = behind(name, listed);
        Ok(Resolution {
            found_as: Some(NAMES[name].into()),
            ttl: TTL,
            may_be_cut: false,
            hosts: match query {
                Query::Srv { .. } => backends.map(target).collect(),
                _ => vec![host(NAMES[name].into(), backends.map(ip).collect())],
            },
        })
    }
}
