//! `map` and `geo`: the value that a variable has for each client.

use std::collections::BTreeMap;

use super::parser::Directive;
use super::values::variable;
use crate::import::findings::{Budget, Findings, Place, Result, quoted, unsupported};
use crate::import::model::parse_ports;
use crate::import::rules::{Condition, Names, Opening, Test};
use crate::import::{networks, regex};

/// Of maps that take their value from other maps.
const MAX_CHAIN: usize = 8;
const CURRENT_TLS: [&str; 2] = ["TLSv1.2", "TLSv1.3"];
const OLD_TLS: [&str; 3] = ["SSLv3", "TLSv1", "TLSv1.1"];

/// The first rule that matches gives the value.
pub struct Choices<'a> {
    pub rules: Vec<(Condition, Entry<'a>)>,
    pub default: Entry<'a>,
}

#[derive(Clone, Copy)]
pub struct Entry<'a> {
    key: &'a str,
    pub value: &'a str,
    pub place: &'a Place,
}

struct Map<'a> {
    entries: Vec<Entry<'a>>,
    default: Entry<'a>,
    has_hostnames: bool,
}

/// What a map's source depends on.
#[derive(Clone, Copy)]
pub struct Scope<'a, 's> {
    /// Without it, the variables of `ssl_preread` are empty.
    pub prereads: bool,
    /// The block that gives a variable its value.
    pub definition: &'s dyn Fn(&str) -> Option<&'a Directive>,
    pub budget: &'s Budget,
}

/// `depth` counts the variables that have led here.
pub fn read<'a>(
    block: &'a Directive,
    scope: Scope<'a, '_>,
    depth: usize,
    findings: &mut Findings,
) -> Result<Choices<'a>> {
    let map = Map::read(block, findings);
    let source = match block.words()[..] {
        ["geo", _] => "$remote_addr",
        [_, source, _] => source,
        _ => return unsupported(&block.name),
    };
    let name = variable(source).unwrap_or_default();
    if let Some(inner) = (scope.definition)(&name).filter(|_| block.name == "map") {
        scope.budget.keep(inner.children().count())?;
        let inner = read(inner, scope, deeper(depth)?, findings)?;
        return map.after(inner, scope.budget);
    }
    let rules = match (block.name.as_str(), name.as_str()) {
        ("geo", "remote_addr") => map.by_network(findings),
        ("geo" | "split_clients", _) => return unsupported(&format!("{} {source}", block.name)),
        _ if !source.contains('$') => {
            let (rules, default) = (Vec::new(), map.lookup_exactly(source)?);
            return Ok(Choices { rules, default });
        }
        (_, name) if name.starts_with("ssl_preread_") && !scope.prereads => {
            findings.note(
                &block.place,
                format!(
                    "without `ssl_preread on`, {} is always empty",
                    quoted(source)
                ),
            );
            return Ok(Choices {
                rules: Vec::new(),
                default: map.lookup("")?,
            });
        }
        (_, "ssl_preread_server_name") => return map.by_name(findings),
        (_, "ssl_preread_protocol") => return map.by_version(&block.place, findings),
        (_, "ssl_preread_alpn_protocols") => map.each(findings, offers),
        (_, "server_port") => map.each(findings, |key| {
            Ok(Test::Port(vec![parse_ports(plain(key, "0123456789")?)?]))
        }),
        (_, "remote_addr") => map.each(findings, |key| {
            Ok(Test::From(vec![networks::parse(plain(
                key,
                "0123456789abcdefABCDEF.:",
            )?)?]))
        }),
        _ if map.entries.is_empty() => Vec::new(),
        _ => return Err(format!("ringlb cannot route by {}", quoted(source))),
    };
    Ok(Choices {
        rules,
        default: map.default,
    })
}

pub fn deeper(depth: usize) -> Result<usize> {
    match depth < MAX_CHAIN {
        true => Ok(depth + 1),
        false => Err(format!(
            "more than {MAX_CHAIN} variables refer to each other"
        )),
    }
}

/// A key that is no pattern.
fn plain<'k>(key: &'k str, characters: &str) -> Result<&'k str> {
    match key.chars().all(|c| characters.contains(c)) {
        true => Ok(key),
        false => Err(format!("the key {} is not understood", quoted(key))),
    }
}

