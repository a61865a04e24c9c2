//! Saves good and bad configs, changes DNS and upgrades, and checks that each had its effect.

use std::collections::HashMap;
use std::thread;
use std::time::Duration;

use fastrand::Rng;
use ringlb::ring::Weight;

use super::backend::{BACKENDS, PLAIN_PORT, PROXY_PORT, ip};
use super::history::{Member, Membership};
use super::{Deck, Storm};
use crate::endurance::each;
use crate::network::name_server::NameServer;
use crate::support::*;

pub const ATTEMPTS: u32 = 2;
pub const CONNECT_TIMEOUT: Duration = ms(300);
/// Shorter than most freezes, and than it takes checks to find one.
const FIRST_BYTE_TIMEOUT: Duration = ms(600);
/// Short enough to notice a reset that a blackhole swallowed before a client gives up. Long enough
/// that two blackholes in a row do not pass for a peer that has vanished.
const KEEPALIVE: Duration = ms(8000);
pub const SLOW_START: Duration = ms(1000);
/// The pool with backups, `rebalance` and `close_when_down`.
pub const FIXED: &str = "fixed";
/// The pool that DNS fills. It has `rebalance`.
const FOUND: &str = "found";
/// On each upstream of the third pool. It is low enough that clients often queue.
const MAX_CONNECTIONS: u64 = 2;
pub const SMALLEST_POOL: usize = 4;
/// The upstream with a host name, and the backends that DNS moves it between.
pub const ROAMER: (&str, [usize; 2]) = ("roamer", [4, 5]);
/// A new process starts with nothing leaked, so the last one has to serve for a good while.
const SHARE_WITH_UPGRADES: f64 = 0.6;

#[derive(Clone, Copy)]
enum Chore {
    GoodSave,
    BadSave,
    ChangeDns,
    Upgrade,
    SaveAndUpgrade,
}

#[derive(Default)]
pub struct Chores {
    pub good_saves: u32,
    pub bad_saves: u32,
    pub dns_changes: u32,
    pub upgrades: u32,
    pub refused_upgrades: u32,
    /// How often the status showed clients in a queue.
    pub queues_seen: u32,
}

pub struct Operator<'a> {
    storm: &'a Storm,
    lb: &'a Balancer,
    dns: &'a NameServer,
    random: Rng,
    pub done: Chores,
    pub memberships: Vec<Membership>,
}

/// The members of [`FIXED`]. Edition 0 has every backend. Each edition shows in the weight of the
/// first member.
fn fixed_members(seed: u64, edition: u32) -> Vec<Member> {
    let random = &mut Rng::with_seed(seed ^ u64::from(edition));
    let backends = match edition {
        0 => (0..BACKENDS).collect(),
        _ => some_backends(random),
    };
    // Often so few that the backups get their turn.
    let primaries = random.choice([1, 2, backends.len() - 1]).unwrap();
    let member = |(place, backend)| Member {
        weight: match place {
            0 => mark(edition),
            _ => Weight::whole(random.u16(1..4)),
        },
        backup: place >= primaries,
        ..plain_member(backend)
    };
    backends.into_iter().enumerate().map(member).collect()
}

fn plain_member(backend: usize) -> Member {
    Member {
        backend,
        name: format!("{}:{PLAIN_PORT}", ip(backend)),
        weight: Weight::ONE,
        backup: false,
    }
}

