//! Has systemd supervise this process in full after an upgrade from release 0.1.0.
//!
//! That release names its own child in `MAINPID=`. systemd marks such a process as not its child,
//! and at a stop sends SIGKILL right after SIGTERM. It looks again only when the main process
//! changes (`service_set_main_pid` in its `service.c`). So once the old process has exited and
//! systemd is the parent, this process names a helper as the main one, and the helper names it back.
//!
//! The helper starts at once, since a stop does wait while the unit has a second process
//! (`unit_kill_context` in `unit.c`).

use std::io::{self, Read, Write};
use std::os::fd::{AsFd, OwnedFd};
use std::os::unix::net::UnixStream;
use std::os::unix::process::CommandExt;
use std::process::Command;
use std::time::Duration;

use rustix::process::{Pid, getppid};
use sd_notify::NotifyState;
use tracing::warn;

use super::MainSocket;
use super::notify::NotifySocket;
use crate::net::raw;

/// Makes `ringlb run` the helper, and holds the process id that it is to name.
const HELPER_VARIABLE: &str = "RINGLB_NAME_MAIN_PID";
const PARENT_POLL: Duration = Duration::from_millis(10);
const ANSWER_TIMEOUT: Duration = Duration::from_secs(5);
const BARRIER_TIMEOUT: Duration = Duration::from_secs(60);

pub(super) fn start(parent: Pid, socket: MainSocket) {
    let report = |error: io::Error| {
        let effect = "the next stop may not drain";
        warn!(reason = %error, effect, "main process not named again");
    };
    let thread = std::thread::Builder::new().name("ringlb-adoption".into());
    if let Err(error) = thread.spawn(move || name_again(parent, &socket).map_err(report)) {
        report(error);
    }
}

fn name_again(parent: Pid, socket: &MainSocket) -> io::Result<()> {
    let (mut helper, theirs) = UnixStream::pair()?;
    let mut command = Command::new("/proc/self/exe");
    command.arg0("ringlb-mainpid").arg("run");
    command.env(HELPER_VARIABLE, std::process::id().to_string());
    command.stdin(OwnedFd::from(theirs));
    let helper_pid = raw::spawn_orphan(command)?;
    // It is named only once it is known to run.
    helper.read_exact(&mut [0])?;
    while getppid() == Some(parent) {
        std::thread::sleep(PARENT_POLL);
    }
    // The lock keeps other messages, and a further upgrade, from coming between the two.
    if let Some(socket) = &*socket.lock() {
        helper.set_read_timeout(Some(ANSWER_TIMEOUT))?;
        socket.send(NotifyState::MainPid(helper_pid))?;
        helper.write_all(&[0])?;
        helper.read_exact(&mut [0])?;
    }
    Ok(())
}

/// `None` unless this process was started as the helper.
pub fn run_helper_if_asked() -> Option<io::Result<()>> {
    let main_pid = std::env::var(HELPER_VARIABLE).ok()?.parse().ok()?;
    Some(help(main_pid, &NotifySocket::from_environment()?))
}

fn help(main_pid: u32, socket: &NotifySocket) -> io::Result<()> {
    let mut balancer = UnixStream::from(io::stdin().as_fd().try_clone_to_owned()?);
    balancer.write_all(&[0])?;
    if balancer.read(&mut [0])? == 0 {
        return Ok(());
    }
    socket.send(NotifyState::MainPid(main_pid))?;
    balancer.write_all(&[0])?;
    // systemd refuses to make a process the main one that has exited by the time it reads of it.
    socket.barrier(BARRIER_TIMEOUT)
}
