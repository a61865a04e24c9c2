//! `ringlb import`: the text that it writes, and that text beside the real HAProxy and nginx.

mod checks;
mod files;
mod haproxy;
mod invariants;
mod mutations;
mod nginx;

mod lab;
mod real_haproxy;
mod real_nginx;
mod real_rules;
mod take_over;

use std::fs;

use crate::support::*;

struct Import {
    code: Option<i32>,
    text: String,
    notes: String,
    /// Without what is commented out.
    toml: toml::Table,
}

fn import(source: impl AsRef<[u8]>) -> Import {
    import_files(&[("source", source.as_ref())], &["source"])
}

/// Whatever it converts must pass `ringlb check`, with no warning but for weights of 0.
#[track_caller]
fn import_files(files: &[(&str, &[u8])], arguments: &[&str]) -> Import {
    let folder = tempfile::tempdir().unwrap();
    for (name, content) in files {
        let path = folder.path().join(name);
        fs::create_dir_all(path.parent().unwrap()).unwrap();
        fs::write(path, content).unwrap();
    }
    let output = ringlb([&["import"], arguments].concat()).cwd(&folder).run();
    let toml: toml::Table = output.stdout.parse().expect(&output.stdout);
    if toml.contains_key("listener") {
        fs::write(folder.path().join("lb.toml"), &output.stdout).unwrap();
        let check = ringlb(["check"])
            .env("NEEDED", "127.0.0.9")
            .cwd(&folder)
            .run();
        assert_eq!(
            (check.code, &*check.stderr),
            (Some(0), ""),
            "{}",
            output.stdout
        );
    }
    Import {
        code: output.code,
        text: output.stdout,
        notes: output.stderr,
        toml,
    }
}

impl Import {
    /// Asserts exit 0, and that each line is in the output, outside of comments.
    #[track_caller]
    fn has(&self, lines: &[&str]) -> &Self {
        assert_eq!(self.code, Some(0), "{}", self.notes);
        self.still_has(lines)
    }

    #[track_caller]
    fn still_has(&self, lines: &[&str]) -> &Self {
        for line in lines {
            let found = self.live_lines().any(|own| own.contains(line));
            assert!(found, "no {line} in:\n{}", self.text);
        }
        self
    }

    #[track_caller]
    fn lacks(&self, text: &str) -> &Self {
        assert!(
            !self.live_lines().any(|line| line.contains(text)),
            "{}",
            self.text
        );
        self
    }

    /// Asserts a remark about this line of the source, on stderr and in a comment.
    #[track_caller]
    fn says(&self, line: usize, text: &str) -> &Self {
        let place = format!("source:{line}: ");
        let is_wanted = |note: &str| note.contains(&place) && note.contains(text);
        assert!(
            self.notes.lines().any(is_wanted),
            "no {place}{text} in:\n{}",
            self.notes
        );
        assert!(self.text.contains(&format!("# {place}")), "{}", self.text);
        self
    }

    /// Asserts exit 1, and that no listener was converted.
    #[track_caller]
    fn is_left_out(&self, line: usize, reason: &str) {
        assert_eq!(
            (self.code, self.toml.get("listener")),
            (Some(1), None),
            "{}",
            self.text
        );
        assert!(
            self.text.contains("\n# [[listener]]\n"),
            "{}{}",
            self.text,
            self.notes
        );
        self.says(line, reason);
    }

    /// Asserts exit 1, with no output at all.
    #[track_caller]
    fn fails(&self, message: &str) {
        assert_eq!((self.code, &*self.text), (Some(1), ""));
        assert!(
            self.notes.contains(message),
            "no {message} in: {}",
            self.notes
        );
    }

    fn live_lines(&self) -> impl Iterator<Item = &str> {
        self.text.lines().filter(|line| !line.starts_with('#'))
    }
}
