//! Finding the proxies that take part, and starting them.

use std::fs;
use std::os::unix::fs::chown;
use std::path::PathBuf;
use std::process::{Command, Stdio};

use rustix::thread::{CpuSet, sched_getaffinity};
use serde::{Deserialize, Serialize};

use crate::common::Result;
use crate::common::process::output;
use crate::common::server::{Server, locate, version_in};
use crate::configs::{self, Pool, Route, Tuning};

#[derive(Clone, Serialize, Deserialize)]
pub struct Contender {
    pub name: String,
    pub kind: Kind,
    pub program: PathBuf,
}

#[derive(Clone, Copy, PartialEq, Serialize, Deserialize)]
pub enum Kind {
    Ringlb { workers: u32 },
    Haproxy(Tuning),
    Nginx,
    Envoy,
}

/// The given builds of ringlb, then every peer that is installed.
pub fn find_all(builds: &[PathBuf]) -> Result<Vec<Contender>> {
    let mut found = Vec::new();
    for (index, build) in builds.iter().enumerate() {
        let name = match index {
            0 => "ringlb".to_owned(),
            _ => format!("ringlb-{}", index + 1),
        };
        found.push(Contender {
            name,
            kind: Kind::Ringlb { workers: 1 },
            program: std::path::absolute(build)?,
        });
    }
    for (name, program, kind) in [
        ("haproxy", "haproxy", Kind::Haproxy(Tuning::Plain)),
        ("haproxy+smart", "haproxy", Kind::Haproxy(Tuning::Smart)),
        ("haproxy+splice", "haproxy", Kind::Haproxy(Tuning::Splice)),
        ("nginx", "nginx", Kind::Nginx),
        ("envoy", "envoy", Kind::Envoy),
    ] {
        let name = name.to_owned();
        match locate(program) {
            Ok(program) => found.push(Contender {
                name,
                kind,
                program,
            }),
            Err(error) => eprintln!("{name} takes no part: {error}"),
        }
    }
    Ok(found)
}

/// The first two CPUs that this process may use.
pub fn two_cpus() -> Result<[usize; 2]> {
    let allowed = allowed_cpus()?;
    Ok(*allowed.first_chunk().ok_or("this load needs two CPUs")?)
}

pub fn allowed_cpus() -> Result<Vec<usize>> {
    let allowed = sched_getaffinity(None)?;
    let cpus = 0..CpuSet::MAX_CPU;
    Ok(cpus.filter(|&cpu| allowed.is_set(cpu)).collect())
}

/// A launcher for a program on these CPUs, under a policy of `chrt`.
pub fn pinned(policy: &str, cpus: &[usize]) -> Command {
    let cpus = Vec::from_iter(cpus.iter().map(usize::to_string)).join(",");
    let mut launcher = Command::new("chrt");
    launcher.args([policy, "0", "taskset", "--cpu-list", &cpus]);
    launcher.stdin(Stdio::null());
    launcher
}

/// Two routes for each of a job's contenders, below the ephemeral ports.
pub fn routes(lane: usize) -> [Route; 2] {
    [0, 2].map(|offset| {
        let front = 10_000 + 4 * lane as u16 + offset;
        let back = front + 1;
        Route { front, back }
    })
}

impl Contender {
    pub fn is_peer(&self) -> bool {
        !matches!(self.kind, Kind::Ringlb { .. })
    }

    pub fn version(&self) -> Result<String> {
        let (product, flag) = match self.kind {
            Kind::Ringlb { .. } => (self.name.as_str(), "--version"),
            Kind::Haproxy(_) => ("HAProxy", "-v"),
            Kind::Nginx => ("nginx", "-v"),
            Kind::Envoy => ("Envoy", "--version"),
        };
        let text = output(Command::new(&self.program).arg(flag))?;
        Ok(format!("{product} {}", version_in(&text)))
    }

    /// Starts the proxy, as `user` if there is one, and waits until it listens.
    pub fn start(
        &self,
        mut launcher: Command,
        pool: Pool,
        routes: &[Route],
        user: Option<u32>,
    ) -> Result<Server> {
        let (file, config, arguments) = match self.kind {
            Kind::Ringlb { workers } => (
                "lb.toml",
                configs::ringlb(workers, pool, routes),
                "run --socket control.sock --config",
            ),
            Kind::Haproxy(tuning) => (
                "haproxy.cfg",
                configs::haproxy(tuning, pool, routes),
                "-db -f",
            ),
            Kind::Nginx => (
                "nginx.conf",
                configs::nginx(pool, routes),
                "-e stderr -p . -c",
            ),
            Kind::Envoy => (
                "envoy.json",
                configs::envoy(pool, routes),
                "--concurrency 1 --disable-hot-restart -l critical -c",
            ),
        };
        let folder = Server::folder(&self.name)?;
        fs::write(folder.join(file), config)?;
        if let Some(user) = user {
            // The user may be unable to reach the program where it was built.
            let copy = folder.join("program");
            fs::copy(&self.program, &copy)?;
            for path in [&folder, &folder.join(file), &copy] {
                chown(path, Some(user), Some(user))?;
            }
            launcher.args(["setpriv", "--clear-groups"]);
            launcher.args([format!("--reuid={user}"), format!("--regid={user}")]);
            launcher.arg(copy);
        } else {
            launcher.arg(&self.program);
        }
        launcher.args(arguments.split(' ')).arg(file);
        let ports = Vec::from_iter(routes.iter().map(|route| route.front));
        Server::start(&self.name, launcher, &ports)
    }
}
