//! The files in `state_dir`: old, damaged, shared, or not to be written.
//!
//! `format-1/` is frozen: a release that needs it changed would lose what its users have saved.

use std::fs;
use std::path::Path;

use super::NO_CHECKS;
use super::events::{events, messages};
use super::state::{WITH_STATE, crash, drained, quietly, restart};
use crate::support::launch::Launch;
use crate::support::*;
use crate::upgrade::upgrade;

const STATE: &str = include_str!("format-1/state.json");
const EVENTS: &str = include_str!("format-1/events.jsonl");

/// A balancer whose folder holds these files, with its own config's path in them.
fn with_files(config: &str, state: &str, events: &str) -> Launch {
    let launch = Balancer::with(&format!("{WITH_STATE}{config}"));
    let (folder, path) = (launch.dir().join("state"), launch.dir().join("lb.toml"));
    fs::create_dir(&folder).unwrap();
    let state = state.replace("/etc/ringlb/lb.toml", path.to_str().unwrap());
    fs::write(folder.join("state.json"), state).unwrap();
    fs::write(folder.join("events.jsonl"), events).unwrap();
    launch
}

fn read(path: impl AsRef<Path>) -> String {
    fs::read_to_string(path).unwrap()
}

#[test]
fn format_1_is_read_whole_also_with_later_fields_or_from_an_editor() {
    let [a, b, first, second] = ["a", "b", "first", "second"].map(Backend::named);
    let sticky = format!("{NO_CHECKS}\nbalance = 'first'\nfailback = false");
    let db = one_pool(&sticky, &[&first, &second]).replace("web", "db");
    let config = db + &one_pool(NO_CHECKS, &[&a, &b]);
    let later = STATE.replace("\"name\"", "\"later\": [1], \"name\"");
    let edited = |text: &str| format!("\u{feff}{}\r\n", text.replace('\n', "\r\n"));
    for (state, history) in [
        (STATE, EVENTS),
        (&later, EVENTS),
        (&edited(STATE), &edited(EVENTS)),
    ] {
        let lb = with_files(&config, state, history).start();
        assert_eq!(drained(&lb), ["web/b"]);
        assert_eq!(who(client(0), lb.address()), "second");
        let frozen = EVENTS
            .lines()
            .skip(1)
            .map(|line| serde_json::from_str(line).unwrap());
        assert_eq!(
            events(&lb, &[])[..4],
            Vec::<serde_json::Value>::from_iter(frozen)
        );
        assert!(
            !lb.lines()
                .iter()
                .any(|line| line.message.starts_with("state "))
        );
    }
}

#[test]
fn a_torn_foreign_or_newer_file_is_named_and_set_aside_and_traffic_flows() {
    let (a, b) = (Backend::named("a"), Backend::named("b"));
    let newer = |text: &str| {
        text.replace(": 1,", ": 2,")
            .replace("\"format\":1", "\"format\":2")
    };
    let torn_events = &EVENTS[..EVENTS.len() - 9];
    for (state, history, reason, events_kept) in [
        (&STATE[..40], torn_events, "it is cut short", true),
        ("", "", "it is cut short", false),
        ("\0\0\0\0", "\0\0\0\0", "it is damaged at line 1", false),
        (
            "{\"name\": 1}",
            "[]\n",
            "it is not ringlb's state file",
            false,
        ),
        (
            &newer(STATE),
            &newer(EVENTS),
            "it has format 2, and this release reads format 1",
            false,
        ),
    ] {
        let first = with_files(&one_pool(NO_CHECKS, &[&a, &b]), state, history).start();
        first.wait_log_with("state not restored", &[("reason", reason)]);
        who(client(0), first.address());
        let said = first.run(["status", "--check"]).success();
        assert!(
            said.starts_with("STATE ") && said.contains(reason),
            "{said}"
        );
        assert!(messages(&first, &["--failures"]).contains(&"state not restored".into()));
        let path = first.config_path().to_str().unwrap();
        for content in [&*state.replace("/etc/ringlb/lb.toml", path), history] {
            assert_eq!(
                read(first.wait_log("state file set aside").field("moved_to")),
                content
            );
        }
        quietly(&first, &["drain", "a"]);
        crash(&first);
        let lb = restart(&first);
        assert_eq!(drained(&lb), ["web/a"]);
        assert_eq!(
            messages(&lb, &[]).contains(&"upstream up".into()),
            events_kept
        );
    }
}

