//! Finding the proxies that take part, and starting them.

use std::fs::{self, File};
use std::os::unix::fs::chown;
use std::path::{Path, PathBuf};
use std::process::{Child, Command, Stdio};
use std::time::{Duration, Instant};
use std::{env, thread};

use rustix::thread::{CpuSet, sched_getaffinity};
use serde::{Deserialize, Serialize};

use crate::common::Result;
use crate::common::process::{output, spawn};
use crate::common::sandbox::SCRATCH;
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

/// The path in the variable named after the program (`ENVOY`), or else the installed one.
pub fn locate(program: &str) -> Result<PathBuf> {
    let variable = program.to_uppercase();
    if let Some(path) = env::var_os(&variable) {
        return Ok(std::path::absolute(path)?);
    }
    let path = env::var_os("PATH").unwrap_or_default();
    let folders = env::split_paths(&path).chain(["/usr/sbin".into()]);
    let found = folders.map(|at| at.join(program)).find(|at| at.is_file());
    Ok(found.ok_or_else(|| format!("{program} is not installed, and {variable} is not set"))?)
}

/// The first word that starts like a version number in what a program says about itself.
pub fn version_in(text: &str) -> &str {
    let is_version = |word: &&str| word.starts_with(char::is_numeric) && word.contains('.');
    let found = text.split([' ', '/', '\n']).find(is_version);
    found.unwrap_or("of unknown version")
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

/// A program that listens. It runs until the sandbox ends.
pub struct Server {
    name: String,
    process: Child,
    log: PathBuf,
}

impl Server {
    /// Where the server of this name runs.
    pub fn folder(name: &str) -> Result<PathBuf> {
        let folder = Path::new(SCRATCH).join("bench").join(name);
        fs::create_dir_all(&folder)?;
        Ok(folder)
    }

    pub fn start(name: &str, mut command: Command, ports: &[u16]) -> Result<Self> {
        let folder = Self::folder(name)?;
        let log = folder.join("log");
        command.current_dir(&folder).env_remove("RUST_LOG");
        command.env("XDG_RUNTIME_DIR", &folder);
        command.stdout(Stdio::null()).stderr(File::create(&log)?);
        let mut server = Self {
            name: name.to_owned(),
            process: spawn(&mut command)?,
            log,
        };
        let start = Instant::now();
        while !all_listen(ports)? {
            if server.process.try_wait()?.is_some() || start.elapsed() > Duration::from_secs(30) {
                return server.explain(Err("did not start".into()));
            }
            thread::sleep(Duration::from_millis(10));
        }
        Ok(server)
    }

    pub fn pid(&self) -> u32 {
        self.process.id()
    }

    /// Adds the server's name and the end of its log to an error.
    pub fn explain<T>(&self, outcome: Result<T>) -> Result<T> {
        outcome.map_err(|error| {
            let log = fs::read_to_string(&self.log).unwrap_or_default();
            let lines = Vec::from_iter(log.lines());
            let tail = lines[lines.len().saturating_sub(10)..].join("\n");
            format!("{}: {error}\n{tail}", self.name).trim_end().into()
        })
    }
}

fn all_listen(ports: &[u16]) -> Result<bool> {
    let sockets = fs::read_to_string("/proc/net/tcp")?;
    let listens = |port| sockets.contains(&format!(":{port:04X} 00000000:0000 0A "));
    Ok(ports.iter().all(listens))
}
