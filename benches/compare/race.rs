//! What an operation costs each proxy, with all of them running at once.
//!
//! On a shared machine, runs taken in turn can differ twofold, mostly through wake-ups across
//! CPUs. So every proxy and its own load share one CPU under `SCHED_BATCH`, where noise hits all
//! alike, and the figure is the proxy's own CPU time and not its throughput.

use std::collections::BTreeMap;
use std::fs;
use std::process::Command;
use std::time::Duration;

use serde::{Deserialize, Serialize};

use crate::common::process::output;
use crate::common::report::{figure, print_table};
use crate::common::{Result, quantile, sandbox};
use crate::configs::{Key, Pool};
use crate::contender::{Contender, Kind, allowed_cpus, pinned, routes, two_cpus};
use crate::load::{Generator, Load, Outcome, Shape, Traffic, Vary};
use crate::scores::Row;
use crate::{Job, Plan};

/// Each proxy gets a user of its own from here on, since the budget for pipes is a user's.
const FIRST_USER: u32 = 64_100;
/// On plain loopback a connect is over when its call returns. A standing queue delays each packet.
const SLOW_LINK: &str = "qdisc add dev lo root tbf rate 20mbit burst 3000 limit 10mb";

#[derive(Clone, Copy)]
pub struct Event {
    name: &'static str,
    about: &'static str,
    shape: Shape,
    pool: Pool,
    unprivileged: bool,
    counts_kernel: bool,
    slow_link: bool,
}

pub const CONN: Event = Event::new(
    "conn",
    "a connection for each exchange",
    Traffic::Connections(Vary::Nothing),
    32,
    128,
);
pub const FAR: Event = Event {
    name: "far",
    about: "the same, with connects that wait",
    slow_link: true,
    ..CONN
};
pub const RR: Event = Event::new("rr", "128-byte ping-pong", Traffic::PingPong, 64, 128);
pub const RR1: Event = Event::new("rr1", "the same, one connection", Traffic::PingPong, 1, 128);
pub const RR1K: Event = Event::new(
    "rr1k",
    "the same, 1,000 connections",
    Traffic::PingPong,
    1000,
    128,
);
pub const MID: Event = Event::new("mid", "32 KiB ping-pong", Traffic::PingPong, 32, 32 * 1024);
pub const BULK: Event = Event::new("bulk", "four downloads", Traffic::Download, 4, 1);
pub const IDLE: Event = Event::new("idle", "8,000 idle connections", Traffic::Idle, 8000, 2048);
pub const IDLE_IN_ALL: Event = Event {
    about: "with the kernel's share",
    counts_kernel: true,
    ..IDLE
};
pub const SNI: Event = Event {
    pool: Pool {
        key: Key::ServerName,
        upstreams: 8,
    },
    ..Event::new(
        "sni",
        "hashing by server name",
        Traffic::Connections(Vary::ServerName),
        32,
        0,
    )
};
pub const UPSTREAMS: Event = Event {
    pool: Pool {
        key: Key::ClientAddress,
        upstreams: 1000,
    },
    ..Event::new(
        "upstreams",
        "1,000 upstreams",
        Traffic::Connections(Vary::ClientAddress),
        32,
        128,
    )
};
pub const UNPRIVILEGED: [Event; 2] = [
    Event {
        about: "32 KiB ping-pong, not as root",
        unprivileged: true,
        ..MID
    },
    Event {
        about: "four downloads, not as root",
        unprivileged: true,
        ..BULK
    },
];

impl Event {
    const fn new(
        name: &'static str,
        about: &'static str,
        traffic: Traffic,
        connections: usize,
        size: usize,
    ) -> Self {
        Self {
            name,
            about,
            shape: Shape {
                traffic,
                connections,
                size,
            },
            pool: Pool::SINGLE,
            unprivileged: false,
            counts_kernel: false,
            slow_link: false,
        }
    }

    pub fn shape(&self) -> Shape {
        self.shape
    }

    fn unit(&self) -> &'static str {
        match self.shape.traffic {
            Traffic::Connections(_) => "CPU µs a connection",
            Traffic::PingPong => "CPU µs an exchange",
            Traffic::Download => "CPU ms a GB",
            Traffic::Idle => "bytes a connection",
        }
    }

    fn cost(&self, outcome: &Outcome) -> f64 {
        let cpu: f64 = outcome.cpu_by_thread.values().sum();
        let total = match self.shape.traffic {
            Traffic::Connections(_) | Traffic::PingPong => cpu * 1e6,
            Traffic::Download => cpu * 1e12,
            // Of a connection's four sockets, two are the proxy's and two the load's.
            Traffic::Idle if self.counts_kernel => {
                outcome.memory_growth + outcome.kernel_growth / 2.0
            }
            Traffic::Idle => outcome.memory_growth,
        };
        total / outcome.operations
    }

    fn heat(&self, field: &[Contender], cpus: &[usize], span: Duration) -> Result<Vec<Finish>> {
        sandbox::run(&Job::Race(Heat {
            field: field.to_vec(),
            shape: self.shape,
            pool: self.pool,
            // Run by anyone but root, the proxies lack privileges anyway.
            change_user: self.unprivileged && rustix::process::geteuid().is_root(),
            slow_link: self.slow_link,
            cpus: cpus.to_vec(),
            span,
        }))
        .map_err(|error| format!("{}: {error}", self.name).into())
    }

    pub fn race(&self, plan: &Plan) -> Result<Row> {
        let label = format!("{}: {}", self.name, self.about);
        eprintln!("measuring {label}");
        let cpu = &allowed_cpus()?[..1];
        let mut samples = vec![Vec::new(); plan.field.len()];
        // A process's memory repeats, so one round in turns is enough. The kernel's is everyone's.
        let (rounds, at_once) = match self.shape.traffic {
            Traffic::Idle if self.counts_kernel => (plan.rounds.min(3), 1),
            Traffic::Idle => (1, 1),
            _ => (plan.rounds, plan.field.len()),
        };
        for _ in 0..rounds {
            for (field, samples) in plan.field.chunks(at_once).zip(samples.chunks_mut(at_once)) {
                for (finish, costs) in self.heat(field, cpu, plan.span)?.iter().zip(samples) {
                    costs.push(self.cost(&finish.outcome));
                }
            }
        }
        Ok(Row::cost(label, self.unit(), samples))
    }
}

