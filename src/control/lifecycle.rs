//! From the first round of checks, through serving, to the end of a drain.

use std::collections::hash_map::Entry;
use std::time::Duration;

use tracing::{error, info, warn};

use super::balancer::Balancer;
use super::handle::Declined;
use super::sockets::Role;
use super::status::Phase;
use super::upgrade::Replaced;
use super::{Error, spawn_vital};
use crate::net::clock;
use crate::pool::{Health, Moment};
use crate::proxy::Command;

/// How often the count of open connections is read while they drain.
const DRAIN_POLL: Duration = Duration::from_millis(10);

pub enum Life {
    /// Clients wait in the backlog for the first round of checks.
    Starting {
        until: Moment,
    },
    Running,
    /// Told to stop, but accepting for `shutdown_delay`.
    Lingering {
        until: Moment,
    },
    Draining {
        until: Moment,
    },
    /// Another process has the listeners.
    Replaced(Box<Replaced>),
}

impl Life {
    pub fn phase(&self) -> Phase {
        match self {
            Self::Starting { .. } => Phase::Starting,
            // The service goes on, so a late `/readyz` must not have a standby take over.
            Self::Running | Self::Replaced(_) => Phase::Running,
            Self::Lingering { .. } | Self::Draining { .. } => Phase::Draining,
        }
    }

    /// When [`Balancer::advance`] has to look again.
    pub fn next_step(&self) -> Moment {
        match *self {
            Self::Starting { until } | Self::Lingering { until } => until,
            Self::Running => Moment::NEVER,
            Self::Draining { .. } | Self::Replaced(_) => clock::now().plus(DRAIN_POLL),
        }
    }
}

impl Balancer {
    /// Takes the steps that are due. Returns whether the process is done.
    pub async fn advance(&mut self) -> Result<bool, Error> {
        let now = clock::now();
        let checked = || {
            self.rosters
                .values()
                .all(|roster| !roster.pool.awaits_check)
        };
        match self.life {
            Life::Starting { until } if until <= now || checked() => self.open().await?,
            Life::Running if self.reload_owed && self.check_changeable().is_ok() => {
                self.reload_owed = false;
                self.force_reload(None).await?;
            }
            Life::Lingering { until } if until <= now => {
                self.accept().await?;
                let (traffic, admin) = std::mem::take(&mut self.sockets.bound)
                    .into_iter()
                    .partition(|b| b.label.role == Role::Traffic);
                self.sockets.bound = admin;
                for listener in traffic {
                    self.close_listener(listener).await?;
                }
                self.life = Life::Draining {
                    until: self.drain_deadline(),
                };
                let connections = self.shared.gate.open();
                self.narrator.say(move || info!(connections, "draining"));
                self.report_status();
            }
            Life::Draining { until } => return Ok(until <= now || self.shared.gate.open() == 0),
            Life::Replaced(_) => return Ok(self.follow_up()),
            _ => {}
        }
        Ok(false)
    }

    pub fn drain_deadline(&self) -> Moment {
        let timeout = Moment::millis(self.config.shutdown_timeout);
        clock::now().plus_millis(timeout)
    }

    pub async fn open(&mut self) -> Result<(), Error> {
        self.life = Life::Running;
        self.accept().await?;
        for roster in self.rosters.values() {
            self.narrator.pool(None, roster.pool.clone());
        }
        let (version, workers) = (env!("CARGO_PKG_VERSION"), self.shared.workers());
        let (max_connections, pid) = (self.shared.budget.connections, std::process::id());
        self.narrator
            .say(move || info!(version, pid, workers, max_connections, "ready"));
        self.systemd.ready();
        self.report_status();
        Ok(())
    }

    /// A first signal begins the drain, and a second one ends it.
    pub fn stop(&mut self) -> Result<(), Error> {
        if !matches!(self.life, Life::Starting { .. } | Life::Running) {
            self.narrator.say(|| warn!("stopping at once"));
            return Err(Error::Reported);
        }
        let delay = self.config.shutdown_delay;
        if !delay.is_zero() {
            let delay = super::narrator::describe_span(delay);
            self.narrator.say(move || info!(delay, "stopping"));
        }
        self.life = Life::Lingering {
            until: clock::now().plus(delay),
        };
        self.systemd.stopping();
        Ok(())
    }

    /// A change made during an upgrade would be lost with this process.
    pub fn check_not_upgrading(&self) -> Result<(), Declined> {
        match self.upgrade.is_preparing() || matches!(self.life, Life::Replaced(_)) {
            true => Err(Declined("an upgrade is under way".into())),
            false => Ok(()),
        }
    }

    /// Whether the config or the process may change now.
    pub fn check_changeable(&self) -> Result<(), Declined> {
        match self.life.phase() {
            Phase::Draining => Err(Declined("the balancer is stopping".into())),
            _ => self.check_not_upgrading(),
        }
    }

    /// Has the workers accept on every listener that they do not yet, once it is time to.
    pub async fn accept(&mut self) -> Result<(), Error> {
        let starting = self.life.phase() == Phase::Starting;
        for listener in self.sockets.with_role(Role::Traffic).filter(|_| !starting) {
            let (id, workers) = (listener.state.id, self.shared.workers());
            if self.accepting.insert(id) {
                self.shared
                    .command(|worker| Command::Listen(id, listener.share(worker, workers)))
                    .await?;
            }
        }
        Ok(())
    }

    /// Starts the admin servers that are not running.
    pub fn serve_admin(&mut self) {
        let cannot = |reason: std::io::Error| error!(%reason, "admin socket not served");
        if self.command_server.is_none() {
            let copy = self.control_socket.listener.try_clone();
            let listener = copy
                .and_then(tokio::net::UnixListener::from_std)
                .map_err(cannot);
            let server = listener
                .map(|listener| (self.options.serve_commands)(listener, self.handle.clone()));
            self.command_server = server
                .ok()
                .map(|server| spawn_vital("control socket", &self.events, server));
        }
        for bound in self.sockets.with_role(Role::Admin) {
            if let Entry::Vacant(entry) = self.http_servers.entry(bound.state.id) {
                let serve = |socket: &std::sync::Arc<socket2::Socket>| {
                    let listener = socket
                        .try_clone()
                        .and_then(|copy| tokio::net::TcpListener::from_std(copy.into()));
                    let server = (self.options.serve_http)(
                        listener.map_err(cannot).ok()?,
                        self.handle.clone(),
                    );
                    Some(spawn_vital("admin server", &self.events, server))
                };
                entry.insert(bound.sockets.iter().filter_map(serve).collect());
            }
        }
    }

    /// Requests that were accepted go on.
    pub fn stop_serving_admin(&mut self) {
        self.command_server = None;
        self.http_servers.clear();
    }

    pub fn report_status(&mut self) {
        if !self.systemd.is_listening() {
            return;
        }
        let members = || {
            self.rosters
                .values()
                .flat_map(|roster| &roster.pool.members)
        };
        let (up, all) = (
            members().filter(|m| m.health == Health::Up).count(),
            members().count(),
        );
        let open = self.shared.gate.open();
        let status = match (self.life.phase(), &self.reloads.rejection) {
            (Phase::Starting, _) => "Waiting for the first health checks".into(),
            (Phase::Draining, _) => format!("Draining {open} connections"),
            (Phase::Running, None) => format!("{up}/{all} upstreams up, {open} connections"),
            (Phase::Running, Some(_)) => {
                format!("{up}/{all} upstreams up, {open} connections; the config file is rejected")
            }
        };
        self.systemd.set_status(status);
    }
}
