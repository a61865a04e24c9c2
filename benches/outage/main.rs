//! How many TLS clients fail while one backend of four does: `cargo bench --bench outage -- --help`.

mod balancer;
#[allow(dead_code, reason = "the other benchmarks use the rest")]
#[path = "../common/mod.rs"]
mod common;
mod tls;
mod trial;

use std::path::PathBuf;
use std::process::ExitCode;

use clap::{Parser, ValueEnum};

use balancer::Balancer;
use common::{Result, report, sandbox};
use trial::{Fault, Job, Tally};

/// Has TLS clients connect while one backend of four fails, through ringlb and the HAProxy and
/// nginx that are installed, and prints Markdown.
///
/// HAPROXY and NGINX name other binaries. All traffic stays in network namespaces of the benchmark's
/// own, which takes root or user namespaces. Dropping packets takes nftables.
#[derive(Parser)]
#[command(name = "outage")]
struct Options {
    /// How the backend fails [default: each way in turn]
    #[arg(long, value_delimiter = ',', value_name = "FAULT,...")]
    faults: Vec<Fault>,
    /// The binary to measure [default: this build]
    #[arg(long, value_name = "PATH")]
    #[arg(default_value = env!("CARGO_BIN_EXE_ringlb"), hide_default_value = true)]
    ringlb: PathBuf,
}

fn main() -> ExitCode {
    common::main(benchmark, |job| match job {
        Job::Trial(balancer, fault) => sandbox::serve(|| trial::run(&balancer, fault)),
        Job::Backend(port, identity) => tls::serve(port, &identity),
    })
}

fn benchmark(options: Options) -> Result<()> {
    let balancers = Balancer::find_all(std::path::absolute(&options.ringlb)?);
    let faults = match &options.faults[..] {
        [] => Fault::value_variants(),
        chosen => chosen,
    };
    let mut rows = vec![vec!["how the backend fails".to_owned(), "clients".into()]];
    for balancer in &balancers {
        rows[0].push(balancer.version()?);
    }
    for &fault in faults {
        let mut row = vec![fault.to_string(), fault.clients().to_string()];
        for balancer in &balancers {
            eprintln!("{}: {fault}", balancer.kind.program());
            let tally: Tally = sandbox::run(&Job::Trial(balancer.clone(), fault))?;
            row.push(format!("{} ({})", tally.failed, tally.slow));
        }
        rows.push(row);
    }
    println!("{}\n", report::machine()?);
    println!("Clients that failed, and in brackets those that were served after over 0.9 s:\n");
    report::print_table(&rows);
    println!(
        "All hash the client's address, and give a connect 2 s. ringlb and HAProxy make a TCP check \
         every 2 s, and HAProxy redispatches; nginx has only its passive checks. For the frozen \
         backend, ringlb has reply_timeout = \"1s\". A client waits 4 s."
    );
    Ok(())
}
