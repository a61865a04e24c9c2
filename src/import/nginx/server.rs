//! A `server` block, as listeners.

use std::collections::{HashMap, HashSet};
use std::net::SocketAddr;
use std::time::Duration;

use ipnet::IpNet;

use super::parser::Directive;
use super::upstream::Group;
use super::values::{self, flag, variable};
use super::{listen, map};
use crate::config::{ProxyVersion, Source};
use crate::import::findings::{Budget, Place, Result, quoted, unsupported};
use crate::import::model::{Service, is_among, parse_number};
use crate::import::networks;
use crate::import::rules::{Condition, Decision, Test};

/// Logs, tuning, and what only UDP uses.
const NO_EFFECT: &str = "access_log error_log log_format open_log_file_cache status_zone \
    tcp_nodelay preread_buffer_size proxy_buffer_size proxy_downstream_buffer \
    proxy_upstream_buffer proxy_socket_keepalive proxy_requests proxy_responses resolver_timeout \
    map_hash_bucket_size map_hash_max_size variables_hash_bucket_size variables_hash_max_size \
    server_names_hash_bucket_size server_names_hash_max_size limit_conn_log_level";

pub struct Stream<'a> {
    pub budget: &'a Budget,
    /// Whether its `stream {}` was seen, so that what is missing is missing for nginx too.
    pub is_whole: bool,
    /// By name, in lower case.
    pub upstreams: HashMap<String, &'a Directive>,
    pub variables: HashMap<String, &'a Directive>,
    /// The key of each `limit_conn_zone`.
    pub zones: HashMap<&'a str, &'a str>,
    /// What every server inherits.
    pub settings: Vec<&'a Directive>,
}

pub struct Server<'a, 's> {
    stream: &'s Stream<'a>,
    used: &'s mut HashSet<String>,
    service: Service,
    prereads: bool,
    preread_timeout: Duration,
    header_timeout: Duration,
    connect_timeout: Duration,
    idle_timeout: Duration,
    half_closes: bool,
    goes_on: bool,
    tries: u32,
    sends_proxy: bool,
    source: Source,
    name_servers: Vec<SocketAddr>,
    trusted: Vec<IpNet>,
    /// Each with whether it refuses.
    access: Vec<(Condition, bool)>,
    /// Whether anything depends on the client's address.
    uses_address: bool,
    /// Whether an upstream has `$server_port`.
    uses_port: bool,
    constants: HashMap<String, &'a Directive>,
    /// What each value of `proxy_pass` has come to.
    targets: HashMap<String, Decision>,
}

impl<'a, 's> Server<'a, 's> {
    pub fn new(stream: &'s Stream<'a>, block: &Directive, used: &'s mut HashSet<String>) -> Self {
        Self {
            stream,
            used,
            service: Service::new("server".into(), &block.place),
            prereads: false,
            preread_timeout: Duration::from_secs(30),
            header_timeout: Duration::from_secs(30),
            connect_timeout: Duration::from_secs(60),
            idle_timeout: Duration::from_secs(600),
            half_closes: false,
            goes_on: true,
            tries: 0,
            sends_proxy: false,
            source: Source::System,
            name_servers: Vec::new(),
            trusted: Vec::new(),
            access: Vec::new(),
            uses_address: false,
            uses_port: false,
            constants: HashMap::new(),
            targets: HashMap::new(),
        }
    }

