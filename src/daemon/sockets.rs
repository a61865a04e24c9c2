//! The listening sockets: which to keep, open and close for a config.

use std::collections::{HashMap, HashSet};
use std::io;
use std::sync::Arc;

use rustix::io::Errno;
use socket2::{SockAddr, Socket, Type};

use super::activation::{self, serves};
use crate::config::{ADDRESS_SEPARATOR, Config, ListenAddress, Listener, join_ports};
use crate::control::Unusable;
use crate::net::files::Budget;
use crate::net::inbound::{self, BindOptions};
use crate::net::outbound::describe;
use crate::upgrade::format::{Label, Role};

const RAISE_LIMIT: &str = "raise it with `ulimit -n` or the unit's LimitNOFILE=, and restart";

/// Where in the file an address is written.
#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub struct Entry {
    listener: usize,
    /// In the listener's list.
    index: usize,
}

impl Entry {
    fn setting(self) -> Vec<String> {
        let (listener, index) = (self.listener.to_string(), self.index.to_string());
        vec!["listener".into(), listener, "address".into(), index]
    }
}

/// The sockets of one address and port.
#[derive(Clone)]
pub struct Bound {
    pub label: Label,
    /// The default for sockets that another process handed over, until a plan takes them.
    entry: Entry,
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
            entry: Entry::default(),
            sockets,
            activated,
        }
    }

    pub fn is_of_same_listener(&self, other: &Self) -> bool {
        (self.label.role, self.entry.listener) == (other.label.role, other.entry.listener)
    }

    /// Gives each worker as many sockets of its own as the others, since the kernel spreads clients
    /// evenly over sockets. Closing one that an upgrade left over would reset its backlog.
    pub fn add_worker_sockets(&mut self, workers: usize) {
        let ours = self.label.role == Role::Traffic && !self.activated;
        while ours && !self.sockets.len().is_multiple_of(workers) {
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
    /// Known once the file has said how many workers there are.
    pub budget: Option<Budget>,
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
        if let Some(budget) = &self.budget {
            check_file_limit(config, budget)?;
        }
        let (wanted, mut fresh) = (wanted(config), Vec::new());
        let outcome = self.bind_all(&wanted, &mut fresh);
        if outcome.is_err() {
            fresh.into_iter().for_each(|(_, bound)| bound.close());
        }
        outcome
    }

    /// Adds each socket that it opens to `fresh`.
    fn bind_all<'w>(
        &self,
        wanted: &'w [Wanted],
        fresh: &mut Vec<(&'w Wanted, Bound)>,
    ) -> Result<Vec<Bound>, Unusable> {
        let labels: HashSet<_> = wanted.iter().map(|wanted| &wanted.label).collect();
        let (staying, leaving): (Vec<_>, Vec<_>) =
            self.bound.iter().partition(|b| labels.contains(&b.label));
        let staying: HashMap<_, _> = staying.into_iter().map(|old| (&old.label, old)).collect();
        let leaving_ports: HashSet<_> = leaving.iter().filter_map(|old| old.port()).collect();
        // A file may name the port that the system chose for it.
        let leaving = leaving
            .into_iter()
            .map(|old| ((old.label.role, &old.address), old));
        let leaving: HashMap<_, _> = leaving.collect();
        let passed = activation::by_port(&self.activated);

        let mut plan = Vec::new();
        for one in wanted {
            let Wanted { label, address, .. } = one;
            let same = (label.role, &label.address);
            let old = staying.get(label).or(leaving.get(&same));
            let on_port = passed.get(&address.port()).into_iter().flatten();
            let activated = Vec::from_iter(on_port.filter(|s| serves(s, address)).cloned());
            let bound = if let Some(&old) = old {
                old.clone()
            } else if !activated.is_empty() {
                Bound::new(label.clone(), activated, true)
            } else {
                let socket = bind(one, &leaving_ports).map_err(|error| self.cannot(one, &error))?;
                let bound = Bound::new(label.clone(), vec![socket.into()], false);
                fresh.push((one, bound.clone()));
                bound
            };
            let (label, entry) = (label.clone(), one.entry);
            plan.push(Bound {
                label,
                entry,
                ..bound
            });
        }
        // Not before all are bound, so that no client connects to one that is then given up.
        for (one, bound) in fresh {
            inbound::listen(&bound.sockets[0]).map_err(|error| self.cannot(one, &error))?;
        }
        Ok(plan)
    }

    fn cannot(&self, Wanted { label, entry, .. }: &Wanted, error: &io::Error) -> Unusable {
        let hint = activation::hint(error, &label.address, &self.activated);
        Unusable {
            setting: match label.role {
                Role::Traffic => entry.setting(),
                Role::Admin => vec!["admin".into(), "address".into()],
            },
            reason: format!(
                "cannot listen on {}: {}{hint}",
                label.address,
                explain(error)
            ),
        }
    }

    pub fn with_role(&self, role: Role) -> impl Iterator<Item = &Bound> {
        self.bound
            .iter()
            .filter(move |bound| bound.label.role == role)
    }
}

