//! After the storm: the accounts of the clients, the backends and the balancer must agree.

use std::collections::{HashMap, HashSet};
use std::net::{IpAddr, SocketAddr};

use super::Storm;
use super::backend::Report;
use super::clients::{Failure, Greeting};
use super::havoc::{Fault, Havoc};
use super::history::{History, overlap};
use super::rules::Rule;
use super::script::{Door, Script};
use super::verdict::{self, Excuse};
use crate::endurance::{each, refused};
use crate::support::*;

/// The log's line about each connection that did not end as planned.
pub fn closed_by_client(lb: &Balancer) -> HashMap<IpAddr, Line> {
    let client = |line: &Line| line.field("client").parse::<SocketAddr>().unwrap().ip();
    let lines = lb.logged("connection closed").into_iter();
    lines.map(|line| (client(&line), line)).collect()
}

/// Fails if `rule` closed a connection that it does not cover, or the status has another count.
pub fn count_closed_by(rule: Rule, storm: &Storm, lb: &Balancer, history: &History) -> usize {
    let mut lines = lb.logged("connection closed");
    lines.retain(|line| Rule::named_by(line) == Some(rule));
    for line in &lines {
        assert!(
            rule.covers(line, storm, history),
            "no evidence for {}\n{}",
            line.text,
            history.before(storm.time_of(line), line)
        );
    }
    let status = lb.status();
    let counts = each(&status["pools"]).map(|pool| pool["closed"][rule.reason()].as_u64().unwrap());
    assert_eq!(counts.sum::<u64>(), lines.len() as u64, "{rule:?}");
    lines.len()
}

pub fn excuse_all(
    closed: &HashMap<IpAddr, Line>,
    failures: &[&Failure],
    faults: &[Fault],
) -> Vec<Excuse> {
    let judge = |failure: &&Failure| {
        let line = closed.get(&failure.script.source());
        let excuse = verdict::excuse(failure, line, faults);
        if excuse.is_none() {
            eprintln!(
                "no excuse for {failure:?}\n  log: {:?}",
                line.map(|line| &line.text)
            );
            let near = |fault: &&Fault| {
                fault.onset.start <= failure.during.end
                    && fault.mended + ms(2000) >= failure.during.start
            };
            faults
                .iter()
                .filter(near)
                .for_each(|fault| eprintln!("  {fault:?}"));
        }
        excuse
    };
    let excuses: Vec<_> = failures.iter().filter_map(judge).collect();
    assert_eq!(
        failures.len() - excuses.len(),
        0,
        "clients failed without cause"
    );
    excuses
}

/// The balancer's own account, carried through every upgrade, must agree with the clients'.
pub fn compare_counts(lb: &Balancer, connections: u64, turned_away: usize, upgrades: u32) {
    let status = lb.status();
    let listeners = || each(&status["listeners"]);
    let number = |value: &serde_json::Value| value.as_u64().unwrap();
    let accepted: u64 = listeners().map(|l| number(&l["connections_total"])).sum();
    let refusals = listeners().flat_map(|l| l["refused"].as_object().unwrap().values());
    assert_eq!(accepted, connections, "connections counted");
    assert_eq!(
        refused(&status, "connect-failed"),
        turned_away as u64,
        "{status}"
    );
    assert_eq!(
        refusals.map(number).sum::<u64>(),
        turned_away as u64,
        "{status}"
    );
    assert_eq!(status["upgrades"], upgrades);
    assert_eq!(status["panics"], 0);
    assert_eq!(status["dropped_log_lines"], 0);
}

/// Fails if a request reached two backends although it may not be repeated, or if a backend lost a
/// client that it was serving, other than by a rule.
pub fn hear_backends(
    storm: &Storm,
    havoc: &Havoc,
    closed: &HashMap<IpAddr, Line>,
    greetings: &[&Greeting],
) {
    let greetings = HashMap::<_, _>::from_iter(greetings.iter().map(|g| (g.number, g)));
    let mut received = HashSet::new();
    for &(life, report, number) in &havoc.reports {
        let script = Script::new(storm.seed, number);
        match report {
            Report::Received => {
                let may_repeat = script.door == Door::ProxyHeader;
                assert!(
                    received.insert(number) || may_repeat,
                    "sent twice: {script:?}"
                );
            }
            Report::CutOff => {
                let line = closed.get(&script.source());
                // The balancer leaves a backend whose banner does not reach it.
                let was_left = greetings.get(&number).is_none_or(|greeting| {
                    let hindered =
                        |f: &Fault| f.life == life && overlap(&f.period(), &greeting.during);
                    greeting.life != life || havoc.faults.iter().any(hindered)
                });
                let by_rule = line.and_then(Rule::named_by).is_some();
                assert!(
                    was_left || by_rule,
                    "cut off from {life:?}: {script:?}, {line:?}"
                );
            }
        }
    }
}
