//! Checked traffic of every shape, while all that can go wrong around the balancer does.
//!
//! `RINGLB_STORM_SEED` fixes each connection's script and the order of faults and chores; how they
//! interleave is up to the scheduler. `RINGLB_STORM_SECONDS` is the length.

mod backend;
mod clients;
mod havoc;
mod history;
mod operator;
mod rules;
mod script;
mod verdict;

use std::collections::HashMap;
use std::net::{IpAddr, SocketAddr};
use std::panic::{AssertUnwindSafe, catch_unwind, resume_unwind};
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::{Duration, Instant, SystemTime};
use std::{env, thread};

use fastrand::Rng;

use self::clients::{Failure, Outcomes};
use self::havoc::{Fault, Harm, Havoc};
use self::history::History;
use self::operator::Operator;
use self::rules::Rule;
use self::script::Script;
use self::verdict::Excuse;
use super::{Footprint, MIB, each, refused, this_test};
use crate::network::name_server::NameServer;
use crate::support::*;

/// What the allocator may keep of the storm's peak, however long that was.
const SPARE_MEMORY: u64 = 8 * MIB;

/// The harness keeps every line, so those of connections that ended as planned are left out.
const LOG_FILTER: &str =
    r#"exec "$@" 2> >(exec grep --line-buffered -vE '"reason":"(finished|client-reset)"' >&2)"#;

struct Storm {
    seed: u64,
    length: Duration,
    began: Instant,
    /// The same moment, on the clock of the log.
    began_at: SystemTime,
    has_failed: AtomicBool,
}

impl Storm {
    fn now(&self) -> Duration {
        self.began.elapsed()
    }

    fn time_of(&self, line: &Line) -> Duration {
        let time = humantime::parse_rfc3339(&line.field("time")).unwrap();
        time.duration_since(self.began_at).unwrap()
    }

    fn rages(&self) -> bool {
        self.now() < self.length && !self.has_failed.load(Relaxed)
    }

    /// Each thread has its own numbers, so that timing does not change them.
    fn random(&self, thread: u64) -> Rng {
        Rng::with_seed(Rng::with_seed(self.seed).u64(..) ^ thread)
    }

    /// Ends the storm early if `part` of it fails.
    fn watch<T>(&self, part: impl FnOnce() -> T) -> T {
        catch_unwind(AssertUnwindSafe(part)).unwrap_or_else(|panic| {
            self.has_failed.store(true, Relaxed);
            resume_unwind(panic)
        })
    }
}

/// Deals every card before any comes again, so that even a short storm has them all.
struct Deck<T> {
    cards: Vec<T>,
    dealt: usize,
}

impl<T: Copy> Deck<T> {
    fn new(cards: &[T]) -> Self {
        Self {
            cards: cards.to_vec(),
            dealt: 0,
        }
    }

    fn draw(&mut self, random: &mut Rng) -> T {
        let place = self.dealt % self.cards.len();
        if place == 0 {
            random.shuffle(&mut self.cards);
        }
        self.dealt += 1;
        self.cards[place]
    }
}

fn setting(name: &str, default: u64) -> u64 {
    let parse = |text: String| {
        text.parse()
            .unwrap_or_else(|_| panic!("{name} is not a number"))
    };
    env::var(name).map_or(default, parse)
}

#[test]
#[ignore = "needs root, iproute2 and nftables"]
fn no_byte_is_wrong_no_client_fails_without_cause_and_nothing_leaks() {
    let seed = setting("RINGLB_STORM_SEED", 1);
    if let Ok(banner) = env::var(backend::ROLE) {
        return backend::serve(seed, backend::Life::parse(&banner));
    }
    let storm = Storm {
        seed,
        length: Duration::from_secs(setting("RINGLB_STORM_SECONDS", 25)),
        began: Instant::now(),
        began_at: SystemTime::now(),
        has_failed: false.into(),
    };
    let (namespaces, this_test) = ([Namespace::new(), Namespace::new()], this_test());
    let mut havoc = Havoc::prepare(&storm, &namespaces, &this_test);
    namespaces[0].enter(|| weather(&storm, &mut havoc));
}

