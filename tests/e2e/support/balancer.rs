//! The real binary, running on an `lb.toml` in a folder of its own.
//!
//! Listen on port 0 and ask [`Balancer::address`]. The control socket is the default one, which
//! is named after the file's path, so no two tests share it. A test that fails prints the log.

use std::ffi::OsStr;
use std::fs;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr};
use std::path::{Path, PathBuf};
use std::process::Child;
use std::sync::{Arc, Mutex};
use std::time::Duration;

use serde_json::Value;
use tempfile::TempDir;

use super::command::Run;
use super::launch::{Launch, with_json_log};
use super::log::{Line, Log};
use super::program::send_signal;
use super::{Backend, Output, Signal, eventually, eventually_some, ms, poll, ringlb};

/// A file with one listener on a free port and the pool `web`, which has these `settings`.
pub fn one_pool(settings: &str, backends: &[&Backend]) -> String {
    let upstreams: Vec<_> = backends
        .iter()
        .map(|backend| backend.upstream(""))
        .collect();
    format!(
        "[[listener]]\naddress = \"127.0.0.1:0\"\npool = \"web\"\n\n\
         [pool.web]\n{settings}\nupstreams = [{}]\n",
        upstreams.join(", ")
    )
}

pub struct Balancer {
    child: Mutex<Child>,
    first_pid: u32,
    log: Arc<Log>,
    config: PathBuf,
    folder: TempDir,
}

/// Starting, and the file.
impl Balancer {
    /// Starts it and waits for `ready`. Logs are JSON unless `config` names a format.
    #[track_caller]
    pub fn start(config: &str) -> Self {
        Self::with(config).start()
    }

    pub fn with(config: &str) -> Launch {
        Launch::new(config)
    }

    pub(super) fn adopt(mut child: Child, folder: TempDir, config: PathBuf) -> Self {
        let log = Log::collect(child.stderr.take().unwrap());
        Self {
            first_pid: child.id(),
            child: Mutex::new(child),
            log,
            config,
            folder,
        }
    }

    pub fn dir(&self) -> &Path {
        self.folder.path()
    }

    pub fn config_path(&self) -> &Path {
        &self.config
    }

    /// Replaces the file by a rename, and waits for nothing.
    pub fn save(&self, config: &str) {
        let draft = self.config.with_extension("draft");
        fs::write(&draft, with_json_log(config)).unwrap();
        fs::rename(draft, &self.config).unwrap();
    }

    /// Saves, and waits for `config reloaded`.
    #[track_caller]
    pub fn reload(&self, config: &str) -> Line {
        self.save_expecting(config, "config reloaded")
    }

    /// Saves, and waits for `config rejected`.
    #[track_caller]
    pub fn reload_rejected(&self, config: &str) -> Line {
        self.save_expecting(config, "config rejected")
    }

    #[track_caller]
    fn save_expecting(&self, config: &str, message: &str) -> Line {
        let outcome = |line: &Line| matches!(&*line.message, "config reloaded" | "config rejected");
        self.log.skip(outcome);
        self.save(config);
        let line = self.wait_line(message, outcome);
        assert_eq!(line.message, message, "{}", line.text);
        line
    }
}

/// The log. Each wait returns a line that no earlier wait has, so two waits need two lines.
impl Balancer {
    #[track_caller]
    pub fn wait_log(&self, message: &str) -> Line {
        self.wait_log_with(message, &[])
    }

    #[track_caller]
    pub fn wait_log_with(&self, message: &str, fields: &[(&str, &str)]) -> Line {
        let what = format!("{message} {fields:?}");
        self.wait_line(&what, |line| line.message == message && line.has(fields))
    }

    #[track_caller]
    pub fn wait_line(&self, what: &str, wanted: impl Fn(&Line) -> bool) -> Line {
        let Some(line) = self.log.take(wanted) else {
            panic!("never logged: {what}")
        };
        line
    }

    /// Makes later waits ignore everything so far.
    pub fn skip_log(&self) {
        self.log.skip(|_| true);
    }

