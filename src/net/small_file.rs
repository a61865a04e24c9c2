//! Reads the small files that the config names. An error is the reason, without the path.

use std::path::Path;

use super::outbound;
use crate::config::MAX_PASSWORD_BYTES;

/// Reads a regular file of at most `limit` bytes.
pub fn read(path: &Path, limit: usize) -> Result<Vec<u8>, String> {
    let describe = |error| outbound::describe(&error);
    match path.metadata().map_err(describe)? {
        // Opening a FIFO would block, and a device may never end.
        file if !file.is_file() => Err("not a regular file".to_owned()),
        file if file.len() > limit as u64 => Err(format!("it is larger than {} KiB", limit / 1024)),
        _ => std::fs::read(path).map_err(describe),
    }
}

/// The file's last line end does not count.
pub fn read_password(path: &Path) -> Result<Vec<u8>, String> {
    let content = read(path, MAX_PASSWORD_BYTES)?;
    let line = content
        .strip_suffix(b"\r\n")
        .or(content.strip_suffix(b"\n"));
    match line.unwrap_or(&content) {
        [] => Err("it is empty".into()),
        password if password.contains(&0) => Err("it holds a zero byte".into()),
        password => Ok(password.to_vec()),
    }
}
