//! Reads the config file.

use std::fs::File;
use std::io::{self, Read};
use std::path::Path;

use rustix::fs::{Mode, OFlags};

use crate::config::{Diagnostic, MAX_FILE_BYTES};

/// Reads a regular file of up to [`MAX_FILE_BYTES`].
pub fn read(path: &Path) -> Result<Vec<u8>, Diagnostic> {
    read_bounded(path).map_err(|error| explain(path, &error))
}

/// As [`read`], but `None` if the failure says nothing about the file.
pub(super) fn read_unless_short_of_resources(path: &Path) -> Option<Result<Vec<u8>, Diagnostic>> {
    match read_bounded(path) {
        Err(error)
            if matches!(
                error.raw_os_error(),
                Some(libc::EMFILE | libc::ENFILE | libc::ENOMEM)
            ) =>
        {
            None
        }
        content => Some(content.map_err(|error| explain(path, &error))),
    }
}

pub fn read_bounded(path: &Path) -> io::Result<Vec<u8>> {
    // Without NONBLOCK, opening a FIFO waits for a writer.
    let flags = OFlags::RDONLY | OFlags::NONBLOCK | OFlags::NOCTTY | OFlags::CLOEXEC;
    let file = File::from(rustix::fs::open(path, flags, Mode::empty())?);
    let metadata = file.metadata()?;
    if metadata.is_dir() {
        return Err(io::Error::other("it is a folder"));
    }
    if !metadata.is_file() {
        return Err(io::Error::other("it is not a regular file"));
    }
    let limit = MAX_FILE_BYTES as u64;
    if metadata.len() > limit {
        return Err(io::ErrorKind::FileTooLarge.into());
    }
    let mut content = Vec::with_capacity(metadata.len() as usize);
    // It may have grown since.
    if file.take(limit + 1).read_to_end(&mut content)? > MAX_FILE_BYTES {
        return Err(io::ErrorKind::FileTooLarge.into());
    }
    Ok(content)
}

fn explain(path: &Path, error: &io::Error) -> Diagnostic {
    let reason = match error.kind() {
        io::ErrorKind::FileTooLarge => return Diagnostic::too_large(path),
        io::ErrorKind::NotFound => "it does not exist".into(),
        _ => error.to_string(),
    };
    Diagnostic::about_file(path, format!("cannot read the config file: {reason}"))
}
