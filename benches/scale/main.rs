//! How the real binary copes with many upstreams and routes: `cargo bench --bench scale`.

mod balancer;
#[path = "../common/mod.rs"]
mod common;
mod traffic;
mod trial;

use std::path::PathBuf;
use std::process::{Command, ExitCode};

use clap::Parser;

use common::process::output;
use common::report::{machine, print_table};
use common::{Result, sandbox};
use trial::{Line, Trial};

/// Measures start-up, reloads, memory, probes and a mass failure, and prints Markdown.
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
    /// How often each reload is measured; the table shows the median time and the longest pause
    #[arg(long, default_value_t = 3, value_parser = clap::value_parser!(u32).range(1..))]
    rounds: u32,
    /// The binary to measure [default: this build]
    #[arg(long, value_name = "PATH")]
    #[arg(default_value = env!("CARGO_BIN_EXE_ringlb"), hide_default_value = true)]
    ringlb: PathBuf,
}

fn main() -> ExitCode {
    common::main(measure, |trial: Trial| sandbox::serve(|| trial.run()))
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
        let lines: Vec<Line> = sandbox::run(&Trial {
            program: program.clone(),
            size,
            rounds: options.rounds,
        })?;
        table[0].push(size.to_string());
        for (index, (label, value)) in lines.into_iter().enumerate() {
            match table.get_mut(index + 1) {
                Some(row) => row.push(value),
                None => table.push(vec![label, value]),
            }
        }
    }
    print_table(&table);
    Ok(())
}
