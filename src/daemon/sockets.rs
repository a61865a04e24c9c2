//! The listening sockets: which to keep, open and close for a config.

use std::collections::{HashMap, HashSet};
use std::io;
use std::sync::Arc;

use socket2::{SockAddr, Socket, Type};

use super::activation::{self, serves};
use crate::config::{Config, ListenAddress};
use crate::control::Unusable;
use crate::net::inbound::{self, BindOptions};
use crate::net::outbound::describe;
use crate::upgrade::format::{Label, Role};

#[derive(Clone)]
pub struct Bound {
    pub label: Label,
    pub sockets: Vec<Arc<Socket>>,
    /// They are the service manager's, and stay open whatever the file says.
    pub activated: bool,
    /// As bound, so with the real port where the file says 0.
    pub address: String,
}

impl Bound {
    pub fn new(label: Label, sockets: Vec<Arc<Socket>>, activated: bool) -> Self {
        let port = local_address(&sockets)
            .and_then(|local| local.as_socket())
            .map(|local| local.port());
        let address = match (label.address.strip_suffix(":0"), port) {
            (Some(host), Some(port)) => format!("{host}:{port}"),
            _ => label.address.clone(),
        };
        Self {
            address,
            label,
            sockets,
            activated,
        }
    }

    /// Gives each worker a socket of its own, where the kernel can spread clients over them.
    pub fn add_worker_sockets(&mut self, workers: usize) {
        let ours = self.label.role == Role::Traffic && !self.activated;
        while inbound::SPREADS_CONNECTIONS && ours && self.sockets.len() < workers {
            let twin = self.sockets.first().map(|first| inbound::bind_twin(first));
            match twin {
                Some(Ok(twin)) if inbound::listen(&twin).is_ok() => self.sockets.push(twin.into()),
                // The workers share what there is.
                _ => break,
            }
        }
    }

    /// The sockets that a worker accepts on.
    pub fn share(&self, worker: usize, workers: usize) -> Vec<Arc<Socket>> {
        if self.activated || self.sockets.len() < workers {
            return self.sockets.clone();
        }
        self.sockets
            .iter()
            .skip(worker)
            .step_by(workers)
            .cloned()
            .collect()
    }

    /// Closes it, and removes the file of a Unix socket.
    pub fn close(self) {
        if let Some(local) = local_address(&self.sockets).filter(|_| !self.activated)
            && let Some(path) = local.as_pathname()
        {
            let _ = std::fs::remove_file(path);
        }
    }

    pub fn port(&self) -> Option<u16> {
        Some(local_address(&self.sockets)?.as_socket()?.port())
    }
}

fn local_address(sockets: &[Arc<Socket>]) -> Option<SockAddr> {
    sockets.first()?.local_addr().ok()
}

#[derive(Default)]
pub struct Sockets {
    /// Those of the config's listeners in their order, then the admin one.
    pub bound: Vec<Bound>,
    pub activated: Vec<Arc<Socket>>,
    /// The addresses of passed sockets that do not listen for streams.
    pub unusable: Vec<String>,
}

impl Sockets {
    /// Takes a socket from the service manager. One that does not listen for streams is no use.
    pub fn add_activated(&mut self, socket: Socket) {
        if socket.r#type().is_ok_and(|kind| kind == Type::STREAM)
            && socket.set_nonblocking(true).is_ok()
        {
            let _ = socket.set_tcp_nodelay(true);
            self.activated.push(socket.into());
        } else {
            self.unusable.push(activation::address_of(&socket));
        }
    }

