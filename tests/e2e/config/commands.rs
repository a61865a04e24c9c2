//! `check`, `completions` and `man`, exit codes, and where the file is looked for.

use std::fs;
use std::process::Stdio;

use super::{EVERYTHING, check, file};
use crate::support::*;

#[test]
fn check_says_what_it_found() {
    let summary =
        "lb.toml is valid: 1 listener, 3 routes, 7 pools, 8 upstreams, 2 names to discover\n";
    let output = check(EVERYTHING);
    // It has `starttls`, routes and a pool for the rest.
    let warnings: Vec<_> = output.stderr.lines().collect();
    assert!(matches!(warnings[..], [only] if only.contains("falls back to plain text")));
    assert_eq!(output.success(), summary);
}

#[test]
fn check_binds_nothing_and_connects_to_nothing() {
    let (taken, upstream) = (Backend::named("taken"), Backend::named("upstream"));
    let listener = format!("address = '{}'", taken.address());
    check(file(
        "",
        &listener,
        &format!("upstreams = '{}'", upstream.address()),
    ))
    .success();
    who(client(1), upstream.address());
    assert_eq!(upstream.accepted(), 1);
}

#[test]
fn the_flag_beats_the_environment_which_beats_the_local_file() {
    let folder = tempfile::tempdir().unwrap();
    for name in ["lb.toml", "env.toml", "flag.toml"] {
        fs::write(folder.path().join(name), file("", "", "")).unwrap();
    }
    for (args, environment, chosen) in [
        (&["check"][..], "", "lb.toml"),
        (&["check"], "env.toml", "env.toml"),
        (&["check", "-c", "flag.toml"], "env.toml", "flag.toml"),
        (&["--config", "flag.toml", "check"], "env.toml", "flag.toml"),
    ] {
        let summary = ringlb(args)
            .env("RINGLB_CONFIG", environment)
            .cwd(&folder)
            .run()
            .success();
        assert!(summary.starts_with(chosen), "{summary}");
    }
    let missing = ringlb(["check"])
        .env("RINGLB_CONFIG", "gone.toml")
        .cwd(&folder);
    let error = missing.run().failure(1);
    assert!(
        error.contains("gone.toml") && error.contains("does not exist"),
        "{error}"
    );
}

#[test]
#[ignore = "needs root, for a mount namespace with an /etc of its own"]
fn the_system_file_comes_last() {
    let folder = tempfile::tempdir().unwrap();
    fs::write(folder.path().join("lb.toml"), file("", "", "")).unwrap();
    let script = "mount -t tmpfs none /etc; mkdir /etc/ringlb; cp lb.toml /etc/ringlb; \
                  \"$0\" check; rm lb.toml; \"$0\" check";
    let run = tool("unshare", ["--mount", "sh", "-ec", script, BINARY]);
    let output = run.cwd(&folder).run().success();
    let files: Vec<_> = output
        .lines()
        .filter_map(|line| line.split(' ').next())
        .collect();
    assert_eq!(files, ["lb.toml", "/etc/ringlb/lb.toml"]);
}

#[test]
#[ignore = "needs root, for a mount namespace with an /etc of its own"]
fn with_no_file_it_points_to_the_demo_unless_one_was_named() {
    let folder = tempfile::tempdir().unwrap();
    for (args, points) in [("", true), ("check", true), ("-c gone.toml", false)] {
        let script = format!("mount -t tmpfs none /etc; \"$0\" {args}");
        let run = tool("unshare", ["--mount", "sh", "-ec", &script, BINARY]);
        let error = run.cwd(&folder).run().failure(1);
        assert_eq!(error.contains("ringlb demo"), points, "{error}");
    }
}

#[test]
fn wrong_usage_exits_2() {
    for args in [
        &["chek"][..],
        &["check", "--nope"],
        &["check", "-c"],
        &["completions"],
        &["completions", "dos"],
    ] {
        assert!(
            ringlb(args).run().failure(2).starts_with("error:"),
            "{args:?}"
        );
    }
}

#[test]
fn run_exits_1_with_the_diagnostic_of_a_bad_file() {
    let folder = tempfile::tempdir().unwrap();
    let text = file(
        "worker = 1",
        "address = '127.0.0.1:0'",
        "upstreams = 'unix:none'",
    );
    fs::write(folder.path().join("lb.toml"), &text).unwrap();
    assert_eq!(
        ringlb(["run"]).cwd(&folder).run().failure(1),
        check(text).failure(1)
    );
}

#[test]
fn the_man_page_completions_and_manual_cover_every_command() {
    let help = ringlb(["--help"]).run().success();
    let section = help
        .split("Commands:\n")
        .nth(1)
        .unwrap()
        .split("\n\n")
        .next()
        .unwrap();
    let names = section
        .lines()
        .filter_map(|line| line.strip_prefix("  ")?.split(' ').next());
    let commands: Vec<&str> = names.filter(|name| !["", "help"].contains(name)).collect();
    assert!(
        commands.contains(&"check") && commands.contains(&"run"),
        "{commands:?}"
    );

    let man = ringlb(["man"]).run().success();
    let manual = include_str!("../../../docs/commands.md");
    let scripts =
        ["bash", "ZSH", "fish"].map(|shell| ringlb(["completions", shell]).run().success());
    for command in commands {
        assert!(man.contains(&format!("\n\\fB{command}\\fR")), "{command}");
        assert!(
            scripts.iter().all(|script| script.contains(command)),
            "{command}"
        );
        assert!(manual.contains(&format!("`{command}")), "{command}");
        let help = ringlb([command, "--help"]).run().success();
        let words = help.split(|c: char| c != '-' && !c.is_ascii_lowercase());
        for flag in words.filter(|word| word.starts_with("--")) {
            assert!(manual.contains(flag), "{command} {flag}");
        }
    }
}

#[test]
fn a_closed_pipe_ends_a_command_quietly() {
    for args in [&["schema"][..], &["man"], &["completions", "bash"]] {
        let (reader, writer) = std::io::pipe().unwrap();
        drop(reader);
        let mut command = ringlb(args).into_command();
        let output = command
            .stdout(writer)
            .stderr(Stdio::piped())
            .output()
            .unwrap();
        assert_eq!(
            (output.status.code(), &*output.stderr),
            (Some(0), &b""[..]),
            "{args:?}"
        );
    }
}
