//! `[[listener]]`.

use std::num::NonZeroU32;

use ipnet::IpNet;

use super::diagnostic::Result;
use super::key::Kind;
use super::listen::ListenAddresses;
use super::route::{Route, pool_index};
use super::section::section;
use super::setting::{Shown, words};
use super::table::Table;
use super::value::Timeout;

section! {
    #[derive(Clone, Debug, PartialEq)]
    pub struct Listener {
        // No two listeners overlap, except on port 0.
        /// IP:port, *:port for all of IPv4 and IPv6, or unix:PATH. Also a range of ports such as
        /// *:20000-20199, or a list.
        address: ListenAddresses, required();
        /// Bind the address even if the machine does not have it yet.
        freebind: bool = "false";
        // An index into `Config::pools`.
        /// The pool for this listener's clients, unless a route matches.
        pool: Option<usize>, kind(Kind::Text), read(|value| value.optional(pool_index)),
            compared_apart();
        /// Pools chosen by the client's network, TLS server name, ALPN or protocol.
        routes: Vec<Route>, compared_apart();
        /// How long a client may take to send its PROXY header and ClientHello. One that has sent
        /// nothing by then goes to the listener's pool.
        hello_timeout: Timeout = "5s";
        /// Answer this protocol's request to switch to TLS, so that the ClientHello can be read.
        starttls: Option<StartTls>;
        /// Networks whose connections must start with a PROXY v1 or v2 header.
        accept_proxy_from: Vec<IpNet>, compared_apart();
        /// Client networks that may connect. By default, all may.
        allow: Option<Vec<IpNet>>,
            show(|allow| Shown::text(if allow.is_some() { "listed" } else { "all" }));
        /// Client networks that may not connect, even if allow lists them.
        deny: Vec<IpNet>, compared_apart();
        /// The most open connections. Further clients wait in the backlog. By default, what the
        /// limit on open files allows.
        max_connections: Option<NonZeroU32>;
        /// The most connections that one client may have open.
        max_connections_per_client: Option<NonZeroU32>;
        /// The most connections that one client may open in a second.
        max_rate_per_client: Option<NonZeroU32>;
    }
    validate = Listener::validate;
}

words! {
    pub enum StartTls {
        Postgres = "postgres",
    }
}

impl Listener {
    fn validate(&mut self, table: &Table) -> Result<()> {
        if self.pool.is_none() && self.routes.is_empty() {
            let example = table.context.pools.iter().flatten().next();
            let example = example.map_or("web", String::as_str);
            let fault = table.fault("this listener has no `pool` and no `routes`");
            table.refuse(fault.help(format!("add `pool = {example:?}`")));
        }
        if self.freebind && self.address.0.iter().all(|range| range.ports().is_none()) {
            table.refuse_unused("freebind", "on a Unix socket", "remove it");
        }
        Ok(())
    }

    /// The index in `Config::pools` of each pool that it sends clients to. They may repeat.
    pub fn pools(&self) -> impl Iterator<Item = usize> {
        self.routes
            .iter()
            .filter_map(|route| route.pool)
            .chain(self.pool)
    }

    /// The lists for which "what changed" names each network that was added or removed.
    pub(super) fn network_lists(&self) -> [(&'static str, &[IpNet]); 3] {
        [
            ("accept_proxy_from", &self.accept_proxy_from),
            ("allow", self.allow.as_deref().unwrap_or_default()),
            ("deny", &self.deny),
        ]
    }
}