pub fn config(dns: &NameServer, seed: u64, edition: u32) -> String {
    let entry =
        |Member {
             name,
             weight,
             backup,
             ..
         }| { format!("{{ address = '{name}', weight = {weight}, backup = {backup} }},") };
    let fixed: String = fixed_members(seed, edition)
        .into_iter()
        .map(entry)
        .collect();
    let limit = format!("max_connections = {MAX_CONNECTIONS}");
    let turns: String = (0..ROAMER.1[0])
        .map(|b| format!("{{ address = '{}:{PROXY_PORT}', {limit} }},", ip(b)))
        .collect();
    let slow_start = format!("slow_start = '{SLOW_START:?}'");
    let extra = ["", &slow_start, "load_factor = 1.25"][edition as usize % 3];
    let balance = ["round-robin", "least-connections"][edition as usize % 2];
    let shared = format!(
        "attempts = {ATTEMPTS}\nconnect_timeout = '{CONNECT_TIMEOUT:?}'\n\
         health.interval = '300ms'\nhealth.timeout = '300ms'"
    );
    let (server, roamer) = (dns.address(), ROAMER.0);
    format!(
        "workers = 4
        keepalive = '{KEEPALIVE:?}'
        dns.servers = ['{server}']
        log.connections = true

        [[listener]]
        address = '127.0.0.1:0'
        pool = 'fixed'

        [[listener]]
        address = '127.0.0.2:0'
        routes = [{{ sni = '*.storm.test', pool = 'found' }}]

        [[listener]]
        address = '127.0.0.3:0'
        accept_proxy_from = ['127.0.0.0/8']
        max_connections_per_client = 1
        pool = 'turns'

        [pool.fixed]
        {shared}
        {extra}
        rebalance = '300ms'
        close_when_down = true
        greeting_timeout = '{FIRST_BYTE_TIMEOUT:?}'
        health.check = 'expect'
        health.expect = 'backend'
        upstreams = [{fixed}]

        [pool.found]
        {shared}
        balance = 'sni'
        reply_timeout = '{FIRST_BYTE_TIMEOUT:?}'
        rebalance = '300ms'
        upstreams = [{{ discover = 'all.storm.test.:{PLAIN_PORT}' }}]

        [pool.turns]
        {shared}
        balance = '{balance}'
        send_proxy = 'v1'
        retry = 'always'
        queue_timeout = '{PATIENCE:?}'
        upstreams = [
          {turns}
          {{ address = 'roamer.storm.test.:{PROXY_PORT}', name = '{roamer}', {limit} }},
        ]
        "
    )
}

/// Never whole, as the other weights are.
fn mark(edition: u32) -> Weight {
    Weight::from_thousandths(1001 + edition % 999)
}

fn some_backends(random: &mut Rng) -> Vec<usize> {
    let mut backends: Vec<_> = (0..BACKENDS).collect();
    random.shuffle(&mut backends);
    backends.truncate(random.usize(SMALLEST_POOL..=BACKENDS));
    backends
}

pub fn publish_every_backend(dns: &NameServer) {
    publish(dns, &Vec::from_iter(0..BACKENDS), ROAMER.1[0]);
}

fn publish(dns: &NameServer, discovered: &[usize], roamer: usize) {
    let ips: Vec<_> = discovered.iter().map(|&b| ip(b).to_string()).collect();
    dns.set("all.storm.test", &ips);
    dns.set("roamer.storm.test", &[ip(roamer).to_string()]);
}

impl<'a> Operator<'a> {
    pub fn new(storm: &'a Storm, lb: &'a Balancer, dns: &'a NameServer) -> Self {
        Self {
            storm,
            lb,
            dns,
            random: storm.random(u64::MAX - 1),
            done: Chores::default(),
            memberships: Vec::new(),
        }
    }

    pub fn meddle(&mut self) {
        use Chore::*;
        let storm = self.storm;
        let mut deck = Deck::new(&[
            GoodSave,
            GoodSave,
            BadSave,
            ChangeDns,
            Upgrade,
            SaveAndUpgrade,
        ]);
        while storm.rages() {
            let pause = ms(self.random.u64(..600));
            self.watch_limits(pause);
            let may_upgrade = storm.now() < storm.length.mul_f64(SHARE_WITH_UPGRADES);
            match deck.draw(&mut self.random) {
                BadSave => self.save_badly(storm.seed),
                ChangeDns => self.change_dns(),
                Upgrade if may_upgrade => self.upgrade(),
                chore => {
                    self.done.good_saves += 1;
                    self.save(
                        self.done.good_saves,
                        may_upgrade && matches!(chore, SaveAndUpgrade),
                    );
                }
            }
        }
    }

    /// Brings back the first config and records, and waits until all is up.
    pub fn restore(&mut self) {
        self.discover(Vec::from_iter(0..BACKENDS), ROAMER.1[0]);
        self.save(0, false);
        eventually("every upstream is up", || {
            let status = self.lb.status();
            let upstreams = each(&status["pools"]).flat_map(|pool| each(&pool["upstreams"]));
            let up = upstreams.filter(|upstream| upstream["health"] == "up");
            up.count() == 3 * BACKENDS - 1
        });
    }

