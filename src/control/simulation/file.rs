//! The operator's `lb.toml`, and the ways in which it is edited.

use std::fmt::Write;

use fastrand::Rng;

use super::world::{self, BACKENDS, FIXED, NAMES, PORT};
use crate::config::{Balance, Role};
use crate::pool::Tier;

pub const LISTENERS: usize = 2;
/// In milliseconds.
pub const INTERVAL: u64 = 1000;
pub const TIMEOUT: u64 = 400;
pub const REBALANCE: u64 = 300;
pub const SLOW_START: u64 = 4000;
pub const RISE: u32 = 2;
pub const FALL: u32 = 3;
/// A pool that no listener uses, of more silent upstreams than there are slots for probes.
pub const CROWD: &str = "crowd";
pub const PROBE_SLOTS: usize = 32;
/// The server name that a listener's route matches.
pub const ROUTED_NAME: &str = "a.test";

#[derive(Clone, Debug, PartialEq)]
pub struct File {
    pub listeners: [Option<Listener>; LISTENERS],
    pub pools: Vec<Pool>,
    has_crowd: bool,
}

#[derive(Clone, Debug, PartialEq)]
pub struct Listener {
    pub pool: usize,
    pub route: Option<usize>,
    pub per_client: Option<usize>,
}

#[derive(Clone, Debug, PartialEq)]
pub struct Pool {
    pub name: String,
    pub upstreams: Vec<Upstream>,
    pub settings: Settings,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Settings {
    pub balance: Balance,
    pub checked: bool,
    pub role: Option<Role>,
    pub failback: bool,
    pub reject: bool,
    pub close_when_down: bool,
    pub rebalance: bool,
    pub load_factor: bool,
    pub slow_start: bool,
}

#[derive(Clone, Debug, PartialEq)]
pub struct Upstream {
    pub name: String,
    pub place: Place,
    pub weight: u32,
    pub backup: bool,
    /// SRV records have their own.
    priority: u16,
    pub max_connections: Option<u32>,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Place {
    Backend(usize),
    /// An index into [`NAMES`]. All but the first discover members.
    Name(usize),
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Edit {
    Reweight,
    Limit,
    Backup,
    Priority,
    Readdress,
    Add,
    Remove,
    ReplaceAll,
    RenameUpstream,
    RenamePool,
    /// Gives a listener, or a route of it, a new pool.
    NewPool,
    OtherPool,
    Settings,
    PerClientLimit,
    SecondListener,
}

impl File {
    pub fn first(seed: u64) -> Self {
        let rng = &mut Rng::with_seed(seed);
        let listener = Listener {
            pool: 0,
            route: None,
            per_client: None,
        };
        Self {
            listeners: [Some(listener), None],
            pools: vec![Pool::random(rng)],
            has_crowd: rng.u32(..64) == 0,
        }
    }

    pub fn pool(&self, name: &str) -> Option<&Pool> {
        self.pools.iter().find(|pool| pool.name == name)
    }

    pub fn pool_for(&self, listener: usize, named: bool) -> Option<&Pool> {
        let listener = self.listeners[listener].as_ref()?;
        Some(&self.pools[listener.route.filter(|_| named).unwrap_or(listener.pool)])
    }

    /// `seed` chooses what it is applied to.
    pub fn edited(&self, edit: Edit, seed: u16) -> Self {
        let (mut file, rng) = (self.clone(), &mut Rng::with_seed(seed.into()));
        let count = file.pools.len();
        let (pool, listener) = (rng.usize(..count), rng.usize(..LISTENERS));
        let listener = if file.listeners[listener].is_some() {
            listener
        } else {
            0
        };
        match (edit, file.listeners[listener].as_mut()) {
            (Edit::NewPool | Edit::OtherPool, Some(listener)) => {
                let pool = if edit == Edit::NewPool { count } else { pool };
                match rng.u32(..3) {
                    0 => listener.route = Some(pool),
                    _ => listener.pool = pool,
                }
                file.pools.push(Pool::random(rng));
                file.drop_unused_pools();
            }
            (Edit::PerClientLimit, Some(listener)) => listener.per_client = rng.bool().then_some(2),
            (Edit::SecondListener, _) => {
                let second = Listener {
                    pool,
                    route: None,
                    per_client: None,
                };
                file.listeners[1] = file.listeners[1].is_none().then_some(second);
            }
            _ => file.pools[pool].edit(edit, rng),
        }
        let is_unique =
            |pool: &Pool| file.pools.iter().filter(|p| p.name == pool.name).count() == 1;
        match file
            .pools
            .iter()
            .all(|pool| is_unique(pool) && pool.is_valid())
        {
            true => file,
            false => self.clone(),
        }
    }

    fn drop_unused_pools(&mut self) {
        for index in (0..self.pools.len()).rev() {
            let listeners = self.listeners.iter_mut().flatten();
            let mut uses: Vec<_> = listeners
                .flat_map(|l| [&mut l.pool].into_iter().chain(&mut l.route))
                .collect();
            if uses.iter().all(|used| **used != index) {
                self.pools.remove(index);
                uses.iter_mut()
                    .filter(|used| ***used > index)
                    .for_each(|used| **used -= 1);
            }
        }
    }

    pub fn text(&self) -> String {
        let mut text = String::from("state_dir = 'state'\n");
        for (index, listener) in self.listeners.iter().enumerate() {
            let Some(listener) = listener else { continue };
            let (address, pool) = (listener_address(index), &self.pools[listener.pool].name);
            let _ = writeln!(text, "[[listener]]\naddress = '{address}'\npool = '{pool}'");
            if let Some(pool) = listener.route.map(|index| &self.pools[index].name) {
                let _ = writeln!(
                    text,
                    "routes = [{{ sni = '{ROUTED_NAME}', pool = '{pool}' }}]"
                );
            }
            if let Some(limit) = listener.per_client {
                let _ = writeln!(text, "max_connections_per_client = {limit}");
            }
        }
        text.extend(self.pools.iter().map(Pool::text));
        if self.has_crowd {
            let silent =
                (BACKENDS..BACKENDS + PROBE_SLOTS + 4).map(|n| world::address(n).to_string());
            let _ = writeln!(
                text,
                "[pool.{CROWD}]\nring.points = 1\nupstreams = {:?}",
                Vec::from_iter(silent)
            );
            let _ = writeln!(
                text,
                "health = {{ interval = '{INTERVAL}ms', timeout = '{TIMEOUT}ms' }}"
            );
        }
        text
    }
}

pub fn listener_address(listener: usize) -> String {
    format!("127.0.0.1:{}", 1000 + listener)
}

impl Pool {
    fn random(rng: &mut Rng) -> Self {
        let mut pool = Self {
            name: format!("p{}", rng.u32(..6)),
            upstreams: Vec::new(),
            settings: Settings::random(rng),
        };
        pool.edit(Edit::ReplaceAll, rng);
        pool
    }

    fn edit(&mut self, edit: Edit, rng: &mut Rng) {
        let (index, other) = (
            rng.usize(..self.upstreams.len().max(1)),
            Upstream::random(rng),
        );
        match edit {
            Edit::Reweight => self.upstreams[index].weight = rng.u32(..4),
            Edit::Limit => {
                self.upstreams[index].max_connections = rng.bool().then(|| rng.u32(1..3))
            }
            Edit::Backup => self.upstreams[index].backup ^= true,
            Edit::Priority => self.upstreams[index].priority = rng.u16(..3),
            Edit::Readdress => self.upstreams[index].place = other.place,
            Edit::RenameUpstream => self.upstreams[index].name = other.name,
            Edit::Remove => drop(self.upstreams.remove(index)),
            Edit::Add => self.upstreams.push(other),
            Edit::ReplaceAll => {
                self.upstreams = vec![other];
                for _ in 0..rng.u32(..4) {
                    self.upstreams.push(Upstream::random(rng));
                    if !self.is_valid() {
                        self.upstreams.pop();
                    }
                }
            }
            Edit::RenamePool => self.name = format!("p{}", rng.u32(..6)),
            _ => self.settings = Settings::random(rng),
        }
    }

    fn is_valid(&self) -> bool {
        let all = &self.upstreams;
        let clash = |(i, a): (usize, &Upstream)| {
            all[..i]
                .iter()
                .any(|b| a.name == b.name || a.place == b.place)
        };
        !all.is_empty() && all.len() <= 5 && !all.iter().enumerate().any(clash)
    }

    fn text(&self) -> String {
        let s = self.settings;
        let upstreams = Vec::from_iter(self.upstreams.iter().map(Upstream::text)).join(", ");
        let role = s
            .role
            .map(|role| format!("health.check = 'redis'\nhealth.role = '{}'", role.name()));
        let lines = [
            Some(format!("[pool.{}]\nupstreams = [{upstreams}]", self.name)),
            Some(format!("balance = '{}'", s.balance.name())),
            s.balance.hashes().then(|| "ring.points = 4".into()),
            (!s.failback).then(|| "failback = false".into()),
            s.reject.then(|| "when_all_down = 'reject'".into()),
            s.close_when_down.then(|| "close_when_down = true".into()),
            s.rebalance.then(|| format!("rebalance = '{REBALANCE}ms'")),
            s.load_factor.then(|| "load_factor = 1.25".into()),
            s.slow_start
                .then(|| format!("slow_start = '{SLOW_START}ms'")),
            Some(format!(
                "health.interval = '{INTERVAL}ms'\nhealth.timeout = '{TIMEOUT}ms'"
            )),
            (!s.checked).then(|| "health.check = 'none'".into()),
            role,
        ];
        lines
            .into_iter()
            .flatten()
            .map(|line| line + "\n")
            .collect()
    }
}

impl Settings {
    fn random(rng: &mut Rng) -> Self {
        let (balance, role) = match rng.u32(..12) {
            0 => (Balance::RoundRobin, None),
            1 | 2 => (Balance::LeastConnections, None),
            3 => (Balance::First, None),
            4 | 5 => (Balance::First, Some(Role::Primary)),
            6 => (Balance::ClientIp, Some(Role::Replica)),
            _ => (Balance::ClientIp, None),
        };
        let checked = role.is_some() || rng.u32(..10) > 0;
        Self {
            balance,
            checked,
            role,
            failback: balance != Balance::First || (role.is_none() && rng.bool()),
            reject: role.is_some() || rng.bool(),
            close_when_down: checked && rng.bool(),
            rebalance: balance.hashes() && rng.bool(),
            load_factor: balance.hashes() && rng.u32(..4) == 0,
            slow_start: balance != Balance::First && rng.u32(..4) == 0,
        }
    }
}

impl Upstream {
    fn random(rng: &mut Rng) -> Self {
        Self {
            name: rng.char('a'..='h').into(),
            place: match rng.u32(..4) {
                0 => Place::Name(rng.usize(..NAMES.len())),
                _ => Place::Backend(rng.usize(..FIXED)),
            },
            weight: 1,
            backup: rng.u32(..5) == 0,
            priority: rng.u16(..8).saturating_sub(5),
            max_connections: (rng.u32(..4) == 0).then_some(2),
        }
    }

    pub fn tier(&self) -> Tier {
        Tier {
            backup: self.backup,
            priority: self.priority,
        }
    }

    pub fn discovers(&self) -> bool {
        matches!(self.place, Place::Name(1..))
    }

    fn text(&self) -> String {
        let (name, weight) = (&self.name, self.weight);
        let mut text = match self.place {
            Place::Backend(n) => format!(
                "address = '{}', name = '{name}', weight = {weight}",
                world::address(n)
            ),
            Place::Name(0) => format!(
                "address = '{}:{PORT}', name = '{name}', weight = {weight}",
                NAMES[0]
            ),
            Place::Name(1) => format!("discover = '{}:{PORT}', weight = {weight}", NAMES[1]),
            Place::Name(n) => format!("discover = '{}'", NAMES[n]),
        };
        if !matches!(self.place, Place::Name(2..)) {
            let _ = write!(text, ", priority = {}", self.priority);
        }
        text.extend(self.backup.then_some(", backup = true"));
        text.extend(
            self.max_connections
                .map(|limit| format!(", max_connections = {limit}")),
        );
        format!("{{ {text} }}")
    }
}
