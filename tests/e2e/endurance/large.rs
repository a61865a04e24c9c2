//! A running balancer meets large pools, and files past its limits.

use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::thread;

use ringlb::config::{MAX_FILE_BYTES, MAX_POINTS, MAX_UPSTREAMS};

use super::each;
use crate::support::*;

/// One pool of `count` upstreams, which the backends take turns to stand for.
fn pool_of(count: usize, settings: &str, weight: u8, backends: &[&Backend]) -> String {
    let entry = |n: usize| {
        let address = backends[n % backends.len()];
        format!("{{ address = '{address}', name = 'u{n}', weight = {weight} }},\n")
    };
    let upstreams: String = (0..count).map(entry).collect();
    one_pool(settings, &[]).replace("upstreams = []", &format!("upstreams = [{upstreams}]"))
}

/// Runs `work` while clients come and go, none of whom may fail.
fn under_traffic(lb: &Balancer, work: impl FnOnce() + Send) {
    let (address, done) = (lb.address(), AtomicBool::new(false));
    thread::scope(|scope| {
        scope.spawn(|| {
            for n in (0..).take_while(|_| !done.load(Relaxed)) {
                who(client(n % 200), address);
                thread::sleep(ms(5));
            }
        });
        let outcome = scope.spawn(work).join();
        done.store(true, Relaxed);
        outcome.unwrap();
    });
}

/// Does `change`, and gives the lines by which the log tells of `count` upstreams in a new state.
fn told(lb: &Balancer, state: &str, count: usize, change: impl FnOnce()) -> Vec<Line> {
    let earlier = lb.lines().len();
    change();
    let upstreams = |line: &Line| match line.message.strip_suffix(state) {
        Some("upstream ") => 1,
        Some("upstreams ") => line.field("count").parse().unwrap(),
        _ => 0,
    };
    eventually_some(&format!("the log has {count} that are {state}"), || {
        let lines = lb.lines().split_off(earlier);
        (lines.iter().map(upstreams).sum::<usize>() == count).then_some(lines)
    })
}

#[test]
#[ignore = "needs several seconds"]
fn a_reload_of_1000_upstreams_and_the_death_of_half_make_a_short_log() {
    let (a, b) = (Backend::named("a"), Backend::named("b"));
    let config = |weight| {
        pool_of(
            1000,
            "health = { fall = 1, rise = 1, interval = '3s', timeout = '3s' }",
            weight,
            &[&a, &b],
        )
    };
    let lb = Balancer::start(&config(1));
    let up = || {
        let status = lb.status();
        each(&status["pools"][0]["upstreams"])
            .filter(|u| u["health"] == "up")
            .count()
    };
    eventually("all are up", || up() == 1000);
    under_traffic(&lb, || {
        lb.reload(&config(2));
        let mut lines = told(&lb, "down", 500, || b.stop());
        assert_eq!(up(), 500);
        lines.extend(told(&lb, "up", 500, || b.start()));
        assert!(lines.len() < 50, "{} lines", lines.len());
    });
    for line in lb.lines() {
        assert!(line.text.len() < 1000, "{}", line.text);
    }
}

#[test]
fn a_save_past_a_limit_gets_a_short_refusal_and_traffic_goes_on() {
    let a = Backend::named("a");
    let lb = Balancer::start(&one_pool("", &[&a]));
    let too_many = format!("upstreams = [{}]", "'u:1',".repeat(MAX_UPSTREAMS + 1));
    let cases = [
        (one_pool("", &[&a]) + &"#".repeat(MAX_FILE_BYTES), "8 MiB"),
        (
            one_pool("", &[]).replace("upstreams = []", &too_many),
            "10000",
        ),
        (
            one_pool(&format!("ring.points = {}", MAX_POINTS + 1), &[&a]),
            "16 million",
        ),
    ];
    under_traffic(&lb, || {
        for (config, limit) in &cases {
            let line = lb.reload_rejected(config);
            assert!(line.field("reason").contains(limit), "{}", line.text);
            assert!(line.text.len() < 500, "{}", line.text);
            let status = lb.status();
            let diagnostic = status["reloads"]["rejection"]["diagnostic"]
                .as_str()
                .unwrap();
            assert!(diagnostic.len() < 2000, "{diagnostic}");
        }
    });
}
