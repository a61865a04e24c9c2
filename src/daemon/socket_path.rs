//! Where the control socket lives.
//!
//! The place depends on the config's path and the user, and not on the environment, so that a
//! shell, `sudo` and cron agree on it. A folder counts only if nobody else can write to it.

use std::fs::{self, DirBuilder, Permissions};
use std::hash::{BuildHasher, RandomState};
use std::io::{self, ErrorKind};
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::{DirBuilderExt, FileTypeExt, MetadataExt, PermissionsExt, symlink};
use std::os::unix::net::UnixListener;
use std::path::{Component, Path, PathBuf};

use socket2::{Domain, SockAddr, Socket, Type};

const SYSTEM_FOLDER: &str = "/run/ringlb";
const SHARED_FOLDER: &str = "/tmp";
const BACKLOG: i32 = 128;

#[derive(Debug, thiserror::Error)]
pub enum BindError {
    #[error("a balancer is already running: it answers on {}", .0.display())]
    InUse(PathBuf),
    #[error("cannot put the control socket at {}: that is a file of another kind", .0.display())]
    NotASocket(PathBuf),
    #[error("cannot open the control socket {}: {}", .0.display(), .1)]
    Io(PathBuf, io::Error),
    #[error("no private folder can be made in {SYSTEM_FOLDER} or {SHARED_FOLDER}: {0}")]
    NoFolder(io::Error),
}

/// Opens the control socket, non-blocking, for its owner alone.
pub fn bind(config: &Path, chosen: Option<&Path>) -> Result<(UnixListener, PathBuf), BindError> {
    let path = match chosen {
        Some(path) => path.to_owned(),
        None => {
            // The one that runs already may have had another folder to choose.
            let mut places = folders()
                .into_iter()
                .map(|f| f.join(file_name(config, "sock")));
            if let Some(path) = places.find(|path| is_listening(path).unwrap_or(false)) {
                return Err(BindError::InUse(path));
            }
            let folder = own_folder().map_err(BindError::NoFolder)?;
            folder.join(file_name(config, "sock"))
        }
    };
    let failed = |error| BindError::Io(path.clone(), error);
    if let Ok(existing) = path.symlink_metadata() {
        if !existing.file_type().is_socket() {
            return Err(BindError::NotASocket(path));
        }
        if is_listening(&path).map_err(failed)? {
            return Err(BindError::InUse(path));
        }
        fs::remove_file(&path).map_err(failed)?;
    }
    let listener = listen_privately(&path).map_err(failed)?;
    Ok((listener, path))
}

/// Leaves a link to `socket` in the default place, for commands that cannot learn of it from
/// the file. If that fails, they still have the file and `--socket`.
pub fn note_location(config: &Path, socket: Option<&Path>) {
    forget_location(config);
    if let Some(socket) = socket
        && !socket.ends_with(file_name(config, "sock"))
        && let (Ok(folder), Ok(socket)) = (own_folder(), std::path::absolute(socket))
    {
        let _ = symlink(socket, folder.join(file_name(config, "link")));
    }
}

pub fn forget_location(config: &Path) {
    for folder in folders().into_iter().filter(|folder| is_own(folder)) {
        let _ = fs::remove_file(folder.join(file_name(config, "link")));
    }
}

/// Where a balancer of this config may be listening, the likeliest first.
pub fn candidates(config: &Path) -> Vec<PathBuf> {
    let places = |folder: PathBuf| {
        let noted = fs::read_link(folder.join(file_name(config, "link")));
        [Some(folder.join(file_name(config, "sock"))), noted.ok()]
    };
    folders().into_iter().flat_map(places).flatten().collect()
}

fn listen_privately(path: &Path) -> io::Result<UnixListener> {
    let socket = Socket::new(Domain::UNIX, Type::STREAM, None)?;
    socket.bind(&SockAddr::unix(path)?)?;
    // Nobody can connect before `listen`, so the wider mode is never of use to anyone.
    fs::set_permissions(path, Permissions::from_mode(0o600))?;
    socket.listen(BACKLOG)?;
    socket.set_nonblocking(true)?;
    Ok(socket.into())
}

fn is_listening(path: &Path) -> io::Result<bool> {
    let socket = Socket::new(Domain::UNIX, Type::STREAM, None)?;
    socket.set_nonblocking(true)?;
    match socket.connect(&SockAddr::unix(path)?) {
        Ok(()) => Ok(true),
        Err(error) if error.kind() == ErrorKind::WouldBlock => Ok(true),
        Err(error) if error.kind() == ErrorKind::ConnectionRefused => Ok(false),
        Err(error) => Err(error),
    }
}