#[test]
fn a_folder_that_cannot_be_written_is_warned_of_and_used_once_it_can() {
    let (a, b) = (Backend::named("a"), Backend::named("b"));
    let launch = Balancer::with(&format!(
        "state_dir = 'var/state'\n{}",
        one_pool(NO_CHECKS, &[&a, &b])
    ));
    // Unlike a folder's mode, a file in the way stops root too.
    let obstacle = launch.dir().join("var");
    fs::write(&obstacle, "mine").unwrap();
    let first = launch.start();
    assert_eq!(first.wait_log("state not saved").get("help"), None);
    let warning = first.run(["drain", "a"]).failure(0);
    assert!(
        warning.contains("a restart will end this drain: cannot write to"),
        "{warning}"
    );
    assert_eq!(who(client(0), first.address()), "b");
    let problems = || first.run(["status", "--check"]).success();
    assert!(problems().contains("STATE     state is not being saved: cannot write to"));
    let warning = first.run(["check"]).failure(0);
    assert!(warning.contains("var is not a folder"), "{warning}");
    upgrade(&first);
    assert!(
        first
            .run(["drain", "a"])
            .failure(0)
            .contains("only from its next restart")
    );
    assert_eq!(first.logged("state not saved").len(), 2);
    assert_eq!(read(&obstacle), "mine");

    fs::remove_file(&obstacle).unwrap();
    quietly(&first, &["drain", "a"]);
    first.wait_log("state saved again");
    assert!(!problems().contains("STATE"));
    let failures = messages(&first, &["--failures"]);
    assert_eq!(
        failures,
        ["state not saved", "state not saved", "state saved again"]
    );
    fs::remove_dir_all(&obstacle).unwrap();
    quietly(&first, &["enable", "a"]);
    quietly(&first, &["drain", "b"]);
    crash(&first);
    let lb = restart(&first);
    assert_eq!(drained(&lb), ["web/b"]);
    assert!(messages(&lb, &[]).contains(&"took over".into()));
}

#[test]
fn instances_that_share_a_folder_keep_their_own_state_even_if_a_config_moves() {
    let (a, b, folder) = (
        Backend::named("a"),
        Backend::named("b"),
        tempfile::tempdir().unwrap(),
    );
    let ports = [Port::reserve(), Port::reserve()];
    let [config_1, config_2] = ports.each_ref().map(|port| {
        let pool = one_pool(NO_CHECKS, &[&a, &b]).replace("127.0.0.1:0", &port.to_string());
        format!("state_dir = {:?}\n{pool}", folder.path())
    });
    let first = Balancer::start(&config_1);
    quietly(&first, &["drain", "a"]);
    crash(&first);
    let second = Balancer::start(&config_2);
    assert_eq!(drained(&second), [""; 0]);
    let first_again = restart(&first);
    quietly(&second, &["drain", "b"]);
    assert_eq!(drained(&first_again), ["web/a"]);
    crash(&first_again);
    crash(&second);

    let moved = [&config_2, &config_1].map(|config| Balancer::start(config));
    assert_eq!(moved.each_ref().map(drained), [["web/b"], ["web/a"]]);
}

#[test]
fn a_second_process_on_the_same_config_path_writes_nothing() {
    let (a, b) = (Backend::named("a"), Backend::named("b"));
    let lb = Balancer::start(&format!("{WITH_STATE}{}", one_pool(NO_CHECKS, &[&a, &b])));
    quietly(&lb, &["drain", "a"]);
    let saved = read(lb.dir().join("state/state.json"));
    // The test holds the lock, as a twin in another container would.
    let lock = fs::File::open(lb.dir().join("state/state.lock")).unwrap();
    crash(&lb);
    lock.lock().unwrap();
    let twin = restart(&lb);
    assert_eq!(drained(&twin), ["web/a"]);
    assert!(
        twin.run(["enable", "a"])
            .failure(0)
            .contains("another ringlb")
    );
    assert_eq!(read(lb.dir().join("state/state.json")), saved);
}

#[test]
fn a_long_history_is_cut_back_and_keeps_its_failure() {
    let a = Backend::named("a");
    let filler = |n| {
        let time = format!("2026-03-02T00:00:00.{:03}Z", n % 1000);
        let changes = format!("{n:>900}");
        serde_json::json!({"time": time, "message": "config reloaded", "changes": changes})
    };
    let history =
        EVENTS.to_owned() + &String::from_iter((0..1500).map(|n| format!("{}\n", filler(n))));
    let lb = with_files(&one_pool(NO_CHECKS, &[&a]), STATE, &history).start();
    quietly(&lb, &["enable", "a"]);
    assert!(read(lb.dir().join("state/events.jsonl")).len() < 512 * 1024);
    let failures = messages(&lb, &["--failures", "--pool", "web"]);
    assert_eq!(failures, ["upstream down", "upstream up"]);
}

#[test]
fn state_that_was_lost_long_ago_is_no_problem_now() {
    let lost = serde_json::json!({
        "time": "2020-01-01T00:00:00.000Z", "message": "state not restored",
        "file": "state.json", "reason": "it is cut short",
    });
    let a = Backend::named("a");
    let lb = with_files(
        &one_pool(NO_CHECKS, &[&a]),
        STATE,
        &format!("{EVENTS}{lost}\n"),
    )
    .start();
    assert_eq!(messages(&lb, &["--failures"])[0], "state not restored");
    assert_eq!(lb.status()["state_problems"], serde_json::json!([]));
}
