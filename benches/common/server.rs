//! Finding installed programs, and running them as servers.

use std::fs::{self, File};
use std::path::{Path, PathBuf};
use std::process::{Child, Command, Stdio};
use std::time::{Duration, Instant};
use std::{env, thread};

use super::Result;
use super::process::spawn;
use super::sandbox::SCRATCH;

const NGINX_STREAM_MODULE: &str = "/usr/lib/nginx/modules/ngx_stream_module.so";

/// The start of an nginx config for one process in the foreground, up to `stream {`.
pub fn nginx_preamble() -> String {
    let module = match Path::new(NGINX_STREAM_MODULE).exists() {
        true => format!("load_module {NGINX_STREAM_MODULE};\n"),
        false => String::new(),
    };
    module
        + "daemon off;
master_process off;
pid nginx.pid;
error_log stderr crit;
events { worker_connections 19000; multi_accept on; }
stream {
"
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
