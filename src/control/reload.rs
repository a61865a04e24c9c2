//! Applying a config, all or nothing: whatever can fail is done before anything changes.

use std::collections::{BTreeMap, HashMap, HashSet};
use std::net::{Ipv4Addr, SocketAddr};
use std::sync::Arc;
use std::time::Instant;

use socket2::Domain;
use tracing::{error, info, warn};

use super::balancer::Balancer;
use super::handle::{NO_CHANGES, Reloaded, Reply};
use super::lifecycle::Life;
use super::narrator::some_of;
use super::roster::{Past, Roster};
use super::sockets::{Bound, Role, Sockets};
use super::status::Rejection;
use super::upgrade::format::PoolRecord;
use super::{Error, Unusable};
use crate::config::{self, Config, Diagnostic, Endpoint, Source, Target, Upstream};
use crate::logging;
use crate::net::own::OwnAddresses;
use crate::net::{clock, outbound};
use crate::pool::Frontend;
use crate::proxy::Command;
use crate::watch;

/// A config that can no longer fail to apply.
pub struct Prepared {
    config: Config,
    rosters: BTreeMap<String, Roster>,
    bound: Vec<Bound>,
}

impl Balancer {
    /// Reads the file now, even if a writer still holds it or nothing has changed.
    pub async fn force_reload(&mut self, reply: Option<Reply<Reloaded>>) -> Result<(), Error> {
        if let Err(declined) = self.check_changeable() {
            self.reload_owed = true;
            if let Some(reply) = reply {
                let _ = reply.send(Err(declined));
            }
            return Ok(());
        }
        let content = watch::read(&self.options.config);
        if let (Ok(content), Some(watcher)) = (&content, &self.watcher) {
            watcher.seen(content);
        }
        self.reload(content, reply).await
    }

    pub async fn reload(
        &mut self,
        content: Result<Vec<u8>, Diagnostic>,
        reply: Option<Reply<Reloaded>>,
    ) -> Result<(), Error> {
        let began = Instant::now();
        let answer = |outcome| drop(reply.map(|reply| reply.send(Ok(outcome))));
        let prepared = content.and_then(|content| {
            let config = config::parse(&content, &self.options.config)?;
            self.prepare(config, &content, &[])
        });
        let prepared = match prepared {
            Ok(prepared) => prepared,
            Err(diagnostic) => {
                let rejection = Rejection {
                    at: diagnostic.at(),
                    reason: diagnostic.reason().to_owned(),
                    diagnostic: diagnostic.to_string(),
                };
                self.reloads.rejected += 1;
                self.reloads.rejection = Some(rejection.clone());
                self.narrator.say(move || {
                    error!(
                        at = rejection.at,
                        reason = rejection.reason,
                        kept = "previous",
                        "config rejected"
                    );
                    answer(Reloaded::Rejected(rejection));
                });
                return Ok(());
            }
        };

        let (old, new) = (&self.config, &prepared.config);
        let changes = config::changes(old, new);
        // Each with whether it differs from what runs, and whether this reload changed it.
        let fixed = [
            (
                "workers",
                new.workers != self.at_start.workers,
                new.workers != old.workers,
            ),
            (
                "admin.socket",
                new.admin.socket != self.at_start.socket,
                new.admin.socket != old.admin.socket,
            ),
        ];
        let pair = |(name, roster): (&String, &Roster)| {
            (
                self.rosters.get(name).map(|old| old.pool.clone()),
                roster.pool.clone(),
            )
        };
        let pools: Vec<_> = prepared.rosters.iter().map(pair).collect();

        self.apply(prepared, began).await?;
        self.reloads.applied += 1;
        let compared = pools.clone();
        self.narrator.say(move || {
            let shares = compared
                .iter()
                .filter_map(|(old, new)| Some(new.moved_since(old.as_ref()?)));
            let moved = shares.fold(0.0, f64::max);
            let changes = if changes.is_empty() {
                NO_CHANGES.into()
            } else {
                some_of(&changes, "; ")
            };
            let waiting = fixed.iter().filter(|(_, differs, _)| *differs);
            let restart_needed = waiting.clone().map(|fixed| fixed.0.into()).collect();
            for (setting, ..) in waiting.filter(|(.., changed)| *changed) {
                warn!(
                    setting,
                    reason = "it takes effect at the next `ringlb upgrade` or restart",
                    "restart needed"
                );
            }
            info!(
                changes,
                moved = format!("{:.1}%", moved * 100.0),
                "config reloaded"
            );
            answer(Reloaded::Applied {
                changes,
                moved,
                restart_needed,
            });
        });
        if !matches!(self.life, Life::Starting { .. }) {
            for (before, after) in pools {
                self.narrator.pool(before, after);
            }
        }
        Ok(())
    }

