//! All the measurements at one size, on one running balancer.

use std::path::PathBuf;
use std::thread;
use std::time::{Duration, Instant};

use serde::{Deserialize, Serialize};

use crate::balancer::{BACK_PORTS, Balancer, Config};
use crate::common::process::{CpuMeter, memory};
use crate::common::report::figure;
use crate::common::{Result, hello, quantile};
use crate::traffic::{Clients, Pauses, Upstreams};

/// The default time between two probes of an upstream.
const PROBE_INTERVAL: Duration = Duration::from_secs(2);
const MOST_NAMES: u32 = 1000;

/// A label and its value.
pub type Line = (String, String);

#[derive(Serialize, Deserialize)]
pub struct Trial {
    pub program: PathBuf,
    pub size: u32,
    pub rounds: u32,
}

impl Trial {
    pub fn run(self) -> Result<Vec<Line>> {
        let hellos = hello::hellos(self.size.min(MOST_NAMES))?;
        Upstreams::serve(BACK_PORTS[0], hellos[0].len())?;
        let victims = Upstreams::serve(BACK_PORTS[1], hellos[0].len())?;
        let config = Config {
            routes: self.size,
            upstreams: self.size,
            first_weight: 1,
        };
        let (balancer, start_up) = Balancer::start(&self.program, config)?;
        let mut lines = vec![line("start to `ready` (ms)", start_up.as_secs_f64() * 1e3)];
        lines.extend(at_rest(&balancer)?);

        let clients = Clients::connect(hellos)?;
        let ((), calm) = clients.during(|| {
            thread::sleep(Duration::from_secs(1));
            Ok(())
        })?;
        lines.push(pause_line("nothing happens", calm)?);
        lines.extend(self.reloads(&balancer, &clients, config)?);
        balancer.expect_calm()?;
        lines.extend(self.mass_failure(&balancer, &clients, &victims)?);
        let peak = memory(balancer.pid(), "VmHWM")?;
        lines.push(line("peak resident memory (MB)", peak / 1e6));
        Ok(lines)
    }

    fn reloads(&self, balancer: &Balancer, clients: &Clients, start: Config) -> Result<Vec<Line>> {
        // An upstream leaves before one is added, since the largest size is also the limit.
        let mut changes = [
            "a weight changes",
            "an upstream leaves",
            "an upstream joins",
        ]
        .map(|name| (name, Vec::new(), Pauses::default()));
        for round in 0..self.rounds {
            let reweighted = Config {
                first_weight: 2 - round % 2,
                ..start
            };
            let smaller = Config {
                upstreams: self.size - 1,
                ..reweighted
            };
            let configs = [reweighted, smaller, reweighted];
            for (config, (_, times, worst)) in configs.into_iter().zip(&mut changes) {
                let (time, pauses) = clients.during(|| balancer.reload(config))?;
                times.push(time.as_secs_f64() * 1e3);
                worst.include(pauses);
            }
        }
        let mut lines = Vec::new();
        for (name, times, worst) in changes {
            let label = format!("{name}: save to `config reloaded` (ms)");
            lines.extend([line(&label, quantile(times, 0.5)), pause_line(name, worst)?]);
        }
        Ok(lines)
    }

    fn mass_failure(
        &self,
        balancer: &Balancer,
        clients: &Clients,
        victims: &Upstreams,
    ) -> Result<[Line; 4]> {
        let start = Instant::now();
        let (logged, pauses) = clients.during(|| {
            victims.kill();
            balancer.await_healthy(self.size.div_ceil(2))
        })?;
        let seconds = (logged.at - start).as_secs_f64();
        // A few may fail: those already queued at a victim, or that meet only victims.
        let failed = pauses.failed_connections;
        Ok([
            line("half die: until the log has them all (s)", seconds),
            ("half die: log lines".into(), logged.lines.to_string()),
            ("half die: longest pauses (ms)".into(), pauses.to_string()),
            ("half die: failed connections".into(), failed.to_string()),
        ])
    }
}

/// Memory, and the CPU that a balancer without clients spends, which goes on probes.
fn at_rest(balancer: &Balancer) -> Result<[Line; 3]> {
    thread::sleep(PROBE_INTERVAL);
    let (start, before) = (Instant::now(), connects_made()?);
    let meter = CpuMeter::start(balancer.pid())?;
    thread::sleep(2 * PROBE_INTERVAL);
    let (cpu, probes) = (meter.seconds()?, connects_made()? - before);
    let share = cpu / start.elapsed().as_secs_f64();
    if probes == 0 {
        return Err("no probe was made".into());
    }
    let resident = memory(balancer.pid(), "VmRSS")?;
    Ok([
        line("resident memory at rest (MB)", resident / 1e6),
        line("probes (% of one CPU)", share * 100.0),
        line("probes (CPU µs each)", cpu * 1e6 / probes as f64),
    ])
}

/// By anyone in the sandbox. An upstream cannot count probes, since it never gets one to accept.
fn connects_made() -> Result<u64> {
    let table = std::fs::read_to_string("/proc/self/net/snmp")?;
    let mut rows = table.lines().filter(|row| row.starts_with("Tcp:"));
    let (names, values) = rows.next().zip(rows.next()).ok_or("no TCP counters")?;
    let mut counters = names.split(' ').zip(values.split(' '));
    let opens = counters.find(|(name, _)| *name == "ActiveOpens");
    Ok(opens.ok_or("no count of connects")?.1.parse()?)
}

fn line(label: &str, value: f64) -> Line {
    (label.to_owned(), figure(value))
}

/// The pauses during an event that no connection may fail in.
fn pause_line(event: &str, pauses: Pauses) -> Result<Line> {
    match pauses.failed_connections {
        0 => Ok((format!("{event}: longest pauses (ms)"), pauses.to_string())),
        failed => Err(format!("{event}: {failed} connections failed").into()),
    }
}
