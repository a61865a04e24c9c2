//! Whether the exit of this process would stop the service, and take a successor with it.

use std::path::Path;
use std::{env, fs};

use super::process::Process;

/// They exit with the first child that they started, and adopt orphans besides.
const CONTAINER_INITS: [&str; 6] = [
    "catatonit",
    "docker-init",
    "dumb-init",
    "podman-init",
    "tini",
    "tini-static",
];
/// They take a child's exit for a crash, and start another.
const SUPERVISORS: [&str; 5] = [
    "runsv",
    "s6-supervise",
    "supervise",
    "supervise-daemo",
    "supervisord",
];
const SHELLS: [&str; 6] = ["ash", "bash", "dash", "ksh", "sh", "zsh"];

/// What stands in the way, if anything. A script that waits for a process ends with it, so the
/// question passes on to the script's own parent.
pub fn obstacle() -> Option<String> {
    let mut pid = std::process::id();
    if pid == 1 {
        return Some("ringlb runs as PID 1".into());
    }
    loop {
        let is_unit = env::var("SYSTEMD_EXEC_PID") == Ok(pid.to_string());
        if is_unit && env::var_os("NOTIFY_SOCKET").is_none() {
            return Some("ringlb runs in a systemd unit that is not Type=notify".into());
        }
        let process = Process::read(pid)?;
        let parent = Process::read(process.parent)?;
        let ends_service = match parent.shell() {
            Some(Shell::Script) if parent.is_asleep() && parent.children().last() == Some(&pid) => {
                parent.pid == 1
            }
            Some(_) => return None,
            None if parent.depends_on(&process) => true,
            None => return None,
        };
        if ends_service {
            let role = if parent.pid == 1 { " (PID 1)" } else { "" };
            return Some(format!("ringlb runs under `{}`{role}", parent.name));
        }
        pid = parent.pid;
    }
}

enum Shell {
    Interactive,
    Script,
}

impl Process {
    fn shell(&self) -> Option<Shell> {
        let line = fs::read(format!("/proc/{}/cmdline", self.pid)).ok()?;
        let line = String::from_utf8_lossy(&line);
        let mut words = line.split_terminator('\0');
        let program = Path::new(words.next()?.trim_start_matches('-')).file_name()?;
        let kind = match words.all(|word| word.starts_with('-')) {
            true => Shell::Interactive,
            false => Shell::Script,
        };
        SHELLS.contains(&program.to_str()?).then_some(kind)
    }

    fn depends_on(&self, child: &Self) -> bool {
        // A system's init gives each service a session, as a login or `docker exec` has its own.
        let is_container_init = CONTAINER_INITS.contains(&&*self.name)
            || (self.pid == 1 && self.session == child.session);
        SUPERVISORS.contains(&&*self.name)
            || (is_container_init && self.children().first() == Some(&child.pid))
    }
}
