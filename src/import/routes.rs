//! From rules that match in order to `allow`, `deny` and routes that match by the most specific.
//!
//! Clients fall into classes that no rule tells apart. The source's rules are asked about one
//! client of each class, from the least specific to the most, and a route is added wherever those
//! so far give another answer. Then every class is compared, also those that no route can name.

use std::collections::{BTreeSet, HashMap, HashSet};

use ipnet::IpNet;

use super::findings::{Budget, Findings, Place, Result, quoted};
use super::networks::{self, Group};
use super::rules::{Client, Decision, Opening, Test, patterns_for};

/// A name that no pattern but "any" matches.
const UNLISTED: &str = "?";

/// A pool's index, or `None` to refuse.
pub type Target = Option<usize>;

#[derive(Default)]
pub struct Routing {
    pub allow: Option<Vec<IpNet>>,
    pub deny: Vec<IpNet>,
    pub default: Target,
    pub routes: Vec<Route>,
}

pub struct Route {
    pub from: Vec<IpNet>,
    pub sni: Vec<String>,
    pub alpn: Option<String>,
    pub protocol: Option<Opening>,
    pub target: Target,
}

impl Routing {
    /// With repeats.
    pub fn pools(&self) -> impl Iterator<Item = usize> {
        let routed = self.routes.iter().filter_map(|route| route.target);
        self.default.into_iter().chain(routed)
    }
}

/// What one route matches, apart from `from`.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
enum Key<'a> {
    Everything,
    Protocol(Opening),
    /// A pattern of `Names`, and an ALPN protocol.
    Hello(&'a str, Option<&'a str>),
}

/// The routes of one group of networks.
#[derive(Default)]
struct Table<'a> {
    targets: HashMap<Key<'a>, Target>,
    order: Vec<Key<'a>>,
}

struct Compiler<'a> {
    decision: &'a Decision,
    budget: &'a Budget,
    port: u16,
    /// `Nothing` or `Other`. ringlb cannot tell them apart, so its default can follow only one.
    plain: Opening,
    tests: Vec<&'a Test>,
    groups: Vec<Group>,
    /// For each group, the `From` tests that hold its clients.
    sources: Vec<BTreeSet<*const Test>>,
    /// Wildcards come before the names below them.
    names: Vec<&'a str>,
    protocols: Vec<&'a str>,
    tables: Vec<Table<'a>>,
}

/// `port` is any of the listener's, since rules on ports have split it already.
pub fn compile(
    decision: &Decision,
    port: u16,
    place: &Place,
    findings: &mut Findings,
    budget: &Budget,
) -> Result<Routing> {
    let attempt = |plain| -> Result<_> {
        let (compiler, mut found) = (
            Compiler::new(decision, port, plain, budget)?,
            Findings::default(),
        );
        Ok((compile_with(compiler, place, &mut found)?, found))
    };
    let mut best = attempt(Opening::Nothing)?;
    if !best.1.blockers.is_empty() {
        let second = attempt(Opening::Other).ok();
        best = second
            .filter(|(_, found)| found.blockers.is_empty())
            .unwrap_or(best);
    }
    findings.add(&best.1);
    Ok(best.0)
}

fn compile_with(mut compiler: Compiler, place: &Place, findings: &mut Findings) -> Result<Routing> {
    let groups = 0..compiler.groups.len();
    let admitted = groups.map(|group| compiler.serves_any(group));
    let admitted: Vec<bool> = admitted.collect::<Result<_>>()?;
    let served: Vec<usize> = (0..admitted.len()).filter(|&g| admitted[g]).collect();
    for &group in &served {
        // Where outsiders are refused, the first group that is not needs no `from`.
        compiler.fill(group, if group == served[0] { 0 } else { group })?;
        compiler.compare(group, place, findings)?;
    }
    let (allow, deny) = compiler.access(&admitted)?;
    let default = compiler.tables[0].targets.get(&Key::Everything);
    Ok(Routing {
        allow,
        deny,
        default: default.copied().flatten(),
        routes: compiler.routes(),
    })
}

impl<'a> Compiler<'a> {
    fn new(decision: &'a Decision, port: u16, plain: Opening, budget: &'a Budget) -> Result<Self> {
        let tests = decision.tests(budget)?;
        let (mut source_tests, mut lists) = (Vec::new(), Vec::new());
        let (mut names, mut protocols) = (Vec::new(), Vec::new());
        for &test in &tests {
            match test {
                Test::From(list) => {
                    source_tests.push(std::ptr::from_ref(test));
                    lists.push(list.as_slice());
                }
                Test::Name(own) => names.extend(own.patterns.iter().map(String::as_str)),
                Test::Offers(own) => protocols.extend(own.iter().map(String::as_str)),
                Test::Port(_) | Test::Opening(_) => {}
            }
        }
        budget.keep(names.len() + protocols.len())?;
        for list in [&mut names, &mut protocols] {
            let mut seen = HashSet::new();
            list.retain(|item| !item.is_empty() && seen.insert(*item));
        }
        names.sort_by_key(|name| match name.starts_with('.') {
            true => name.matches('.').count(),
            false => usize::MAX,
        });
        names.insert(0, UNLISTED);
        let groups = networks::groups(&lists, budget)?;
        let sources = |group: &Group| group.lists.iter().map(|&i| source_tests[i]).collect();
        Ok(Self {
            decision,
            budget,
            port,
            plain,
            tests,
            sources: groups.iter().map(sources).collect(),
            tables: groups.iter().map(|_| Table::default()).collect(),
            groups,
            names,
            protocols,
        })
    }

