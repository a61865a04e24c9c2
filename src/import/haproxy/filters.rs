//! `tcp-request` rules: who is refused, and who sends a PROXY header.

use std::time::Duration;

use ipnet::IpNet;

use super::acl::Acls;
use super::keywords::refuse;
use super::lexer::Line;
use super::sections::Proxy;
use super::values;
use crate::import::findings::{Budget, Findings, Place, Result};
use crate::import::model::parse_number;
use crate::import::networks;
use crate::import::rules::{Condition, Test};

/// Rules run level by level, and `accept` ends only its own.
#[derive(Clone, Copy, PartialEq)]
pub enum Level {
    /// Before a PROXY header, so `src` is the peer.
    Connection,
    Session,
    Content,
}

#[derive(Default)]
pub struct Filters {
    /// For each level that refuses anyone, whom it refuses.
    pub refusals: Vec<Condition>,
    /// A rule that looks at the peer's address, whatever a PROXY header says.
    pub on_peer: Option<Place>,
    pub expects_proxy_from: Vec<IpNet>,
    pub per_client: Option<u32>,
    /// Connections that one client may open in a second.
    pub rate: Option<u32>,
    pub delay: Option<Duration>,
    /// A delay alone holds nobody: it takes a rule that waits for bytes.
    pub has_waiting_rule: bool,
}

struct Reader<'r, 'a> {
    acls: &'r mut Acls<'a>,
    findings: &'r mut Findings,
    budget: &'r Budget,
    filters: Filters,
    /// The counters that a rule so far has tied to `src`, such as `0`.
    tracked: Vec<&'a str>,
    /// Over which the proxy's own table counts each client's connections, if it does.
    rate_period: Option<Duration>,
    /// This level's rules, each with whether it refuses.
    rules: Vec<(Condition, bool)>,
    /// An `accept` matters only if another rule follows it, so it is not read until then.
    accepts: Vec<&'a Line>,
}

pub fn read<'a>(
    proxy: &Proxy<'a>,
    levels: &[Level],
    acls: &mut Acls<'a>,
    findings: &mut Findings,
    budget: &Budget,
) -> Filters {
    let mut reader = Reader {
        acls,
        findings,
        budget,
        filters: Filters::default(),
        tracked: Vec::new(),
        rate_period: rate_period(proxy),
        rules: Vec::new(),
        accepts: Vec::new(),
    };
    for &level in levels {
        for line in proxy.lines().filter(|line| line.keyword() == "tcp-request") {
            let own_level = match line.values().get(1) {
                Some(&"connection") => Level::Connection,
                Some(&"session") => Level::Session,
                _ => Level::Content,
            };
            if own_level == level {
                let settled = line.settle(|_| false, reader.findings);
                let outcome = settled.and_then(|()| reader.rule(line, level));
                reader.findings.check(&line.place, outcome);
            }
        }
        reader.accepts.clear();
        if !reader.rules.is_empty() {
            let rules = std::mem::take(&mut reader.rules);
            reader
                .filters
                .refusals
                .push(Condition::FirstOf(rules.into()));
        }
    }
    reader.filters
}

