//! The balancer under test: its config file and its log.

use std::io::{BufRead, BufReader};
use std::path::{Path, PathBuf};
use std::process::{Child, Command, Stdio};
use std::sync::mpsc::{self, Receiver};
use std::time::{Duration, Instant};
use std::{fs, thread};

use serde_json::Value;

use crate::common::hello::server_name;
use crate::common::process::{output, spawn};
use crate::common::sandbox::SCRATCH;
use crate::common::{Result, upstream_address};

pub const FRONT_PORT: u16 = 10_000;
/// Upstreams alternate between these ports, so that half of them can die at once.
pub const BACK_PORTS: [u16; 2] = [10_001, 10_002];

const PATIENCE: Duration = Duration::from_secs(60);

#[derive(Clone, Copy)]
pub struct Config {
    pub routes: u32,
    pub upstreams: u32,
    pub first_weight: u32,
}

impl Config {
    fn text(self) -> String {
        let route = |index| {
            format!(
                "  {{ sni = \"{}\", pool = \"web\" }},\n",
                server_name(index)
            )
        };
        let upstream = |index| {
            let (ip, port) = (upstream_address(index), BACK_PORTS[index as usize % 2]);
            let weight = if index == 0 { self.first_weight } else { 1 };
            format!("  {{ address = \"{ip}:{port}\", weight = {weight} }},\n")
        };
        let routes = String::from_iter((0..self.routes).map(route));
        let upstreams = String::from_iter((0..self.upstreams).map(upstream));
        format!(
            r#"log.format = "json"

[[listener]]
address = "127.0.0.1:{FRONT_PORT}"
routes = [
{routes}]

[pool.web]
balance = "sni"
upstreams = [
{upstreams}]
"#
        )
    }
}

/// It runs until the sandbox ends.
pub struct Balancer {
    process: Child,
    program: PathBuf,
    pub max_connections: u64,
    file: PathBuf,
    log: Receiver<(Instant, String)>,
}

/// When an awaited log line came, and how many lines there were up to and including it.
pub struct Logged {
    pub at: Instant,
    pub lines: usize,
    line: Value,
}

impl Balancer {
    /// Also returns how long the balancer took to be ready.
    pub fn start(program: &Path, config: Config) -> Result<(Self, Duration)> {
        let file = Path::new(SCRATCH).join("bench/lb.toml");
        fs::create_dir(file.with_file_name(""))?;
        fs::write(&file, config.text())?;
        let mut command = Command::new(program);
        command.args(["run", "--config"]).arg(&file);
        command.env_remove("RUST_LOG").stdin(Stdio::null());
        command.stdout(Stdio::null()).stderr(Stdio::piped());
        let start = Instant::now();
        let mut process = spawn(&mut command)?;
        let lines = BufReader::new(process.stderr.take().ok_or("no pipe from the balancer")?);
        let (sender, log) = mpsc::channel();
        thread::spawn(move || {
            let mut lines = lines.lines().map_while(std::io::Result::ok);
            lines.try_for_each(|line| sender.send((Instant::now(), line)))
        });
        let mut balancer = Self {
            process,
            program: program.into(),
            max_connections: 0,
            file,
            log,
        };
        let ready = balancer.await_line("ready", |line| line["message"] == "ready")?;
        let limit = ready.line["max_connections"].as_u64();
        balancer.max_connections = limit.ok_or("`ready` has no max_connections")?;
        Ok((balancer, ready.at - start))
    }

    pub fn pid(&self) -> u32 {
        self.process.id()
    }

    /// Runs `ringlb WORDS` on it, and returns what that prints.
    pub fn command(&self, words: &[&str]) -> Result<String> {
        output(
            Command::new(&self.program)
                .args(words)
                .arg("--config")
                .arg(&self.file),
        )
    }

    /// Saves the file by renaming, as editors do, and returns how long it took to apply.
    pub fn reload(&self, config: Config) -> Result<Duration> {
        let draft = Path::new(SCRATCH).join("draft.toml");
        fs::write(&draft, config.text())?;
        let saved = Instant::now();
        fs::rename(&draft, &self.file)?;
        let applied = self.await_line("a reload", |line| line["message"] == "config reloaded")?;
        Ok(applied.at - saved)
    }

    /// Waits until the log says that at most `count` upstreams are healthy.
    pub fn await_healthy(&self, count: u32) -> Result<Logged> {
        self.await_line("ejections", |line| {
            let healthy = line["healthy"]
                .as_str()
                .and_then(|text| text.split_once('/'));
            healthy.is_some_and(|(up, _)| up.parse().is_ok_and(|up: u32| up <= count))
        })
    }

    /// Fails if the balancer has logged trouble that nobody has caused yet.
    pub fn expect_calm(&self) -> Result<()> {
        let is_trouble = |text: &String| text.contains(" down\"") || text.contains("refused\"");
        match self.log.try_iter().map(|(_, text)| text).find(is_trouble) {
            Some(text) => Err(format!("the balancer logged: {text}").into()),
            None => Ok(()),
        }
    }

    fn await_line(&self, what: &str, wanted: impl Fn(&Value) -> bool) -> Result<Logged> {
        let deadline = Instant::now() + PATIENCE;
        let (mut lines, mut last) = (0, String::new());
        while let Ok((at, text)) = self.log.recv_timeout(deadline - Instant::now()) {
            lines += 1;
            let line = serde_json::from_str(&text).unwrap_or(Value::Null);
            last = text;
            if wanted(&line) {
                return Ok(Logged { at, lines, line });
            } else if line["message"] == "config rejected" {
                break;
            }
        }
        Err(format!("waited in vain for {what}; the last log line was: {last}").into())
    }
}
