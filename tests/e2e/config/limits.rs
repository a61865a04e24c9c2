//! The stated limits: reached, and passed.

use ringlb::config::{MAX_FILE_BYTES, MAX_UPSTREAMS};

use super::{check, file};
use crate::support::*;

fn list(count: usize, item: impl Fn(usize) -> String) -> String {
    (0..count).map(item).collect::<Vec<_>>().join(",")
}

fn upstreams(count: usize) -> String {
    format!("upstreams = [{}]", list(count, |n| format!("'u{n}:1'")))
}

#[test]
fn ten_thousand_upstreams_and_routes_fit() {
    let routes = list(10_000, |n| format!("{{ sni = 's{n}.test', pool = 'web' }}"));
    let text = file(
        "",
        &format!("routes = [{routes}]"),
        &upstreams(MAX_UPSTREAMS),
    );
    let summary = "lb.toml is valid: 1 listener, 10000 routes, 1 pool, 10000 upstreams\n";
    assert_eq!(check(text).success(), summary);
}

#[test]
fn one_more_upstream_does_not() {
    let error = check(file("", "", &upstreams(MAX_UPSTREAMS + 1))).failure(1);
    assert!(
        error.contains("10001 upstreams, and the limit is 10000"),
        "{error}"
    );
}

#[test]
fn points_are_counted_over_all_pools() {
    let pools = |more| {
        let other = format!("[pool.other]\nupstreams = 'b:1'\nring.points = {more}");
        file("", "", "ring.points = 8_000_000") + &other
    };
    check(pools(8_000_000)).success();
    let error = check(pools(8_000_001)).failure(1);
    assert!(error.contains("16 million"), "{error}");
    let error = check(file("", "", "ring.points = 4_000_000_000")).failure(1);
    assert!(error.contains("million"), "{error}");
}

#[test]
fn a_pool_that_does_not_hash_counts_one_point_for_each_upstream() {
    // At 512 points each, these 32,000 upstreams would pass the limit.
    let pools = |balance| {
        let pool = |n| format!("[pool.p{n}]\nbalance = '{balance}'\n{}\n", upstreams(8000));
        file("", "", "") + &(0..4).map(pool).collect::<String>()
    };
    check(pools("round-robin")).success();
    let error = check(pools("client-ip")).failure(1);
    assert!(error.contains("16 million"), "{error}");
}

#[test]
fn routes_are_counted_before_their_lists_are_multiplied() {
    let words = list(5000, |n| format!("'w{n}'"));
    let route = format!("routes = [{{ sni = [{words}], alpn = [{words}], pool = 'web' }}]");
    let error = check(file("", &route, "")).failure(1);
    assert!(error.contains("more routes than the limit"), "{error}");
}

#[test]
fn a_file_may_have_eight_mebibytes() {
    let mut text = file("", "", "") + "#";
    text += &"x".repeat(MAX_FILE_BYTES - text.len());
    check(&text).success();
    let error = check(text + "x").failure(1);
    assert!(error.contains("limit of 8 MiB"), "{error}");
}

#[test]
fn deep_nesting_is_an_error_and_not_a_crash() {
    for text in [
        "a = ".to_owned() + &"[".repeat(50_000),
        "a = {".repeat(20_000),
        "a.".repeat(50_000) + "a = 1",
    ] {
        assert!(check(text).failure(1).contains("lb.toml"));
    }
}

#[test]
fn what_is_not_a_regular_file_is_refused_without_waiting() {
    let folder = tempfile::tempdir().unwrap();
    tool("mkfifo", ["fifo"]).cwd(&folder).run().success();
    for (path, reason) in [("fifo", "not a regular file"), (".", "a folder")] {
        let error = ringlb(["check", "-c", path]).cwd(&folder).run().failure(1);
        assert!(error.contains(reason), "{error}");
    }
}
