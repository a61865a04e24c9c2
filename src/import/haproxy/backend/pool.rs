//! A backend's settings as those of a pool.

use super::settings::{Backend, Server};
use std::collections::HashSet;
use std::time::Duration;

use crate::config::{Balance, Source};
use crate::import::findings::{Result, quoted};
use crate::import::haproxy::acl::{Acls, is_server_name};
use crate::import::haproxy::keywords::refuse;
use crate::import::haproxy::lexer::Line;
use crate::import::haproxy::values::shortest;
use crate::import::model::{AddressKind, Service, Upstream};
use crate::import::rules::{Condition, Decision};

impl<'a> Backend<'a, '_> {
    pub fn finish(&mut self) {
        let outcome = self.choose_balance();
        let place = self
            .stick
            .or(self.balance)
            .map_or(self.proxy.place, |line| &line.place);
        self.pool.findings.check(place, outcome);
        self.list_upstreams();
        self.set_connections();
        let health = self.health();
        self.pool.health = self.pool.findings.check(self.proxy.place, health).flatten();

        let (pool, timeouts, caller) = (&mut self.pool, &self.timeouts, self.caller);
        pool.connect_timeout = timeouts.connect;
        pool.queue_timeout = timeouts.queue.or(timeouts.connect);
        pool.idle_timeout = timeouts
            .tunnel
            .or(shortest([caller.client_timeout, timeouts.server]));
        pool.half_close_timeout =
            Some(shortest([caller.client_fin_timeout, timeouts.server_fin]).or(pool.idle_timeout));
        pool.attempts = self.retries.saturating_add(1).min(1000);
        pool.reject_when_all_down = pool.health.is_some();
        if pool.health.is_none() {
            pool.close_when_down = false;
            // No server is ever down, so HAProxy spends all its retries, with a pause before each.
            let pause = shortest([timeouts.connect, Some(Duration::from_secs(1))]);
            pool.retry_for = pause
                .map(|pause| pause * self.retries)
                .filter(|time| !time.is_zero());
            if let Some(backup) = self.servers.iter().find(|server| server.options.backup)
                && self.servers.iter().any(|server| !server.options.backup)
            {
                let text = "without checks HAProxy never turned to a backup; ringlb does for a client that cannot reach the others";
                pool.findings.note(backup.place, text);
            }
        }
    }

    fn choose_balance(&mut self) -> Result {
        let pool = &mut self.pool;
        if let Some(line) = self.balance {
            let mut note = |text| pool.findings.note(&line.place, text);
            pool.balance = match line.values()[1..] {
                [] | ["roundrobin" | "static-rr"] => Balance::RoundRobin,
                ["leastconn"] => Balance::LeastConnections,
                ["first"] => Balance::First,
                ["source"] | ["hash", "src"] => Balance::ClientIp,
                ["hash", sample] if is_server_name(sample.trim_end_matches(",lower")) => {
                    Balance::Sni
                }
                [name] if name.starts_with("random") => {
                    note("ringlb has no `random`; round robin gives the same shares");
                    Balance::RoundRobin
                }
                [name, ..] if name == "uri" || name == "url_param" || name.starts_with("hdr(") => {
                    note("in `mode tcp` HAProxy has no request to hash, and goes round robin");
                    Balance::RoundRobin
                }
                _ => return refuse(&line.values()),
            };
            if pool.balance.hashes() && self.servers.len() > 1 {
                note("ringlb hashes differently, so most clients change their server once");
            }
        }
        if !(self.is_consistent && pool.balance.hashes()) {
            pool.load_percent = None;
        }
        let Some(line) = self.stick else {
            return Ok(());
        };
        let words = line.values();
        let (balance, text) = match words[2] {
            // One entry for everybody: the way to keep clients on a standby that has taken over.
            "dst" | "dst_port" | "int(1)" | "be_id" | "be_name" | "fe_id" if words.len() == 3 => {
                pool.failback = false;
                (
                    Balance::First,
                    "ringlb has no stick table; all clients stay with the server in use until it is down",
                )
            }
            "src" => (
                Balance::ClientIp,
                "ringlb has no stick table; hashing keeps a client on one server, but moves it once now, and back when that server recovers",
            ),
            sample if sample.trim_start_matches("req.") == "payload_lv(43,1)" => (
                Balance::ClientIp,
                "ringlb does not stick by TLS session; hashing the client's address keeps it on one server",
            ),
            _ => return refuse(&words),
        };
        pool.balance = balance;
        pool.load_percent = None;
        pool.findings.note(&line.place, text);
        Ok(())
    }

    fn list_upstreams(&mut self) {
        if self.pool.balance == Balance::First {
            let mut ids: HashSet<u32> = self.servers.iter().filter_map(|s| s.options.id).collect();
            let mut free = 1..;
            for server in &mut self.servers {
                server.options.id = server
                    .options
                    .id
                    .or_else(|| free.find(|id| ids.insert(*id)));
            }
            self.servers.sort_by_key(|server| server.options.id);
        }
        let backups = self
            .servers
            .iter()
            .filter(|server| server.options.backup)
            .count();
        let (mut names, mut tier) = (HashSet::new(), 0);
        for (
            number,
            Server {
                name,
                target,
                options,
                ..
            },
        ) in (1..).zip(&self.servers)
        {
            let mut upstream = Upstream::new(target.address.clone(), target.kind);
            let name = if names.insert(name) {
                (*name).into()
            } else {
                format!("{name}#{number}")
            };
            upstream.name = Some(name).filter(|_| target.kind != AddressKind::Discover);
            upstream.weight = if options.disabled { 0 } else { options.weight };
            upstream.max_connections = options.max_connections;
            // Only the first backup that is up gets clients, so each is a tier of its own.
            if options.backup && backups > 1 && !self.uses_all_backups {
                tier += 1;
                upstream.priority = tier;
            } else {
                upstream.backup = options.backup;
            }
            self.pool.upstreams.push(upstream);
        }
    }

    fn set_connections(&mut self) {
        let (pool, servers) = (&mut self.pool, Vec::from_iter(&self.servers));
        let inherited: Source = pool.source;
        let (shared, other) = Self::shared(&servers, |Server { options, .. }| {
            (
                options.send_proxy,
                options.forwards_tlvs,
                options.source.unwrap_or(inherited),
            )
        });
        (pool.send_proxy, pool.forward_tlvs, pool.source) = shared;
        if let Some(place) = other {
            pool.findings.block(place, "this server has another `send-proxy` or `source` than the first, and ringlb has one for a pool");
        }
        let (slow_start, other) = Self::shared(&servers, |server| server.options.slow_start);
        pool.slow_start = slow_start.filter(|_| pool.balance != Balance::First);
        if let Some(place) = other {
            pool.findings.note(
                place,
                "ringlb has one `slow_start` for a pool, which is the first server's",
            );
        }
        let (closes, other) = Self::shared(&servers, |server| server.options.closes_when_down);
        pool.close_when_down = closes || other.is_some();
        if let Some(place) = other {
            pool.findings.note(
                place,
                "`close_when_down` applies to every server of the pool",
            );
        }
        let limited = servers
            .iter()
            .find(|server| server.options.max_connections.is_some());
        if let Some(server) = limited.filter(|_| pool.balance.hashes() && servers.len() > 1) {
            let text = "at `maxconn` HAProxy queues a client for its own server; ringlb sends it to the next, and queues only when all are full";
            pool.findings.note(server.place, text);
        }
    }

    /// `use-server`, as a pool in which the others stand by.
    pub fn server_rule(
        &self,
        line: &Line,
        acls: &mut Acls<'a>,
        service: &mut Service,
    ) -> Result<(Condition, Decision)> {
        let words = line.values();
        let condition = acls.condition(&words[2..], &line.place, &mut service.findings)?;
        let position = self
            .servers
            .iter()
            .position(|server| server.name == words[1]);
        let position =
            position.ok_or_else(|| format!("there is no server named {}", quoted(words[1])))?;
        if self.servers[position].options.disabled {
            return Ok((Condition::Always(false), Decision::Reject));
        }
        let mut pool = self.pool.clone();
        pool.name = format!("{}-{}", pool.name, words[1]);
        let chosen = Upstream {
            weight: 1,
            backup: false,
            priority: 0,
            ..pool.upstreams.remove(position)
        };
        pool.upstreams
            .retain(|upstream| upstream.weight > 0 && pool.health.is_some());
        pool.upstreams
            .iter_mut()
            .for_each(|upstream| upstream.priority += 1);
        pool.upstreams.insert(0, chosen);
        if pool.health.is_some() && self.server_rules.len() > 1 {
            let text = "while this server is down, its clients are balanced, and no later `use-server` rule is tried";
            pool.findings.note(&line.place, text);
        }
        Ok((condition, service.add_pool(pool)))
    }
}
