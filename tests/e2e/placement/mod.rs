//! `which`, `ring` and `plan`, and that the balancer places clients as they say.

mod live;
mod nginx;
mod plan;
mod ring;
mod which;

use std::fs;

use tempfile::TempDir;

use crate::support::command::Run;
use crate::support::*;

/// A folder with an `lb.toml`. Its addresses are only hashed, never dialled.
struct Folder(TempDir);

impl Folder {
    fn new(config: &str) -> Self {
        Self(TempDir::new().unwrap()).with("lb.toml", config)
    }

    fn with(self, name: &str, content: impl AsRef<[u8]>) -> Self {
        fs::write(self.0.path().join(name), content).unwrap();
        self
    }

    /// `ringlb`, with arguments that are separated by spaces.
    fn command(&self, line: &str) -> Run {
        ringlb(line.split(' ')).cwd(self.0.path())
    }

    fn run(&self, line: &str) -> Output {
        self.command(line).run()
    }
}

/// A pool and its listener. Each upstream is a name, and after a space any more settings.
fn pool(name: &str, settings: &str, upstreams: &[&str]) -> String {
    let entry = |upstream: &&str| {
        let (name, more) = upstream.split_once(' ').unwrap_or((upstream, ""));
        let more = more.replace(", ", "\n");
        format!("name = '{name}'\naddress = '192.0.2.1:443'\n{more}\n")
    };
    let table = |entry| format!("[[pool.{name}.upstreams]]\n{entry}");
    let upstreams: String = upstreams.iter().map(entry).map(table).collect();
    format!(
        "[[listener]]\naddress = '127.0.0.1:0'\npool = '{name}'\n\
         [pool.{name}]\n{settings}\n{upstreams}"
    )
}

fn discovering(name: &str) -> String {
    pool(name, "upstreams = [{ discover = 'app.test:443' }]", &[])
}

fn key_lines(count: usize) -> String {
    (0..count).map(|n| format!("{}\n", client(n))).collect()
}

fn rows(text: &str) -> Vec<Vec<&str>> {
    text.lines()
        .map(|line| line.split('\t').collect())
        .collect()
}

#[track_caller]
fn assert_mentions(text: &str, words: &[&str]) {
    for word in words {
        assert!(text.contains(word), "no {word:?} in:\n{text}");
    }
}