    /// Returns whether it logs its connections.
    pub fn read(&mut self, block: &'a Directive) -> bool {
        let affordable = self.stream.budget.keep(self.stream.settings.len() + 10);
        if self
            .service
            .findings
            .check(&block.place, affordable)
            .is_none()
        {
            return false;
        }
        if let Some(location) = block
            .children()
            .find(|d| d.name == "location" || d.name == "root")
        {
            self.service.findings.block(
                &location.place,
                "this is an HTTP server, and ringlb passes on bytes",
            );
            return false;
        }
        // A list in the server replaces the inherited one, and does not add to it.
        let kind = |directive: &'a Directive| {
            if directive.name == "deny" {
                "allow"
            } else {
                &*directive.name
            }
        };
        let own: HashSet<_> = block.children().map(kind).collect();
        let inherited = self.stream.settings.iter().copied();
        let inherited = inherited.filter(|d| d.unread.is_some() || !own.contains(kind(d)));
        let mut logs = false;
        for directive in inherited.chain(block.children()) {
            let outcome = self.setting(directive);
            self.service.findings.check(&directive.place, outcome);
            logs |= matches!(directive.words()[..], ["access_log", path, ..] if path != "off");
        }
        let mut passes = block
            .children()
            .filter(|d| d.name == "proxy_pass" && d.arguments.len() == 1);
        let (decision, place) = match (passes.next(), passes.next()) {
            (Some(pass), None) => (self.target(&pass.arguments[0], &pass.place, 0), &pass.place),
            (_, Some(second)) => (Err("it has a second `proxy_pass`".into()), &second.place),
            (None, _) => (Err("it has no `proxy_pass`".into()), &block.place),
        };
        let decision = self
            .service
            .findings
            .check(place, decision)
            .unwrap_or(Decision::Reject);
        let refused = Condition::FirstOf(std::mem::take(&mut self.access).into());
        self.service.decision = Decision::first(vec![(refused, Decision::Reject)], decision);
        logs
    }

    fn setting(&mut self, directive: &'a Directive) -> Result {
        let (place, findings) = (&directive.place, &mut self.service.findings);
        if let Some(unread) = &directive.unread {
            return Err(unread.reason.clone());
        }
        match directive.words()[..] {
            ["listen", _, ..] | ["proxy_pass", _] => {}
            // Alone on its address it takes every client, and beside others it overlaps them.
            ["server_name", ..] => {}
            ["ssl_preread", value] => self.prereads = flag(value)?,
            ["preread_timeout", time] => self.preread_timeout = values::time(time)?,
            ["proxy_protocol_timeout", time] => self.header_timeout = values::time(time)?,
            ["proxy_connect_timeout", time] => self.connect_timeout = values::time(time)?,
            ["proxy_timeout", time] => self.idle_timeout = values::time(time)?,
            ["proxy_half_close", value] => self.half_closes = flag(value)?,
            ["proxy_protocol", value] => self.sends_proxy = flag(value)?,
            ["proxy_next_upstream", value] => self.goes_on = flag(value)?,
            ["proxy_next_upstream_tries", count] => self.tries = parse_number(count)?,
            ["proxy_ssl", value] if flag(value)? => {
                return Err("`proxy_ssl` encrypts the connection to the server, and ringlb passes on bytes as they are".into());
            }
            ["proxy_bind", "off"] => self.source = Source::System,
            ["proxy_bind", "$remote_addr", "transparent"] => self.source = Source::Client,
            ["proxy_bind", address] => {
                self.source = Source::Address(
                    values::ip(address)
                        .ok_or("ringlb connects from a fixed IP address, without a port")?,
                )
            }
            [action @ ("allow" | "deny"), who] => {
                let condition = match who {
                    "all" => Condition::Always(true),
                    // Beside a Unix socket, a test of the address is reason enough to be left out.
                    "unix:" => Test::From(Vec::new()).into(),
                    _ => Test::From(vec![networks::parse(who)?]).into(),
                };
                self.access.push((condition, action == "deny"));
            }
            ["set_real_ip_from", network] => self.trusted.push(networks::parse(network)?),
            ["limit_conn", zone, count] => {
                let key = self.stream.zones.get(zone).copied().and_then(variable);
                if !key.is_some_and(|key| key == "binary_remote_addr" || key == "remote_addr") {
                    return Err(format!(
                        "ringlb limits connections by the client's address, and zone {} is not known to",
                        quoted(zone)
                    ));
                }
                let limit = &mut self.service.max_connections_per_client;
                *limit = limit.iter().copied().chain([parse_number(count)?]).min();
                findings.note(
                    place,
                    "ringlb counts a client for each listener apart, and an IPv6 client is its /64",
                );
            }
            ["resolver", ref words @ ..] => {
                self.name_servers = values::name_servers(words, place, findings)
            }
            ["set", name, _] => self
                .constants
                .extend(variable(name).map(|name| (name, directive))),
            [
                name
                @ ("proxy_download_rate" | "proxy_upload_rate" | "proxy_next_upstream_timeout"),
                value,
            ] => {
                if value != "0" {
                    findings.note(place, format!("`{name}` is dropped"));
                }
            }
            // These work only with `ssl` or `proxy_ssl on`, for which the listener is left out.
            [name, ..] if name.starts_with("ssl_") || name.starts_with("proxy_ssl") => {}
            [name, ..] if is_among(name, NO_EFFECT) => {}
            _ => return unsupported(&directive.name),
        }
        Ok(())
    }

    /// What becomes of a client for whom `proxy_pass` has `value`, after `depth` variables.
    fn target(&mut self, value: &str, place: &Place, depth: usize) -> Result<Decision> {
        if let Some(known) = self.targets.get(value) {
            return Ok(known.clone());
        }
        // A variable may stand for the host alone, as in `$host:443`.
        let (start, port) = value.split_at(value.find(':').unwrap_or(value.len()));
        let decision = match variable(start) {
            Some(name) => self.by_variable(&name, port, map::deeper(depth)?)?,
            None => self.pool(value, place, depth > 0)?,
        };
        self.targets.insert(value.into(), decision.clone());
        Ok(decision)
    }

    fn by_variable(&mut self, name: &str, port: &str, depth: usize) -> Result<Decision> {
        if let Some(&set) = self.constants.get(name) {
            return self.target(&format!("{}{port}", set.arguments[1]), &set.place, depth);
        }
        let unknown = || {
            format!(
                "{} is only known once a client is there, and ringlb's upstreams are listed in advance",
                quoted(&format!("${name}"))
            )
        };
        let block = *self.stream.variables.get(name).ok_or_else(unknown)?;
        self.stream
            .budget
            .keep(block.children().count() * (1 + port.len() / 16))?;
        let definition = |name: &str| {
            let block = self.stream.variables.get(name).copied();
            block.filter(|_| !self.constants.contains_key(name))
        };
        let scope = map::Scope {
            prereads: self.prereads,
            definition: &definition,
            budget: self.stream.budget,
        };
        let choices = map::read(block, scope, depth, &mut self.service.findings)?;
        let mut outcome = |entry: map::Entry<'a>| {
            let decision = self.target(&format!("{}{port}", entry.value), entry.place, depth);
            self.service
                .findings
                .check(entry.place, decision)
                .unwrap_or(Decision::Reject)
        };
        let rules = choices
            .rules
            .into_iter()
            .map(|(test, entry)| (test, outcome(entry)));
        Ok(Decision::first(rules.collect(), outcome(choices.default)))
    }

    fn pool(&mut self, value: &str, place: &Place, is_computed: bool) -> Result<Decision> {
        let name = value.to_ascii_lowercase();
        let (group, resolves) = match self.stream.upstreams.get(&name) {
            Some(block) => {
                self.stream.budget.keep(block.children().count())?;
                self.used.insert(name);
                let group = Group::read(block, self.prereads);
                let resolves = group.resolves;
                (group, resolves)
            }
            None if value.is_empty() || value.starts_with(':') => return Ok(Decision::Reject),
            None if value.contains("://") => {
                return Err("this is an HTTP server, and ringlb passes on bytes".into());
            }
            None if value.contains([':', '$']) => (
                Group::direct(value, place)?,
                is_computed || value.contains('$'),
            ),
            None if is_computed && self.stream.is_whole => {
                let text = format!(
                    "there is no upstream named {}, so these clients are refused",
                    quoted(value)
                );
                self.service.findings.note(place, text);
                return Ok(Decision::Reject);
            }
            None => {
                return Err(format!(
                    "there is no upstream named {}; name the file that has it too",
                    quoted(value)
                ));
            }
        };
        self.stream.budget.keep(10)?;
        self.uses_address |= group.hashes_address;
        self.uses_port |= value.contains('$');
        let mut pool = group.into_pool(
            self.connect_timeout,
            if self.goes_on { self.tries } else { 1 },
        );
        if (!self.goes_on || self.tries > 0) && pool.upstreams.len() > pool.attempts as usize {
            let text = "`attempts` counts only connects that time out; after a refusal ringlb always tries the next server";
            pool.findings.note(&pool.place, text);
        }
        pool.idle_timeout = Some(self.idle_timeout);
        pool.half_close_timeout = self.half_closes.then_some(pool.idle_timeout);
        pool.send_proxy = self.sends_proxy.then_some(ProxyVersion::V1);
        pool.source = self.source;
        if resolves && pool.name_servers.is_empty() {
            pool.name_servers.clone_from(&self.name_servers);
        }
        Ok(self.service.add_pool(pool))
    }

    pub fn services(self, block: &Directive) -> Vec<Service> {
        let groups = listen::groups(block);
        let service = |(has_header, addresses, findings)| {
            let affordable = self.stream.budget.keep(self.service.size());
            let mut service = match affordable {
                Ok(()) => self.service.clone(),
                Err(_) => Service::new("server".into(), &block.place),
            };
            service.findings.check(&block.place, affordable);
            service.findings.add(&findings);
            service.title = format!("server at {}", block.place);
            service.addresses = addresses;
            service.hello_timeout = Some(if self.prereads {
                self.preread_timeout
            } else {
                self.header_timeout
            });
            if has_header {
                self.accept_headers(&mut service);
            }
            service
        };
        groups.into_iter().map(service).collect()
    }

    /// nginx wants a header from everyone, and believes only `set_real_ip_from`. ringlb believes
    /// every header that it wants.
    fn accept_headers(&self, service: &mut Service) {
        let tests = service
            .decision
            .tests(self.stream.budget)
            .unwrap_or_default();
        let uses_address = self.uses_address
            || self.sends_proxy
            || self.source == Source::Client
            || service.max_connections_per_client.is_some()
            || tests.iter().any(|test| matches!(test, Test::From(_)));
        let (place, findings) = (&service.place, &mut service.findings);
        if self.uses_port {
            findings.block(
                place,
                "for `$server_port` ringlb would take the port in the PROXY header",
            );
        }
        service.accept_proxy_from = match (uses_address, &self.trusted[..]) {
            (false, _) => {
                findings.note(place, "as in nginx, everyone must send a PROXY header; narrow `accept_proxy_from` before you rely on a client's address");
                networks::everyone()
            }
            (true, []) => {
                findings.block(place, "without `set_real_ip_from` nginx goes by the peer's address, and ringlb would believe the PROXY header");
                Vec::new()
            }
            (true, trusted) => {
                if !trusted.iter().any(|network| network.prefix_len() == 0) {
                    findings.note(place, "peers outside `set_real_ip_from` must now connect without a PROXY header; nginx wanted one, and ignored it");
                }
                trusted.into()
            }
        };
    }
}
