//! What the benchmarks of the real binary share.

pub mod backend;
pub mod hello;
pub mod process;
pub mod report;
pub mod sandbox;
#[allow(dead_code, reason = "not every benchmark runs other programs")]
pub mod server;

use std::net::Ipv4Addr;
use std::process::ExitCode;

use serde::de::DeserializeOwned;

pub type Result<T> = std::result::Result<T, Box<dyn std::error::Error + Send + Sync>>;

/// The `main` of a benchmark that runs its jobs as further copies of itself.
pub fn main<Options: clap::Parser, Job: DeserializeOwned>(
    benchmark: fn(Options) -> Result<()>,
    work: fn(Job) -> Result<()>,
) -> ExitCode {
    let (from_cargo_bench, arguments): (Vec<_>, Vec<_>) =
        std::env::args().partition(|argument| argument == "--bench");
    let asked_for = !from_cargo_bench.is_empty();
    let outcome = match &arguments[1..] {
        [flag, job] if flag == sandbox::JOB_FLAG => {
            serde_json::from_str(job).map_err(Into::into).and_then(work)
        }
        // `cargo test --all-targets` runs benchmarks too, with no arguments or with libtest's.
        [] if !asked_for => Ok(()),
        _ => match Options::try_parse_from(&arguments) {
            Ok(options) => benchmark(options),
            Err(error) if asked_for || !error.use_stderr() => error.exit(),
            Err(error) => {
                eprintln!("no benchmark was run: {}", error.kind());
                Ok(())
            }
        },
    };
    match outcome {
        Ok(()) => ExitCode::SUCCESS,
        Err(error) => {
            eprintln!("error: {error}");
            ExitCode::FAILURE
        }
    }
}

/// The loopback address of an upstream. One wildcard listener serves them all.
pub fn upstream_address(index: u32) -> Ipv4Addr {
    Ipv4Addr::from_bits(Ipv4Addr::new(127, 1, 0, 1).to_bits() + index)
}

/// The smallest value that `share` of all values do not exceed; NaN if there are none.
pub fn quantile(values: impl IntoIterator<Item = f64>, share: f64) -> f64 {
    let mut sorted = Vec::from_iter(values);
    sorted.sort_by(f64::total_cmp);
    let rank = (sorted.len() as f64 * share).ceil() as usize;
    *sorted.get(rank.saturating_sub(1)).unwrap_or(&f64::NAN)
}
