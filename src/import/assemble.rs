//! Decides which listeners can be kept, names their pools, and puts the file together.

use std::collections::{BTreeMap, BTreeSet, HashMap, HashSet};
use std::net::SocketAddr;
use std::path::Path;

use super::Imported;
use super::findings::{Budget, Findings, Note, Place, Result, condensed, quoted};
use super::model::{AddressKind, Config, ListenAddress, Pool, Ports, Service};
use super::render::{self, Dollars, Table};
use super::routes::{self, Routing};
use super::rules::Test;
use crate::config;

/// Times that the search for a listener which clashes with earlier ones is repeated.
const MAX_CLASHES: usize = 20;

struct Listener {
    service: Service,
    routing: Routing,
    /// The service's pools that a client can reach, by index.
    pools: Vec<usize>,
}

impl Listener {
    fn is_kept(&self) -> bool {
        self.service.findings.blockers.is_empty()
    }

    fn block(&mut self, reason: String) {
        self.service.findings.block(&self.service.place, reason);
    }

    fn pools(&self) -> impl Iterator<Item = &Pool> {
        self.pools.iter().map(|&index| &self.service.pools[index])
    }
}

pub fn assemble(config: Config, budget: &Budget) -> Imported {
    let mut findings = config.findings;
    let services = config.services.into_iter();
    let services = services.flat_map(|service| split_by_port(service, budget));
    let mut listeners: Vec<_> = services.map(|service| compile(service, budget)).collect();
    refuse_overlaps(&mut listeners, &config.reserved, budget);
    refuse_invalid(&mut listeners);
    let name_servers = choose_name_servers(&mut listeners, &mut findings);

    let (kept, left_out): (Vec<_>, Vec<_>) = listeners.iter().partition(|l| l.is_kept());
    let mut writer = Writer::default();
    let (kept_sections, left_out_sections) = (writer.sections(&kept), writer.sections(&left_out));
    let all = kept_sections.iter().chain(&left_out_sections);
    let dollars = match all.clone().any(|section| section.table.has_variables()) {
        true => Dollars::Expanded,
        false => Dollars::Plain,
    };

    let mut toml = render::comment(&format!("Imported from {}.", config.program));
    let general = condensed(&findings.notes);
    toml.extend(
        general
            .iter()
            .map(|note| render::comment(&note.to_string())),
    );
    let top = render::top(dollars, config.log_connections, &name_servers).lines(dollars);
    if !top.is_empty() {
        toml += &format!("\n{top}");
    }
    for section in &kept_sections {
        toml += &format!("\n{}{}", section.comments(), section.body(dollars));
    }
    for section in &left_out_sections {
        toml += &format!("\n{}", section.comments());
        if section.is_hollow {
            continue;
        }
        toml.extend(
            section
                .body(dollars)
                .lines()
                .flat_map(|line| ["# ", line, "\n"]),
        );
    }
    let notes = all
        .flat_map(|section| &section.notes)
        .chain(&findings.notes);
    let reasons = left_out.iter().flat_map(|listener| {
        let blockers = condensed(&listener.service.findings.blockers).into_iter();
        blockers.map(|Note { place, text }| Note {
            place,
            text: format!("{} is left out: {text}", listener.service.title),
        })
    });
    Imported {
        toml,
        notes: condensed(notes)
            .iter()
            .map(|note| note.to_string())
            .collect(),
        reasons: reasons.map(|reason| reason.to_string()).collect(),
        converted: kept.len(),
        left_out: left_out.len(),
    }
}

/// ringlb has no rule on the port that a client came to, so each outcome gets its own listener.
fn split_by_port(mut service: Service, budget: &Budget) -> Vec<Service> {
    match addresses_by_rule(&service, budget) {
        Ok(groups) if groups.len() > 1 => {
            let part = |addresses| Service {
                addresses,
                ..service.clone()
            };
            return groups.into_iter().map(part).collect();
        }
        Ok(_) => {}
        Err(reason) => service.findings.block(&service.place, reason),
    }
    vec![service]
}

