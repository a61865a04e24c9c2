//! The config file: its forms, its refusals, saving it, and the commands for getting started.

mod advice;
mod changes;
mod commands;
mod demo;
mod diagnostics;
mod environment;
mod examples;
mod forms;
mod health;
mod limits;
mod property;
mod refusals;
mod saves;
mod schema;

use std::path::Path;

use ringlb::config::{self, Config, Diagnostic};

use crate::support::*;

/// Sets every key. It is only ever parsed: its addresses are not ours to dial.
const EVERYTHING: &str = include_str!("everything.toml");

/// A valid file with more settings at the top, in its listener and in its pool.
fn file(top: &str, listener: &str, pool: &str) -> String {
    let upstreams = if pool.contains("upstreams") {
        ""
    } else {
        "upstreams = ['192.0.2.1:443']"
    };
    let address = if listener.starts_with("address") {
        ""
    } else {
        "address = '127.0.0.1:7000'"
    };
    format!(
        "{top}\n[[listener]]\n{address}\npool = 'web'\n{listener}\n[pool.web]\n{upstreams}\n{pool}\n"
    )
}

/// Runs `ringlb check` on an `lb.toml` with this content, beside the password file that examples name.
fn check(content: impl AsRef<[u8]>) -> Output {
    let folder = tempfile::tempdir().unwrap();
    std::fs::write(folder.path().join("lb.toml"), content).unwrap();
    std::fs::write(folder.path().join("probe.password"), "hunter2").unwrap();
    ringlb(["check"]).cwd(&folder).run()
}

fn parse(content: impl AsRef<[u8]>) -> Result<Config, Diagnostic> {
    config::parse(content.as_ref(), Path::new("/etc/lb/lb.toml"))
}

#[track_caller]
fn valid(content: impl AsRef<[u8]>) -> Config {
    match parse(content) {
        Ok(config) => config,
        Err(diagnostic) => panic!("{diagnostic}"),
    }
}

fn utf16(text: &str, bytes: fn(u16) -> [u8; 2]) -> Vec<u8> {
    text.encode_utf16().flat_map(bytes).collect()
}

/// `text` as other editors and systems save it, each with the form's name.
fn encodings(text: &str) -> Vec<(&'static str, Vec<u8>)> {
    let marked = format!("\u{feff}{text}");
    let windows = marked.replace('\n', "\r\n");
    vec![
        ("byte-order mark", marked.clone().into()),
        ("UTF-16 LE", utf16(&windows, u16::to_le_bytes)),
        ("UTF-16 BE", utf16(&marked, u16::to_be_bytes)),
        ("UTF-16 LE, unmarked", utf16(text, u16::to_le_bytes)),
        ("UTF-16 BE, unmarked", utf16(text, u16::to_be_bytes)),
        (
            "UTF-32",
            marked
                .chars()
                .flat_map(|c| u32::from(c).to_le_bytes())
                .collect(),
        ),
        ("CRLF", text.replace('\n', "\r\n").into()),
        ("CR", text.replace('\n', "\r").into()),
        ("Ctrl-Z", format!("{text}\x1a").into()),
        (
            "tabs",
            text.replace(" = ", "\t=\t").replace('\n', "\t\n\t").into(),
        ),
        (
            "Latin-1 comment",
            [b"# Ren\xe9e's caf\xe9\n", text.as_bytes()].concat(),
        ),
    ]
}