/// The variable is the client's whole list, with commas.
fn offers(key: &str) -> Result<Test> {
    let protocol = match regex_of(key) {
        // RFC 8737 has such a client offer nothing else.
        None if key == "acme-tls/1" => key,
        Some("^acme-tls/1$") => "acme-tls/1",
        None => {
            return Err(format!(
                "ringlb matches one protocol that a client offers, and {} is its whole list",
                quoted(key)
            ));
        }
        Some(regex) => regex.trim_start_matches(r"\b").trim_end_matches(r"\b"),
    };
    let protocol = protocol.replace(r"\.", ".").replace(r"\/", "/");
    let is_plain = |c: char| c.is_ascii_alphanumeric() || "-/.".contains(c);
    // A start such as `http` or `h` stands for several.
    match protocol.chars().all(is_plain) && protocol.len() > 1 && !protocol.starts_with("http")
        || protocol.starts_with("http/1.") && protocol.len() == 8
    {
        true => Ok(Test::Offers(vec![protocol])),
        false => Err(regex::not_a_list(key)),
    }
}

fn regex_of(key: &str) -> Option<&str> {
    key.strip_prefix("~*").or(key.strip_prefix('~'))
}

impl<'a> Map<'a> {
    fn read(block: &'a Directive, findings: &mut Findings) -> Self {
        let mut map = Self {
            entries: Vec::new(),
            default: Entry {
                key: "default",
                value: "",
                place: &block.place,
            },
            has_hostnames: false,
        };
        for line in block.children() {
            let place = &line.place;
            match (&line.unread, &line.words()[..]) {
                (Some(unread), _) => findings.block(place, &unread.reason),
                (_, ["hostnames"]) => map.has_hostnames = true,
                (_, ["volatile"]) => {}
                (_, &[key @ "default", value]) => map.default = Entry { key, value, place },
                (_, &[key, value]) => {
                    let key = key.strip_prefix('\\').unwrap_or(key);
                    map.entries.push(Entry { key, value, place });
                }
                _ => findings.block(
                    place,
                    format!("{} is not understood here", quoted(&line.name)),
                ),
            }
        }
        // Regular expressions come last, in their own order.
        map.entries
            .sort_by_key(|entry| regex_of(entry.key).is_some());
        map
    }

