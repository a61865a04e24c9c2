//! How the real binary copes with many upstreams, routes and connections:
//! `cargo bench --bench scale`.

mod balancer;
#[path = "../common/mod.rs"]
mod common;
mod listing;
mod traffic;
mod trial;

use std::path::PathBuf;
use std::process::{Command, ExitCode};

use clap::Parser;
use serde::{Deserialize, Serialize};

use common::process::output;
use common::report::{machine, print_table};
use common::{Result, sandbox};
use listing::Listing;
use trial::{Line, Trial};

/// Measures start-up, reloads, memory, probes, a mass failure and listings, and prints Markdown.
///
/// All traffic stays in network namespaces of the benchmark's own, which takes root or user
/// namespaces.
#[derive(Parser)]
#[command(name = "scale")]
struct Options {
    /// Numbers of upstreams, each with as many routes
    #[arg(long, value_delimiter = ',', value_name = "COUNT,...")]
    #[arg(default_value = "100,1000,10000", value_parser = clap::value_parser!(u32).range(4..))]
    sizes: Vec<u32>,
    /// How many connections to list, if the file limit allows as many. 0 leaves that out
    #[arg(long, default_value_t = 100_000, value_name = "COUNT")]
    connections: u64,
    /// How often each reload or listing is measured; the table shows the median time and the longest pause
    #[arg(long, default_value_t = 3, value_parser = clap::value_parser!(u32).range(1..))]
    rounds: u32,
    /// The binary to measure [default: this build]
    #[arg(long, value_name = "PATH")]
    #[arg(default_value = env!("CARGO_BIN_EXE_ringlb"), hide_default_value = true)]
    ringlb: PathBuf,
}

#[derive(Serialize, Deserialize)]
enum Job {
    Trial(Trial),
    Listing(Listing),
}

fn main() -> ExitCode {
    common::main(measure, |job| match job {
        Job::Trial(trial) => sandbox::serve(|| trial.run()),
        Job::Listing(listing) => sandbox::serve(|| listing.run()),
    })
}

fn measure(options: Options) -> Result<()> {
    let program = std::path::absolute(&options.ringlb)?;
    let version = output(Command::new(&program).arg("--version"))?;
    println!("{version}.\n{}.\n", machine()?);
    println!(
        "One pool that hashes by server name, with a route for each upstream and the default TCP \
         checks. A pause is the slowest exchange on an open connection, then the slowest new \
         connection, of one each millisecond. The clients and upstreams share the balancer's CPUs.\n"
    );
    let mut table = vec![vec!["upstreams, and routes".to_owned()]];
    for &size in &options.sizes {
        let lines: Vec<Line> = sandbox::run(&Job::Trial(Trial {
            program: program.clone(),
            size,
            rounds: options.rounds,
        }))?;
        table[0].push(size.to_string());
        for (index, (label, value)) in lines.into_iter().enumerate() {
            match table.get_mut(index + 1) {
                Some(row) => row.push(value),
                None => table.push(vec![label, value]),
            }
        }
    }
    print_table(&table);
    if options.connections > 0 {
        let table: Vec<Vec<String>> = sandbox::run(&Job::Listing(Listing {
            program,
            connections: options.connections,
            rounds: options.rounds,
        }))?;
        print_table(&table);
    }
    Ok(())
}