    /// Every line so far.
    pub fn lines(&self) -> Vec<Line> {
        self.log.select(|_| true)
    }

    /// Every line so far with this message, waited for or not.
    pub fn logged(&self, message: &str) -> Vec<Line> {
        self.log.select(|line| line.message == message)
    }

    /// Stops reading stderr, so that its pipe fills.
    pub fn pause_log(&self) {
        self.log.set_paused(true);
    }

    pub fn resume_log(&self) {
        self.log.set_paused(false);
    }
}

/// Addresses to dial: a wildcard is given as loopback.
impl Balancer {
    /// The first listener.
    #[track_caller]
    pub fn address(&self) -> SocketAddr {
        self.listeners()[0]
    }

    /// The TCP listeners that are open, oldest first.
    pub fn listeners(&self) -> Vec<SocketAddr> {
        let mut open = Vec::new();
        for line in self.log.select(|line| line.message.starts_with("listen")) {
            let address = line.field("address");
            if line.message == "listener closed" {
                open.retain(|other| *other != address);
            } else if !open.contains(&address) {
                open.push(address);
            }
        }
        open.iter()
            .filter_map(|address| dialable(address))
            .collect()
    }

    #[track_caller]
    pub fn admin_address(&self) -> SocketAddr {
        let line = self
            .logged("admin listening")
            .pop()
            .expect("no admin.address");
        dialable(&line.field("address")).unwrap()
    }
}

fn dialable(bound: &str) -> Option<SocketAddr> {
    let mut address: SocketAddr = bound.replace('*', "0.0.0.0").parse().ok()?;
    match address.ip() {
        IpAddr::V4(Ipv4Addr::UNSPECIFIED) => address.set_ip(Ipv4Addr::LOCALHOST.into()),
        IpAddr::V6(Ipv6Addr::UNSPECIFIED) => address.set_ip(Ipv6Addr::LOCALHOST.into()),
        _ => {}
    }
    Some(address)
}

/// Commands on its file.
impl Balancer {
    pub fn command(&self, args: impl IntoIterator<Item: AsRef<OsStr>>) -> Run {
        ringlb(args)
            .arg("--config")
            .arg(&self.config)
            .cwd(self.dir())
    }

    #[track_caller]
    pub fn run(&self, args: impl IntoIterator<Item: AsRef<OsStr>>) -> Output {
        self.command(args).run()
    }

    /// `status --json`.
    #[track_caller]
    pub fn status(&self) -> Value {
        self.run(["status", "--json"]).json()
    }

    /// The status of the first upstream with this name.
    #[track_caller]
    pub fn upstream(&self, name: &str) -> Value {
        let status = self.status();
        let pools = status["pools"].as_array().unwrap().iter();
        let mut upstreams = pools.flat_map(|pool| pool["upstreams"].as_array().unwrap());
        upstreams
            .find(|upstream| upstream["name"] == name)
            .expect("no such upstream")
            .clone()
    }

    #[track_caller]
    pub fn checks_passed(&self, upstream: &str) -> u64 {
        self.upstream(upstream)["checks_passed"].as_u64().unwrap()
    }

    /// What `which` says of one key, in a file with one pool.
    #[track_caller]
    pub fn owner(&self, key: impl ToString) -> String {
        self.which(&[], [key]).remove(0)
    }

    /// What `which FLAGS` says of each key; after `--order`, names with tabs between them.
    #[track_caller]
    pub fn which(&self, flags: &[&str], keys: impl IntoIterator<Item: ToString>) -> Vec<String> {
        let keys: String = keys.into_iter().map(|key| key.to_string() + "\n").collect();
        let answer = self
            .command(["which", "-"].iter().chain(flags))
            .stdin(keys)
            .run()
            .success();
        answer
            .lines()
            .map(|line| line.split_once('\t').unwrap().1.into())
            .collect()
    }
}

/// The process.
impl Balancer {
    /// Of the process that serves now: the one that the last `upgrade finished` names.
    pub fn pid(&self) -> u32 {
        let upgrade = self.logged("upgrade finished").pop();
        upgrade.map_or(self.first_pid, |line| line.field("pid").parse().unwrap())
    }

