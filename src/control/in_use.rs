//! Which upstream a pool with `balance = "first"` uses.

use super::registry::Registry;
use crate::config::{self, Role};
use crate::pool::{Discovery, Health, InUse, Member, PoolState, Server};

/// The server that was chosen last. It is remembered while it is down, so that nothing is closed
/// if it comes back before another takes over.
#[derive(Default)]
pub struct Choice {
    pub server: Option<Server>,
    step: Takeover,
}

#[derive(Clone, Copy, Default, PartialEq, Eq)]
enum Takeover {
    /// No snapshot has stopped clients for it yet.
    #[default]
    Chosen,
    /// Connections to other servers are being closed.
    Closing,
    Done,
}

impl Choice {
    pub fn of(server: Option<Server>) -> Self {
        Self {
            server,
            step: Takeover::Chosen,
        }
    }

    pub fn update(
        &mut self,
        (members, discovery): (&[Member], Option<Discovery>),
        config: &config::Pool,
        (pool, registry): (&PoolState, &Registry),
    ) -> InUse {
        let server = match self.best(members, discovery, config) {
            Ok(server) => server,
            Err(nobody) => return nobody,
        };
        let last = self.server.replace(server.clone());
        if config.health.role != Some(Role::Primary) {
            self.step = Takeover::Chosen;
            return InUse::Now(server);
        }
        // A new choice always waits for one snapshot, after which no worker can pick the former.
        // The counts then only fall, so reading the pool's first errs towards waiting.
        let is_alone = || pool.gate.open() <= registry.connections_to(pool.id, &server.endpoint);
        self.step = match self.step {
            _ if last.is_none_or(|last| last.endpoint != server.endpoint) => Takeover::Closing,
            Takeover::Chosen => Takeover::Closing,
            Takeover::Closing if is_alone() => Takeover::Done,
            step => step,
        };
        match self.step {
            Takeover::Done => InUse::Now(server),
            Takeover::Chosen | Takeover::Closing => InUse::Next(server),
        }
    }

    fn best(
        &self,
        members: &[Member],
        discovery: Option<Discovery>,
        config: &config::Pool,
    ) -> Result<Server, InUse> {
        let last = self.server.as_ref();
        let candidates = || members.iter().filter(|m| m.is_serving() || m.holds_keys);
        // A role belongs to a server, whatever it is called.
        let primary = last.filter(|_| config.health.role == Some(Role::Primary));
        let has_address =
            |m: &&Member| primary.is_some_and(|last| m.endpoints().any(|e| *e == last.endpoint));
        let has_name = |m: &&Member| last.is_some_and(|last| last.upstream == m.state.id);
        let stays = candidates().filter(|m| has_address(m) || has_name(m));
        let stays = stays.min_by_key(|m| (!has_address(m), !has_name(m)));
        let member = match stays.filter(|_| !config.policy.failback) {
            Some(member) => member,
            None => {
                let first = candidates().min_by_key(|member| member.tier);
                let awaited = members.iter().filter(|m| m.is_awaited()).map(|m| m.tier);
                let mut awaited = awaited.chain(discovery.map(|discovery| discovery.tier));
                if awaited.any(|tier| first.is_none_or(|first| tier < first.tier))
                    || discovery
                        .is_some_and(|d| d.holds_keys && first.is_some_and(|f| f.tier == d.tier))
                {
                    return Err(InUse::Undecided);
                }
                first.ok_or(InUse::Nobody)?
            }
        };
        let up = || member.addresses.iter().filter(|a| a.health == Health::Up);
        let same = up().find(|a| last.is_some_and(|last| last.endpoint == *a.endpoint()));
        let address = same.or(up().next()).ok_or(InUse::Undecided)?;
        Ok(Server {
            upstream: member.state.id,
            endpoint: address.endpoint().clone(),
        })
    }
}
