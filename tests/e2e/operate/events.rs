//! `events`.

use std::sync::atomic::Ordering::Relaxed;

use serde_json::Value;

use super::page::redis;
use super::state::{WITH_STATE, crash, restart};
use super::{NO_CHECKS, QUICK_CHECKS};
use crate::support::*;
use crate::upgrade::upgrade;

#[track_caller]
pub fn events(lb: &Balancer, flags: &[&str]) -> Vec<Value> {
    let text = lb.run(["events", "--json"].iter().chain(flags)).success();
    Vec::from_iter(text.lines().map(|line| serde_json::from_str(line).unwrap()))
}

#[track_caller]
pub fn messages(lb: &Balancer, flags: &[&str]) -> Vec<String> {
    let message = |event: &Value| event["message"].as_str().unwrap().into();
    events(lb, flags).iter().map(message).collect()
}

#[test]
fn a_failure_and_its_length_can_be_read_after_upgrades() {
    let (a, b) = (Backend::named("a"), Backend::named("b"));
    let other = one_pool(NO_CHECKS, &[&a]).replace("web", "api");
    let lb = Balancer::start(&(one_pool(QUICK_CHECKS, &[&a, &b]) + &other));
    b.stop();
    let down = lb.wait_log("upstream down");
    upgrade(&lb);
    b.start();
    let up = lb.wait_log("upstream up");
    upgrade(&lb);

    assert_eq!(
        events(&lb, &["--failures"]),
        [down.json.clone(), up.json.clone()]
    );
    let all = messages(&lb, &["--since", "1h"]);
    let count = |message| all.iter().filter(|other| *other == message).count();
    assert_eq!(
        ["ready", "upgrade started", "took over"].map(count),
        [3, 2, 2]
    );
    assert_eq!(messages(&lb, &["--pool", "api"]), ["pool ready"; 3]);
    let since_up = ["--failures", "--since", &up.field("time")];
    assert_eq!(messages(&lb, &since_up), ["upstream up"]);
    let mistyped = lb.run(["events", "--pool", "wbe"]).failure(0);
    assert!(mistyped.contains("did you mean `web`"), "{mistyped}");
    lb.run(["events", "--since", "5"]).failure(2);

    // Six hours east of Greenwich.
    let text = lb
        .command(["events", "--failures"])
        .env("TZ", "TEST-6")
        .run()
        .success();
    let utc = humantime::parse_rfc3339(&down.field("time")).unwrap();
    let local = humantime::format_rfc3339_seconds(utc + ms(6 * 3_600_000)).to_string();
    let local = local.replace(['T', 'Z'], " ");
    assert!(
        text.starts_with(&format!("{local} WARN  upstream down ")),
        "{text}"
    );
    assert!(text.contains("reason=\"connection refused\"") && text.contains(" down_for="));
}

#[test]
fn following_shows_each_event_once_across_an_upgrade_and_a_crash() {
    let (a, b) = (Backend::named("a"), Backend::named("b"));
    let lb = Balancer::start(&format!("{WITH_STATE}{}", one_pool(NO_CHECKS, &[&a, &b])));
    let follower = Program::start(lb.command(["events", "--follow", "--json"]));
    let act = |lb: &Balancer, args: [&str; 2], message: &str, count: usize| {
        lb.run(args).success();
        eventually(message, || {
            follower.output().matches(message).count() >= count
        });
    };
    act(&lb, ["drain", "a"], "upstream drained", 1);
    upgrade(&lb);
    act(&lb, ["enable", "a"], "upstream enabled", 1);
    crash(&lb);
    let lb = restart(&lb);
    act(&lb, ["drain", "b"], "upstream drained", 2);

    eventually("it has shown the whole history", || {
        let output = follower.output();
        let mut shown = Vec::from_iter(output.lines().filter(|line| line.starts_with('{')));
        let history = lb.run(["events", "--json"]).success();
        let mut history = Vec::from_iter(history.lines());
        shown.sort_unstable();
        history.sort_unstable();
        shown == history
    });
}

#[test]
fn a_flood_of_lesser_events_hides_no_failure_from_status() {
    let (a, b) = (Backend::named("a"), Backend::refusing("b"));
    let pool = |n| one_pool(NO_CHECKS, &[&a]).replace("web", &format!("p{n}"));
    let config = one_pool(QUICK_CHECKS, &[&a, &b]);
    let lb = Balancer::start(&config);
    lb.reload(&(config + &String::from_iter((0..60).map(pool))));
    let status = eventually_some("they are all ready", || {
        (lb.logged("pool ready").len() == 61).then(|| lb.status())
    });
    let shown = status["events"].as_array().unwrap();
    assert!(shown.len() < 60, "{}", shown.len());
    assert!(
        shown
            .iter()
            .any(|event| event["message"] == "upstream down")
    );
}

#[test]
fn an_empty_or_short_history_says_so_and_how_to_keep_it() {
    let config = one_pool(NO_CHECKS, &[&Backend::named("a")]);
    let note = |lb: &Balancer, flags: &[&str]| lb.run(["events"].iter().chain(flags)).failure(0);
    let lb = Balancer::start(&config);
    assert_eq!(note(&lb, &[]), "");
    let said = note(&lb, &["--failures"]);
    assert!(
        said.starts_with("no events match; the history begins at 2"),
        "{said}"
    );
    assert!(said.contains("`state_dir`"), "{said}");

    let lb = Balancer::start(&format!("{WITH_STATE}{config}"));
    assert_eq!(note(&lb, &["--failures"]), "no events match\n");
    let said = note(&lb, &["--since", "2h"]);
    assert!(
        said.starts_with("the history begins") && !said.contains("state_dir"),
        "{said}"
    );
    for command in ["events", "drain"] {
        assert!(
            ringlb([command, "--help"])
                .run()
                .success()
                .contains("state_dir")
        );
    }
}

#[test]
fn a_first_check_that_passes_is_no_failure_but_a_change_of_role_is_listed() {
    let ((a, _), (b, _), (c, is_primary)) = (redis("a", true), redis("b", true), redis("c", true));
    let health = QUICK_CHECKS.replace("{", "{ check = 'redis', role = 'primary',");
    let lb = Balancer::start(&one_pool(&health, &[&a]));
    lb.reload(&one_pool(&health, &[&b]));
    lb.wait_log_with("upstream up", &[("upstream", "b")]);
    lb.reload(&one_pool(&health, &[&c]));
    lb.wait_log_with("upstream up", &[("upstream", "c")]);
    assert!(!messages(&lb, &["--failures"]).contains(&"upstream up".into()));

    is_primary.store(false, Relaxed);
    let demoted = lb.wait_log_with("upstream on standby", &[("was", "up")]);
    is_primary.store(true, Relaxed);
    let promoted = lb.wait_log_with("upstream up", &[("was", "on standby")]);
    let listed = events(&lb, &["--failures"]);
    assert!(listed.contains(&demoted.json) && listed.contains(&promoted.json));
}