    fn each(
        &self,
        findings: &mut Findings,
        test: impl Fn(&str) -> Result<Test>,
    ) -> Vec<(Condition, Entry<'a>)> {
        let rule = |entry: &Entry<'a>| {
            Some((findings.check(entry.place, test(entry.key))?.into(), *entry))
        };
        self.entries.iter().filter_map(rule).collect()
    }

    /// The entry for a value that is known now. An empty one is never tried on a regular expression.
    fn lookup(&self, text: &str) -> Result<Entry<'a>> {
        for entry in &self.entries {
            let matches = match regex_of(entry.key) {
                None => entry.key.eq_ignore_ascii_case(text),
                Some(_) if text.is_empty() => false,
                Some(regex) => {
                    let ignores_case = entry.key.starts_with("~*");
                    let fold = |text: &str| {
                        if ignores_case {
                            text.to_ascii_lowercase()
                        } else {
                            text.into()
                        }
                    };
                    let choices = regex::expand(regex, b".0123456789")?.choices.into_iter();
                    let mut choices = choices.map(|choice| regex::Choice {
                        text: fold(&choice.text),
                        ..choice
                    });
                    choices.any(|choice| choice.matches(&fold(text)))
                }
            };
            if matches {
                return Ok(*entry);
            }
        }
        Ok(self.default)
    }

    /// For any text. `lookup` reads a pattern only well enough for the versions of TLS.
    fn lookup_exactly(&self, text: &str) -> Result<Entry<'a>> {
        let is_pattern = |entry: &Entry| regex_of(entry.key).is_some();
        if text.contains('$') || self.has_hostnames || self.entries.iter().any(is_pattern) {
            return Err("a map on a text or on another map converts only if its keys, and that map's values, are plain texts".into());
        }
        self.lookup(text)
    }

    /// What this map makes of each of another's values.
    fn after(&self, inner: Choices<'a>, budget: &Budget) -> Result<Choices<'a>> {
        budget.spend(inner.rules.len().saturating_mul(self.entries.len()))?;
        let rule = |(test, entry): (_, Entry)| Ok((test, self.lookup_exactly(entry.value)?));
        Ok(Choices {
            rules: inner.rules.into_iter().map(rule).collect::<Result<_>>()?,
            default: self.lookup_exactly(inner.default.value)?,
        })
    }

    fn by_network(&self, findings: &mut Findings) -> Vec<(Condition, Entry<'a>)> {
        let read = |entry: &Entry<'a>| {
            Some((
                findings.check(entry.place, networks::parse(entry.key))?,
                *entry,
            ))
        };
        // The longest prefix wins, and of two that are equal, the later.
        let mut entries: Vec<_> = self.entries.iter().rev().filter_map(read).collect();
        entries.sort_by_key(|(network, _)| std::cmp::Reverse(network.prefix_len()));
        let runs = entries.chunk_by(|(_, a), (_, b)| a.value == b.value);
        runs.map(|run| {
            (
                Test::From(run.iter().map(|(network, _)| *network).collect()).into(),
                run[0].1,
            )
        })
        .collect()
    }

    fn by_version(&self, place: &Place, findings: &mut Findings) -> Result<Choices<'a>> {
        let [tls, newest] = [self.lookup(CURRENT_TLS[0])?, self.lookup(CURRENT_TLS[1])?];
        if tls.value != newest.value {
            return Err("ringlb cannot route by the version of TLS".into());
        }
        let default = self.lookup("")?;
        for version in OLD_TLS {
            match self.lookup(version)?.value {
                value if value == tls.value => {}
                value if value == default.value && !value.is_empty() => {
                    findings.note(
                        place,
                        "ringlb sends clients with TLS before 1.2 where it sends newer ones",
                    );
                }
                _ => return Err("ringlb cannot route by the version of TLS".into()),
            }
        }
        let rules = vec![(Test::Opening(Opening::Tls).into(), tls)];
        Ok(Choices { rules, default })
    }

    /// An exact name wins, then the longest wildcard, then the first regular expression.
    fn by_name(&self, findings: &mut Findings) -> Result<Choices<'a>> {
        // Entries of one rank and value make one test, which keeps a long map quick.
        let mut ranked = BTreeMap::<_, (Names, Entry)>::new();
        let mut first_of = BTreeMap::new();
        for (position, entry) in self
            .entries
            .iter()
            .enumerate()
            .filter(|(_, entry)| !entry.key.is_empty())
        {
            let (key, place) = (entry.key, entry.place);
            let domain = key
                .strip_prefix("*.")
                .or(key.strip_prefix('.'))
                .filter(|_| self.has_hostnames);
            let rank = match (regex_of(key), domain) {
                (Some(_), _) => (2, position),
                (None, Some(domain)) => (1, usize::MAX - domain.len()),
                (None, None) => (0, 0),
            };
            let first = *first_of.entry(entry.value).or_insert(position);
            let (names, _) = ranked
                .entry((rank, first))
                .or_insert((Names::default(), *entry));
            match (regex_of(key), domain) {
                (Some(regex), _) => {
                    let outcome = names.add_regex(regex, place, findings);
                    findings.check(place, outcome);
                }
                (None, Some(domain)) => {
                    names.add_below(domain, place, findings);
                    if key.starts_with('.') {
                        names.add_exact(domain, place, findings);
                    }
                }
                _ if self.has_hostnames && key.ends_with(".*") => {
                    findings.block(
                        place,
                        format!(
                            "ringlb has no wildcard at the end of a name, as in {}",
                            quoted(key)
                        ),
                    );
                }
                _ => names.add_exact(key, place, findings),
            }
        }
        let tests = ranked
            .into_values()
            .map(|(names, entry)| (Test::Name(names).into(), entry));
        let mut rules: Vec<_> = tests.collect();
        rules.push((Test::Name(Names::any()).into(), self.default));
        Ok(Choices {
            rules,
            default: self.lookup("")?,
        })
    }
}