    /// `inherited` is what the process that this one replaces knew of each pool.
    pub fn prepare(
        &mut self,
        config: Config,
        content: &[u8],
        inherited: &[PoolRecord],
    ) -> Result<Prepared, Diagnostic> {
        let path = &self.options.config;
        if let Some(demo) = &mut self.options.demo {
            demo(&config).map_err(|reason| Diagnostic::about_file(path, reason))?;
        }
        let own = Arc::new(OwnAddresses::new(&config.listeners));
        let inherited: HashMap<_, _> = inherited.iter().map(|pool| (&pool.name, pool)).collect();
        let mut rosters = BTreeMap::new();
        for pool in &config.pools {
            let past = match (self.rosters.get(&pool.name), inherited.get(&pool.name)) {
                (Some(running), _) => Past::Running(running),
                (None, Some(record)) => Past::Inherited(record),
                (None, None) => Past::Nothing,
            };
            let roster = check_source(pool.policy.source)
                .and_then(|()| check_no_loop(pool, &own))
                .and_then(|()| {
                    Roster::draft(pool, past, &self.lookups.answers, &own, &self.probe_permits)
                });
            let roster = roster.map_err(|Unusable { setting, reason }| {
                let keys = ["pool", &pool.name].into_iter().chain(setting.split('.'));
                config::refuse(
                    content,
                    path,
                    keys,
                    format!("pool `{}`: {reason}", pool.name),
                )
            })?;
            rosters.insert(pool.name.clone(), roster);
        }
        let bound = self.sockets.plan(&config, &self.shared);
        let bound = bound.map_err(|Unusable { setting, reason }| {
            config::refuse(content, path, setting.split('.'), reason)
        })?;
        Ok(Prepared {
            config,
            rosters,
            bound,
        })
    }

    pub async fn apply(&mut self, prepared: Prepared, began: Instant) -> Result<(), Error> {
        let Prepared {
            config,
            mut rosters,
            mut bound,
        } = prepared;
        let staying = Sockets::ids(&bound);
        let announced: HashSet<_> = self
            .frontends
            .iter()
            .map(|frontend| frontend.state.id)
            .collect();
        for listener in &mut bound {
            listener.widen(self.shared.workers());
            let (id, address) = (listener.state.id, listener.state.address.clone());
            match listener.label.role {
                _ if announced.contains(&id) || self.http_servers.contains_key(&id) => {}
                Role::Traffic => self.narrator.say(move || info!(address, "listening")),
                Role::Admin => self.narrator.say(move || info!(address, "admin listening")),
            }
        }
        // While the old snapshot stands, which says where the clients in their backlogs go.
        for old in std::mem::take(&mut self.sockets.bound) {
            if !staying.contains(&old.state.id) {
                self.close_listener(old).await?;
            }
        }
        self.sockets.bound = bound;

        for (name, roster) in &mut rosters {
            roster.start(self.rosters.remove(name), &self.events);
        }
        let listeners = config
            .listeners
            .iter()
            .zip(self.sockets.with_role(Role::Traffic));
        let frontend = |(listener, bound): (_, &Bound)| {
            Arc::new(Frontend::new(listener, &config.pools, bound.state.clone()))
        };
        self.frontends = listeners.map(frontend).collect();
        self.frontends
            .sort_unstable_by_key(|frontend| frontend.state.id);
        self.lookups.follow(&config, &self.events);
        logging::apply(&config.log);
        (self.config, self.rosters) = (config, rosters);
        self.swap_snapshot();
        self.shared.command(|_| Command::CountClients).await?;

        self.reloads.rejection = None;
        self.reloads.loaded_at = clock::unix_seconds();
        self.reloads.load_seconds = began.elapsed().as_secs_f64();
        self.serve_admin();
        self.accept().await
    }

    pub async fn close_listener(&mut self, listener: Bound) -> Result<(), Error> {
        let (id, address) = (listener.state.id, listener.state.address.clone());
        if self.accepting.remove(&id) {
            self.shared.command(|_| Command::Unlisten(id)).await?;
        }
        self.http_servers.remove(&id);
        listener.close();
        self.narrator.say(move || info!(address, "listener closed"));
        Ok(())
    }
}

/// The parser refuses the loops that the text shows. This finds those that only the machine knows.
fn check_no_loop(pool: &config::Pool, own: &OwnAddresses) -> Result<(), Unusable> {
    for (index, Upstream { name, target, .. }) in pool.upstreams.iter().enumerate() {
        if matches!(target, Target::Fixed(Endpoint::Tcp(address)) if own.contains(address)) {
            return Err(Unusable {
                setting: format!("upstreams.{index}"),
                reason: format!("`{name}` is the balancer's own listener, which makes a loop"),
            });
        }
    }
    Ok(())
}

/// Finds out now, not from each client, whether connections can come from where the file says.
fn check_source(source: Source) -> Result<(), Unusable> {
    match source {
        Source::System => Ok(()),
        Source::Address(ip) => {
            let address = SocketAddr::new(ip, 0);
            let bound = outbound::stream_socket(Domain::for_address(address))
                .and_then(|socket| socket.bind(&address.into()));
            match bound {
                // No free port is a passing state.
                Err(error) if error.kind() != std::io::ErrorKind::AddrInUse => Err(format!(
                    "`source` {ip} cannot be used: {}",
                    outbound::describe(&error)
                )),
                _ => Ok(()),
            }
            .map_err(Unusable::at("source"))
        }
        Source::Client => outbound::stream_socket(Domain::IPV4)
            .and_then(|socket| {
                outbound::allow_foreign_address(&socket, Ipv4Addr::UNSPECIFIED.into())
            })
            .map_err(|error| {
                format!(
                    "`transparent` needs Linux and the capability CAP_NET_RAW or CAP_NET_ADMIN: {}",
                    outbound::describe(&error)
                )
            })
            .map_err(Unusable::at("transparent")),
    }
}
