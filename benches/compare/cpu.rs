//! Keeps the scheduler and the hypervisor out of measurements that are taken in turns.

use std::process::Command;
use std::sync::mpsc;
use std::thread;

use rustix::thread::{CpuSet, Pid, gettid, sched_setaffinity};

use crate::common::Result;
use crate::common::process::output;

pub fn pin(thread: Option<Pid>, cpu: usize) -> Result<()> {
    let mut only = CpuSet::new();
    only.set(cpu);
    Ok(sched_setaffinity(thread, &only)?)
}

/// Keeps `cpu` from halting until this process ends, with a thread that gives way to all others.
/// Waking a halted virtual CPU can take milliseconds, which would drown what a proxy adds.
pub fn keep_awake(cpu: usize) -> Result<()> {
    let (tell, told) = mpsc::channel();
    thread::spawn(move || {
        let _ = tell.send(gettid());
        loop {
            thread::yield_now();
        }
    });
    let spinner = told.recv()?;
    let id = spinner.as_raw_nonzero().to_string();
    output(Command::new("chrt").args(["--idle", "--pid", "0", &id]))?;
    pin(Some(spinner), cpu)
}
