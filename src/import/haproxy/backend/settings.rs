//! What the lines of a backend say.

use crate::config::Timeout;
use crate::import::findings::{Place, Result, quoted, unsupported};
use crate::import::haproxy::address::{self, Target};
use crate::import::haproxy::check;
use crate::import::haproxy::keywords::{self, Half, refuse};
use crate::import::haproxy::lexer::Line;
use crate::import::haproxy::sections::{Proxy, Sections};
use crate::import::haproxy::server::Options;
use crate::import::haproxy::values::time;
use crate::import::model::{AddressKind, Pool, is_among, parse_number};

/// What a pool takes from the frontend that leads to it.
#[derive(Default)]
pub struct Caller {
    pub client_timeout: Timeout,
    pub client_fin_timeout: Timeout,
    pub only_port: Option<u16>,
    /// The first address and port that it binds.
    pub bound: Option<(String, u16)>,
}

pub struct Server<'a> {
    pub name: &'a str,
    pub place: &'a Place,
    pub target: Target,
    pub options: Options<'a>,
}

#[derive(Default)]
pub struct Timeouts {
    pub connect: Timeout,
    pub server: Timeout,
    pub server_fin: Timeout,
    pub tunnel: Timeout,
    pub queue: Timeout,
    pub check: Timeout,
}

pub struct Backend<'a, 'c> {
    pub sections: &'a Sections<'a>,
    pub proxy: &'a Proxy<'a>,
    pub caller: &'c Caller,
    pub pool: Pool,
    pub defaults: Options<'a>,
    pub servers: Vec<Server<'a>>,
    pub timeouts: Timeouts,
    pub retries: u32,
    pub uses_all_backups: bool,
    pub is_consistent: bool,
    pub balance: Option<&'a Line>,
    pub stick: Option<&'a Line>,
    pub server_rules: Vec<&'a Line>,
}

impl<'a, 'c> Backend<'a, 'c> {
    pub fn read(sections: &'a Sections<'a>, proxy: &'a Proxy<'a>, caller: &'c Caller) -> Self {
        let mut backend = Backend {
            sections,
            proxy,
            caller,
            pool: Pool::new(proxy.name, proxy.place),
            defaults: Options::default(),
            servers: Vec::new(),
            timeouts: Timeouts::default(),
            retries: 3,
            uses_all_backups: false,
            is_consistent: false,
            balance: None,
            stick: None,
            server_rules: Vec::new(),
        };
        for line in proxy.lines() {
            if keywords::concerns(Half::Backend, line, &mut backend.pool.findings) {
                let outcome = backend.setting(line);
                backend.pool.findings.check(&line.place, outcome);
            }
        }
        if let Some(line) = proxy.last("mode") {
            let mode = keywords::refuse_mode(line.values().get(1).unwrap_or(&""));
            let mode = mode.map_err(|why| format!("in {}, {why}", proxy.title()));
            backend.pool.findings.check(&line.place, mode);
        }
        backend
    }

    fn setting(&mut self, line: &'a Line) -> Result {
        let (words, place, findings) = (line.values(), &line.place, &mut self.pool.findings);
        let address = match words[..] {
            // `check` reads these, if a server is checked.
            ["tcp-check" | "http-check" | "external-check", ..] => return Ok(()),
            ["option", name, ..] if is_among(name, check::OPTIONS) => return Ok(()),
            ["server", ..] => Some(2),
            ["server-template", ..] => Some(3),
            _ => None,
        };
        line.settle(|at| Some(at) == address, findings)?;
        let timeouts = &mut self.timeouts;
        match words[..] {
            ["mode", _] | ["enabled" | "disabled"] => {}
            ["balance", ..] => self.balance = Some(line),
            ["hash-type", method, ..] => self.is_consistent = method == "consistent",
            ["hash-balance-factor", percent] => {
                self.pool.load_percent = Some(parse_number(percent)?).filter(|&p| p > 0)
            }
            ["timeout", "connect" | "contimeout", value] | ["contimeout", value] => {
                timeouts.connect = time(value)?
            }
            ["timeout", "server" | "srvtimeout", value] | ["srvtimeout", value] => {
                timeouts.server = time(value)?
            }
            ["timeout", "server-fin", value] => timeouts.server_fin = time(value)?,
            ["timeout", "tunnel", value] => timeouts.tunnel = time(value)?,
            ["timeout", "queue", value] => timeouts.queue = time(value)?,
            ["timeout", "check", value] => timeouts.check = time(value)?,
            ["retries", count] => self.retries = parse_number(count)?,
            ["option", "allbackups"] => self.uses_all_backups = true,
            ["no" | "default", "option", "allbackups"] => self.uses_all_backups = false,
            // ringlb always goes on to another server. In TCP, only failed connects are retried.
            ["option", "redispatch", ..] | ["redispatch" | "redisp" | "retry-on", ..] => {}
            ["no" | "default", "option", name] if !is_among(name, check::OPTIONS) => {}
            ["option", "independent-streams" | "independant-streams"] => {
                findings.note(
                    place,
                    "to ringlb, a byte in either direction keeps a connection from being idle",
                );
            }
            ["load-server-state-from-file", _] => findings.note(
                place,
                "what HAProxy's state file holds, such as a drain, is not imported",
            ),
            ["source", address] => self.pool.source = address::source(address, None)?,
            ["source", address, "usesrc", usesrc] => {
                self.pool.source = address::source(address, Some(usesrc))?
            }
            ["stick", "on" | "match" | "store-request", _, ..] => self.stick = Some(line),
            // With no rule that refuses, these only wait for what `stick` stores.
            ["stick", "store-response", ..]
            | ["tcp-response", "inspect-delay", _]
            | ["tcp-response", "content", "accept", ..] => {}
            ["use-server", _, ..] => self.server_rules.push(line),
            ["default-server", ref options @ ..] => {
                self.defaults.apply(options, place, findings)?
            }
            ["server", name, _, ref options @ ..] => self.add_server(line, name, 2, options)?,
            ["server-template", name, count, _, ref options @ ..] => {
                if !count
                    .bytes()
                    .all(|byte| byte.is_ascii_digit() || byte == b'-')
                {
                    return Err(
                        "`server-template` needs a number of servers before its address".into(),
                    );
                }
                self.add_server(line, name, 3, options)?
            }
            _ => return refuse(&words),
        }
        Ok(())
    }

