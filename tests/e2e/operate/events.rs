//! `events`.

use serde_json::Value;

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