/// The folder for this user's sockets, made if need be.
fn own_folder() -> io::Result<PathBuf> {
    // Others may look inside, so that they are told "permission denied" and not "not running".
    let _ = DirBuilder::new().mode(0o755).create(SYSTEM_FOLDER);
    let is_usable = |folder: &PathBuf| {
        is_own(folder) && rustix::fs::access(folder, rustix::fs::Access::WRITE_OK).is_ok()
    };
    if let Some(folder) = folders().into_iter().find(is_usable) {
        return Ok(folder);
    }
    make_private_folder(Path::new(SHARED_FOLDER))
}

/// If someone has taken the usual name, one that they cannot guess does as well.
fn make_private_folder(parent: &Path) -> io::Result<PathBuf> {
    let make = |folder: &Path| DirBuilder::new().mode(0o700).create(folder);
    let usual = parent.join(private_name());
    if make(&usual).is_ok() || is_own(&usual) {
        return Ok(usual);
    }
    let unguessable = usual.with_extension(format!("{:x}", RandomState::new().hash_one(())));
    make(&unguessable).map(|()| unguessable)
}

/// Only root can have made the system folder, so it is trusted whoever owns it now.
fn folders() -> Vec<PathBuf> {
    let mut folders = vec![PathBuf::from(SYSTEM_FOLDER)];
    folders.extend(private_folders(Path::new(SHARED_FOLDER)));
    folders
}

fn private_folders(parent: &Path) -> Vec<PathBuf> {
    let name = private_name();
    let entries = fs::read_dir(parent).into_iter().flatten().flatten();
    let mut folders: Vec<_> = entries
        .map(|entry| entry.path())
        .filter(|path| path.file_stem() == Some(name.as_ref()))
        .chain([parent.join(&name)])
        .filter(|path| is_own(path))
        .collect();
    folders.sort();
    folders.dedup();
    folders
}

fn private_name() -> String {
    format!("ringlb-{}", rustix::process::geteuid().as_raw())
}

fn is_own(folder: &Path) -> bool {
    folder.symlink_metadata().is_ok_and(|folder| {
        folder.is_dir()
            && folder.uid() == rustix::process::geteuid().as_raw()
            && folder.mode() & 0o022 == 0
    })
}

/// A new release must find an old one's socket, so this naming cannot change.
fn file_name(config: &Path, extension: &str) -> String {
    let path = absolute_unresolved(config);
    let hash = murmur3::murmur3_x64_128_of_slice(path.as_os_str().as_bytes(), 0) as u64;
    let stem = path.file_stem().unwrap_or_default().to_string_lossy();
    let plain = stem.chars().filter(char::is_ascii_alphanumeric);
    format!(
        "{}-{hash:016x}.{extension}",
        String::from_iter(plain.take(16))
    )
}

/// Symlinks stay as they are, since a deployment may point them elsewhere at any time.
pub fn absolute_unresolved(path: &Path) -> PathBuf {
    let absolute = std::path::absolute(path).unwrap_or_else(|_| path.to_owned());
    let mut plain = PathBuf::new();
    for component in absolute.components() {
        match component {
            Component::ParentDir => drop(plain.pop()),
            other => plain.push(other),
        }
    }
    plain
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn spellings_of_one_path_share_a_name_that_no_other_path_has() {
        let name = |path: &str| file_name(path.as_ref(), "sock");
        assert_eq!(name("/etc/ringlb/lb.toml"), "lb-4438e17ceab10887.sock");
        assert_eq!(
            name("/etc/x/.././ringlb//lb.toml"),
            name("/etc/ringlb/lb.toml")
        );
        assert_ne!(name("/etc/other/lb.toml"), name("/etc/ringlb/lb.toml"));
    }

    #[test]
    fn a_folder_that_others_control_is_passed_over() {
        let parent = tempfile::tempdir().unwrap();
        let taken = parent.path().join(private_name());
        fs::create_dir(&taken).unwrap();
        fs::set_permissions(&taken, Permissions::from_mode(0o777)).unwrap();
        symlink(parent.path(), taken.with_extension("planted")).unwrap();

        let made = make_private_folder(parent.path()).unwrap();
        assert_ne!(made, taken);
        assert_eq!(private_folders(parent.path()), [made]);
    }
}