fn addresses_by_rule(service: &Service, budget: &Budget) -> Result<Vec<Vec<ListenAddress>>> {
    let tests = service.decision.tests(budget)?;
    let is_unix = |address: &ListenAddress| matches!(address, ListenAddress::Unix(_));
    if service.addresses.iter().any(is_unix)
        && service.accept_proxy_from.is_empty()
        && tests.iter().any(|test| matches!(test, Test::From(_)))
    {
        return Err("ringlb takes a Unix socket's clients for 127.0.0.1, so rules on their address would change meaning".into());
    }
    let lists = tests.iter().filter_map(|test| match test {
        Test::Port(list) => Some(list),
        _ => None,
    });
    let lists: Vec<_> = lists.collect();
    if lists.is_empty() {
        return Ok(Vec::new());
    }
    if !service.accept_proxy_from.is_empty() {
        return Err("ringlb cannot route by the port in a PROXY header".into());
    }
    let ranges = lists.iter().copied().flatten();
    let edges = ranges.flat_map(|ports| [ports.start().saturating_sub(1), *ports.end()]);
    let edges: BTreeSet<u16> = edges.collect();
    let mut groups = BTreeMap::<Vec<bool>, Vec<ListenAddress>>::new();
    for address in &service.addresses {
        let ListenAddress::Tcp(ip, ports) = address else {
            return Err("a rule on the port needs an address whose port is known".into());
        };
        let mut first = *ports.start();
        for &last in edges.range(first..*ports.end()).chain([ports.end()]) {
            budget.spend(edges.len() + lists.len() + Budget::ITEM)?;
            let refuses = |list: &&Vec<_>| !list.iter().any(|p: &Ports| p.contains(&first));
            let group = groups.entry(lists.iter().map(refuses).collect());
            group
                .or_default()
                .push(ListenAddress::Tcp(*ip, first..=last));
            first = last.saturating_add(1);
        }
    }
    budget.keep(groups.len().saturating_mul(service.size()))?;
    Ok(groups.into_values().collect())
}

fn compile(mut service: Service, budget: &Budget) -> Listener {
    let place = service.place.clone();
    let merged = merge(&service.addresses, budget);
    if let Some(merged) = service.findings.check(&place, merged) {
        service.addresses = merged;
    }
    let port = match service.addresses.first() {
        Some(ListenAddress::Tcp(_, ports)) => *ports.start(),
        _ => 0,
    };
    let routing = routes::compile(
        &service.decision,
        port,
        &place,
        &mut service.findings,
        budget,
    );
    let routing = service.findings.check(&place, routing).unwrap_or_default();
    let pools = BTreeSet::from_iter(routing.pools());
    let tests = service.decision.tests(budget).unwrap_or_default();
    let is_split = tests.iter().any(|test| matches!(test, Test::Port(_)));
    for (index, pool) in service.pools.iter().enumerate() {
        if pools.contains(&index) {
            let blockers = &pool.findings.blockers;
            service.findings.blockers.extend_from_slice(blockers);
        } else if !is_split && service.findings.blockers.is_empty() {
            let text = format!(
                "no client of {} can reach {}",
                service.title,
                quoted(&pool.name)
            );
            service.findings.note(&pool.place, text);
        }
    }
    if pools.is_empty() && service.findings.blockers.is_empty() {
        let reason = "it has no server for any client, so there is nothing to convert";
        service.findings.block(&place, reason);
    }
    Listener {
        service,
        routing,
        pools: pools.into_iter().collect(),
    }
}

