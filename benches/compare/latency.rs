//! How long a small exchange takes, alone and beside bulk transfers through the same proxy.
//!
//! Latency cannot be measured with all contenders at once, so they take many short turns.

use std::io::{Read, Write};
use std::net::{Ipv4Addr, TcpListener, TcpStream};
use std::time::{Duration, Instant};
use std::{iter, process, thread};

use rustix::net::sockopt::{Timeout, set_socket_timeout};
use serde::{Deserialize, Serialize};

use crate::common::server::Server;
use crate::common::{Result, quantile, sandbox};
use crate::configs::{Pool, Route};
use crate::contender::{Contender, pinned, routes, two_cpus};
use crate::cpu::{keep_awake, pin};
use crate::load::{Generator, Load};
use crate::scores::{self, Row};
use crate::{Job, Plan, race};

const PERIOD: Duration = Duration::from_micros(500);
const TURN: Duration = Duration::from_millis(125);
/// Exchanges that open a turn and are not counted: the proxy has been out of the caches.
const WARM_UP_EXCHANGES: usize = 10;
const PATIENCE: Duration = Duration::from_secs(10);

pub fn compare(plan: &Plan) -> Result<()> {
    let mut samples = vec![Vec::new(); plan.field.len() + 1];
    for _ in 0..plan.rounds {
        let timings: Vec<Timings> = sandbox::run(&Job::Latency(Turns {
            field: plan.field.clone(),
            turns: (2.0 * plan.span.as_secs_f64()).ceil() as usize,
        }))?;
        for (rounds, timings) in samples.iter_mut().zip(timings) {
            rounds.push(timings);
        }
    }
    let each = |pick: &dyn Fn(&Timings) -> &Vec<Vec<f64>>, share| {
        let of_turn = |turn: &Vec<f64>| quantile(turn.iter().copied(), share);
        let of_round = |timings| quantile(pick(timings).iter().map(of_turn), 0.5);
        let of_lane = samples.iter().map(|rounds| rounds.iter().map(of_round));
        of_lane.map(Vec::from_iter).collect()
    };
    let rows = [
        Row::cost("alone, p50".into(), "µs", each(&|t| &t.alone, 0.5)),
        Row::cost("alone, p99".into(), "µs", each(&|t| &t.alone, 0.99)),
        Row::cost("beside bulk, p50".into(), "µs", each(&|t| &t.beside, 0.5)),
        Row::cost("beside bulk, p99".into(), "µs", each(&|t| &t.beside, 0.99)),
        Row::throughput("that bulk".into(), "GB/s", each(&|t| &t.bulk_rates, 0.5)),
    ];
    println!(
        "## Latency\n\n\
         A 128-byte exchange every {PERIOD:?}, in interleaved turns of {TURN:?}. The proxy has \
         one CPU. The client and its upstream have another, which they share with both ends of \
         four unpaced downloads; those run under SCHED_IDLE and so give way. Both CPUs are kept \
         awake. A slow exchange also counts for those that were due meanwhile. Each percentile is \
         that of the median turn, which leaves out the machine's own stalls.\n"
    );
    scores::print(&plan.field, &rows);
    Ok(())
}

/// One round: fresh proxies, each taking this many turns alone and as many beside bulk.
#[derive(Serialize, Deserialize)]
pub struct Turns {
    field: Vec<Contender>,
    turns: usize,
}

#[derive(Clone, Default, Serialize, Deserialize)]
pub struct Timings {
    alone: Vec<Vec<f64>>,
    beside: Vec<Vec<f64>>,
    bulk_rates: Vec<Vec<f64>>,
}

