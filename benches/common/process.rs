//! Starting programs, and reading what they use from `/proc`.

use std::collections::BTreeMap;
use std::fs;
use std::process::{Child, Command, Stdio};

use super::Result;

pub fn spawn(command: &mut Command) -> Result<Child> {
    let started = command.spawn();
    Ok(started.map_err(|error| format!("cannot run {:?}: {error}", command.get_program()))?)
}

/// Runs a program to its successful end. Returns its standard output, or else its standard error.
pub fn output(command: &mut Command) -> Result<String> {
    command.stdin(Stdio::null());
    command.stdout(Stdio::piped()).stderr(Stdio::piped());
    let finished = spawn(command)?.wait_with_output()?;
    let [out, err] = [&finished.stdout, &finished.stderr].map(|text| String::from_utf8_lossy(text));
    if !finished.status.success() {
        return Err(format!("{command:?} failed ({}):\n{out}{err}", finished.status).into());
    }
    Ok(if out.is_empty() { err } else { out }.trim().to_owned())
}

/// The value of a `name: value` line in a file under `/proc`.
pub fn field(path: &str, name: &str) -> Result<String> {
    let text = fs::read_to_string(path).map_err(|error| format!("{path}: {error}"))?;
    let mut pairs = text.lines().filter_map(|line| line.split_once(':'));
    let found = pairs.find(|(key, _)| key.trim() == name);
    let (_, value) = found.ok_or_else(|| format!("{path} has no {name}"))?;
    Ok(value.trim().to_owned())
}

/// A size from a process's status, such as `VmRSS`, in bytes.
pub fn memory(pid: u32, name: &str) -> Result<f64> {
    bytes(&field(&format!("/proc/{pid}/status"), name)?)
}

/// Reads a size as `/proc` writes it.
pub fn bytes(size: &str) -> Result<f64> {
    Ok(size.trim_end_matches(" kB").parse::<f64>()? * 1024.0)
}

/// Counts the time that a process's threads spend on a CPU, in user space and in the kernel.
///
/// It reads the scheduler's nanoseconds, since the process's own totals come in steps of 10 ms.
/// A thread that ends before the reading is therefore missed.
pub struct CpuMeter {
    pid: u32,
    at_start: BTreeMap<u32, f64>,
}

impl CpuMeter {
    pub fn start(pid: u32) -> Result<Self> {
        let at_start = seconds_by_thread(pid)?;
        Ok(Self { pid, at_start })
    }

    /// Seconds since the start, by thread id.
    pub fn by_thread(&self) -> Result<BTreeMap<u32, f64>> {
        let mut used = seconds_by_thread(self.pid)?;
        for (thread, seconds) in &mut used {
            *seconds -= self.at_start.get(thread).unwrap_or(&0.0);
        }
        Ok(used)
    }

    pub fn seconds(&self) -> Result<f64> {
        Ok(self.by_thread()?.values().sum())
    }
}

fn seconds_by_thread(pid: u32) -> Result<BTreeMap<u32, f64>> {
    let mut threads = BTreeMap::new();
    for entry in fs::read_dir(format!("/proc/{pid}/task"))? {
        let entry = entry?;
        let Ok(counters) = fs::read_to_string(entry.path().join("schedstat")) else {
            continue;
        };
        let nanoseconds: f64 = counters.split(' ').next().unwrap_or_default().parse()?;
        let thread = entry.file_name().to_string_lossy().parse()?;
        threads.insert(thread, nanoseconds / 1e9);
    }
    if threads.is_empty() {
        return Err(format!("the kernel has no scheduler statistics for process {pid}").into());
    }
    Ok(threads)
}