/// Writes both wildcards as one, and drops an address that another covers.
fn merge(addresses: &[ListenAddress], budget: &Budget) -> Result<Vec<ListenAddress>> {
    budget.spend(addresses.len().saturating_pow(2))?;
    let mut merged: Vec<ListenAddress> = Vec::new();
    for address in addresses {
        let mut address = address.clone();
        if let ListenAddress::Tcp(host @ Some(_), ports) = &mut address {
            let is_wildcard_for = |v4| {
                addresses.iter().any(|other| {
                    matches!(other, ListenAddress::Tcp(Some(ip), own)
                        if ip.is_unspecified() && ip.is_ipv4() == v4 && own == ports)
                })
            };
            if is_wildcard_for(true) && is_wildcard_for(false) {
                *host = None;
            }
        }
        if !merged.iter().any(|other| other.covers(&address)) {
            merged.retain(|other| !address.covers(other));
            merged.push(address);
        }
    }
    Ok(merged)
}

/// Both programs let a narrow address share a port with a wildcard. If only the wildcard were
/// kept, it would serve the narrow one's clients by the wrong rules.
fn refuse_overlaps(
    listeners: &mut [Listener],
    reserved: &[(Place, ListenAddress)],
    budget: &Budget,
) {
    let mut all: Vec<_> = reserved
        .iter()
        .map(|(p, a)| (None, p.clone(), a.clone()))
        .collect();
    for (index, Listener { service, .. }) in listeners.iter().enumerate() {
        let own = service.addresses.iter();
        all.extend(own.map(|address| (Some(index), service.place.clone(), address.clone())));
    }
    for (index, listener) in listeners.iter_mut().enumerate() {
        let own = &listener.service.addresses;
        let reason = budget.spend(own.len() * all.len()).err().or_else(|| {
            let mut others = all.iter().filter(|(other, ..)| *other != Some(index));
            let (_, place, address) = others.find(|(.., other)| own.iter().any(|a| a.overlaps(other)))?;
            let address = quoted(&address.to_string());
            Some(format!("it overlaps {address} at {place}, and in ringlb only one listener can have an address"))
        });
        reason.into_iter().for_each(|reason| listener.block(reason));
    }
}

/// Leaves out what `ringlb check` would refuse: first each listener alone, and then together.
fn refuse_invalid(listeners: &mut [Listener]) {
    let fault = |listeners: &[Listener]| {
        let kept: Vec<_> = listeners.iter().filter(|l| l.is_kept()).collect();
        let sections = Writer::default().sections(&kept);
        let text: String = sections.iter().map(|s| s.body(Dollars::StandIns)).collect();
        let diagnostic = config::parse(text.as_bytes(), Path::new("lb.toml")).err()?;
        (!kept.is_empty()).then(|| format!("ringlb would refuse it: {}", diagnostic.reason()))
    };
    for listener in &mut *listeners {
        let reason = fault(std::slice::from_ref(listener));
        reason.into_iter().for_each(|reason| listener.block(reason));
    }
    for round in 1.. {
        if fault(listeners).is_none() {
            break;
        }
        let lengths = Vec::from_iter(1..=listeners.len());
        let culprit = lengths.partition_point(|&length| fault(&listeners[..length]).is_none());
        let reason = fault(&listeners[..=culprit]).unwrap_or_default();
        let count = if round < MAX_CLASHES { 1 } else { usize::MAX };
        for listener in listeners[culprit..].iter_mut().take(count) {
            listener.block(reason.clone());
        }
    }
}

