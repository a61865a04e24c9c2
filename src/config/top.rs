//! The top level of the file.

use std::num::NonZeroUsize;
use std::path::PathBuf;
use std::time::Duration;

use super::admin::Admin;
use super::diagnostic::{Result, quoted};
use super::dns::Dns;
use super::key::Kind;
use super::limits::MAX_LISTEN_ADDRESSES;
use super::listen::{self, ListenRange};
use super::listener::Listener;
use super::log::Log;
use super::pool::{self, Pool};
use super::section::section;
use super::setting::Setting;
use super::sockets::OwnSockets;
use super::table::Table;
use super::value::{Timeout, Value};

section! {
    #[derive(Clone, Debug, PartialEq)]
    pub struct Config {
        /// Threads that carry traffic. By default, one for each available CPU.
        workers: Option<NonZeroUsize>, kind(Kind::Whole(1, 1024));
        /// After SIGTERM, how long open connections may take to finish.
        shutdown_timeout: Timeout = "30s", read(|value| value.timeout_or_zero());
        /// After SIGTERM, keep accepting clients this long while /readyz fails.
        shutdown_delay: Duration = "0s", kind(Kind::Timeout),
            read(|value| Ok(value.timeout_or_zero()?.unwrap_or_default()));
        /// Idle time before TCP keepalive probes are sent, to clients and to upstreams.
        keepalive: Timeout = "60s", read(keepalive);
        /// Replace ${NAME} and ${NAME:-default} in text values with environment variables. $$ is $.
        expand_env: bool = "false";
        /// A folder in which drains, the upstream in use under `failback = false`, and events
        /// outlast a restart.
        state_dir: Option<PathBuf>;
        /// What is logged, and how.
        log: Log;
        /// The status page, metrics and the control socket.
        admin: Admin;
        /// How upstream names are resolved.
        dns: Dns;
        /// Where clients connect.
        listeners: Vec<Listener>, rename("listener"), required(), compared_apart();
        // Sorted by name.
        /// Groups of upstreams, by name.
        pools: Vec<Pool>, rename("pool"), required(), kind(Kind::map(Pool::kind())),
            read(pool::read_all), compared_apart();
    }
    validate = Config::validate;
}

impl Config {
    /// Refuses addresses that overlap, and upstreams that lead back to a listener.
    fn validate(&mut self, table: &Table) -> Result<()> {
        let mut own = claim_listeners(table)?;
        let pools = self.pools.iter().zip(Table::named(&table.get("pool"))?);
        for (index, (pool, (_, table))) in pools.enumerate() {
            pool.refuse_loops(&table, &own, &self.on_client_ports(index))?;
        }
        for (listener, value) in self.listeners.iter().zip(table.get("listener").items()) {
            let mut ranges = listener.address.0.iter();
            if ranges.any(|range| range.ports().is_none())
                && listener.accept_proxy_from.is_empty()
                && let Some(pool) = listener.pools().find(|&i| self.pools[i].uses_client_port())
            {
                let problem = format!(
                    "a client of a Unix socket has no port for the `host:*` of pool {}",
                    quoted(&self.pools[pool].name)
                );
                let fault = Table::of(&value)?.get("address").fault(problem);
                table.refuse(fault.help("give this socket a pool whose upstreams have ports"));
            }
        }
        // Last, because the admin port may be an upstream.
        self.admin.claim_sockets(&table.table("admin")?, &mut own)
    }

    /// Where the balancer listens on a port that a `host:*` of the pool at `index` may be sent to.
    pub fn on_client_ports(&self, index: usize) -> Vec<&ListenRange> {
        if !self.pools[index].uses_client_port() {
            return Vec::new();
        }
        let listeners = || self.listeners.iter();
        let users = listeners().filter(|listener| listener.pools().any(|pool| pool == index));
        let used: Vec<_> = users.flat_map(|listener| &listener.address.0).collect();
        let all = listeners().flat_map(|listener| &listener.address.0);
        all.filter(|range| used.iter().any(|used| used.shares_port_with(range)))
            .collect()
    }
}

/// Refuses listeners that overlap. It reads only their addresses, so the rest may have mistakes.
pub(super) fn claim_listeners(table: &Table) -> Result<OwnSockets> {
    let (mut own, mut count) = (OwnSockets::default(), 0);
    let listeners = table.get("listener").items();
    let tables = listeners.iter().filter_map(|value| Table::of(value).ok());
    for value in tables.flat_map(|table| table.get("address").items()) {
        let Ok(range) = listen::read_range(&value) else {
            continue;
        };
        count += range.count();
        if count > MAX_LISTEN_ADDRESSES {
            let problem =
                format!("the listeners have more ports than the limit of {MAX_LISTEN_ADDRESSES}");
            return Err(value.fault(problem));
        }
        let claimed = range
            .each()
            .try_for_each(|address| own.claim(&value, &address));
        table.context.mistakes.note(claimed);
    }
    Ok(own)
}

/// The kernel counts it in seconds, up to 32767.
fn keepalive(value: &Value) -> Result<Timeout> {
    let possible = Duration::from_secs(1)..=Duration::from_secs(9 * 60 * 60);
    match Timeout::read(value)? {
        Some(time) if !possible.contains(&time) => Err(value.must_be("from 1s to 9h, or \"off\"")),
        time => Ok(time),
    }
}
