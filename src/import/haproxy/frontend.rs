//! A `frontend`, or that half of a `listen`, as listeners.

use std::collections::{HashMap, HashSet};
use std::time::Duration;

use super::acl::{self, Acls, is_server_name};
use super::backend::{self, Caller};
use super::bind::{binds, caller};
use super::filters::{self, Filters, Level};
use super::keywords::{self, Half, refuse};
use super::lexer::Line;
use super::sections::{Kind, Proxy, Sections};
use super::values::{limit, time};
use crate::import::findings::{Findings, Place, Result, quoted};
use crate::import::model::{Config, Service};
use crate::import::networks;
use crate::import::rules::{Condition, Decision, Opening, Test};

struct Frontend<'a, 'u> {
    sections: &'a Sections<'a>,
    service: Service,
    caller: Caller,
    /// The backends so far, by name.
    backends: HashMap<&'a str, Decision>,
    used: &'u mut HashSet<&'a str>,
    /// How long HAProxy waits for a client's first bytes, here or in a backend.
    wait: Option<Duration>,
}

/// Adds the names of the backends that it leads to to `used`.
pub fn convert<'a>(
    sections: &'a Sections<'a>,
    proxy: &'a Proxy<'a>,
    config: &mut Config,
    used: &mut HashSet<&'a str>,
) {
    let budget = &sections.loader.budget;
    let mut service = Service::new(proxy.title(), proxy.place);
    if let Err(reason) = budget.keep(proxy.line_count() + 10) {
        service.findings.block(proxy.place, reason);
        return config.services.push(service);
    }
    let binds = binds(sections, proxy);
    if proxy.is_disabled() || binds.is_empty() {
        let why = if binds.is_empty() {
            "has no `bind`"
        } else {
            "is disabled"
        };
        return config.findings.note(
            proxy.place,
            format!("{} {why}, so it gets no listener", proxy.title()),
        );
    }
    if is_own_page(sections, proxy, used) {
        let text = format!(
            "{} is HAProxy's own page, and is dropped; `admin.address` serves ringlb's status, metrics and /healthz",
            proxy.title()
        );
        config.findings.note(proxy.place, text);
        let addresses = binds.into_iter().flat_map(|bind| bind.addresses);
        return config
            .reserved
            .extend(addresses.map(|address| (proxy.place.clone(), address)));
    }
    let is_log = |line: &Line| {
        matches!(
            line.values()[..],
            ["option", "tcplog", ..] | ["log-format", ..]
        )
    };
    config.log_connections |= proxy.lines().any(is_log);

    let mut frontend = Frontend {
        sections,
        service,
        caller: caller(&binds),
        backends: HashMap::new(),
        used,
        wait: None,
    };
    let filters = frontend.read(proxy);
    let service = frontend.service;
    for bind in binds {
        let mut own = match budget.keep(service.size()) {
            Ok(()) => service.clone(),
            Err(reason) => {
                let mut own = Service::new(proxy.title(), proxy.place);
                own.findings.block(proxy.place, reason);
                own
            }
        };
        own.addresses = bind.addresses;
        own.freebind = bind.options.freebind;
        own.max_connections = own
            .max_connections
            .into_iter()
            .chain(bind.options.max_connections)
            .min();
        own.findings.add(&bind.findings);
        own.accept_proxy_from = match bind.options.accepts_proxy {
            true => networks::everyone(),
            false => filters.expects_proxy_from.clone(),
        };
        if let Some(place) = filters
            .on_peer
            .as_ref()
            .filter(|_| !own.accept_proxy_from.is_empty())
        {
            own.findings.block(
                place,
                "this rule judges the peer, and ringlb would judge the address in its PROXY header",
            );
        }
        config.services.push(own);
    }
}

/// Whether it serves only statistics, metrics or a health page.
fn is_own_page<'a>(
    sections: &Sections<'a>,
    proxy: &Proxy<'a>,
    used: &mut HashSet<&'a str>,
) -> bool {
    let names = proxy.lines().filter_map(|line| match line.values()[..] {
        ["default_backend" | "use_backend", name, ..] => Some(name),
        _ => None,
    });
    let names: HashSet<_> = names.collect();
    let backends = names.iter().map(|name| sections.backend(name));
    let Some(mut all) = backends.collect::<Option<Vec<_>>>() else {
        return false;
    };
    all.push(proxy);
    let mut has_page = false;
    for line in all.iter().flat_map(|proxy| proxy.lines()) {
        match line.values()[..] {
            _ if sections.loader.budget.spend(10).is_err() => return false,
            ["server" | "server-template" | "dispatch" | "redirect", ..]
            | ["http-request", "redirect", ..] => return false,
            ["stats" | "monitor-uri", ..]
            | ["mode", "health"]
            | ["http-request", "use-service", "prometheus-exporter", ..] => has_page = true,
            _ => {}
        }
    }
    used.extend(names.into_iter().filter(|_| has_page));
    has_page
}