/// ringlb has one list of name servers for all pools.
fn choose_name_servers(listeners: &mut [Listener], findings: &mut Findings) -> Vec<SocketAddr> {
    let has_names = |pool: &&Pool| {
        let mut kinds = pool.upstreams.iter().map(|upstream| upstream.kind);
        kinds.any(|kind| matches!(kind, AddressKind::Host | AddressKind::Discover))
    };
    let kept = listeners.iter().filter(|l| l.is_kept());
    let pools = Vec::from_iter(kept.flat_map(Listener::pools).filter(has_names));
    let Some(first) = pools.iter().find(|pool| !pool.name_servers.is_empty()) else {
        return Vec::new();
    };
    let (chosen, place) = (first.name_servers.clone(), first.place.clone());
    for listener in listeners.iter_mut().filter(|l| l.is_kept()) {
        let mut clashes = false;
        for pool in listener.pools().filter(has_names) {
            if pool.name_servers.is_empty() {
                let text = format!(
                    "the names in {} are now looked up at `dns.servers` too",
                    quoted(&pool.name)
                );
                findings.note(&pool.place, text);
            } else {
                clashes |= BTreeSet::from_iter(&pool.name_servers) != BTreeSet::from_iter(&chosen);
            }
        }
        if clashes {
            listener.block(format!(
                "it has other name servers than {place}, and ringlb has one list for all pools"
            ));
        }
    }
    chosen
}

/// A listener or a pool in the output.
struct Section {
    title: Option<String>,
    blockers: Vec<Note>,
    notes: Vec<Note>,
    header: String,
    table: Table,
    /// A listener with neither an address nor a pool, of which only the reasons are worth showing.
    is_hollow: bool,
}

impl Section {
    fn comments(&self) -> String {
        let notes = condensed(&self.blockers)
            .into_iter()
            .chain(condensed(&self.notes));
        let lines = self
            .title
            .iter()
            .cloned()
            .chain(notes.map(|note| note.to_string()));
        lines.map(|line| render::comment(&line)).collect()
    }

    fn body(&self, dollars: Dollars) -> String {
        format!("{}\n{}", self.header, self.table.lines(dollars))
    }
}

/// Writes each pool once, after the first listener that uses it.
#[derive(Default)]
struct Writer<'a> {
    /// By the name in the source. Listeners with other timeouts need a pool each.
    written: HashMap<&'a str, Vec<(&'a Pool, String)>>,
    names: HashSet<String>,
}

impl<'a> Writer<'a> {
    fn sections(&mut self, listeners: &[&'a Listener]) -> Vec<Section> {
        let mut sections = Vec::new();
        for listener in listeners {
            let (service, position) = (&listener.service, sections.len());
            let mut names = HashMap::new();
            for (&index, pool) in listener.pools.iter().zip(listener.pools()) {
                names.insert(index, self.name(pool, &mut sections));
            }
            let left_out = if listener.is_kept() { "" } else { "LEFT OUT: " };
            let section = Section {
                title: Some(format!("{left_out}{}", service.title)),
                blockers: service.findings.blockers.clone(),
                notes: service.findings.notes.clone(),
                header: "[[listener]]".into(),
                table: render::listener(service, &listener.routing, &|index| names[&index].clone()),
                is_hollow: service.addresses.is_empty() && names.is_empty(),
            };
            sections.insert(position, section);
        }
        sections
    }

    /// Adds the pool's section, unless it has one.
    fn name(&mut self, pool: &'a Pool, sections: &mut Vec<Section>) -> String {
        let variants = self.written.entry(&pool.name).or_default();
        if let Some((_, name)) = variants.iter().find(|(other, _)| *other == pool) {
            return name.clone();
        }
        // A name is also a key, where `expand_env` does not apply, and spaces round it are lost.
        let plain = pool
            .name
            .replace(|c: char| c == '$' || c.is_whitespace(), "_");
        let numbered = (variants.len() + 1..).map(|number| match number {
            1 => plain.clone(),
            _ => format!("{plain}-{number}"),
        });
        let name = { numbered }
            .find(|name| !self.names.contains(name))
            .unwrap_or_default();
        self.names.insert(name.clone());
        variants.push((pool, name.clone()));
        sections.push(Section {
            title: None,
            blockers: Vec::new(),
            notes: pool.findings.notes.clone(),
            header: format!("[pool.{}]", render::key(&name)),
            table: render::pool(pool),
            is_hollow: false,
        });
        name
    }
}
