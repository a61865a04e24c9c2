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
            ("accept", _) => self.accepts.push(line),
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
        let [fetch, operator, number] = self.acls.single_test(condition)?[..] else {
            return None;
        };
        let is_counter =
            |n: &&str| fetch == format!("sc{n}_conn_cur") || fetch == format!("sc_conn_cur({n})");
        // Only once it is tracked does a connection count itself.
        if self.has_exemptions()
            || !(self.tracked.iter().any(is_counter)
                || (fetch == "src_conn_cur" && !self.tracked.is_empty()))
        {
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
