//! The manual's tables of log messages, against the source.

use std::collections::BTreeSet;
use std::fs;
use std::path::Path;

use super::shipped;

/// The message of each logging macro under `folder`, which is its last argument.
fn collect(folder: &Path, messages: &mut BTreeSet<String>) {
    for path in fs::read_dir(folder)
        .unwrap()
        .map(|entry| entry.unwrap().path())
    {
        if path.is_dir() {
            collect(&path, messages);
        } else if path.extension().is_some_and(|extension| extension == "rs") {
            let source = fs::read_to_string(&path).unwrap();
            for call in ["error!(", "warn!(", "info!(", "debug!(", "trace!("] {
                let calls = source.split(call).skip(1);
                messages.extend(calls.map(|rest| last_text(rest).to_owned()));
            }
        }
    }
}

/// The last text in quotes before the parenthesis that closes a call.
fn last_text(arguments: &str) -> &str {
    let (mut depth, mut last) = (1, "");
    for (index, piece) in arguments.split('"').enumerate() {
        if index % 2 == 1 {
            last = piece;
            continue;
        }
        for c in piece.chars() {
            depth += i32::from(c == '(') - i32::from(c == ')');
            if depth == 0 {
                return last;
            }
        }
    }
    panic!("no end of {arguments:.80}");
}

#[test]
fn the_manual_has_every_log_message_and_no_other() {
    // The logger writes this one itself.
    let mut written = BTreeSet::from(["log lines dropped".to_owned()]);
    collect(&shipped("src"), &mut written);

    let manual = fs::read_to_string(shipped("docs/operations.md")).unwrap();
    let (_, tables) = manual.split_once("\n## Log messages\n").unwrap();
    let first_cells = tables
        .lines()
        .filter_map(|row| row.strip_prefix("| ")?.split(" | ").next());
    let quoted = first_cells.flat_map(|cell| cell.split('`').skip(1).step_by(2));
    let documented = BTreeSet::from_iter(quoted.map(String::from));
    let [missing, stale] = [&written - &documented, &documented - &written];
    assert!(missing.is_empty(), "docs/operations.md lacks {missing:?}");
    assert!(stale.is_empty(), "the source never logs {stale:?}");
}
