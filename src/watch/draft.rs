//! Parses a large file while the watcher waits to see whether its save has ended.
//!
//! That shortens the reload, and keeps the parse from holding up the control task's verdicts.

use std::path::PathBuf;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::thread::{self, JoinHandle};
use std::time::Instant;

use crate::config::{self, Config};

/// A smaller file takes a few milliseconds at most.
pub const SMALLEST: u64 = 32 * 1024;

#[derive(Clone, Default)]
pub struct Draft(Arc<Mutex<Option<Parse>>>);

struct Parse {
    content: Arc<Vec<u8>>,
    began: Instant,
    thread: JoinHandle<Option<Config>>,
}

impl Draft {
    /// Mistakes are left for the reload to find, since the next step of the save may mend them.
    pub fn begin(&self, content: Vec<u8>, path: PathBuf) {
        let (content, began) = (Arc::new(content), Instant::now());
        let (builder, text) = (thread::Builder::new(), content.clone());
        let parse = move || config::parse(&text, &path).ok();
        let spawned = builder.name("config-parse".into()).spawn(parse);
        *self.lock() = spawned.ok().map(|thread| Parse {
            content,
            began,
            thread,
        });
    }

    pub fn is_parsing(&self) -> bool {
        (self.lock().as_ref()).is_some_and(|parse| !parse.thread.is_finished())
    }

    /// The config and when its parse began, if that was of this very `content`.
    pub fn take(&self, content: &[u8]) -> Option<(Config, Instant)> {
        let parse = self.lock().take_if(|parse| **parse.content == *content)?;
        Some((parse.thread.join().ok()??, parse.began))
    }

    pub fn clear(&self) {
        self.lock().take();
    }

    fn lock(&self) -> MutexGuard<'_, Option<Parse>> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_draft_stands_only_for_the_bytes_that_it_was_parsed_from() {
        let file = |port: u16| {
            let listener = format!("[[listener]]\naddress = ':{port}'\npool = 'p'\n");
            let pool = "[pool.p]\nupstreams = ['127.0.0.1:9']\n";
            (listener + pool).into_bytes()
        };
        let (draft, path) = (Draft::default(), PathBuf::from("lb.toml"));
        draft.begin(file(7001), path.clone());
        assert!(draft.take(&file(7002)).is_none());
        let parsed = config::parse(&file(7001), &path).unwrap();
        assert_eq!(draft.take(&file(7001)).unwrap().0, parsed);
    }
}
