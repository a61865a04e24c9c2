//! Markdown output.

use std::fs;

use super::Result;
use super::process::field;

/// One line on the hardware and the kernel.
pub fn machine() -> Result<String> {
    let model = field("/proc/cpuinfo", "model name");
    let model = model.as_deref().unwrap_or(std::env::consts::ARCH);
    let flags = field("/proc/cpuinfo", "flags").unwrap_or_default();
    let kind = match flags.contains("hypervisor") {
        true => "virtual CPUs",
        false => "CPUs",
    };
    let cpus = std::thread::available_parallelism()?;
    let memory = field("/proc/meminfo", "MemTotal")?;
    let gibibytes = memory.trim_end_matches(" kB").parse::<f64>()? / f64::from(1 << 20);
    let release = fs::read_to_string("/proc/sys/kernel/osrelease")?;
    let kernel = release.trim().split('-').next().unwrap_or_default();
    Ok(format!(
        "{model}, {cpus} {kind}, {gibibytes:.0} GiB, Linux {kernel}"
    ))
}

/// A figure to three significant digits, or to the unit if it is larger.
pub fn figure(value: f64) -> String {
    let decimals = match value.abs() {
        99.95.. => 0,
        9.995.. => 1,
        _ => 2,
    };
    format!("{value:.decimals$}")
}

/// Prints a table whose first row is the heading and whose first column holds labels.
pub fn print_table(rows: &[Vec<String>]) {
    let Some((heading, body)) = rows.split_first() else {
        return;
    };
    println!("| {} |", heading.join(" | "));
    println!("|---|{}", "--:|".repeat(heading.len() - 1));
    for row in body {
        println!("| {} |", row.join(" | "));
    }
    println!();
}
