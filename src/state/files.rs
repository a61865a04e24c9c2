//! Reading, replacing and setting aside one file. An error is the reason, for the log.

use std::fs::{self, File, OpenOptions};
use std::io::{self, ErrorKind, Write};
use std::os::unix::fs::OpenOptionsExt;
use std::path::{Path, PathBuf};

use crate::net::{outbound, small_file};

/// No larger file is read or written.
const MOST_BYTES: usize = 16 << 20;
const MOST_SET_ASIDE: usize = 9;

pub fn reason(error: io::Error) -> String {
    outbound::describe(&error)
}

/// `None` if there is no such file.
pub fn read(path: &Path) -> Option<Result<Vec<u8>, String>> {
    let absent = [ErrorKind::NotFound, ErrorKind::NotADirectory];
    let is_absent = (path.symlink_metadata()).is_err_and(|error| absent.contains(&error.kind()));
    (!is_absent).then(|| small_file::read(path, MOST_BYTES))
}

/// After a crash or a loss of power, the file has either its old content or this.
pub fn replace(path: &Path, content: &[u8]) -> Result<(), String> {
    if content.len() > MOST_BYTES {
        return Err(format!("there is over {} MiB to save", MOST_BYTES >> 20));
    }
    let draft = path.with_added_extension("tmp");
    let write = || {
        // Whatever a crash has left there is not followed, should it be a link.
        let _ = fs::remove_file(&draft);
        let mut options = OpenOptions::new();
        let mut file = options
            .write(true)
            .create_new(true)
            .mode(0o600)
            .open(&draft)?;
        file.write_all(content)?;
        file.sync_all()?;
        fs::rename(&draft, path)?;
        path.parent().map_or(Ok(()), |f| File::open(f)?.sync_all())
    };
    write().map_err(|error| {
        let _ = fs::remove_file(&draft);
        reason(error)
    })
}

pub fn append(path: &Path, content: &[u8]) -> Result<(), String> {
    let file = OpenOptions::new().append(true).open(path);
    file.and_then(|mut file| file.write_all(content))
        .map_err(reason)
}

/// Makes room for a new file, and returns where the old one is now.
pub fn set_aside(path: &Path) -> Result<PathBuf, String> {
    let names = (1..=MOST_SET_ASIDE).map(|n| path.with_added_extension(format!("unread-{n}")));
    let mut free = names.filter(|name| name.symlink_metadata().is_err());
    let full = || format!("{MOST_SET_ASIDE} files are set aside already; remove *.unread-*");
    let aside = free.next().ok_or_else(full)?;
    fs::rename(path, &aside).map_err(reason)?;
    Ok(aside)
}