/// One socket that a file asks for.
struct Wanted {
    label: Label,
    address: ListenAddress,
    freebind: bool,
    entry: Entry,
}

fn wanted(config: &Config) -> Vec<Wanted> {
    let (mut all, mut seen) = (Vec::new(), HashMap::new());
    let mut add = |role, address: ListenAddress, freebind, entry| {
        let nth = seen.entry((role, address.clone()));
        let label = Label {
            role,
            address: address.to_string(),
            nth: *nth.and_modify(|nth| *nth += 1).or_insert(0),
        };
        all.push(Wanted {
            label,
            address,
            freebind,
            entry,
        });
    };
    for (listener, settings) in config.listeners.iter().enumerate() {
        for (index, range) in settings.address.0.iter().enumerate() {
            for address in range.each() {
                add(
                    Role::Traffic,
                    address,
                    settings.freebind,
                    Entry { listener, index },
                );
            }
        }
    }
    if let Some(address) = config.admin.address {
        add(
            Role::Admin,
            ListenAddress::Ip(address),
            false,
            Entry::default(),
        );
    }
    all
}

/// Each listener of a plan, with its name: its addresses as bound.
pub fn listeners(plan: &[Bound]) -> impl Iterator<Item = (String, &[Bound])> {
    let listeners = plan.chunk_by(Bound::is_of_same_listener);
    let traffic = listeners.filter(|all| all[0].label.role == Role::Traffic);
    traffic.map(|all| (entries(all.iter()).join(ADDRESS_SEPARATOR), all))
}

/// The addresses of `bound`, with the ports of a range as one.
pub fn entries<'a>(bound: impl Iterator<Item = &'a Bound>) -> Vec<String> {
    let bound: Vec<_> = bound.collect();
    let entries = bound.chunk_by(|a, b| (a.label.role, a.entry) == (b.label.role, b.entry));
    let joined = entries.flat_map(|all| join_ports(all.iter().map(|one| one.address.as_str())));
    joined.collect()
}

/// How many sockets each address of a listener gets. Past a few addresses the workers share one,
/// since a wide range would otherwise take all files.
pub fn per_address(addresses: usize, workers: usize) -> usize {
    const FEW: usize = 16;
    if addresses <= FEW { workers } else { 1 }
}

/// How many files a listener takes from connections. The budget allows for those with one address.
pub fn files_taken(addresses: usize, workers: usize) -> usize {
    match addresses {
        1 => 0,
        _ => addresses * per_address(addresses, workers),
    }
}

fn check_file_limit(config: &Config, budget: &Budget) -> Result<(), Unusable> {
    let (room, mut needed) = (budget.most_listening_sockets(), 0);
    for (listener, Listener { address, .. }) in config.listeners.iter().enumerate() {
        needed += files_taken(address.count(), budget.workers);
        if needed > room {
            return Err(Unusable {
                setting: Entry { listener, index: 0 }.setting(),
                reason: format!(
                    "cannot listen on {address}: the listeners need {needed} sockets, and the limit \
                     of {} open files leaves room for {room} ({RAISE_LIMIT})",
                    budget.files
                ),
            });
        }
    }
    Ok(())
}

/// Binds beside a listener that is leaving the same port, if that is what is in the way.
fn bind(wanted: &Wanted, leaving_ports: &HashSet<u16>) -> io::Result<Socket> {
    let (address, freebind) = (&wanted.address, wanted.freebind);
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
                && address
                    .port()
                    .is_some_and(|port| leaving_ports.contains(&port)) =>
        {
            attempt(true)
        }
        outcome => outcome,
    }
}

fn explain(error: &io::Error) -> String {
    if Errno::from_io_error(error) == Some(Errno::MFILE) {
        return format!("the limit on open files is reached ({RAISE_LIMIT})");
    }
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
