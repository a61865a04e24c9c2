//! `check = "command"`.

use std::io;
use std::os::fd::OwnedFd;
use std::os::unix::process::CommandExt;
use std::process::{self, Stdio};
use std::time::Duration;

use rustix::io::{Errno, retry_on_intr};
use rustix::process::{Pid, Signal, WaitId, WaitIdOptions, WaitIdStatus, WaitOptions};
use tokio::io::AsyncReadExt;
use tokio::net::unix::pipe;
use tokio::sync::{Semaphore, SemaphorePermit, oneshot};

use super::dial::Dialer;
use super::failure::{Deadline, Failure};
use super::secrets::Secrets;
use crate::config::{CommandLine, Endpoint};
use crate::control::Target;
use crate::net::{outbound, raw};

/// Commands that run at once. A pool has a smaller limit, so that it cannot hold up the others.
static RUNNING: Semaphore = Semaphore::const_new(64);
const RUNNING_PER_POOL: usize = 16;
/// Of each of stdout and stderr. The rest is read and thrown away.
const OUTPUT_KEPT: u64 = 4096;
/// How long output may stay open after the command, held by a child that left its process group.
const OUTPUT_GRACE: Duration = Duration::from_millis(100);
/// They describe ringlb's process, and would mislead another.
const OWN_VARIABLES: [&str; 7] = [
    "LISTEN_FDNAMES",
    "LISTEN_FDS",
    "LISTEN_PID",
    "NOTIFY_SOCKET",
    "RINGLB_HANDOVER",
    "WATCHDOG_PID",
    "WATCHDOG_USEC",
];

pub struct Command {
    line: CommandLine,
    secrets: Secrets,
    running: Semaphore,
}

impl Command {
    pub fn new(line: &CommandLine) -> Self {
        let mut secrets = Secrets::default();
        for argument in &line.arguments {
            secrets.add(argument.as_bytes());
            // The value in `--password=x`.
            if let Some((_, value)) = argument.split_once('=').filter(|_| !argument.contains(' ')) {
                secrets.add(value.as_bytes());
            }
        }
        let (line, running) = (line.clone(), Semaphore::new(RUNNING_PER_POOL));
        Self {
            line,
            secrets,
            running,
        }
    }

    /// Its `timeout` starts when its turn has come, which it waits for at most twice as long.
    pub async fn check(&self, target: &Target, dialer: Dialer<'_>) -> Result<(), Failure> {
        let turn = async { (self.running.acquire().await, RUNNING.acquire().await.ok()) };
        let turn = tokio::time::timeout(2 * dialer.deadline.timeout, turn).await;
        let (_in_pool, permit) =
            turn.map_err(|_| Failure::Local("too many commands are running".into()))?;
        let deadline = Deadline::after(dialer.deadline.timeout);
        let started = Running::start(self.prepare(target, dialer.endpoint), permit);
        let (running, [stdout, stderr]) = started.map_err(|error| self.cannot_run(&error))?;

        let (mut out, mut err) = (Vec::new(), Vec::new());
        let status = {
            let reading = async { tokio::join!(read(stdout, &mut out), read(stderr, &mut err)) };
            let mut reading = std::pin::pin!(reading);
            let mut exit = std::pin::pin!(deadline.run(running.exit()));
            tokio::select! {
                _ = &mut reading => exit.await,
                status = &mut exit => {
                    let _ = tokio::time::timeout(OUTPUT_GRACE, reading).await;
                    status
                }
            }
        };
        let status = status.map_err(Failure::Unhealthy)?;
        let status = status.map_err(|error| Failure::Local(outbound::describe(&error)))?;
        let mut said = [out, err]
            .into_iter()
            .map(|output| self.secrets.message(&output));
        let said = said.find(|line| !line.is_empty());
        let ending = match (status.exit_status(), status.terminating_signal()) {
            (Some(0), _) => return Ok(()),
            (Some(code), _) => format!("exit status {code}"),
            (None, signal) => format!("killed by signal {}", signal.unwrap_or_default()),
        };
        Err(Failure::Unhealthy(said.unwrap_or(ending)))
    }

