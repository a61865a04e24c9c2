//! Compares ringlb with HAProxy, nginx and Envoy: `cargo bench --bench compare -- --help`.

mod chart;
#[path = "../common/mod.rs"]
mod common;
mod configs;
mod contender;
mod cpu;
mod latency;
mod load;
mod outside;
mod race;
mod scores;

use std::fs;
use std::path::PathBuf;
use std::process::ExitCode;
use std::time::Duration;

use clap::{Parser, ValueEnum};
use serde::{Deserialize, Serialize};

use common::{Result, report, sandbox};
use contender::Contender;
use outside::Tool;

/// Compares ringlb with the HAProxy, nginx and Envoy that are installed, and prints Markdown.
///
/// HAPROXY, NGINX and ENVOY name other binaries. All traffic stays in network namespaces of the
/// benchmark's own, which takes root or user namespaces, and a hard limit of 19,000 open files.
#[derive(Parser)]
#[command(name = "compare")]
struct Options {
    /// The loads to run [default: all]
    #[arg(long, value_delimiter = ',', value_name = "LOAD,...")]
    loads: Vec<LoadName>,
    /// The contenders that take part, such as ringlb,haproxy+splice [default: all]
    #[arg(long, value_delimiter = ',', value_name = "NAME,...")]
    only: Vec<String>,
    /// How often each load is measured; the tables show the median
    #[arg(long, default_value_t = 3, value_parser = clap::value_parser!(u32).range(1..))]
    rounds: u32,
    /// The length of a round, which loads taken in turns divide among the contenders
    #[arg(long, default_value = "5", value_parser = parse_seconds)]
    seconds: Duration,
    /// The binary to measure; repeat it to race builds against each other [default: this build]
    #[arg(long, value_name = "PATH")]
    #[arg(default_value = env!("CARGO_BIN_EXE_ringlb"), hide_default_value = true)]
    ringlb: Vec<PathBuf>,
    /// Also draw the costs as an SVG chart
    #[arg(long, value_name = "PATH")]
    chart: Option<PathBuf>,
}

#[derive(Clone, Copy, PartialEq, ValueEnum)]
enum LoadName {
    /// A connection for each exchange
    Conn,
    /// The same over a slow link, so that each connect has to wait
    Far,
    /// Ping-pong with 128 bytes
    Rr,
    /// The same on one connection, so that each message is a wake-up of its own
    Rr1,
    /// The same on 1,000 connections
    Rr1k,
    /// Ping-pong with 32 KiB
    Mid,
    /// Downloads
    Bulk,
    /// Memory for an idle connection
    Idle,
    /// A connection for each ClientHello, hashed by server name
    Sni,
    /// A connection for each exchange, from many addresses to 1,000 upstreams
    Upstreams,
    /// mid and bulk, with the proxies not running as root
    Unprivileged,
    /// A small exchange at a fixed rate, alone and beside downloads
    Latency,
    /// ringlb with two workers against ringlb with one
    Workers,
    /// Throughput as iperf3 sees it
    Iperf3,
    /// Requests as wrk sees them
    Wrk,
}

/// Who takes part, and for how long.
struct Plan {
    field: Vec<Contender>,
    rounds: u32,
    span: Duration,
}

/// Work for another copy of this program.
#[derive(Serialize, Deserialize)]
enum Job {
    Race(race::Heat),
    Latency(latency::Turns),
    Outside(outside::Check),
    Load(load::Load),
}

fn main() -> ExitCode {
    common::main(compare, |job| match job {
        Job::Race(heat) => sandbox::serve(|| heat.run()),
        Job::Latency(turns) => sandbox::serve(|| turns.run()),
        Job::Outside(check) => sandbox::serve(|| check.run()),
        Job::Load(load) => load::generate(load),
    })
}

fn compare(options: Options) -> Result<()> {
    let plan = Plan {
        field: choose_field(&options)?,
        rounds: options.rounds,
        span: options.seconds,
    };
    let wanted = |name| options.loads.is_empty() || options.loads.contains(&name);
    let machine = report::machine()?;
    let versions = plan.field.iter().map(Contender::version);
    let mut versions = versions.collect::<Result<Vec<_>>>()?;
    versions.dedup();
    println!("{}.\n{machine}.", versions.join(", "));
    println!(
        "Rounds: {} of {:?}. Figures are medians, the best peer's in bold, and brackets hold a \
         ratio's range over the rounds.\n",
        plan.rounds, plan.span
    );

    let mut costs = Vec::new();
    for (name, event) in [
        (LoadName::Conn, race::CONN),
        (LoadName::Far, race::FAR),
        (LoadName::Rr, race::RR),
        (LoadName::Rr1, race::RR1),
        (LoadName::Rr1k, race::RR1K),
        (LoadName::Mid, race::MID),
        (LoadName::Bulk, race::BULK),
        (LoadName::Idle, race::IDLE),
        (LoadName::Idle, race::IDLE_IN_ALL),
        (LoadName::Sni, race::SNI),
        (LoadName::Upstreams, race::UPSTREAMS),
        (LoadName::Unprivileged, race::UNPRIVILEGED[0]),
        (LoadName::Unprivileged, race::UNPRIVILEGED[1]),
    ] {
        if wanted(name) {
            costs.push(event.race(&plan)?);
        }
    }
    if !costs.is_empty() {
        let pipe_pages = fs::read_to_string("/proc/sys/fs/pipe-user-pages-soft")?;
        println!(
            "## Cost\n\n\
             All contenders run at once, each with one worker and its own load, on one CPU under \
             SCHED_BATCH. The figure is the proxy's own CPU time, user and kernel, or for idle \
             connections its growth in resident memory. A user other than root may have {} pages \
             of pipes (fs.pipe-user-pages-soft).\n",
            pipe_pages.trim()
        );
        scores::print(&plan.field, &costs);
    }
    if let Some(path) = &options.chart {
        if costs.is_empty() {
            return Err("the chart shows costs, and none of these loads measures one".into());
        }
        fs::write(path, chart::draw(&plan.field, &costs, &machine))
            .map_err(|error| format!("cannot write {}: {error}", path.display()))?;
    }
    if wanted(LoadName::Latency) {
        latency::compare(&plan)?;
    }
    if wanted(LoadName::Workers) {
        race::compare_workers(&plan)?;
    }
    for (name, tool) in [(LoadName::Iperf3, Tool::Iperf3), (LoadName::Wrk, Tool::Wrk)] {
        if wanted(name) {
            outside::compare(&plan, tool)?;
        }
    }
    Ok(())
}

fn choose_field(options: &Options) -> Result<Vec<Contender>> {
    let mut field = contender::find_all(&options.ringlb)?;
    let names = Vec::from_iter(field.iter().map(|contender| contender.name.clone()));
    if let Some(unknown) = options.only.iter().find(|name| !names.contains(name)) {
        return Err(format!("`{unknown}` is not among {}", names.join(", ")).into());
    }
    field.retain(|contender| options.only.is_empty() || options.only.contains(&contender.name));
    Ok(field)
}

fn parse_seconds(text: &str) -> Result<Duration> {
    let span = Duration::try_from_secs_f64(text.parse()?)?;
    match span.is_zero() {
        true => Err("a round takes some time".into()),
        false => Ok(span),
    }
}
