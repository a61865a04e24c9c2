//! The files of a config, read within limits.

use std::cell::Cell;
use std::path::{Path, PathBuf};
use std::rc::Rc;

use super::findings::{Budget, Place, Result};
use crate::config::{self, MAX_FILE_BYTES};

const MAX_FILES: usize = 10_000;
const MAX_TOTAL_BYTES: usize = 2 * MAX_FILE_BYTES;

/// All that an import asks of the machine that it runs on.
pub trait Machine {
    /// An error is a phrase such as "it does not exist".
    fn read(&self, path: &Path) -> Result<Vec<u8>>;
    /// The files that match a shell pattern, sorted. `None` if their folder is missing.
    fn find(&self, pattern: &Path) -> Option<Vec<PathBuf>>;
    fn variable(&self, name: &str) -> Option<String>;
}

pub struct Source {
    pub path: PathBuf,
    pub name: Rc<str>,
    pub text: String,
}

impl Source {
    pub fn place(&self, line: usize) -> Place {
        let file = self.name.clone();
        Place { file, line }
    }

    pub fn folder(&self) -> &Path {
        self.path.parent().unwrap_or(Path::new(""))
    }

    /// Trimmed, and without empty lines and comments.
    pub fn code_lines(&self) -> impl Iterator<Item = &str> {
        let lines = self.text.lines().map(str::trim);
        lines.filter(|line| !line.is_empty() && !line.starts_with('#'))
    }
}

pub struct Loader<'a> {
    pub machine: &'a dyn Machine,
    pub budget: Budget,
    files: Cell<usize>,
    bytes: Cell<usize>,
}

impl<'a> Loader<'a> {
    pub fn new(machine: &'a dyn Machine) -> Self {
        Self {
            machine,
            budget: Budget::new(),
            files: Cell::new(0),
            bytes: Cell::new(0),
        }
    }

    /// A file counts against the limits each time that it is read.
    pub fn load(&self, path: &Path) -> Result<Source> {
        let name = path.to_string_lossy();
        let text = self
            .text(path)
            .map_err(|why| format!("cannot read {name}: {why}"))?;
        Ok(Source {
            path: path.into(),
            name: name.into(),
            text,
        })
    }

    pub fn is_at_limit(&self) -> bool {
        self.files.get() > MAX_FILES || self.bytes.get() > MAX_TOTAL_BYTES
    }

    fn text(&self, path: &Path) -> Result<String> {
        self.files.update(|files| files + 1);
        let bytes = match self.is_at_limit() {
            true => Vec::new(),
            false => self.machine.read(path)?,
        };
        if bytes.len() > MAX_FILE_BYTES {
            let limit = MAX_FILE_BYTES >> 20;
            return Err(format!("it is larger than the limit of {limit} MiB"));
        }
        self.bytes.update(|total| total + bytes.len());
        if self.is_at_limit() {
            let limit = MAX_TOTAL_BYTES >> 20;
            return Err(format!(
                "the limit is {MAX_FILES} files and {limit} MiB in all"
            ));
        }
        let text = config::characters(&bytes)?;
        // Both programs take what follows a stray CR in a comment as more of the comment.
        Ok(match text.trim_end().contains('\n') {
            true => text.replace("\r\n", "\n"),
            false => text.replace('\r', "\n"),
        })
    }
}
