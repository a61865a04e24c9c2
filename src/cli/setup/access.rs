//! Whether the service, which has a user of its own, can read the files that `check` could.

use std::fs;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

use crate::admin::client::Client;
use crate::admin::protocol::Request;
use crate::config::{Check, Config};
use crate::daemon::socket_path::absolute_unresolved;
use crate::daemon::status::Status;
use crate::watch;

const SERVICE_FOLDER: &str = "/etc/ringlb";
/// What `ProtectHome=` and `PrivateTmp=` in the shipped unit hide (systemd.exec(5)).
const HIDDEN_FOLDERS: [&str; 5] = ["/home", "/root", "/run/user", "/tmp", "/var/tmp"];
const READ: u32 = 0o4;
const EXECUTE: u32 = 0o1;
/// CAP_DAC_OVERRIDE and CAP_DAC_READ_SEARCH.
const READS_ANYTHING: u64 = 0b110;

/// A sentence for each file that is out of the service's reach.
pub fn problems(path: &Path, socket: Option<&Path>, config: &Config) -> Vec<String> {
    let is_packaged = absolute_unresolved(path).starts_with(SERVICE_FOLDER);
    let reader = match Reader::running(path, socket) {
        Some(reader) => reader,
        None if is_packaged => Reader::ShippedUnit,
        None => return Vec::new(),
    };
    let checks = config.pools.iter().flat_map(|p| &p.health.check);
    let others = config
        .admin
        .password_file
        .as_deref()
        .into_iter()
        .chain([path]);
    let others = others.map(|file| (file, READ));
    let mut files: Vec<_> = checks.flat_map(files_of).chain(others).collect();
    files.sort();
    files.dedup();
    let problem = |(file, need): (&Path, u32)| {
        let (who, why) = (reader.name(), reader.obstacle(file, need)?);
        let verb = if need == READ { "read" } else { "run" };
        Some(format!("{who} cannot {verb} {}: {why}", file.display()))
    };
    files.into_iter().filter_map(problem).collect()
}

/// Each with the permission that it takes.
fn files_of(check: &Check) -> Vec<(&Path, u32)> {
    let read = match check {
        Check::Https(_, tls) | Check::Tls(tls) => vec![&tls.ca_file],
        Check::Database(_, login) => vec![&login.password_file, &login.tls_settings.ca_file],
        // A bare name is looked up in the service's `PATH`.
        Check::Command(check) if check.command.program.components().count() > 1 => {
            return vec![(&check.command.program, EXECUTE)];
        }
        Check::Tcp | Check::Http(_) | Check::Expect(_) | Check::Command(_) => Vec::new(),
    };
    let read = read.into_iter().flatten();
    read.map(|file| (file.as_path(), READ)).collect()
}

enum Reader {
    Running {
        user: u32,
        groups: Vec<u32>,
        reads_anything: bool,
        /// The file system as that process sees it.
        root: PathBuf,
    },
    /// Not running. Its dynamic user owns nothing, and has no group unless a drop-in adds one.
    ShippedUnit,
}

impl Reader {
    fn running(config: &Path, socket: Option<&Path>) -> Option<Self> {
        let client = Client::connect(config, socket).ok()?;
        let pid = client.ask::<Status>(&Request::Status).ok()?.pid;
        let status = fs::read_to_string(format!("/proc/{pid}/status")).ok()?;
        let field = |name| status.lines().find_map(|line| line.strip_prefix(name));
        let ids = |name| field(name).map(|ids| ids.split_whitespace().flat_map(str::parse));
        let capabilities = u64::from_str_radix(field("CapEff:")?.trim(), 16).ok()?;
        Some(Self::Running {
            user: ids("Uid:")?.next_back()?,
            groups: ids("Gid:")?.chain(ids("Groups:")?).collect(),
            reads_anything: capabilities & READS_ANYTHING != 0,
            root: format!("/proc/{pid}/root").into(),
        })
    }

    fn name(&self) -> &'static str {
        match self {
            Self::Running { .. } => "the running balancer",
            Self::ShippedUnit => "the systemd service, as shipped,",
        }
    }

    fn obstacle(&self, file: &Path, need: u32) -> Option<String> {
        let real = fs::canonicalize(file).ok()?;
        if self.is_hidden(&real) {
            let hidden = HIDDEN_FOLDERS.join(", ");
            return Some(format!("it is outside its sandbox, which hides {hidden}"));
        }
        watch::entries_on_the_way(file).iter().find_map(|entry| {
            let found = entry.symlink_metadata().ok()?;
            let need = if found.is_dir() { EXECUTE } else { need };
            let allowed = found.is_symlink() || self.may(&found, need) || has_acl(entry);
            let what = if *entry == real {
                "it".into()
            } else {
                entry.to_string_lossy()
            };
            let (mode, owner, group) = (found.mode() & 0o777, found.uid(), found.gid());
            (!allowed).then(|| {
                format!(
                    "{what} has mode {mode:03o}, owner {owner} and group {group}; open it to all, \
                     or to a group in the unit's SupplementaryGroups="
                )
            })
        })
    }

    fn is_hidden(&self, real: &Path) -> bool {
        match self {
            Self::Running { root, .. } => {
                let inside = root.join(real.strip_prefix("/").unwrap_or(real));
                inside.try_exists().is_ok_and(|exists| !exists)
            }
            Self::ShippedUnit => HIDDEN_FOLDERS.iter().any(|folder| real.starts_with(folder)),
        }
    }

    fn may(&self, file: &fs::Metadata, need: u32) -> bool {
        let shift = match self {
            Self::Running { reads_anything, .. } if *reads_anything => return true,
            Self::Running { user, .. } if *user == file.uid() => 6,
            Self::Running { groups, .. } if groups.contains(&file.gid()) => 3,
            _ => 0,
        };
        (file.mode() >> shift) & need != 0
    }
}

/// The mode of such a file does not say who may read it.
fn has_acl(path: &Path) -> bool {
    rustix::fs::getxattr(path, "system.posix_acl_access", &mut [0u8; 0]).is_ok()
}
