//! Who accepts on the listening sockets: the workers, and the admin servers.

use std::collections::hash_map::Entry;
use std::collections::{HashMap, HashSet};
use std::os::unix::net::UnixListener;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use socket2::Socket;
use tokio_util::task::AbortOnDropHandle;
use tracing::{error, info};

use super::event_log::EventLog;
use super::handle::Handle;
use super::inputs::Inputs;
use super::mismatch::Mismatch;
use super::options::AdminServers;
use super::sockets::{self, Bound, Sockets};
use crate::pool::ListenerId;
use crate::proxy::{Command, Shared, WorkerDied};
use crate::upgrade::format::Role;

pub struct ControlSocket {
    pub listener: UnixListener,
    pub path: PathBuf,
}

/// Listeners are known by their addresses as bound.
pub struct Listeners {
    pub sockets: Sockets,
    /// `None` if there was no place for one.
    pub control_socket: Option<ControlSocket>,
    shared: Arc<Shared>,
    servers: AdminServers,
    /// Those that the log has announced.
    announced: HashSet<(Role, String)>,
    /// Those that the log has warned of.
    mismatches: Vec<Mismatch>,
    accepting: HashMap<String, ListenerId>,
    command_server: Option<AbortOnDropHandle<()>>,
    http_servers: HashMap<String, Vec<AbortOnDropHandle<()>>>,
}

impl Listeners {
    pub fn new(
        sockets: Sockets,
        control_socket: Option<ControlSocket>,
        shared: Arc<Shared>,
        servers: AdminServers,
    ) -> Self {
        Self {
            sockets,
            control_socket,
            shared,
            servers,
            announced: HashSet::new(),
            mismatches: Vec::new(),
            accepting: HashMap::new(),
            command_server: None,
            http_servers: HashMap::new(),
        }
    }

    pub fn control_path(&self) -> Option<&Path> {
        Some(&self.control_socket.as_ref()?.path)
    }

    /// Makes `bound` the listeners, and closes the others. Call it while the old snapshot stands,
    /// which says where the clients in their backlogs go.
    pub async fn replace(&mut self, bound: Vec<Bound>, log: &EventLog) -> Result<(), WorkerDied> {
        self.swap(bound, log).await?;
        let known = std::mem::replace(&mut self.mismatches, Mismatch::find(&self.sockets));
        let new = self.mismatches.iter().filter(|m| !known.contains(m));
        for mismatch in new.cloned() {
            log.write(move || mismatch.log());
        }
        Ok(())
    }

    async fn swap(&mut self, mut bound: Vec<Bound>, log: &EventLog) -> Result<(), WorkerDied> {
        let identity = |bound: &Bound| (bound.label.role, bound.address.clone());
        let (budget, mut files) = (self.shared.budget, 0);
        for listener in bound.chunk_by_mut(Bound::is_of_same_listener) {
            files += sockets::files_taken(listener.len(), budget.workers);
            let each = sockets::per_address(listener.len(), budget.workers);
            listener
                .iter_mut()
                .for_each(|one| one.add_worker_sockets(each));
        }
        for role in [Role::Traffic, Role::Admin] {
            let is_new =
                |one: &&Bound| one.label.role == role && !self.announced.contains(&identity(one));
            for address in sockets::entries(bound.iter().filter(is_new)) {
                match role {
                    Role::Traffic => log.write(move || info!(address, "listening")),
                    Role::Admin => log.write(move || info!(address, "admin listening")),
                }
            }
        }
        self.announced = bound.iter().map(identity).collect();

        // One whose addresses change pauses on all of them, and its clients wait in the backlog.
        let names: HashSet<_> = sockets::listeners(&bound).map(|(name, _)| name).collect();
        for (_, id) in Vec::from_iter(self.accepting.extract_if(|name, _| !names.contains(name))) {
            self.shared.command(|_| Command::Unlisten(id)).await?;
        }
        let mut closed = std::mem::replace(&mut self.sockets.bound, bound);
        closed.retain(|old| !self.announced.contains(&identity(old)));
        let addresses = sockets::entries(closed.iter());
        for old in closed {
            self.http_servers.remove(&old.address);
            old.close();
        }
        for address in addresses {
            log.write(move || info!(address, "listener closed"));
        }
        (self.shared.max_connections).store(budget.connections_beside(files), Relaxed);
        Ok(())
    }

    pub async fn close_traffic(&mut self, log: &EventLog) -> Result<(), WorkerDied> {
        let admin = self.sockets.with_role(Role::Admin).cloned().collect();
        self.swap(admin, log).await
    }

    /// Has the workers accept on every listener of the snapshot, and starts the admin servers.
    pub async fn serve(&mut self, handle: &Handle, inputs: &Inputs) -> Result<(), WorkerDied> {
        self.serve_admin(handle, inputs);
        let snapshot = self.shared.snapshot.load_full();
        let states = snapshot.frontends.iter().map(|frontend| &frontend.state);
        let ids: HashMap<_, _> = states
            .map(|state| (state.address.get(), state.id))
            .collect();
        let workers = self.shared.workers();
        for (name, bound) in sockets::listeners(&self.sockets.bound) {
            if let Some(&id) = ids.get(name.as_str())
                && self.accepting.insert(name, id).is_none()
            {
                let share = |worker| bound.iter().flat_map(move |one| one.share(worker, workers));
                let listen = |worker| Command::Listen(id, share(worker).collect());
                self.shared.command(listen).await?;
            }
        }
        Ok(())
    }

    fn serve_admin(&mut self, handle: &Handle, inputs: &Inputs) {
        let cannot = |reason: std::io::Error| error!(%reason, "admin socket not served");
        if self.command_server.is_none()
            && let Some(socket) = &self.control_socket
        {
            let copy = socket.listener.try_clone();
            let listener = copy.and_then(tokio::net::UnixListener::from_std);
            self.command_server = listener.map_err(cannot).ok().map(|listener| {
                inputs.spawn(
                    "control socket",
                    (self.servers.commands)(listener, handle.clone()),
                )
            });
        }
        for bound in self.sockets.with_role(Role::Admin) {
            if let Entry::Vacant(entry) = self.http_servers.entry(bound.address.clone()) {
                let serve = |socket: &Arc<Socket>| {
                    let copy = socket.try_clone();
                    let listener =
                        copy.and_then(|copy| tokio::net::TcpListener::from_std(copy.into()));
                    let server =
                        (self.servers.http)(listener.map_err(cannot).ok()?, handle.clone());
                    Some(inputs.spawn("admin server", server))
                };
                entry.insert(bound.sockets.iter().filter_map(serve).collect());
            }
        }
    }

    /// Stops the admin servers, and notes that the workers no longer accept. Admin requests that
    /// were accepted go on.
    pub fn pause(&mut self) {
        self.accepting.clear();
        self.command_server = None;
        self.http_servers.clear();
    }

    /// Closes every socket, and removes those that are files.
    pub fn close_all(&mut self) {
        self.sockets.bound.drain(..).for_each(Bound::close);
        if let Some(path) = self.control_path() {
            let _ = std::fs::remove_file(path);
        }
    }
}
