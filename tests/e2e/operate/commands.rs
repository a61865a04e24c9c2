//! `status`, `reload` and `which --live`.

use std::fs;
use std::io::{BufRead, BufReader};
use std::process::Stdio;

use super::{NO_CHECKS, QUICK_CHECKS, words_of};
use crate::support::*;

#[test]
fn status_says_what_is_down_why_and_where_its_clients_went() {
    let [a, b, c] = ["a", "b", "c"].map(Backend::named);
    let lb = Balancer::start(&one_pool(QUICK_CHECKS, &[&a, &b, &c]));
    words_of(&lb.run(["status"]).success(), "OK");

    b.stop();
    lb.wait_log("upstream down");
    let text = lb.run(["status"]).success();
    let top: Vec<_> = text.lines().take(4).collect();
    assert!(
        top[2].starts_with("DOWN") && top[2].contains("web: b, for "),
        "{text}"
    );
    assert!(top[2].ends_with("connection refused"), "{text}");
    assert_eq!(top[3].trim(), "its clients went 50% to a, 50% to c");

    let status = lb.status();
    let fingerprint = status["pools"][0]["fingerprint"].as_str().unwrap();
    let title = words_of(&text, "pool web");
    assert!(
        title.contains(&"2/3") && title.contains(&fingerprint),
        "{text}"
    );
    assert_eq!(words_of(&text, "b ")[1], "down");
    assert_eq!(words_of(&text, &lb.address().to_string())[1], "web");
    assert!(
        text.contains("upstream down") && !text.contains('\x1b'),
        "{text}"
    );
}

#[test]
fn status_as_json_has_shares_heirs_and_events() {
    let (a, b) = (Backend::named("a"), Backend::named("b"));
    let lb = Balancer::start(&one_pool(QUICK_CHECKS, &[&a, &b]));
    let share = lb.upstream("a")["share"].as_f64().unwrap();
    assert!((share - 0.5).abs() < 0.1, "{share}");
    a.stop();
    lb.wait_log("upstream down");

    let (status, down) = (lb.status(), lb.upstream("a"));
    assert_eq!(status["pid"], lb.pid());
    assert_eq!(status["state"], "running");
    assert_eq!(down["health"], "down");
    assert_eq!(down["share"], 0.0);
    assert_eq!(down["moved_to"][0]["upstream"], "b");
    assert!((down["moved_to"][0]["share"].as_f64().unwrap() - share).abs() < 0.03);
    let mut events = status["events"].as_array().unwrap().iter();
    assert!(events.any(|event| event["message"] == "upstream down" && event["upstream"] == "a"));
}

#[test]
fn status_calls_a_pool_without_a_usable_upstream_an_outage() {
    let a = Backend::refusing("a");
    let lb = Balancer::start(&one_pool(QUICK_CHECKS, &[&a]));
    lb.wait_log("upstream down");
    assert_eq!(words_of(&lb.run(["status"]).success(), "OUTAGE")[1], "web:");
}

#[test]
fn watching_follows_a_change_and_outlives_the_balancer() {
    let (a, b) = (Backend::named("a"), Backend::named("b"));
    let lb = Balancer::start(&one_pool(QUICK_CHECKS, &[&a, &b]));
    let watch = Program::start(lb.command(["status", "--watch"]));
    let shows = |text| eventually(text, || watch.output().contains(text));
    shows("OK");
    a.stop();
    shows("DOWN");
    lb.signal(Signal::TERM);
    shows("LOST THE BALANCER");
}

#[test]
fn watching_json_gives_a_line_each_and_ends_quietly_with_its_reader() {
    let a = Backend::named("a");
    let lb = Balancer::start(&one_pool(NO_CHECKS, &[&a]));
    let mut command = lb.command(["status", "--watch", "--json"]).into_command();
    let mut watch = command
        .stdout(Stdio::piped())
        .stderr(Stdio::piped())
        .spawn()
        .unwrap();
    for line in BufReader::new(watch.stdout.take().unwrap()).lines().take(2) {
        let status: serde_json::Value = serde_json::from_str(&line.unwrap()).unwrap();
        assert_eq!(status["pid"], lb.pid());
    }
    eventually("it ends", || watch.try_wait().unwrap().is_some());
    let output = watch.wait_with_output().unwrap();
    assert_eq!((output.status.code(), output.stderr), (Some(0), vec![]));
}

#[test]
fn reload_returns_once_the_new_file_serves() {
    let (a, b) = (Backend::named("a"), Backend::named("b"));
    let lb = Balancer::start(&one_pool(NO_CHECKS, &[&a]));
    assert!(lb.run(["reload"]).success().contains("valid and in effect"));
    lb.save(&one_pool(NO_CHECKS, &[&b]));
    assert!(lb.run(["reload"]).success().starts_with("config reloaded"));
    assert_eq!(who(client(0), lb.address()), "b");
}

#[test]
fn a_broken_file_fails_reload_and_shows_in_status_until_it_is_mended() {
    let a = Backend::named("a");
    let good = one_pool(NO_CHECKS, &[&a]);
    let lb = Balancer::start(&good);
    lb.reload_rejected(&one_pool("balanse = 'sni'", &[&a]));

    let error = lb.run(["reload"]).failure(1);
    assert!(
        error.contains("did you mean `balance`") && error.contains("lb.toml:6:1"),
        "{error}"
    );
    let text = lb.run(["status"]).success();
    assert!(
        words_of(&text, "REJECTED")[1].ends_with("lb.toml:6:1:"),
        "{text}"
    );
    assert_eq!(lb.which(&["--live"], [client(0)]), ["a"]);

    // The very text that is running is news too, after a rejected one.
    lb.save(&good);
    eventually("the rejection is gone", || {
        lb.status()["reloads"]["rejection"].is_null()
    });
}

#[test]
fn a_missing_file_fails_reload_and_nothing_else() {
    let a = Backend::named("a");
    let lb = Balancer::start(&one_pool(NO_CHECKS, &[&a]));
    fs::remove_file(lb.config_path()).unwrap();
    assert!(lb.run(["reload"]).failure(1).contains("lb.toml"));
    assert_eq!(lb.upstream("a")["health"], "up");
}

#[test]
fn which_live_follows_health_for_any_number_of_keys() {
    let [a, b, c] = ["a", "b", "c"].map(Backend::named);
    let lb = Balancer::start(&one_pool(QUICK_CHECKS, &[&a, &b, &c]));
    b.stop();
    lb.wait_log("upstream down");
    let keys = || (0..1200).map(client);
    let live = lb.which(&["--live"], keys());
    assert_eq!(live, lb.which(&["--down", "b"], keys()));
    for (key, upstream) in keys().zip(&live).take(20) {
        assert_eq!(who(key, lb.address()), *upstream);
    }
}