fn weather(storm: &Storm, havoc: &mut Havoc) {
    let dns = NameServer::start();
    operator::publish_every_backend(&dns);
    let lb = Balancer::with(&operator::config(&dns, storm.seed, 0))
        .wrapper(["bash", "-c", LOG_FILTER, "bash"])
        .start();
    let mut doors: [SocketAddr; 3] = lb.listeners().try_into().unwrap();
    doors.sort();
    let mut operator = Operator::new(storm, &lb, &dns);
    operator.restore();
    let before = Footprint::at_rest(&lb);

    let outcomes: Vec<Outcomes> = thread::scope(|scope| {
        scope.spawn(|| storm.watch(|| havoc.wreak()));
        scope.spawn(|| storm.watch(|| operator.meddle()));
        let visit = |client| storm.watch(|| clients::keep_visiting(storm, doors, client));
        let clients: Vec<_> = (0..script::CLIENTS)
            .map(|client| scope.spawn(move || visit(client)))
            .collect();
        clients
            .into_iter()
            .map(|client| client.join().unwrap())
            .collect()
    });
    operator.restore();
    let after = before.expect_again(&lb, SPARE_MEMORY);
    let failures: Vec<_> = outcomes
        .iter()
        .flat_map(|outcomes| &outcomes.failures)
        .collect();
    let closed = closed_by_client(&lb);
    let excuses = excuse_all(&closed, &failures, &havoc.faults);
    havoc.hear_backends();
    for &number in &havoc.cut_off {
        let script = Script::new(storm.seed, number);
        let line = closed.get(&script.source());
        let by_rule = line.and_then(Rule::named_by).is_some();
        assert!(
            by_rule,
            "cut off from a living backend: {script:?}, {line:?}"
        );
    }
    let history = History::new(storm, &lb, &operator.memberships);
    let [rebalanced, closed_when_down] = [Rule::Rebalance, Rule::CloseWhenDown]
        .map(|rule| count_closed_by(rule, storm, &lb, &history));
    let greetings = outcomes.iter().flat_map(|outcomes| &outcomes.greetings);
    let on_backups = rules::count_backup_clients(greetings, &history, &havoc.faults);

    let total = |of: fn(&Outcomes) -> u64| outcomes.iter().map(of).sum::<u64>();
    let connections = total(|outcomes| outcomes.connections);
    let excused = |excuse| excuses.iter().filter(|&&given| given == excuse).count();
    let done = &operator.done;
    audit(
        &lb,
        connections,
        excused(Excuse::EveryAttemptDead),
        done.upgrades,
    );

    let [kills, freezes, blackholes] = [Harm::Kill, Harm::Freeze, Harm::Blackhole].map(|harm| {
        havoc
            .faults
            .iter()
            .filter(|fault| fault.harm == harm)
            .count()
    });
    let chores = [
        done.good_saves,
        done.bad_saves,
        done.dns_changes,
        done.upgrades,
    ];
    println!(
        "Storm {} lasted {:?}: {connections} connections, whose clients checked {} MiB, met {kills} \
         kills, {freezes} freezes, {blackholes} blackholes, {} good and {} bad saves, {} DNS changes, \
         {} upgrades and {} refused ones. No byte was wrong. {} clients failed: {} whose backend was \
         killed while it served them, {} whose backend was killed before its first word reached \
         them, {} whose every attempt met a dead one, and {} that a rule closed. Rules closed \
         {rebalanced} connections to rebalance and {closed_when_down} on an ejection. Backups served \
         {on_backups} clients, and a queue was seen {} times. The balancer began with {before}, and \
         ended with {after}.",
        storm.seed,
        storm.length,
        total(|outcomes| outcomes.bytes) / MIB,
        chores[0],
        chores[1],
        chores[2],
        chores[3],
        done.refused_upgrades,
        failures.len(),
        excused(Excuse::KilledWhileServing),
        excused(Excuse::KilledAfterAccepting),
        excused(Excuse::EveryAttemptDead),
        excused(Excuse::ClosedByRule),
        done.queues_seen,
    );
    let met = [
        kills,
        freezes,
        blackholes,
        rebalanced,
        closed_when_down,
        on_backups,
    ];
    assert!(
        !met.contains(&0) && !chores.contains(&0) && done.queues_seen > 0,
        "too short a storm to have had everything"
    );
}

/// The log's line about each connection that did not end as planned.
fn closed_by_client(lb: &Balancer) -> HashMap<IpAddr, Line> {
    let client = |line: &Line| line.field("client").parse::<SocketAddr>().unwrap().ip();
    let lines = lb.logged("connection closed").into_iter();
    lines.map(|line| (client(&line), line)).collect()
}

/// Fails if `rule` closed a connection that it does not cover, or the status has another count.
fn count_closed_by(rule: Rule, storm: &Storm, lb: &Balancer, history: &History) -> usize {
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

fn excuse_all(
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
fn audit(lb: &Balancer, connections: u64, turned_away: usize, upgrades: u32) {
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