impl<'a> Reader<'_, 'a> {
    fn rule(&mut self, line: &'a Line, level: Level) -> Result {
        let words = line.values();
        let (action, rest) = match words[1..] {
            ["inspect-delay", time] => {
                return values::time(time).map(|time| self.filters.delay = time);
            }
            ["connection" | "session" | "content", action, ref rest @ ..] => (action, rest),
            _ => return refuse(&words),
        };
        self.filters.has_waiting_rule |= level == Level::Content && !rest.is_empty();
        match (action, rest) {
            ("accept", _) => {
                if matches!(rest, ["if", "WAIT_END"] | ["if", "{", "wait_end", "}"]) {
                    let text = "ringlb does not hold a client back until `inspect-delay` is over";
                    self.findings.note(&line.place, text);
                }
                self.accepts.push(line);
            }
            ("reject" | "silent-drop", _) => {
                if level == Level::Connection {
                    self.filters.on_peer.get_or_insert(line.place.clone());
                }
                if action == "silent-drop" {
                    self.findings.note(
                        &line.place,
                        "ringlb refuses these clients with a reset, not in silence",
                    );
                }
                if let Some(limit) = self.connection_limit(rest) {
                    self.filters.per_client =
                        self.filters.per_client.into_iter().chain([limit]).min();
                    return Ok(());
                }
                if let Some(rate) = self.rate_limit(rest, &line.place)? {
                    self.filters.rate = self.filters.rate.into_iter().chain([rate]).min();
                    return Ok(());
                }
                for accept in std::mem::take(&mut self.accepts) {
                    let condition =
                        self.acls
                            .condition(&accept.values()[3..], &accept.place, self.findings);
                    let condition = self.findings.check(&accept.place, condition);
                    self.rules
                        .extend(condition.map(|condition| (condition, false)));
                }
                let condition = self.acls.condition(rest, &line.place, self.findings)?;
                self.rules.push((condition, true));
            }
            ("expect-proxy", ["layer4", condition @ ..]) if !self.has_exemptions() => {
                let condition = self.acls.condition(condition, &line.place, self.findings)?;
                let networks = plain_networks(&condition, self.budget)?;
                self.filters.expects_proxy_from.extend(networks);
            }
            (_, ["src"] | ["src", "table", _]) if action.starts_with("track-sc") => {
                self.tracked.push(&action["track-sc".len()..]);
            }
            // What these record matters only to an ACL, which is then not understood.
            ("capture" | "set-log-level" | "do-log", _) => {}
            _ if ["track-sc", "sc-", "set-var", "unset-var"]
                .iter()
                .any(|start| action.starts_with(start)) => {}
            _ => return refuse(&words),
        }
        Ok(())
    }

    fn has_exemptions(&self) -> bool {
        !self.accepts.is_empty() || self.rules.iter().any(|(_, refuses)| !refuses)
    }

    /// For a rule such as `reject if { sc0_conn_cur gt 10 }`, how many connections it allows.
    fn connection_limit(&self, condition: &[&str]) -> Option<u32> {
        // Only once it is tracked does a connection count itself.
        let limit = self.limit_on("conn_cur", condition);
        limit.filter(|_| !self.tracked.is_empty())
    }

    /// The same for `conn_rate`, for one second. It is rounded down, to let no more clients in.
    fn rate_limit(&mut self, condition: &[&str], place: &Place) -> Result<Option<u32>> {
        let Some((limit, period)) = self.limit_on("conn_rate", condition).zip(self.rate_period)
        else {
            return Ok(None);
        };
        let rate = u32::try_from(u128::from(limit) * 1000 / period.as_millis()).unwrap_or(u32::MAX);
        if rate == 0 {
            return Err("ringlb cannot limit a client to less than one connection a second".into());
        }
        let text = format!(
            "ringlb counts a client's connections for each second, so {limit} in {period:?} become {rate} a second, and a larger burst is refused"
        );
        if period != Duration::from_secs(1) {
            self.findings.note(place, text);
        }
        Ok(Some(rate))
    }

    /// The highest value that a rule on one of a client's counters lets pass.
    fn limit_on(&self, counter: &str, condition: &[&str]) -> Option<u32> {
        let [fetch, operator, number] = self.acls.single_test(condition)?[..] else {
            return None;
        };
        let is_tracked =
            |n: &&str| fetch == format!("sc{n}_{counter}") || fetch == format!("sc_{counter}({n})");
        let is_counter = self.tracked.iter().any(is_tracked) || fetch == format!("src_{counter}");
        if self.has_exemptions() || !is_counter {
            return None;
        }
        let number: u32 = parse_number(number).ok()?;
        match operator {
            "gt" => Some(number),
            "ge" => number.checked_sub(1),
            _ => None,
        }
    }
}

/// The period of `conn_rate` in the proxy's table, if it tracks every client there and nowhere else.
fn rate_period(proxy: &Proxy) -> Option<Duration> {
    let tracks = proxy.lines().filter_map(|line| match line.values()[..] {
        ["tcp-request", _, action, ref key @ ..] if action.starts_with("track-sc") => {
            Some(key == ["src"])
        }
        _ => None,
    });
    tracks.reduce(|all, one| all && one).filter(|&all| all)?;
    let table = proxy.last("stick-table")?;
    table.settle(|_| false, &mut Findings::default()).ok()?;
    let mut stored = table.values().into_iter().flat_map(|word| word.split(','));
    let period = stored.find_map(|item| item.strip_prefix("conn_rate(")?.strip_suffix(')'))?;
    values::time(period).ok()?
}

/// The networks of a condition that only lists some.
fn plain_networks(condition: &Condition, budget: &Budget) -> Result<Vec<IpNet>> {
    let mut all = Vec::new();
    match condition {
        Condition::Always(true) => all = networks::everyone(),
        Condition::Test(test) if matches!(**test, Test::From(_)) => {
            if let Test::From(list) = &**test {
                budget.keep(list.len())?;
                all.clone_from(list);
            }
        }
        Condition::All(parts) if parts.len() == 1 => all = plain_networks(&parts[0], budget)?,
        Condition::Any(parts) => {
            for part in parts.iter() {
                all.extend(plain_networks(part, budget)?);
            }
        }
        _ => return Err("ringlb expects a PROXY header only by a plain list of networks".into()),
    }
    Ok(all)
}
