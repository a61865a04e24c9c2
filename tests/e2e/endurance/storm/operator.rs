//! Saves good and bad configs, changes DNS and upgrades, and checks that each had its effect.

use std::thread;
use std::time::Duration;

use fastrand::Rng;

use super::backend::{BACKENDS, PLAIN_PORT, PROXY_PORT, ip};
use super::{Deck, Storm};
use crate::endurance::each;
use crate::network::name_server::NameServer;
use crate::support::*;

pub const ATTEMPTS: u32 = 2;
pub const CONNECT_TIMEOUT: Duration = ms(300);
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
}

pub struct Operator<'a> {
    lb: &'a Balancer,
    dns: &'a NameServer,
    random: Rng,
    pub done: Chores,
}

/// Edition 0 has every backend. Each edition shows in the weight of the first upstream.
pub fn config(dns: &NameServer, seed: u64, edition: u32) -> String {
    let random = &mut Rng::with_seed(seed ^ u64::from(edition));
    let members = if edition == 0 {
        (0..BACKENDS).collect()
    } else {
        some_backends(random)
    };
    let entry = |backend: usize, port: u16, weight: f64| {
        let address = format!("{}:{port}", ip(backend));
        format!("{{ address = '{address}', name = '{address}', weight = {weight} }},")
    };
    let mut fixed = entry(members[0], PLAIN_PORT, mark(edition));
    fixed.extend(
        members[1..]
            .iter()
            .map(|&b| entry(b, PLAIN_PORT, random.u8(1..4).into())),
    );
    let turns: String = (0..ROAMER.1[0])
        .map(|b| entry(b, PROXY_PORT, 1.0))
        .collect();
    let extra = ["", "slow_start = '1s'", "load_factor = 1.25"][edition as usize % 3];
    let balance = ["round-robin", "least-connections"][edition as usize % 2];
    let shared = format!(
        "attempts = {ATTEMPTS}\nconnect_timeout = '{CONNECT_TIMEOUT:?}'\n\
         health.interval = '300ms'\nhealth.timeout = '300ms'"
    );
    let (server, roamer) = (dns.address(), ROAMER.0);
    format!(
        "workers = 4
        keepalive = '5s'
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
        health.check = 'expect'
        health.expect = 'backend'
        upstreams = [{fixed}]

        [pool.found]
        {shared}
        balance = 'sni'
        upstreams = [{{ discover = 'all.storm.test.:{PLAIN_PORT}' }}]

        [pool.turns]
        {shared}
        balance = '{balance}'
        send_proxy = 'v1'
        upstreams = [{turns} {{ address = 'roamer.storm.test.:{PROXY_PORT}', name = '{roamer}' }}]
        "
    )
}

/// Never whole, as the other weights are.
fn mark(edition: u32) -> f64 {
    f64::from(1001 + edition % 999) / 1000.0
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
    pub fn new(storm: &Storm, lb: &'a Balancer, dns: &'a NameServer) -> Self {
        Self {
            lb,
            dns,
            random: storm.random(u64::MAX - 1),
            done: Chores::default(),
        }
    }

    pub fn meddle(&mut self, storm: &Storm) {
        use Chore::*;
        let mut deck = Deck::new(&[
            GoodSave,
            GoodSave,
            BadSave,
            ChangeDns,
            Upgrade,
            SaveAndUpgrade,
        ]);
        while storm.rages() {
            thread::sleep(ms(self.random.u64(..600)));
            let may_upgrade = storm.now() < storm.length.mul_f64(SHARE_WITH_UPGRADES);
            match deck.draw(&mut self.random) {
                BadSave => self.save_badly(storm.seed),
                ChangeDns => self.change_dns(),
                Upgrade if may_upgrade => self.upgrade(),
                chore => {
                    self.done.good_saves += 1;
                    self.lb
                        .save(&config(self.dns, storm.seed, self.done.good_saves));
                    if may_upgrade && matches!(chore, SaveAndUpgrade) {
                        self.upgrade();
                    }
                    self.expect_edition(self.done.good_saves);
                }
            }
        }
    }

    /// Brings back the first config and records, and waits until all is up.
    pub fn restore(&self, seed: u64) {
        publish_every_backend(self.dns);
        self.lb.save(&config(self.dns, seed, 0));
        self.expect_edition(0);
        eventually("every upstream is up", || {
            let status = self.lb.status();
            let upstreams = each(&status["pools"]).flat_map(|pool| each(&pool["upstreams"]));
            let up = upstreams.filter(|upstream| upstream["health"] == "up");
            up.count() == 3 * BACKENDS - 1
        });
    }

    fn expect_edition(&self, edition: u32) {
        eventually("the saved config runs", || {
            let status = self.lb.status();
            let fixed = each(&status["pools"]).find(|pool| pool["name"] == "fixed");
            each(&fixed.unwrap()["upstreams"]).any(|upstream| upstream["weight"] == mark(edition))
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
        let mut discovered = some_backends(&mut self.random);
        publish(self.dns, &discovered, self.random.choice(ROAMER.1).unwrap());
        discovered.sort();
        let names: Vec<_> = discovered
            .iter()
            .map(|&b| format!("{}:{PLAIN_PORT}", ip(b)))
            .collect();
        eventually("the pool follows DNS", || {
            thread::sleep(ms(100));
            let status = self.lb.status();
            let found = each(&status["pools"]).find(|pool| pool["name"] == "found");
            let members = each(&found.unwrap()["upstreams"]).map(|member| &member["name"]);
            members.eq(&names)
        });
        self.done.dns_changes += 1;
    }

    fn upgrade(&mut self) {
        let old = self.lb.pid();
        self.lb.run(["upgrade"]).success();
        self.lb.wait_log("upgrade finished");
        eventually("the old process is gone", || !program::is_alive(old));
        self.done.upgrades += 1;
    }
}