    fn prepare(&self, target: &Target, endpoint: &Endpoint) -> process::Command {
        let (host, port) = match endpoint {
            Endpoint::Tcp(address) => (address.ip().to_string().into(), address.port().to_string()),
            Endpoint::Scoped(address, interface) => (
                format!("{}%{interface}", address.ip()).into(),
                address.port().to_string(),
            ),
            Endpoint::Unix(path) => (path.clone(), String::new()),
        };
        let mut command = process::Command::new(&self.line.program);
        for variable in OWN_VARIABLES {
            command.env_remove(variable);
        }
        command
            .args(&self.line.arguments)
            .env("RINGLB_POOL", &target.pool)
            .env("RINGLB_UPSTREAM", &*target.upstream)
            .env("RINGLB_HOST", host)
            .env("RINGLB_PORT", port);
        command
    }

    fn cannot_run(&self, error: &io::Error) -> Failure {
        // What follows a space may be arguments that were meant to be split off.
        let program = self.line.program.to_string_lossy();
        let program = match program.split_once(char::is_whitespace) {
            Some((start, _)) => format!("{start} ..."),
            None => program.into_owned(),
        };
        let reason = format!("cannot run {program}: {}", outbound::describe(error));
        match outbound::is_local_fault(error) || Errno::from_io_error(error) == Some(Errno::AGAIN) {
            true => Failure::Local(reason),
            false => Failure::Unhealthy(reason),
        }
    }
}

async fn read(mut pipe: pipe::Receiver, kept: &mut Vec<u8>) -> io::Result<u64> {
    (&mut pipe).take(OUTPUT_KEPT).read_to_end(kept).await?;
    tokio::io::copy(&mut pipe, &mut tokio::io::sink()).await
}

/// A command in a process group of its own. Dropping this kills and reaps the whole group.
struct Running {
    leader: Pid,
    status: oneshot::Receiver<io::Result<WaitIdStatus>>,
    /// Until this is dropped the leader is not reaped, so no other process can get its id.
    _keep: oneshot::Sender<()>,
}

impl Running {
    /// Also gives its stdout and stderr. `permit` is held until the group is reaped.
    fn start(
        mut command: process::Command,
        permit: Option<SemaphorePermit<'static>>,
    ) -> io::Result<(Self, [pipe::Receiver; 2])> {
        let (tell_leader, told_leader) = oneshot::channel();
        let (tell_status, status) = oneshot::channel();
        let (_keep, released) = oneshot::channel();
        // The thread comes first, so that no command is ever started without one to reap it.
        std::thread::Builder::new()
            .name("ringlb-command".into())
            .spawn(move || {
                if let Ok(leader) = told_leader.blocking_recv() {
                    let _ = tell_status.send(wait_without_reaping(leader));
                    let _ = released.blocking_recv();
                    reap(leader);
                }
                drop(permit);
            })?;

        let ((stdout, their_stdout), (stderr, their_stderr)) = (io::pipe()?, io::pipe()?);
        let [stdout, stderr] =
            [stdout, stderr].map(|end| pipe::Receiver::from_owned_fd(OwnedFd::from(end)));
        let pipes = [stdout?, stderr?];
        command
            .stdin(Stdio::null())
            .stdout(their_stdout)
            .stderr(their_stderr);
        raw::close_all_on_exec();
        let leader = Pid::from_child(&command.process_group(0).spawn()?);
        let _ = tell_leader.send(leader);
        Ok((
            Self {
                leader,
                status,
                _keep,
            },
            pipes,
        ))
    }

    async fn exit(mut self) -> io::Result<WaitIdStatus> {
        (&mut self.status).await.map_err(io::Error::other)?
    }
}

impl Drop for Running {
    fn drop(&mut self) {
        let _ = rustix::process::kill_process_group(self.leader, Signal::KILL);
        // It may have moved to another group.
        let _ = rustix::process::kill_process(self.leader, Signal::KILL);
    }
}

fn wait_without_reaping(leader: Pid) -> io::Result<WaitIdStatus> {
    let options = WaitIdOptions::EXITED | WaitIdOptions::NOWAIT;
    let status = retry_on_intr(|| rustix::process::waitid(WaitId::Pid(leader), options))?;
    status.ok_or(Errno::CHILD.into())
}

/// The command's orphans are children of this process too, if it is a container's first.
fn reap(leader: Pid) {
    let _ = retry_on_intr(|| rustix::process::waitpid(Some(leader), WaitOptions::empty()));
    while retry_on_intr(|| rustix::process::waitpgid(leader, WaitOptions::empty())).is_ok() {}
}