    /// The classes that a route can name, the least specific first.
    fn keys(&self) -> Result<Vec<Key<'a>>> {
        let count = self.names.len() * (self.protocols.len() + 1);
        self.budget.spend(count.saturating_mul(10))?;
        let protocols = [Opening::Ssh, Opening::Http].map(Key::Protocol);
        let mut keys = [&[Key::Everything][..], &protocols].concat();
        for &name in &self.names {
            keys.push(match name {
                UNLISTED => Key::Protocol(Opening::Tls),
                _ => Key::Hello(name, None),
            });
            let pattern = if name == UNLISTED { "" } else { name };
            keys.extend(self.protocols.iter().map(|p| Key::Hello(pattern, Some(p))));
        }
        Ok(keys)
    }

    fn client<'c>(&'c self, group: usize, key: &'c Key) -> Client<'c> {
        let (opening, name, offers) = match key {
            Key::Everything => (self.plain, None, &[][..]),
            Key::Protocol(Opening::Tls) => (Opening::Tls, Some(UNLISTED), &[][..]),
            Key::Protocol(opening) => (*opening, None, &[][..]),
            Key::Hello("", protocol) => (Opening::Tls, Some(UNLISTED), protocol.as_slice()),
            Key::Hello(name, protocol) => (Opening::Tls, Some(*name), protocol.as_slice()),
        };
        Client {
            sources: &self.sources[group],
            port: self.port,
            opening,
            name,
            offers,
            also_passes: None,
        }
    }

    fn wanted(&self, client: &Client) -> Result<Target> {
        self.decision.decide(client, self.budget)
    }

    fn serves_any(&self, group: usize) -> Result<bool> {
        for key in &self.keys()? {
            let client = self.client(group, key);
            let (mut nameless, mut unknown) = (client, self.client(group, &Key::Everything));
            (nameless.name, unknown.opening) = (None, Opening::Other);
            let silent = Client {
                opening: Opening::Nothing,
                ..unknown
            };
            for client in [client, nameless, unknown, silent] {
                if self.wanted(&client)?.is_some() {
                    return Ok(true);
                }
            }
        }
        Ok(false)
    }

    /// What ringlb does with a client of `group`, by the routes so far.
    fn routed(&self, group: usize, client: &Client) -> Target {
        let patterns = client.name.into_iter().flat_map(patterns_for).chain([""]);
        let hellos = patterns.flat_map(|pattern| {
            let offers = client.offers.iter().copied().map(Some).chain([None]);
            offers.map(move |protocol| Key::Hello(pattern, protocol))
        });
        let keys = hellos.chain([Key::Protocol(client.opening), Key::Everything]);
        let keys: Vec<Key> = keys.collect();
        let mut chain = std::iter::successors(Some(group), |&group| self.groups[group].parent);
        let found = chain.find_map(|group| {
            let targets: &HashMap<Key, Target> = &self.tables[group].targets;
            keys.iter().find_map(|key| targets.get(key).copied())
        });
        found.flatten()
    }

    fn fill(&mut self, group: usize, table: usize) -> Result {
        for key in self.keys()? {
            let client = self.client(group, &key);
            let wanted = self.wanted(&client)?;
            if wanted != self.routed(group, &client) {
                self.budget.keep(1 + self.groups[table].networks.len())?;
                self.tables[table].targets.insert(key, wanted);
                self.tables[table].order.push(key);
            }
        }
        Ok(())
    }

    /// Reports each class that would fare differently. A difference is only a note if the class
    /// is a rare one, and is not let in where the source refused it.
    fn compare(&self, group: usize, place: &Place, findings: &mut Findings) -> Result {
        let mut reported = HashSet::new();
        let mut compare =
            |client: Client, place: &Place, is_rare: bool, who: &dyn Fn() -> String| -> Result {
                self.budget.spend(10)?;
                let (wanted, routed) = (self.wanted(&client)?, self.routed(group, &client));
                if wanted == routed || !reported.insert((who(), wanted.is_none())) {
                    return Ok(());
                }
                let who = who();
                match wanted {
                    None => findings.block(place, format!("ringlb cannot refuse only {who}")),
                    Some(_) if !is_rare => {
                        findings.block(place, format!("ringlb cannot route {who} apart"))
                    }
                    Some(_) => findings.note(
                        place,
                        format!("ringlb cannot route {who} apart, so they go where the rest do"),
                    ),
                }
                Ok(())
            };
        let is_rough = |test: &&Test| matches!(test, Test::Name(names) if names.wider.is_some());
        let rough: Vec<&Test> = self.tests.iter().copied().filter(is_rough).collect();
        for key in &self.keys()? {
            let client = self.client(group, key);
            compare(client, place, false, &|| "some clients".into())?;
            if *key == Key::Everything {
                let opening = Opening::Other;
                let who = || "clients that open with an unknown protocol".into();
                let (unknown, tls) = (Client { opening, ..client }, Key::Protocol(Opening::Tls));
                // They are strays if they shared the pool of TLS clients, and else a service.
                let is_rare = self.wanted(&unknown)? == self.wanted(&self.client(group, &tls))?;
                compare(unknown, place, is_rare, &who)?;

                // Nearly all SSH clients speak first, so the silent ones are only its stragglers.
                let silent = Client {
                    opening: Opening::Nothing,
                    ..client
                };
                let ssh = self.wanted(&self.client(group, &Key::Protocol(Opening::Ssh)))?;
                let is_rare = self.wanted(&silent)? == ssh && ssh != self.wanted(&unknown)?;
                compare(silent, place, is_rare, &|| {
                    "SSH clients that wait for the server to speak".into()
                })?;
            }
            if client.name == Some(UNLISTED) {
                let who = || "TLS clients without a server name".into();
                let name = None;
                compare(Client { name, ..client }, place, false, &who)?;
            }
            if let [first] = client.offers {
                for second in &self.protocols {
                    let offers = &[*first, *second];
                    let who = || {
                        format!(
                            "clients that offer {} and then {}",
                            quoted(first),
                            quoted(second)
                        )
                    };
                    let is_rare = *offers != ["h2", "http/1.1"];
                    compare(Client { offers, ..client }, place, is_rare, &who)?;
                }
            }
            if client
                .name
                .is_some_and(|name| name == UNLISTED || name.starts_with('.'))
            {
                for &test in &rough {
                    if let Test::Name(names) = test
                        && let Some((place, pattern)) = &names.wider
                    {
                        let who = || {
                            format!(
                                "the names that match {} without being in that domain",
                                quoted(pattern)
                            )
                        };
                        let also_passes = Some(test);
                        compare(
                            Client {
                                also_passes,
                                ..client
                            },
                            place,
                            true,
                            &who,
                        )?;
                    }
                }
            }
        }
        Ok(())
    }

    fn access(&self, admitted: &[bool]) -> Result<(Option<Vec<IpNet>>, Vec<IpNet>)> {
        let (mut allow, mut refused, mut readmitted) = (Vec::new(), Vec::new(), Vec::new());
        // Whether a group is inside a network that `allow` admits.
        let mut is_inside = vec![admitted[0]; admitted.len()];
        for (index, group) in self.groups.iter().enumerate() {
            let Some(parent) = group.parent else { continue };
            is_inside[index] = is_inside[parent] || admitted[index];
            match (admitted[parent], admitted[index]) {
                (false, true) if is_inside[parent] => readmitted.extend(&group.networks),
                (false, true) => allow.extend(&group.networks),
                (true, false) => refused.extend(&group.networks),
                _ => {}
            }
        }
        // `deny` wins over `allow`, so it must leave room for what is let in again.
        let mut deny = Vec::new();
        for network in refused {
            networks::subtract(network, &readmitted, &mut deny, self.budget)?;
        }
        Ok(((!admitted[0]).then_some(allow), deny))
    }

    /// Routes that differ only in their name, or only in `from`, are written as one.
    fn routes(&self) -> Vec<Route> {
        let mut routes: Vec<Route> = Vec::new();
        let mut by_match = HashMap::new();
        for (index, table) in self.tables.iter().enumerate() {
            let mut own: Vec<(_, Vec<String>)> = Vec::new();
            let mut positions = HashMap::new();
            for key in &table.order {
                let (name, alpn, protocol) = match *key {
                    Key::Everything if index == 0 => continue,
                    Key::Everything => ("", None, None),
                    Key::Protocol(opening) => ("", None, Some(opening)),
                    Key::Hello(name, alpn) => (name, alpn, None),
                };
                let rest = (alpn, protocol, table.targets[key]);
                let position = *positions
                    .entry((name.is_empty(), rest))
                    .or_insert(own.len());
                if position == own.len() {
                    own.push((rest, Vec::new()));
                }
                let star = if name.starts_with('.') { "*" } else { "" };
                own[position]
                    .1
                    .extend((!name.is_empty()).then(|| format!("{star}{name}")));
            }
            for (rest @ (alpn, protocol, target), sni) in own {
                let entry = by_match.entry((index == 0, rest, sni.clone()));
                let position = *entry.or_insert(routes.len());
                if position == routes.len() {
                    routes.push(Route {
                        from: Vec::new(),
                        sni,
                        alpn: alpn.map(Into::into),
                        protocol,
                        target,
                    });
                }
                routes[position].from.extend(&self.groups[index].networks);
            }
        }
        routes
    }
}