impl<'a> Frontend<'a, '_> {
    fn read(&mut self, proxy: &'a Proxy<'a>) -> Filters {
        let budget = &self.sections.loader.budget;
        for line in proxy.lines() {
            if keywords::concerns(Half::Frontend, line, &mut self.service.findings) {
                let outcome = self.setting(line);
                self.service.findings.check(&line.place, outcome);
            }
        }
        let mut acls = Acls::new(self.sections, proxy);
        let levels = [Level::Connection, Level::Session, Level::Content];
        let filters = filters::read(
            proxy,
            &levels,
            &mut acls,
            &mut self.service.findings,
            budget,
        );
        self.service.max_connections_per_client = filters.per_client;
        self.service.max_rate_per_client = filters.rate;
        self.wait = filters.delay.filter(|_| filters.has_waiting_rule);

        let fallback = match proxy.last("default_backend") {
            Some(line) => (
                self.backend(line.values().get(1).unwrap_or(&""), proxy),
                &line.place,
            ),
            None if proxy.kind == Kind::Listen => (self.convert(proxy, proxy), proxy.place),
            None => (Ok(Decision::Reject), proxy.place),
        };
        let fallback = self
            .service
            .findings
            .check(fallback.1, fallback.0)
            .unwrap_or(Decision::Reject);
        if let Some(server) = proxy.own.iter().find(|line| line.keyword() == "server")
            && proxy.last("default_backend").is_some()
        {
            let text = "`default_backend` takes the clients that these servers would get";
            self.service.findings.note(&server.place, text);
        }
        let refusals = filters.refusals.iter();
        let mut rules: Vec<_> = refusals
            .map(|refused| (refused.clone(), Decision::Reject))
            .collect();
        for line in proxy.lines().filter(|line| line.keyword() == "use_backend") {
            let rule = self.rule(line, proxy, &mut acls, &fallback);
            rules.extend(self.service.findings.check(&line.place, rule));
        }
        let service = &mut self.service;
        service.decision = Decision::first(rules, fallback);
        service.hello_timeout = self.wait;
        let tests = service.decision.tests(budget).unwrap_or_default();
        if self.wait.is_none() && tests.iter().any(|test| test.needs_bytes()) {
            let text = "without `inspect-delay` and a `tcp-request content` rule, HAProxy's rules saw only the bytes that had already arrived; ringlb waits for them";
            service.findings.note(proxy.place, text);
        }
        if let Some(line) = proxy.last("mode")
            && let Err(reason) = keywords::refuse_mode(line.values().get(1).unwrap_or(&""))
        {
            // What else there is to say follows from this.
            service.findings = Findings::default();
            service.findings.block(&line.place, reason);
            service
                .pools
                .iter_mut()
                .for_each(|pool| pool.findings = Findings::default());
        }
        filters
    }

    fn setting(&mut self, line: &Line) -> Result {
        let (words, findings) = (line.values(), &mut self.service.findings);
        if words[0] == "bind" {
            return Ok(());
        }
        line.settle(|_| false, findings)?;
        match words[..] {
            ["mode" | "default_backend", _] | ["use_backend", _, ..] | ["enabled" | "disabled"] => {
            }
            ["maxconn", count] => self.service.max_connections = limit(count)?,
            ["timeout", "client" | "clitimeout", value] | ["clitimeout", value] => {
                self.caller.client_timeout = time(value)?
            }
            ["timeout", "client-fin", value] => self.caller.client_fin_timeout = time(value)?,
            ["rate-limit", "sessions", _] => findings.note(
                &line.place,
                "ringlb does not slow a listener down; `max_rate_per_client` limits each client",
            ),
            _ => return refuse(&words),
        }
        Ok(())
    }

    fn rule(
        &mut self,
        line: &Line,
        proxy: &Proxy,
        acls: &mut Acls<'a>,
        fallback: &Decision,
    ) -> Result<(Condition, Decision)> {
        let ["use_backend", name, ref condition @ ..] = line.values()[..] else {
            return Err("`use_backend` names no backend".into());
        };
        let then = match name.contains('%') {
            true => self.computed(name, proxy, &line.place, fallback)?,
            false => self.backend(name, proxy)?,
        };
        Ok((
            acls.condition(condition, &line.place, &mut self.service.findings)?,
            then,
        ))
    }

    /// A backend that is named after the server name, or that a map file gives for it. Where there
    /// is none, HAProxy goes straight to the default.
    fn computed(
        &mut self,
        format: &str,
        proxy: &Proxy,
        place: &Place,
        fallback: &Decision,
    ) -> Result<Decision> {
        let not_understood = || format!("the backend {} is not understood", quoted(format));
        let parts = format
            .split_once("%[")
            .and_then(|(prefix, rest)| Some((prefix, rest.split_once(']')?)));
        let (prefix, (sample, suffix)) = parts
            .filter(|(_, (_, suffix))| !suffix.contains('%'))
            .ok_or_else(not_understood)?;
        let (fetch, converter) = sample.split_once(',').unwrap_or((sample, ""));
        if !is_server_name(fetch) {
            return Err(not_understood());
        }
        let converter = converter
            .strip_prefix("lower")
            .map_or(converter, |rest| rest.trim_start_matches(','));
        let map = converter
            .strip_suffix(')')
            .and_then(|call| call.split_once('('));
        let (file, mut entries, mut default);
        let method = match map {
            None if converter.is_empty() => {
                let backends = self
                    .sections
                    .proxies
                    .iter()
                    .filter(|proxy| proxy.kind != Kind::Frontend);
                let names = backends
                    .filter_map(|proxy| proxy.name.strip_prefix(prefix)?.strip_suffix(suffix));
                (entries, default) = (Vec::from_iter(names.map(|name| (name, name))), None);
                "str"
            }
            Some((kind @ ("map" | "map_str" | "map_end" | "map_dom" | "map_reg"), arguments))
                if !arguments.contains(')') =>
            {
                let (path, value) = arguments.split_once(',').unzip();
                file = self.sections.load(path.unwrap_or(arguments))?;
                let lines = file
                    .code_lines()
                    .filter_map(|line| line.split_once([' ', '\t']));
                (entries, default) = (
                    lines.map(|(key, value)| (key, value.trim())).collect(),
                    value,
                );
                kind.strip_prefix("map_").unwrap_or("str")
            }
            _ => return Err(not_understood()),
        };
        self.sections.loader.budget.keep(entries.len())?;
        let mut rules = Vec::new();
        let named = |this: &mut Self, value: &str| {
            let backend = this.sections.backend(&format!("{prefix}{value}{suffix}"));
            backend.map_or(Ok(fallback.clone()), |backend| this.convert(backend, proxy))
        };
        for (key, value) in entries.drain(..) {
            let names = acl::names(method, &[key], place, &mut self.service.findings)?;
            rules.push((Test::Name(names).into(), named(self, value)?));
        }
        // Without a server name there is nothing to look up, so the map's default does not apply.
        if let Some(value) = default.take() {
            rules.push((Test::Opening(Opening::Tls).into(), named(self, value)?));
            let text = "ringlb also sends TLS clients without a server name to the map's default";
            if self
                .sections
                .backend(&format!("{prefix}{value}{suffix}"))
                .is_some()
            {
                self.service.findings.note(place, text);
            }
        }
        Ok(Decision::first(rules, fallback.clone()))
    }

    fn backend(&mut self, name: &str, frontend: &Proxy) -> Result<Decision> {
        let missing = || {
            format!(
                "there is no backend named {}; name the file that has it too",
                quoted(name)
            )
        };
        self.convert(self.sections.backend(name).ok_or_else(missing)?, frontend)
    }

    fn convert(&mut self, proxy: &'a Proxy<'a>, frontend: &Proxy) -> Result<Decision> {
        if let Some(decision) = self.backends.get(proxy.name) {
            return Ok(decision.clone());
        }
        self.used.insert(proxy.name);
        let (decision, filters) =
            backend::convert(self.sections, proxy, &self.caller, &mut self.service)?;
        if filters.per_client.or(filters.rate).is_some() && !std::ptr::eq(proxy, frontend) {
            return Err(format!(
                "ringlb limits a client's connections for a listener, and {} does for itself",
                proxy.title()
            ));
        }
        self.wait = self
            .wait
            .max(filters.delay.filter(|_| filters.has_waiting_rule));
        self.backends.insert(proxy.name, decision.clone());
        Ok(decision)
    }
}
