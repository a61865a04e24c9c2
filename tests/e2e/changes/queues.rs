//! A client that waits follows the current config.

use super::*;

const ONE: &str = "max_connections = 1";
const LONG_QUEUE: &str = "queue_timeout = '1m'";

/// Queues a client behind a full `a`, applies `edit` to the file, and says where the client goes.
/// `edit` also gets a backend with room, `b`.
fn after(edit: impl Fn(&str, &Backend) -> String) -> String {
    let [a, b] = ["a", "b"].map(Backend::named);
    let config = pool_of(LONG_QUEUE, &[(&a, ONE)]);
    let lb = Balancer::start(&config);
    let _held = hold_on(&lb, "a", 1);
    let client = queued(&lb, "web", connect(lb.address()));
    lb.reload(&edit(&config, &b));
    client.line()
}

#[test]
fn it_follows_its_listener_to_a_pool_that_replaces_the_old_one() {
    assert_eq!(after(|_, b| renamed(&one_pool("", &[b]), "next")), "b");
}

#[test]
fn it_follows_its_listener_to_another_pool_while_the_old_one_stays() {
    let edit = |config: &str, b: &Backend| {
        config.replace("\"web\"", "'next'") + &format!("[pool.next]\nupstreams = ['{b}']")
    };
    assert_eq!(after(edit), "b");
}

#[test]
fn it_takes_a_raised_limit_or_an_added_upstream() {
    assert_eq!(
        after(|config, _| config.replace(ONE, "max_connections = 2")),
        "a"
    );
    assert_eq!(
        after(|config, b| config.replace("}]", &format!("}}, '{b}']"))),
        "b"
    );
}

#[test]
fn it_follows_its_route_to_another_pool() {
    let [a, b, c] = ["a", "b", "c"].map(Backend::named);
    let config = |pool| {
        let routes = format!("routes = [{{ sni = 'app.test', alpn = 'h2', pool = '{pool}' }}]");
        let pools = format!(
            "[pool.full]\n{LONG_QUEUE}\nupstreams = [{}]\n[pool.roomy]\nupstreams = ['{b}']",
            a.upstream(ONE)
        );
        on_listener(&routes, &one_pool("", &[&c])) + &pools
    };
    let lb = Balancer::start(&config("full"));
    let hello = Hello::named("app.test").alpn(&["h2"]).bytes();
    let open = || {
        let stream = connect(lb.address());
        stream.send(&hello);
        stream
    };
    let held = open();
    assert_eq!(held.line(), "a");
    let client = queued(&lb, "full", open());
    lb.reload(&config("roomy"));
    assert_eq!(client.line(), "b");
    client.expect_bytes(&hello);
}

#[test]
fn it_keeps_waiting_in_a_renamed_pool() {
    let a = Backend::named("a");
    let config = pool_of(LONG_QUEUE, &[(&a, ONE)]);
    let lb = Balancer::start(&config);
    let held = hold_on(&lb, "a", 1);
    let client = queued(&lb, "web", connect(lb.address()));
    lb.reload(&renamed(&config, "site"));
    let client = queued(&lb, "site", client);
    assert!(client.is_quiet_for(GRACE));
    drop(held);
    assert_eq!(client.line(), "a");
}

#[test]
fn it_follows_the_file_that_an_upgrade_brings() {
    let [a, b] = ["a", "b"].map(Backend::named);
    let lb = Balancer::start(&pool_of(LONG_QUEUE, &[(&a, ONE)]));
    let _held = hold_on(&lb, "a", 1);
    let client = queued(&lb, "web", connect(lb.address()));
    let _writer = write_unnoticed(&lb, &renamed(&one_pool("", &[&b]), "next"));
    upgrade(&lb);
    assert_eq!(client.line(), "b");
}

#[test]
fn a_client_that_an_upstream_failed_is_served_before_those_who_queued_later() {
    let [a, b] = ["a", "b"].map(Backend::named);
    let settings = format!("{LONG_QUEUE}\nhealth = {{ interval = '1h', fall = 1 }}");
    let lb = Balancer::start(&pool_of(&settings, &[(&a, ONE), (&b, ONE)]));
    let (on_b, _) = hold(&lb, client_of(&lb, &["b"]));
    a.stop();
    let failed = queued(&lb, "web", connect(lb.address()));
    wait_health(&lb, "a", "down");
    let later = connect(lb.address());
    eventually("both wait", || pool_status(&lb, "web")["queued"] == 2);
    drop(on_b);
    assert_eq!(failed.line(), "b");
    drop(failed);
    assert_eq!(later.line(), "b");
}

#[test]
fn a_client_whose_connect_fails_goes_on_in_its_listeners_new_pool() {
    let [a, b] = ["a", "b"].map(Backend::named);
    let lb = Balancer::start(&one_pool(UNCHECKED, &[&a]));
    a.silence();
    let client = connect(lb.address());
    wait_accepted(&lb, 1);
    lb.reload(&renamed(&one_pool("", &[&b]), "next"));
    a.stop();
    assert_eq!(client.line(), "b");
}