    /// The sockets for `config`, with the new ones listening. On failure nothing has changed.
    pub fn plan(&self, config: &Config) -> Result<Vec<Bound>, Unusable> {
        let traffic = config
            .listeners
            .iter()
            .map(|l| (Role::Traffic, l.address.clone(), l.freebind));
        let admin = config
            .admin
            .address
            .map(|address| (Role::Admin, ListenAddress::Ip(address), false));
        let mut seen = HashMap::new();
        let label = |(role, address, freebind): (Role, ListenAddress, bool)| {
            let nth = *seen
                .entry((role, address.clone()))
                .and_modify(|nth| *nth += 1)
                .or_insert(0);
            (
                Label {
                    role,
                    address: address.to_string(),
                    nth,
                },
                address,
                freebind,
            )
        };
        let wanted: Vec<_> = traffic.chain(admin).map(label).collect();

        let labels: HashSet<_> = wanted.iter().map(|(label, ..)| label).collect();
        let (staying, leaving): (Vec<_>, Vec<_>) =
            self.bound.iter().partition(|b| labels.contains(&b.label));
        let staying: HashMap<_, _> = staying
            .into_iter()
            .map(|bound| (&bound.label, bound))
            .collect();
        let (mut plan, mut fresh) = (Vec::new(), Vec::new());
        let cannot = |label: &Label, error| Unusable {
            setting: match wanted.iter().position(|(other, ..)| other == label) {
                Some(index) if label.role == Role::Traffic => {
                    vec!["listener".into(), index.to_string(), "address".into()]
                }
                _ => vec!["admin".into(), "address".into()],
            },
            reason: format!(
                "cannot listen on {}: {}{}",
                label.address,
                explain(&error),
                activation::hint(&error, &label.address, &self.activated)
            ),
        };
        let mut bind_all = || {
            for (label, address, freebind) in &wanted {
                // A file may name the port that the system chose for it.
                let same =
                    |old: &&&Bound| old.label.role == label.role && old.address == label.address;
                if let Some(&old) = staying.get(label).or_else(|| leaving.iter().find(same)) {
                    plan.push(Bound {
                        label: label.clone(),
                        ..old.clone()
                    });
                    continue;
                }
                let activated: Vec<_> = self
                    .activated
                    .iter()
                    .filter(|socket| serves(socket, address))
                    .cloned()
                    .collect();
                if !activated.is_empty() {
                    plan.push(Bound::new(label.clone(), activated, true));
                    continue;
                }
                let socket =
                    bind(address, *freebind, &leaving).map_err(|error| cannot(label, error))?;
                let bound = Bound::new(label.clone(), vec![socket.into()], false);
                fresh.push(bound.clone());
                plan.push(bound);
            }
            // Not before all are bound, so that no client connects to one that is then given up.
            fresh.iter().try_for_each(|new| {
                inbound::listen(&new.sockets[0]).map_err(|error| cannot(&new.label, error))
            })
        };
        let outcome = bind_all();
        if outcome.is_err() {
            fresh.into_iter().for_each(Bound::close);
        }
        outcome.map(|()| plan)
    }

    pub fn with_role(&self, role: Role) -> impl Iterator<Item = &Bound> {
        self.bound
            .iter()
            .filter(move |bound| bound.label.role == role)
    }
}

/// Binds beside a listener that is leaving the same port, if that is what is in the way.
fn bind(address: &ListenAddress, freebind: bool, leaving: &[&Bound]) -> io::Result<Socket> {
    let port = match address {
        ListenAddress::Ip(address) => Some(address.port()),
        ListenAddress::Any(port) => Some(*port),
        ListenAddress::Unix(_) => None,
    };
    let attempt = |beside_own| {
        inbound::bind(
            address,
            BindOptions {
                freebind,
                beside_own,
            },
        )
    };
    match attempt(false) {
        Err(error)
            if error.kind() == io::ErrorKind::AddrInUse
                && port.is_some()
                && leaving.iter().any(|old| old.port() == port) =>
        {
            attempt(true)
        }
        outcome => outcome,
    }
}

fn explain(error: &io::Error) -> String {
    let hint = match error.kind() {
        io::ErrorKind::PermissionDenied => {
            " (a port below 1024 needs CAP_NET_BIND_SERVICE, and a Unix socket a folder that may be written)"
        }
        io::ErrorKind::AddrNotAvailable => {
            " (this machine does not hold it; `freebind = true` binds it anyway)"
        }
        _ => "",
    };
    describe(error) + hint
}
