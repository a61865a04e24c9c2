//! Commands that run to their end.

use std::ffi::OsStr;
use std::io::{Read, Write};
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};
use std::thread;
use std::time::Duration;

use super::{PATIENCE, poll};

/// The binary that cargo built.
pub const BINARY: &str = env!("CARGO_BIN_EXE_ringlb");

/// The binary under test: the one that `RINGLB_BINARY` names, or else [`BINARY`].
pub fn binary() -> PathBuf {
    std::env::var_os("RINGLB_BINARY").map_or(BINARY.into(), PathBuf::from)
}

/// Prepares `ringlb ARGS`.
pub fn ringlb(args: impl IntoIterator<Item: AsRef<OsStr>>) -> Run {
    tool(binary(), args)
}

/// Prepares any other program.
pub fn tool(program: impl AsRef<OsStr>, args: impl IntoIterator<Item: AsRef<OsStr>>) -> Run {
    let mut command = clean_command(program);
    command.args(args);
    Run {
        command,
        stdin: Vec::new(),
        limit: 3 * PATIENCE,
    }
}

/// A command that the settings of whoever runs the tests do not reach, and that finds daemons.
pub fn clean_command(program: impl AsRef<OsStr>) -> Command {
    let mut command = Command::new(program);
    let ours = ["RINGLB_CONFIG", "RUST_LOG", "NO_COLOR", "CLICOLOR_FORCE"];
    let systemd = [
        "NOTIFY_SOCKET",
        "JOURNAL_STREAM",
        "WATCHDOG_USEC",
        "LISTEN_FDS",
    ];
    let proxies = [
        "http_proxy",
        "https_proxy",
        "HTTPS_PROXY",
        "all_proxy",
        "ALL_PROXY",
    ];
    for name in ours.iter().chain(&systemd).chain(&proxies) {
        command.env_remove(name);
    }
    let path = std::env::var("PATH").unwrap_or_default();
    command.env("PATH", format!("{path}:/usr/sbin:/sbin"));
    command
}

#[must_use]
pub struct Run {
    command: Command,
    stdin: Vec<u8>,
    limit: Duration,
}

impl Run {
    pub fn arg(mut self, arg: impl AsRef<OsStr>) -> Self {
        self.command.arg(arg);
        self
    }

    pub fn env(mut self, name: impl AsRef<OsStr>, value: impl AsRef<OsStr>) -> Self {
        self.command.env(name, value);
        self
    }

    pub fn cwd(mut self, folder: impl AsRef<Path>) -> Self {
        self.command.current_dir(folder);
        self
    }

    pub fn stdin(mut self, bytes: impl AsRef<[u8]>) -> Self {
        self.stdin = bytes.as_ref().to_vec();
        self
    }

    /// For a command that may rightly take over a minute.
    pub fn limit(mut self, limit: Duration) -> Self {
        self.limit = limit;
        self
    }

    /// For a test that handles the process and its pipes itself.
    pub fn into_command(self) -> Command {
        self.command
    }

    #[track_caller]
    pub fn run(self) -> Output {
        let Self {
            mut command,
            stdin,
            limit,
        } = self;
        command
            .stdin(Stdio::piped())
            .stdout(Stdio::piped())
            .stderr(Stdio::piped());
        let mut child = spawn(&mut command);
        let mut input = child.stdin.take().unwrap();
        thread::spawn(move || input.write_all(&stdin));
        let stdout = collect(child.stdout.take().unwrap());
        let stderr = collect(child.stderr.take().unwrap());
        let Some(status) = poll(limit, || child.try_wait().unwrap()) else {
            let _ = child.kill();
            let _ = child.wait();
            panic!("{command:?} did not end:\n{}", stderr.join().unwrap());
        };
        Output {
            code: status.code(),
            stdout: stdout.join().unwrap(),
            stderr: stderr.join().unwrap(),
        }
    }
}

/// Starts `command`. A binary that a test has just copied is busy while another thread's child
/// still holds the descriptor that wrote it, so that error is waited out.
#[track_caller]
pub fn spawn(command: &mut Command) -> std::process::Child {
    let outcome = poll(PATIENCE, || match command.spawn() {
        Err(error) if error.kind() == std::io::ErrorKind::ExecutableFileBusy => None,
        outcome => Some(outcome),
    });
    match outcome {
        Some(Ok(child)) => child,
        failure => panic!("cannot start {command:?}: {failure:?}"),
    }
}

fn collect(mut pipe: impl Read + Send + 'static) -> thread::JoinHandle<String> {
    thread::spawn(move || {
        let mut bytes = Vec::new();
        let _ = pipe.read_to_end(&mut bytes);
        String::from_utf8_lossy(&bytes).into_owned()
    })
}

#[derive(Clone, Debug)]
pub struct Output {
    /// `None` if a signal ended it.
    pub code: Option<i32>,
    pub stdout: String,
    pub stderr: String,
}

impl Output {
    /// Asserts exit 0 and gives stdout.
    #[track_caller]
    pub fn success(self) -> String {
        self.exited(0).stdout
    }

    /// Asserts this exit code and gives stderr.
    #[track_caller]
    pub fn failure(self, code: i32) -> String {
        self.exited(code).stderr
    }

    /// Asserts exit 0 and parses stdout.
    #[track_caller]
    pub fn json(self) -> serde_json::Value {
        let text = self.success();
        serde_json::from_str(&text).unwrap_or_else(|error| panic!("{error} in:\n{text}"))
    }

    #[track_caller]
    fn exited(self, code: i32) -> Self {
        assert_eq!(
            self.code,
            Some(code),
            "stdout:\n{}\nstderr:\n{}",
            self.stdout,
            self.stderr
        );
        self
    }
}