/// Races ringlb with two workers against ringlb with one.
pub fn compare_workers(plan: &Plan) -> Result<()> {
    let ringlb = plan.field.iter().find(|contender| !contender.is_peer());
    let ringlb = ringlb.ok_or("the load `workers` needs ringlb")?;
    let field = [1, 2].map(|workers| Contender {
        name: format!("ringlb-with-{workers}"),
        kind: Kind::Ringlb { workers },
        program: ringlb.program.clone(),
    });
    let heading = [
        "load",
        "CPUs",
        "one worker",
        "two workers",
        "two / one",
        "busier worker's share",
    ];
    let mut table = vec![heading.map(String::from).to_vec()];
    let cpus = two_cpus()?;
    for cpus in [&cpus[..1], &cpus] {
        for event in [CONN, RR] {
            let (mut samples, mut shares) = (vec![Vec::new(); 2], Vec::new());
            for _ in 0..plan.rounds {
                let finishes = event.heat(&field, cpus, plan.span / 2)?;
                for (finish, costs) in finishes.iter().zip(&mut samples) {
                    costs.push(event.cost(&finish.outcome));
                }
                let &[first, second] = &finishes[1].cpu_by_worker[..] else {
                    return Err("ringlb did not run two threads named ringlb-worker-N".into());
                };
                shares.push(100.0 * first.max(second) / (first + second));
            }
            let row = Row::cost(event.name.to_owned(), event.unit(), samples);
            table.push(vec![
                row.title(),
                cpus.len().to_string(),
                figure(row.median(0)),
                figure(row.median(1)),
                row.ratio(1, 0),
                format!("{:.0}%", quantile(shares, 0.5)),
            ]);
        }
    }
    println!(
        "## Two workers against one\n\n\
         Both balancers and their loads run at once under SCHED_BATCH. On one CPU the figures \
         are steadier, but leave out contention between CPUs; on two they include it. \
         The share is of the workers' CPU time.\n"
    );
    print_table(&table);
    Ok(())
}

/// One round: fresh proxies, all under the same load.
#[derive(Serialize, Deserialize)]
pub struct Heat {
    field: Vec<Contender>,
    shape: Shape,
    pool: Pool,
    change_user: bool,
    slow_link: bool,
    cpus: Vec<usize>,
    span: Duration,
}

#[derive(Serialize, Deserialize)]
pub struct Finish {
    outcome: Outcome,
    cpu_by_worker: Vec<f64>,
}

impl Heat {
    pub fn run(self) -> Result<Vec<Finish>> {
        let launcher = || pinned("--batch", &self.cpus);
        let mut proxies = Vec::new();
        for (lane, contender) in self.field.iter().enumerate() {
            let user = self.change_user.then_some(FIRST_USER + lane as u32);
            proxies.push(contender.start(launcher(), self.pool, &routes(lane)[..1], user)?);
        }
        if self.slow_link {
            output(Command::new("tc").args(SLOW_LINK.split(' ')))?;
        }
        let mut generators = Vec::new();
        for (lane, proxy) in proxies.iter().enumerate() {
            let load = Load {
                shape: self.shape,
                route: routes(lane)[0],
                subject: proxy.pid(),
                warm_up: Duration::from_millis(300),
                span: self.span,
            };
            generators.push(Generator::start(launcher(), load)?);
        }
        let mut finishes = Vec::new();
        for (proxy, generator) in proxies.iter().zip(generators) {
            let outcome = proxy.explain(generator.finish())?;
            finishes.push(Finish {
                cpu_by_worker: of_workers(proxy.pid(), &outcome.cpu_by_thread),
                outcome,
            });
        }
        Ok(finishes)
    }
}

fn of_workers(pid: u32, cpu_by_thread: &BTreeMap<u32, f64>) -> Vec<f64> {
    let is_worker = |thread| {
        let name = fs::read_to_string(format!("/proc/{pid}/task/{thread}/comm"));
        name.is_ok_and(|name| name.starts_with("ringlb-worker-"))
    };
    let workers = cpu_by_thread.iter().filter(|(id, _)| is_worker(**id));
    workers.map(|(_, seconds)| *seconds).collect()
}