    /// Asserts for this long that no upstream gains a connection past its limit. One may be past
    /// it already: a client that is being dialled during an upgrade is counted only afterwards.
    fn watch_limits(&mut self, time: Duration) {
        let (end, mut before) = (self.storm.now() + time, HashMap::new());
        while self.storm.now() < end {
            let status = self.lb.status();
            let turns = each(&status["pools"])
                .find(|pool| pool["name"] == "turns")
                .unwrap();
            self.done.queues_seen += u32::from(turns["queued"] != 0);
            for upstream in each(&turns["upstreams"]) {
                let open = upstream["connections_open"].as_u64().unwrap();
                let earlier = before.insert(upstream["name"].to_string(), open);
                let most = earlier.unwrap_or(open).max(MAX_CONNECTIONS);
                assert!(open <= most, "past its limit: {upstream}");
            }
            thread::sleep(ms(50));
        }
    }

    /// Records the members that `change` gives `pool`. It returns once they are in effect.
    fn record(&mut self, pool: &'static str, members: Vec<Member>, change: impl FnOnce(&mut Self)) {
        let during = self.storm.now()..Duration::MAX;
        change(self);
        if let Some(previous) = self.memberships.iter_mut().rfind(|m| m.pool == pool) {
            previous.during.end = self.storm.now();
        }
        self.memberships.push(Membership {
            pool,
            during,
            members,
        });
    }

    fn save(&mut self, edition: u32, upgrades: bool) {
        self.record(FIXED, fixed_members(self.storm.seed, edition), |this| {
            this.lb.save(&config(this.dns, this.storm.seed, edition));
            if upgrades {
                this.upgrade();
            }
            this.expect_edition(edition);
        });
    }

    fn expect_edition(&self, edition: u32) {
        eventually("the saved config runs", || {
            let status = self.lb.status();
            let fixed = each(&status["pools"]).find(|pool| pool["name"] == FIXED);
            each(&fixed.unwrap()["upstreams"])
                .any(|upstream| upstream["weight"] == mark(edition).as_f64())
                && status["reloads"]["rejection"].is_null()
        });
    }

    /// Leaves the bad file in place for an upgrade to stumble over, then puts the good one back.
    fn save_badly(&mut self, seed: u64) {
        let good = config(self.dns, seed, self.done.good_saves);
        let taken = self.dns.address();
        self.lb.save(&match self.random.u8(..4) {
            0 => good.replace("weight", "wieght"),
            1 => good[..good.find("[pool.turns]").unwrap()].to_owned(),
            2 => format!("{good}\n[[listener]]\naddress = '{taken}'\npool = 'fixed'"),
            _ => format!("{good}\n[["),
        });
        eventually("the save is rejected", || {
            !self.lb.status()["reloads"]["rejection"].is_null()
        });
        self.done.bad_saves += 1;
        if self.done.bad_saves % 2 == 1 {
            self.lb.run(["upgrade"]).failure(1);
            self.done.refused_upgrades += 1;
        }
        self.lb.save(&good);
        self.expect_edition(self.done.good_saves);
    }

    fn change_dns(&mut self) {
        let discovered = some_backends(&mut self.random);
        let roamer = self.random.choice(ROAMER.1).unwrap();
        self.discover(discovered, roamer);
        self.done.dns_changes += 1;
    }

    fn discover(&mut self, mut backends: Vec<usize>, roamer: usize) {
        backends.sort();
        let members = Vec::from_iter(backends.iter().copied().map(plain_member));
        let names = Vec::from_iter(members.iter().map(|member| member.name.clone()));
        self.record(FOUND, members, |this| {
            publish(this.dns, &backends, roamer);
            eventually("the pool follows DNS", || {
                thread::sleep(ms(100));
                let status = this.lb.status();
                let found = each(&status["pools"]).find(|pool| pool["name"] == FOUND);
                let members = each(&found.unwrap()["upstreams"]).map(|member| &member["name"]);
                members.eq(&names)
            });
        });
    }

    fn upgrade(&mut self) {
        let old = self.lb.pid();
        self.lb.run(["upgrade"]).success();
        self.lb.wait_log("upgrade finished");
        eventually("the old process is gone", || !program::is_alive(old));
        self.done.upgrades += 1;
    }
}
