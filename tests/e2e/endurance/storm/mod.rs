//! Checked traffic of every shape, while all that can go wrong around the balancer does.
//!
//! `RINGLB_STORM_SEED` fixes each connection's script and the order of faults and chores; how they
//! interleave is up to the scheduler. `RINGLB_STORM_SECONDS` is the length.

mod audit;
mod backend;
mod clients;
mod havoc;
mod history;
mod operator;
mod rules;
mod script;
mod verdict;

use std::net::SocketAddr;
use std::panic::{AssertUnwindSafe, catch_unwind, resume_unwind};
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::{Duration, Instant, SystemTime};
use std::{env, thread};

use fastrand::Rng;

use self::clients::{Failure, Outcomes};
use self::havoc::{Harm, Havoc};
use self::history::History;
use self::operator::Operator;
use self::rules::Rule;
use self::verdict::Excuse;
use super::{Footprint, MIB, each, this_test};
use crate::network::name_server::NameServer;
use crate::support::*;

/// What the allocator may keep of the storm's peak, however long that was.
const SPARE_MEMORY: u64 = 8 * MIB;

/// The harness keeps every line, so those of connections that were answered and ended as planned
/// are left out.
const LOG_FILTER: &str = r#"exec "$@" 2> >(exec grep --line-buffered -vE '"bytes_received":[1-9].*"reason":"(finished|client-reset)"' >&2)"#;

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
    if let Ok(role) = env::var(backend::ROLE) {
        return backend::serve(seed, &role);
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
    let greetings = Vec::from_iter(outcomes.iter().flat_map(|outcomes| &outcomes.greetings));
    let closed = audit::closed_by_client(&lb);
    let excuses = audit::excuse_all(&closed, &failures, &havoc.faults);
    havoc.hear_backends();
    audit::hear_backends(storm, havoc, &closed, &greetings);
    let history = History::new(storm, &lb, &operator.memberships);
    let closed_by = |rule| audit::count_closed_by(rule, storm, &lb, &history) as u64;
    let on_backups = rules::count_backup_clients(&greetings, &history, &havoc.faults);

    let total = |of: fn(&Outcomes) -> u64| outcomes.iter().map(of).sum::<u64>();
    let connections = total(|outcomes| outcomes.connections);
    let never_relayed =
        |f: &&&Failure| f.reached.is_none() && !closed.contains_key(&f.script.source());
    let turned_away = failures.iter().filter(never_relayed).count();
    let done = &operator.done;
    audit::compare_counts(&lb, connections, turned_away, done.upgrades);

    let status = lb.status();
    let saved = each(&status["pools"]).map(|pool| pool["clients_saved"].as_u64().unwrap());
    let struck = |harm| havoc.faults.iter().filter(|f| f.harm == harm).count() as u64;
    let met = [
        ("connections", connections),
        (
            "MiB that clients checked",
            total(|outcomes| outcomes.bytes) / MIB,
        ),
        ("kills", struck(Harm::Kill)),
        ("kills behind a port that hangs up", struck(Harm::HangUp)),
        ("freezes", struck(Harm::Freeze)),
        ("freezes that end in a kill", struck(Harm::HangAndDie)),
        ("blackholes", struck(Harm::Blackhole)),
        ("good saves", done.good_saves.into()),
        ("bad saves", done.bad_saves.into()),
        ("DNS changes", done.dns_changes.into()),
        ("upgrades", done.upgrades.into()),
        ("refused upgrades", done.refused_upgrades.into()),
        ("clients saved by a retry", saved.sum()),
        ("clients on a backup", on_backups as u64),
        ("looks that found a queue", done.queues_seen.into()),
        ("closed by rebalance", closed_by(Rule::Rebalance)),
        ("closed by close_when_down", closed_by(Rule::CloseWhenDown)),
    ];
    println!(
        "Storm {} lasted {:?}. No byte was wrong.",
        storm.seed, storm.length
    );
    for (what, count) in met {
        println!("{count:>8} {what}");
    }
    println!("{} clients failed:", failures.len());
    for (excuse, why) in [
        (
            Excuse::KilledWhileServing,
            "their backend was killed while it served them",
        ),
        (Excuse::NotRepeatable, "their request may not be repeated"),
        (Excuse::EveryAttemptFailed, "every attempt met a fault"),
        (Excuse::ClosedByRule, "a rule closed them"),
    ] {
        let count = excuses.iter().filter(|&&given| given == excuse).count();
        println!("{count:>8} because {why}");
    }
    println!("The balancer began with {before}, and ended with {after}.");
    for (what, count) in met {
        assert!(count > 0, "too short a storm to have had any {what}");
    }
}
