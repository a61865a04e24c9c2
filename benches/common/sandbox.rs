//! Runs a job in network, process and mount namespaces of its own.
//!
//! There it has only loopback, every port is free, and no earlier job's sockets linger. The job
//! is the namespace's first process, so however it ends, all that it started ends with it.

use std::process::{Command, Stdio};
use std::{env, fs, io, thread};

use rustix::process::{Resource, geteuid, getpid, getrlimit, setrlimit};
use serde::Serialize;
use serde::de::DeserializeOwned;

use super::Result;
use super::process::{output, spawn};

pub const JOB_FLAG: &str = "--job";

/// An empty file system that vanishes with the job. It also hides any real control sockets.
pub const SCRATCH: &str = "/run";

/// Makes `launcher` start another copy of this program, to do `job`.
pub fn append_job(launcher: &mut Command, job: &impl Serialize) -> Result<()> {
    launcher.arg(env::current_exe()?).arg(JOB_FLAG);
    launcher.arg(serde_json::to_string(job)?);
    launcher.stdout(Stdio::piped());
    Ok(())
}

/// Has a copy of this program do `job` in a fresh sandbox, through [`serve`].
pub fn run<T: DeserializeOwned>(job: &impl Serialize) -> Result<T> {
    let mut unshare = Command::new("unshare");
    if !geteuid().is_root() {
        unshare.arg("--map-root-user");
    }
    unshare.args(["--net", "--pid", "--fork", "--kill-child", "--mount-proc"]);
    append_job(&mut unshare, job)?;
    let mut child = spawn(unshare.stdin(Stdio::piped()))?;
    let _lifeline = child.stdin.take();
    let finished = child.wait_with_output()?;
    if !finished.status.success() {
        return Err(format!("the measurement failed ({})", finished.status).into());
    }
    Ok(serde_json::from_slice(&finished.stdout)?)
}

/// The inside of [`run`]: furnishes the sandbox, measures, and hands the result back.
pub fn serve<T: Serialize>(measure: impl FnOnce() -> Result<T>) -> Result<()> {
    if !getpid().is_init() {
        return Err("a job runs only in the benchmark's own namespaces".into());
    }
    thread::spawn(|| {
        // Standard input closes when the benchmark is interrupted or killed.
        let _ = io::copy(&mut io::stdin(), &mut io::sink());
        std::process::exit(1);
    });
    output(Command::new("mount").args(["-n", "-t", "tmpfs", "-o", "mode=755", "tmpfs", SCRATCH]))?;
    output(Command::new("ip").args(["link", "set", "lo", "up"]))?;
    // Reno has no pacing timers, whose cost would fall on whichever process happens to run.
    fs::write("/proc/sys/net/ipv4/tcp_congestion_control", "reno")?;
    let mut files = getrlimit(Resource::Nofile);
    files.current = files.maximum;
    setrlimit(Resource::Nofile, files)?;

    Ok(serde_json::to_writer(io::stdout(), &measure()?)?)
}
