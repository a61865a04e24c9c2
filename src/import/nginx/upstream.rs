//! An `upstream` block, or the address in a `proxy_pass`, as a pool.

use std::collections::HashMap;
use std::time::Duration;

use super::parser::Directive;
use super::values::{self, variable};
use crate::config::Balance;
use crate::import::findings::{Place, Result, quoted, unsupported};
use crate::import::model::{AddressKind, Check, Health, Pool, Upstream, parse_number};

/// When nginx gives a server a rest: `max_fails` and `fail_timeout`.
#[derive(Clone, Copy, PartialEq)]
struct Failures {
    most: u32,
    rest: Duration,
}

const USUAL: Failures = Failures {
    most: 1,
    rest: Duration::from_secs(10),
};

pub struct Group<'a> {
    pool: Pool,
    failures: Vec<(Failures, &'a Place)>,
    /// Where each address is among the upstreams.
    positions: HashMap<(&'a str, bool), usize>,
    /// Whether nginx follows a name at its `resolver`, and not only once at start.
    pub resolves: bool,
    pub hashes_address: bool,
}

impl<'a> Group<'a> {
    fn new(name: &str, place: &Place) -> Self {
        Self {
            pool: Pool::new(name, place),
            failures: Vec::new(),
            positions: HashMap::new(),
            resolves: false,
            hashes_address: false,
        }
    }

    pub fn read(block: &'a Directive, prereads: bool) -> Self {
        let mut group = Self::new(&block.arguments[0], &block.place);
        // The method decides how names are taken, wherever it stands.
        let (servers, settings): (Vec<_>, Vec<_>) =
            block.children().partition(|d| d.name == "server");
        for directive in settings.into_iter().chain(servers) {
            let outcome = group.directive(directive, prereads);
            group.pool.findings.check(&directive.place, outcome);
        }
        if !group.resolves {
            group.pool.name_servers.clear();
        }
        group
    }

    /// `host:$server_port` is the port that the client came to.
    pub fn direct(address: &'a str, place: &'a Place) -> Result<Self> {
        let (host, port) = values::split_port(address);
        let follows_client = port
            .and_then(variable)
            .is_some_and(|name| name == "server_port");
        let words = address
            .split(|c: char| !c.is_ascii_alphanumeric())
            .filter(|word| !word.is_empty());
        let name = Vec::from_iter(words).join("-");
        let mut group = Self::new(&name[..name.len().min(200)], place);
        if follows_client {
            let kind = values::server_kind(&format!("{host}:1"))?;
            group
                .pool
                .upstreams
                .push(Upstream::new(format!("{host}:*").into(), kind));
        } else {
            group.add_server(address, &[], place)?;
        }
        Ok(group)
    }

    fn directive(&mut self, directive: &'a Directive, prereads: bool) -> Result {
        let (place, pool) = (&directive.place, &mut self.pool);
        if let Some(unread) = &directive.unread {
            return Err(unread.reason.clone());
        }
        match directive.words()[..] {
            ["zone" | "resolver_timeout", ..] => {}
            ["resolver", ref words @ ..] => {
                pool.name_servers = values::name_servers(words, place, &mut pool.findings)
            }
            ["least_conn"] => pool.balance = Balance::LeastConnections,
            ["random"] => pool.findings.note(
                place,
                "ringlb has no `random`; round robin gives the same shares",
            ),
            [method @ ("random" | "least_time"), ..] => {
                pool.balance = Balance::LeastConnections;
                pool.findings.note(
                    place,
                    format!("ringlb has no `{method}`; least connections comes closest"),
                );
            }
            ["hash", key] => self.hash(key, false, prereads, place)?,
            ["hash", key, "consistent"] => self.hash(key, true, prereads, place)?,
            ["server", address, ref options @ ..] => self.add_server(address, options, place)?,
            _ => return unsupported(&directive.name),
        }
        Ok(())
    }

    fn hash(&mut self, key: &str, is_consistent: bool, prereads: bool, place: &Place) -> Result {
        let pool = &mut self.pool;
        let name = variable(key).unwrap_or_default();
        let mut note = |text| pool.findings.note(place, text);
        pool.balance = match name.as_str() {
            "remote_addr" | "binary_remote_addr" => Balance::ClientIp,
            "ssl_preread_server_name" if prereads => Balance::Sni,
            "ssl_preread_server_name" => {
                note("without `ssl_preread on` the key is empty, and nginx goes round robin");
                return Ok(());
            }
            _ if key.contains("remote_port") => {
                note(
                    "a key with the client's port differs for each connection; round robin gives the same shares",
                );
                return Ok(());
            }
            _ => return Err(format!("ringlb cannot hash {}", quoted(key))),
        };
        self.hashes_address = pool.balance == Balance::ClientIp;
        pool.nginx_layout = is_consistent && name != "binary_remote_addr";
        if !pool.nginx_layout {
            note(
                "ringlb matches only `consistent` hashing of an address or a name as text, so most clients change their server once",
            );
        }
        Ok(())
    }

    fn add_server(&mut self, address: &'a str, options: &[&str], place: &'a Place) -> Result {
        let pool = &mut self.pool;
        let (mut upstream, mut failures, mut is_down) = (
            Upstream::new(address.into(), values::server_kind(address)?),
            USUAL,
            false,
        );
        for option in options {
            match option.split_once('=').unwrap_or((option, "")) {
                ("weight", number) => upstream.weight = parse_number(number)?,
                ("max_conns", number) => {
                    upstream.max_connections = Some(parse_number(number)?).filter(|&most| most > 0)
                }
                ("max_fails", number) => failures.most = parse_number(number)?,
                ("fail_timeout", time) => failures.rest = values::time(time)?,
                ("backup", "") => upstream.backup = true,
                ("down", "") => is_down = true,
                ("resolve", "") => self.resolves = true,
                ("slow_start", _) => pool.findings.note(
                    place,
                    "`slow_start` is dropped; ringlb has one for a whole pool",
                ),
                (name, _) => return unsupported(name),
            }
        }
        upstream.weight *= u32::from(!is_down);
        // On nginx's ring, all addresses of a name share its points. Elsewhere each is a server.
        if upstream.kind == AddressKind::Host && pool.nginx_layout {
            let text = "if this name has several addresses, nginx takes turns among them, and ringlb uses the first that is up";
            pool.findings.note(place, text);
        } else if upstream.kind == AddressKind::Host {
            upstream.kind = AddressKind::Discover;
        }
        self.failures.push((failures, place));
        let position = *self
            .positions
            .entry((address, upstream.backup))
            .or_insert(pool.upstreams.len());
        match pool.upstreams.get_mut(position) {
            None => pool.upstreams.push(upstream),
            Some(_) if pool.nginx_layout => {
                return Err(
                    "this server is listed twice, which the `nginx` layout cannot follow".into(),
                );
            }
            Some(twin) => {
                twin.weight = twin.weight.saturating_add(upstream.weight);
                twin.max_connections = twin
                    .max_connections
                    .zip(upstream.max_connections)
                    .map(|(a, b)| a.saturating_add(b));
            }
        }
        Ok(())
    }

    /// `tries` is `proxy_next_upstream_tries`, or 0 for every server.
    pub fn into_pool(self, connect_timeout: Duration, tries: u32) -> Pool {
        let mut pool = self.pool;
        if pool.upstreams.is_empty() && pool.findings.blockers.is_empty() {
            pool.findings
                .block(&pool.place, "this upstream has no server");
        }
        let count = pool.upstreams.len() as u32;
        pool.connect_timeout = Some(connect_timeout);
        pool.queue_timeout = Some(Duration::ZERO);
        pool.attempts = if tries == 0 {
            count.clamp(3, 16)
        } else {
            tries.min(16)
        };

        // nginx learns from its clients and never rests a lone server. A TCP check, which the
        // application does not see, lets ringlb do the same.
        let rests = |(failures, _): &&(Failures, _)| failures.most > 0 && !failures.rest.is_zero();
        let may_be_several = count > 1
            || pool
                .upstreams
                .iter()
                .any(|u| u.kind == AddressKind::Discover);
        let Some(&(first, _)) = self.failures.iter().find(rests).filter(|_| may_be_several) else {
            return pool;
        };
        if let Some((_, place)) = self
            .failures
            .iter()
            .find(|(failures, _)| *failures != first)
        {
            pool.findings.note(place, "ringlb has one `max_fails` and `fail_timeout` for a pool, so this server's are dropped");
        }
        pool.health = Some(Health {
            check: Check::Tcp,
            port: None,
            send_proxy: true,
            interval: first.rest,
            timeout: connect_timeout.min(first.rest),
            rise: 1,
            fall: first.most,
        });
        pool
    }
}
