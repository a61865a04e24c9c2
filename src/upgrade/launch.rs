//! Starting the new process, and seeing it as far as having accepted the config.

use std::os::fd::{AsFd, OwnedFd};
use std::os::unix::fs::PermissionsExt;
use std::os::unix::net::UnixStream;
use std::path::{Path, PathBuf};
use std::process::Command;
use std::sync::Arc;
use std::time::Duration;
use std::{env, io};

use socket2::Socket;

use super::channel::{Channel, out_of_turn};
use super::format::{FORMATS, HANDOVER_VARIABLE, Message, Offer};
use super::spawned::Spawned;
use super::successor::Successor;
use super::supervisor;
use crate::net::outbound::describe;

const HELLO_TIMEOUT: Duration = Duration::from_secs(5);
/// Enough to build the largest ring. Traffic flows meanwhile.
const READY_TIMEOUT: Duration = Duration::from_secs(30);

/// The path that this process was started by, with symlinks left as they are, since an
/// installation may swap one.
pub fn installed_binary() -> Result<PathBuf, String> {
    let name = PathBuf::from(env::args_os().next().unwrap_or_default());
    let runnable = |path: &PathBuf| {
        path.metadata()
            .is_ok_and(|file| file.is_file() && file.permissions().mode() & 0o111 != 0)
    };
    let found = match name.components().count() {
        2.. => Some(name).filter(runnable),
        _ => env::split_paths(&env::var_os("PATH").unwrap_or_default())
            .map(|folder| folder.join(&name))
            .find(runnable),
    };
    let path = found.map_or_else(env::current_exe, std::path::absolute);
    path.map_err(|error| format!("the path of the binary is unknown: {}", describe(&error)))
}

pub struct Launch {
    pub is_first_process: bool,
    pub binary: PathBuf,
    pub config: PathBuf,
    pub socket: Option<PathBuf>,
    pub offer: Offer,
    pub sockets: Vec<Arc<Socket>>,
}

impl Launch {
    /// Blocks until the new process is ready for the connections, or has failed.
    pub fn run(mut self) -> Result<Successor, String> {
        if let Some(obstacle) = self.is_first_process.then(supervisor::obstacle).flatten() {
            return Err(format!(
                "{obstacle}, so its exit would stop the service; restart it instead"
            ));
        }
        let cannot = |error| format!("cannot run {}: {}", self.binary.display(), describe(&error));
        let mut successor =
            spawn(&self.binary, &self.config, self.socket.as_deref()).map_err(cannot)?;
        let mut converse = || {
            successor.channel.set_timeout(Some(HELLO_TIMEOUT))?;
            let Message::Hello { version, formats } = successor.hear()? else {
                return Err(out_of_turn());
            };
            self.offer.format = FORMATS
                .into_iter()
                .filter(|format| formats.contains(format))
                .max();
            (successor.version, successor.takes_connections) =
                (version, self.offer.format.is_some());
            successor.channel.set_timeout(Some(READY_TIMEOUT))
        };
        let greeted = converse();
        self.offer.state.take_if(|_| !successor.takes_connections);
        self.offer.events = successor.new_events();
        let descriptors: Vec<_> = self.sockets.iter().map(AsFd::as_fd).collect();
        let offered = greeted.and_then(|()| {
            successor
                .channel
                .send(&Message::Offer(Box::new(self.offer)), &descriptors, &[])
        });
        match offered.and_then(|()| successor.hear()) {
            Ok(Message::Ready) => Ok(successor),
            Ok(_) => Err(successor.explain(&out_of_turn())),
            Err(error) => Err(successor.explain(&error)),
        }
    }
}

fn spawn(binary: &Path, config: &Path, socket: Option<&Path>) -> io::Result<Successor> {
    let (ours, theirs) = UnixStream::pair()?;
    let mut command = Command::new(binary);
    command.args(["run", "--config"]).arg(config);
    if let Some(socket) = socket {
        command.arg("--socket").arg(socket);
    }
    // These describe this process, and would mislead the next.
    for variable in ["WATCHDOG_PID", "LISTEN_PID", "LISTEN_FDS", "LISTEN_FDNAMES"] {
        command.env_remove(variable);
    }
    command
        .env(HANDOVER_VARIABLE, "1")
        .stdin(OwnedFd::from(theirs));
    Ok(Successor::new(Channel(ours), Spawned::start(command)?))
}