    #[track_caller]
    pub fn signal(&self, signal: Signal) {
        send_signal(self.pid(), signal).expect("the balancer is gone");
    }

    /// Has the balancer find at once all that `act` does.
    pub fn while_stopped<T>(&self, act: impl FnOnce() -> T) -> T {
        self.signal(Signal::STOP);
        eventually("each of its threads stops", || {
            let threads = fs::read_dir(format!("/proc/{}/task", self.pid())).unwrap();
            let mut states = threads.map(|t| fs::read_to_string(t?.path().join("status")));
            states.all(|status| status.is_ok_and(|text| text.contains("State:\tT")))
        });
        let outcome = act();
        self.signal(Signal::CONT);
        outcome
    }

    /// Whether the process that serves now is alive.
    pub fn is_running(&self) -> bool {
        super::program::is_alive(self.pid())
    }

    /// Waits until it and any successors have ended and the log is whole. Gives the exit code of
    /// the process that the test started, or `None` if a signal ended that.
    #[track_caller]
    pub fn wait_exit(&self) -> Option<i32> {
        let status = eventually_some("it exits", || {
            self.child.lock().unwrap().try_wait().unwrap()
        });
        self.resume_log();
        eventually("its stderr closes", || self.log.has_ended());
        status.code()
    }

    /// What each open descriptor is, such as `socket:[123]` or `pipe:[456]`.
    pub fn descriptor_targets(&self) -> Vec<String> {
        let entries = fs::read_dir(format!("/proc/{}/fd", self.pid())).unwrap();
        let targets = entries.filter_map(|entry| fs::read_link(entry.ok()?.path()).ok());
        targets.map(|target| target.display().to_string()).collect()
    }

    pub fn descriptors(&self) -> usize {
        self.descriptor_targets().len()
    }

    pub fn sockets(&self) -> usize {
        self.descriptor_targets()
            .iter()
            .filter(|target| target.starts_with("socket:"))
            .count()
    }

    /// Resident heap and stacks. The binary's own pages, which come in as code first runs, are
    /// left out.
    pub fn resident_bytes(&self) -> u64 {
        let status = self.proc_file("status");
        let line = status
            .lines()
            .find_map(|line| line.strip_prefix("RssAnon:"))
            .unwrap();
        line.trim_end_matches("kB").trim().parse::<u64>().unwrap() * 1024
    }

    /// User and system time so far, to a clock tick.
    pub fn cpu_time(&self) -> Duration {
        let stat = self.proc_file("stat");
        let fields = stat.rsplit_once(')').unwrap().1.split_whitespace();
        let ticks: u64 = fields
            .skip(11)
            .take(2)
            .map(|field| field.parse::<u64>().unwrap())
            .sum();
        ms(ticks * 1000 / rustix::param::clock_ticks_per_second())
    }

    /// A file of `/proc/PID`.
    pub fn proc_file(&self, name: &str) -> String {
        fs::read_to_string(format!("/proc/{}/{name}", self.pid())).unwrap()
    }

    fn print_log(&self) {
        const SHOWN: usize = 80;
        let lines = self.lines();
        eprintln!(
            "--- the log of balancer {} ({} lines)",
            self.first_pid,
            lines.len()
        );
        for line in &lines[lines.len().saturating_sub(SHOWN)..] {
            eprintln!("{:.600}", line.text);
        }
    }
}

impl Drop for Balancer {
    fn drop(&mut self) {
        self.resume_log();
        if std::thread::panicking() {
            self.print_log();
        }
        // The first two let it remove its control socket.
        for (signal, grace) in [
            (Signal::TERM, 100),
            (Signal::INT, 1000),
            (Signal::KILL, 1000),
        ] {
            if !self.log.has_ended() && self.is_running() {
                let _ = send_signal(self.pid(), signal);
                poll(ms(grace), || self.log.has_ended().then_some(()));
            }
        }
        if let Ok(child) = self.child.get_mut() {
            let _ = child.kill();
            let _ = child.wait();
        }
    }
}
