//! A process that this one started, as its child or as the service manager's.

use std::io;
use std::process::{self, Command, ExitStatus};
use std::time::Duration;

use rustix::process::{Pid, Signal, kill_process};

use super::process::Process;
use crate::net::raw;

pub enum Spawned {
    Child(process::Child),
    /// The service manager has adopted it, and alone learns its exit status.
    Orphan {
        pid: u32,
        /// `None` if it ended at once.
        process: Option<Process>,
    },
}

/// That it has ended, and how if that is known.
pub struct Ended(pub Option<ExitStatus>);

impl Spawned {
    /// systemd waits for a main process, and notices its death, only if that was its own child
    /// when `MAINPID=` named it (`main_pid_alien` in its `service.c`). So under a service manager
    /// the process is started as an orphan, provided that `/proc` is there to watch it by.
    pub fn start(mut command: Command) -> io::Result<Self> {
        let is_managed = std::env::var_os("NOTIFY_SOCKET").is_some();
        if !is_managed || Process::read(process::id()).is_none() {
            return command.spawn().map(Self::Child);
        }
        let pid = raw::spawn_orphan(command)?;
        let process = Process::read(pid);
        Ok(Self::Orphan { pid, process })
    }

    pub fn pid(&self) -> u32 {
        match self {
            Self::Child(child) => child.id(),
            Self::Orphan { pid, .. } => *pid,
        }
    }

    /// Waits a second at most. A process closes its sockets a moment before it has ended.
    pub fn wait_briefly(&mut self) -> Option<Ended> {
        for _ in 0..100 {
            let ended = match self {
                Self::Child(child) => child.try_wait().ok()?.map(|status| Ended(Some(status))),
                Self::Orphan { .. } => self.running_orphan().is_none().then_some(Ended(None)),
            };
            if ended.is_some() {
                return ended;
            }
            std::thread::sleep(Duration::from_millis(10));
        }
        None
    }

    pub fn kill(&mut self) -> Ended {
        if let Self::Child(child) = self {
            let _ = child.kill();
            return Ended(child.wait().ok());
        }
        if let Some(pid) = self.running_orphan() {
            let _ = kill_process(pid, Signal::KILL);
            self.wait_briefly();
        }
        Ended(None)
    }

    fn running_orphan(&self) -> Option<Pid> {
        match self {
            Self::Orphan {
                process: Some(process),
                pid,
            } if process.still_runs() => Pid::from_raw(i32::try_from(*pid).ok()?),
            _ => None,
        }
    }
}

impl Ended {
    /// `when` is "before" or "after".
    pub fn describe(&self, when: &str) -> String {
        match self.0 {
            Some(status) => format!("the new process ended {when} it took over ({status})"),
            None => format!("the new process ended {when} it took over"),
        }
    }
}