    /// `at` is the position of its address.
    fn add_server(
        &mut self,
        line: &'a Line,
        name: &'a str,
        at: usize,
        words: &[&'a str],
    ) -> Result {
        let (place, findings) = (&line.place, &mut self.pool.findings);
        let mut target = address::target(
            &line.words[at],
            self.caller.only_port,
            self.sections.global.chroot,
        )?;
        let mut options = self.defaults.clone();
        let applied = options.apply(words, place, findings);
        findings.check(place, applied);
        if options.ssl {
            findings.block(place, "`ssl` encrypts the connection to the server, and ringlb passes on bytes as they are");
        }
        if options.has_agent {
            findings.check::<()>(place, unsupported("agent-check"));
        }
        let is_name = matches!(target.kind, AddressKind::Host | AddressKind::Discover);
        if let Some(name) = options.resolvers.filter(|_| is_name) {
            match self.sections.resolvers.get(name) {
                Some(resolvers) => {
                    findings.add(&resolvers.findings);
                    let (known, own) = (&mut self.pool.name_servers, &resolvers.servers);
                    if !known.is_empty() && known != own {
                        findings.block(
                            place,
                            "ringlb has one list of name servers for all upstreams",
                        );
                    }
                    known.clone_from(own);
                }
                None if name == "default" => {}
                None => {
                    return Err(format!(
                        "there is no `resolvers` section named {}",
                        quoted(name)
                    ));
                }
            }
            if options.prefers_ipv6 {
                findings.note(place, "ringlb tries a name's IPv4 addresses first");
            }
            // Servers that share a name are each given another of its addresses.
            self.sections.loader.budget.spend(self.servers.len())?;
            let twin = self
                .servers
                .iter_mut()
                .find(|other| other.target.address == target.address);
            if twin.is_some() || at == 3 {
                findings.note(
                    place,
                    "ringlb makes a member of every record, IPv4 and IPv6, however many there are",
                );
                target.kind = AddressKind::Discover;
            }
            if let Some(twin) = twin {
                twin.target.kind = AddressKind::Discover;
                return Ok(());
            }
        } else if at == 3 && target.kind != AddressKind::Discover {
            // Without look-ups, the copies all have one address.
            let range = &line.words[2].value;
            let (first, last) = range.split_once('-').unwrap_or(("1", range));
            let copies = parse_number::<u32>(last)?
                .saturating_sub(parse_number(first)?)
                .saturating_add(1);
            options.weight = options.weight.saturating_mul(copies);
            options.max_connections = options
                .max_connections
                .map(|most| most.saturating_mul(copies));
        }
        if target.host.starts_with('_') {
            findings.note(place, "ringlb takes weights from the SRV records, and also their priorities, which HAProxy ignores");
            options.weight = 1;
        }
        self.servers.push(Server {
            name,
            place,
            target,
            options,
        });
        Ok(())
    }

    /// A setting that ringlb has for a whole pool: that of the first server, and the place of a
    /// server that has another.
    pub fn shared<T: PartialEq>(
        servers: &[&Server<'a>],
        of: impl Fn(&Server<'a>) -> T,
    ) -> (T, Option<&'a Place>) {
        let first = of(servers[0]);
        let other = servers.iter().find(|server| of(server) != first);
        (first, other.map(|server| server.place))
    }
}
