//! The directory entries that decide which file a path names.

use std::ffi::OsString;
use std::fs;
use std::path::{Path, PathBuf};

/// As in the kernel, this many symbolic links are taken for a loop.
const MOST_LINKS: usize = 40;

/// No path in here leads through a symbolic link.
#[derive(Default)]
pub(super) struct Chain {
    /// Every entry on the way: folders, links, and the end.
    entries: Vec<PathBuf>,
    links: Vec<PathBuf>,
    /// The file, or else the first entry that is missing.
    pub end: PathBuf,
}

impl Chain {
    pub fn resolve(path: &Path) -> Self {
        let mut chain = Self::default();
        let mut ahead = steps(&std::path::absolute(path).unwrap_or_else(|_| path.into()));
        while let Some(step) = ahead.pop() {
            if step == ".." {
                chain.end.pop();
                continue;
            }
            // The step "/" starts again from the root.
            chain.end.push(step);
            chain.entries.push(chain.end.clone());
            match fs::read_link(&chain.end) {
                Ok(target) if chain.links.len() < MOST_LINKS => {
                    chain.links.push(chain.end.clone());
                    chain.end.pop();
                    ahead.extend(steps(&target));
                }
                _ if chain.end.is_dir() => {}
                _ => break,
            }
        }
        chain
    }

    pub fn passes(&self, entry: &Path) -> bool {
        self.entries.iter().any(|passed| passed == entry)
    }

    /// The folders that hold a link or the file, and those above them, which see such a folder
    /// replaced. The file itself is watched too, because a write through a bind mount or another
    /// hard link causes no event in its folder.
    pub fn worth_watching(&self) -> impl Iterator<Item = &Path> {
        let holders = self
            .links
            .iter()
            .flat_map(|link| link.ancestors().skip(1).take(2));
        holders.chain(self.end.ancestors().take(3))
    }
}

/// Every folder and link that `path` leads through, and then its end.
pub fn entries_on_the_way(path: &Path) -> Vec<PathBuf> {
    Chain::resolve(path).entries
}

/// A path's components, last first.
fn steps(path: &Path) -> Vec<OsString> {
    path.iter()
        .rev()
        .filter(|step| *step != ".")
        .map(Into::into)
        .collect()
}