impl Turns {
    pub fn run(self) -> Result<Vec<Timings>> {
        let [proxy_cpu, load_cpu] = two_cpus()?;
        let mut lanes = Vec::new();
        for (lane, contender) in self.field.iter().enumerate() {
            let launcher = pinned("--other", &[proxy_cpu]);
            let proxy = contender.start(launcher, Pool::SINGLE, &routes(lane), None)?;
            lanes.push(Lane::open(Some(proxy), routes(lane))?);
        }
        let direct = routes(lanes.len()).map(|Route { back, .. }| Route { front: back, back });
        lanes.push(Lane::open(None, direct)?);

        keep_awake(proxy_cpu)?;
        keep_awake(load_cpu)?;
        pin(None, load_cpu)?;
        let mut order = Vec::from_iter(0..lanes.len());
        for _ in 0..self.turns {
            fastrand::shuffle(&mut order);
            for &index in &order {
                let lane = &mut lanes[index];
                let outcome = lane.take_turn(load_cpu);
                match &lane.proxy {
                    Some(proxy) => proxy.explain(outcome)?,
                    None => outcome?,
                }
            }
        }
        Ok(lanes.into_iter().map(|lane| lane.timings).collect())
    }
}

struct Lane {
    proxy: Option<Server>,
    client: TcpStream,
    upstream: TcpStream,
    bulk_route: Route,
    timings: Timings,
}

impl Lane {
    fn open(proxy: Option<Server>, [route, bulk_route]: [Route; 2]) -> Result<Self> {
        let listener = TcpListener::bind((Ipv4Addr::UNSPECIFIED, route.back))?;
        set_socket_timeout(&listener, Timeout::Recv, Some(PATIENCE))?;
        let mut client = TcpStream::connect((Ipv4Addr::LOCALHOST, route.front))?;
        // A proxy that holds back its handshake until there is data then has no need to wait.
        client.write_all(&[0])?;
        let (mut upstream, _) = listener.accept()?;
        for socket in [&client, &upstream] {
            socket.set_nodelay(true)?;
            socket.set_read_timeout(Some(PATIENCE))?;
        }
        upstream.read_exact(&mut [0])?;
        Ok(Self {
            proxy,
            client,
            upstream,
            bulk_route,
            timings: Timings::default(),
        })
    }

    fn take_turn(&mut self, load_cpu: usize) -> Result<()> {
        let alone = self.time_exchanges()?;
        self.timings.alone.push(alone);

        let load = Load {
            shape: race::BULK.shape(),
            route: self.bulk_route,
            subject: self.proxy.as_ref().map_or(process::id(), Server::pid),
            warm_up: Duration::from_millis(30),
            span: TURN + Duration::from_millis(20),
        };
        let mut downloads = Generator::start(pinned("--idle", &[load_cpu]), load)?;
        downloads.await_warm()?;
        let beside = self.time_exchanges()?;
        self.timings.beside.push(beside);
        let moved = downloads.finish()?;
        let rate = moved.operations / moved.seconds / 1e9;
        self.timings.bulk_rates.push(vec![rate]);
        Ok(())
    }

    /// The microseconds that each exchange of a turn took.
    fn time_exchanges(&mut self) -> Result<Vec<f64>> {
        for _ in 0..WARM_UP_EXCHANGES {
            self.exchange()?;
        }
        let mut times = Vec::new();
        let start = Instant::now();
        while start.elapsed() < TURN {
            let into_period = start.elapsed().as_nanos() % PERIOD.as_nanos();
            thread::sleep(PERIOD - Duration::from_nanos(into_period as u64));
            // Without the exchanges that a stall held up, a long one would be one sample in many.
            let waits = iter::successors(Some(self.exchange()?), |wait| wait.checked_sub(PERIOD));
            times.extend(waits.map(|wait| wait.as_secs_f64() * 1e6));
        }
        Ok(times)
    }

    fn exchange(&mut self) -> Result<Duration> {
        let mut message = [b'.'; 128];
        let start = Instant::now();
        self.client.write_all(&message)?;
        self.upstream.read_exact(&mut message)?;
        self.upstream.write_all(&message)?;
        self.client.read_exact(&mut message)?;
        Ok(start.elapsed())
    }
}
