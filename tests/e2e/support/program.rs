//! Other servers, such as Debian's, run in the foreground on a reserved [`Port`](super::Port).
//!
//! ```ignore
//! let port = Port::reserve();
//! let args = ["--bind", "127.0.0.1", "--port", &port.number().to_string()];
//! let _redis = Program::start(tool("redis-server", args).cwd(&dir)).listening_on(port.address());
//! ```

use std::fs;
use std::net::{SocketAddr, TcpStream};
use std::path::PathBuf;
use std::process::{Child, Stdio};

use rustix::process::{Pid, kill_process};
use tempfile::NamedTempFile;

use super::command::{Run, spawn};
use super::{Signal, eventually, ms, poll};

/// Ends the process when dropped, and prints its output if the test has failed.
pub struct Program {
    child: Child,
    output: NamedTempFile,
}

impl Program {
    #[track_caller]
    pub fn start(run: Run) -> Self {
        let output = NamedTempFile::new().unwrap();
        let append = || fs::File::options().append(true).open(&output).unwrap();
        let mut command = run.into_command();
        command
            .stdin(Stdio::null())
            .stdout(append())
            .stderr(append());
        Self {
            child: spawn(&mut command),
            output,
        }
    }

    /// Waits until it accepts connections there.
    #[track_caller]
    pub fn listening_on(mut self, address: SocketAddr) -> Self {
        eventually("the program listens", || {
            assert_eq!(
                self.child.try_wait().unwrap(),
                None,
                "the program has exited"
            );
            TcpStream::connect_timeout(&address, ms(1000)).is_ok()
        });
        self
    }

    pub fn pid(&self) -> u32 {
        self.child.id()
    }

    pub fn signal(&self, signal: Signal) {
        send_signal(self.pid(), signal).unwrap();
    }

    /// Its stdout and stderr so far.
    pub fn output(&self) -> String {
        String::from_utf8_lossy(&fs::read(&self.output).unwrap()).into_owned()
    }
}

impl Drop for Program {
    fn drop(&mut self) {
        if std::thread::panicking() {
            eprintln!(
                "--- the output of process {}\n{}",
                self.pid(),
                self.output()
            );
        }
        // SIGTERM first, so that it takes its own children with it.
        if let Ok(None) = self.child.try_wait() {
            let _ = send_signal(self.pid(), Signal::TERM);
            let _ = send_signal(self.pid(), Signal::CONT);
            poll(ms(5000), || self.child.try_wait().ok().flatten());
        }
        let _ = self.child.kill();
        let _ = self.child.wait();
    }
}

/// A program that `.ci/run` installs from conda-forge.
pub fn from_conda(name: &str) -> PathBuf {
    let prefix = std::env::var_os("RINGLB_CONDA").unwrap_or("/opt/ringlb-ci".into());
    PathBuf::from(prefix).join("bin").join(name)
}

pub fn send_signal(pid: u32, signal: Signal) -> std::io::Result<()> {
    Ok(kill_process(Pid::from_raw(pid as i32).unwrap(), signal)?)
}

/// Whether the process exists and is no zombie.
pub fn is_alive(pid: u32) -> bool {
    let stat = fs::read_to_string(format!("/proc/{pid}/stat")).unwrap_or_default();
    stat.rsplit_once(") ")
        .is_some_and(|(_, rest)| !rest.starts_with(['Z', 'X']))
}
