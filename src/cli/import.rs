//! `ringlb import`.

use std::io::{self, Read, Write};
use std::path::{Path, PathBuf};

use tracing::Level;

use super::Failure;
use crate::config::MAX_FILE_BYTES;
use crate::import::{self, Machine};
use crate::logging::print_to_stderr;
use crate::watch;

#[derive(clap::Args)]
pub struct Arguments {
    /// The config's files, in order. A folder stands for its *.cfg and *.conf, and - for stdin
    #[arg(required = true, value_name = "FILE")]
    files: Vec<PathBuf>,
}

impl Arguments {
    pub(super) fn run(self) -> Result<(), Failure> {
        let files: Vec<_> = self.files.into_iter().flat_map(files_in).collect();
        let imported = import::convert(&files, &ThisMachine).map_err(Failure::Message)?;
        let written = io::stdout().write_all(imported.toml.as_bytes());
        for note in &imported.notes {
            print_to_stderr(Level::WARN, &format!("note: {note}"));
        }
        for reason in &imported.reasons {
            print_to_stderr(Level::ERROR, &format!("error: {reason}"));
        }
        match (imported.left_out, imported.converted) {
            (0, _) => written.map_err(Failure::Output),
            (left_out, converted) => Err(Failure::Diagnostic(format!(
                "listeners: {converted} converted, {left_out} left out as comments"
            ))),
        }
    }
}

fn files_in(path: PathBuf) -> Vec<PathBuf> {
    let entries = path.read_dir().into_iter().flatten().flatten();
    let is_config = |file: &PathBuf| {
        file.extension()
            .is_some_and(|end| end == "cfg" || end == "conf")
    };
    let mut files: Vec<_> = entries
        .map(|entry| entry.path())
        .filter(is_config)
        .collect();
    files.sort();
    if files.is_empty() { vec![path] } else { files }
}

struct ThisMachine;

impl Machine for ThisMachine {
    fn read(&self, path: &Path) -> Result<Vec<u8>, String> {
        let mut bytes = Vec::new();
        let outcome = match path == "-" {
            true => (io::stdin().take(MAX_FILE_BYTES as u64 + 1))
                .read_to_end(&mut bytes)
                .map(|_| bytes),
            false => watch::read_bounded(path),
        };
        outcome.map_err(|error| match error.kind() {
            io::ErrorKind::NotFound => "it does not exist".into(),
            io::ErrorKind::FileTooLarge => {
                format!(
                    "it is larger than the limit of {} MiB",
                    MAX_FILE_BYTES >> 20
                )
            }
            _ => error.to_string(),
        })
    }

    fn find(&self, pattern: &Path) -> Option<Vec<PathBuf>> {
        let is_plain = |folder: &&Path| !folder.to_string_lossy().contains(['*', '?', '[']);
        let folder = pattern.ancestors().find(is_plain)?;
        Path::new(".").join(folder).read_dir().ok()?;
        // To glob(3), which nginx uses, several stars are one.
        let mut text: Vec<char> = pattern.to_str()?.chars().collect();
        text.dedup_by(|a, b| (*a, *b) == ('*', '*'));
        let options = glob::MatchOptions {
            require_literal_leading_dot: true,
            ..glob::MatchOptions::new()
        };
        let found = glob::glob_with(&String::from_iter(text), options).ok()?;
        found.map(Result::ok).collect()
    }

    fn variable(&self, name: &str) -> Option<String> {
        std::env::var(name).ok()
    }
}
