//! Counts and limits are true for as long as a connection lives, whatever the file says meanwhile.

use super::*;

const NO_QUEUE: &str = "queue_timeout = '0s'";
const AT_MOST_TWO: &str = "max_connections = 2";

/// Asserts that `upstream` is at its limit with the two connections in `held`, and is no more
/// once they end.
#[track_caller]
fn expect_full(lb: &Balancer, upstream: &str, held: Vec<TcpStream>) {
    assert!(
        try_who(client(9), lb.address()).is_err(),
        "the limit was passed"
    );
    assert_eq!(lb.upstream(upstream)["connections_open"], 2);
    assert_eq!(lb.status()["pools"][0]["connections_open"], 2);
    let said = lb.run(["drain", upstream]).success();
    assert!(said.contains("2 connections left"), "{said}");
    held.iter().for_each(Peer::ping);

    drop(held);
    lb.run(["drain", upstream, "--wait"]).success();
    lb.run(["enable", upstream]).success();
    hold_on(lb, "a", 2);
}

/// Opens two connections to `a`, does `meanwhile` with `a` out of the file, and rolls back.
fn leave_and_return(pool: &str, meanwhile: fn(&Balancer)) {
    let [a, b] = ["a", "b"].map(Backend::named);
    let config = pool_of(NO_QUEUE, &[(&a, AT_MOST_TWO)]);
    let lb = Balancer::start(&config);
    let held = hold_on(&lb, "a", 2);
    lb.reload(&renamed(&one_pool("", &[&b]), pool));
    meanwhile(&lb);
    lb.reload(&config);
    expect_full(&lb, "a", held);
}

#[test]
fn a_pool_that_comes_back_has_its_connections() {
    leave_and_return("next", |_| {});
}

#[test]
fn an_upstream_that_comes_back_has_its_connections() {
    leave_and_return("web", |_| {});
}

#[test]
fn a_pool_that_comes_back_after_an_upgrade_has_its_connections() {
    leave_and_return("next", |lb| _ = upgrade(lb));
}

#[test]
fn an_upstream_that_comes_back_after_an_upgrade_has_its_connections() {
    leave_and_return("web", |lb| _ = upgrade(lb));
}

#[test]
fn a_renamed_pool_or_upstream_has_its_connections() {
    let a = Backend::named("a");
    let config = |name| listing(NO_QUEUE, &[entry(name, &a, AT_MOST_TWO)]);
    for (edited, name) in [(renamed(&config("a"), "site"), "a"), (config("z"), "z")] {
        for upgrades in [false, true] {
            let lb = Balancer::start(&config("a"));
            let held = hold_on(&lb, "a", 2);
            lb.reload(&edited);
            if upgrades {
                upgrade(&lb);
            }
            expect_full(&lb, name, held);
        }
    }
}

#[test]
fn a_new_limit_on_an_upstream_counts_what_is_open() {
    let a = Backend::named("a");
    let lb = Balancer::start(&one_pool(NO_QUEUE, &[&a]));
    let held = hold_on(&lb, "a", 2);
    lb.reload(&pool_of(NO_QUEUE, &[(&a, AT_MOST_TWO)]));
    expect_full(&lb, "a", held);
}

#[test]
fn a_new_limit_on_a_listener_counts_what_is_open() {
    let a = Backend::named("a");
    let config = one_pool("", &[&a]);
    let lb = Balancer::start(&config);
    let mut held = hold_on(&lb, "a", 2);
    lb.reload(&on_listener(AT_MOST_TWO, &config));
    let third = connect(lb.address());
    assert!(third.is_quiet_for(GRACE));
    held.pop();
    assert_eq!(third.line(), "a");
}

#[test]
fn slow_start_holds_back_a_newcomer_under_least_connections() {
    let [old, new] = ["old", "new"].map(Backend::named);
    let settings = "balance = 'least-connections'\nslow_start = '1h'";
    let lb = Balancer::start(&one_pool(settings, &[&old]));
    // Beside these long connections, the newcomer always has the fewest.
    let _held = hold_on(&lb, "old", 3);
    lb.reload(&one_pool(settings, &[&old, &new]));
    eventually("it is up", || lb.upstream("new")["health"] == "up");
    let short_connection = |n| {
        let (stream, name) = hold(&lb, client(n));
        stream.finish();
        stream.rest();
        name
    };
    let taken = count(&Vec::from_iter((0..100).map(short_connection)), "new");
    assert!(taken < 15, "it took {taken} of 100");
}
