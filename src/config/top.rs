//! The top level of the file.

use std::num::NonZeroUsize;
use std::time::Duration;

use super::admin::Admin;
use super::diagnostic::Result;
use super::dns::Dns;
use super::key::Kind;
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
        let mut own = OwnSockets::default();
        for (listener, value) in self.listeners.iter().zip(table.get("listener").items()) {
            own.claim(&Table::of(&value)?.get("address"), &listener.address)?;
        }
        for (pool, (_, table)) in self.pools.iter().zip(Table::named(&table.get("pool"))?) {
            pool.refuse_loops(&table, &own)?;
        }
        // Last, because the admin port may be an upstream.
        self.admin.claim_sockets(&table.table("admin")?, &mut own)
    }
}

/// The kernel counts it in seconds, up to 32767.
fn keepalive(value: &Value) -> Result<Timeout> {
    let possible = Duration::from_secs(1)..=Duration::from_secs(9 * 60 * 60);
    match Timeout::read(value)? {
        Some(time) if !possible.contains(&time) => Err(value.must_be("from 1s to 9h, or \"off\"")),
        time => Ok(time),
    }
}
