//! `rebalance` and `close_when_down` close exactly what a change calls for.

use super::*;

const REBALANCE: &str = "rebalance = '50ms'";

/// Holds connections on `a`, takes `a` and `b` down, and expects `change` to spare them.
fn expect_down_upstream_spared_by(change: impl Fn(&Balancer, &str, &Server)) {
    let [a, b, c] = ["a", "b", "c"].map(Server::new);
    let config = pool_of(
        &format!("{CHECKED}\n{REBALANCE}"),
        &[(&a, ""), (&b, ""), (&c, "weight = 1")],
    );
    let lb = Balancer::start(&config);
    let on_a = hold_those_on(&lb, "a");
    for (server, name) in [(&a, "a"), (&b, "b")] {
        server.fail();
        wait_health(&lb, name, "down");
    }
    change(&lb, &config, &b);
    std::thread::sleep(GRACE);
    expect_spared(&on_a);
}

#[test]
fn another_upstreams_recovery_spares_the_connections_on_a_down_one() {
    expect_down_upstream_spared_by(|lb, _, b| {
        b.pass();
        wait_health(lb, "b", "up");
    });
}

#[test]
fn an_unrelated_reload_spares_the_connections_on_a_down_upstream() {
    expect_down_upstream_spared_by(|lb, config, _| {
        lb.reload(&config.replace(REBALANCE, &format!("{REBALANCE}\nattempts = 2")));
    });
}

#[test]
fn an_upgrade_spares_the_connections_on_a_down_upstream() {
    expect_down_upstream_spared_by(|lb, _, _| _ = upgrade(lb));
}

#[test]
fn a_reload_or_upgrade_that_moves_no_key_spares_a_client_that_failed_over() {
    let (a, b) = (Backend::refusing("a"), Backend::named("b"));
    let config = |more| one_pool(&format!("{UNCHECKED}\n{REBALANCE}\n{more}"), &[&a, &b]);
    let lb = Balancer::start(&config(""));
    let held = [hold(&lb, client_of(&lb, &["a"])).0];
    lb.reload(&config("attempts = 2"));
    expect_spared(&held);
    upgrade(&lb);
    expect_spared(&held);
}

#[test]
fn a_removed_upstream_loses_the_connections_that_load_put_there() {
    let [a, b] = ["a", "b"].map(Backend::named);
    for (setting, limit) in [("load_factor = 1.1", ""), ("", "max_connections = 4")] {
        let settings = format!("{REBALANCE}\n{setting}");
        let lb = Balancer::start(&pool_of(&settings, &[(&a, limit), (&b, "")]));
        let busy = client_of(&lb, &["a"]);
        let (mut on_a, mut on_b) = (Vec::new(), Vec::new());
        for (stream, name) in [(); 10].map(|()| hold(&lb, busy)) {
            if name == "a" { &mut on_a } else { &mut on_b }.push(stream);
        }
        assert!(!on_b.is_empty());
        lb.reload(&pool_of(&settings, &[(&a, limit)]));
        expect_cut(&on_b);
        expect_spared(&on_a);
    }
}

#[test]
fn a_removed_upstream_loses_its_connections_although_it_was_down() {
    let [a, b] = ["a", "b"].map(Server::new);
    let settings = format!("{CHECKED}\n{REBALANCE}");
    let lb = Balancer::start(&one_pool(&settings, &[&a, &b]));
    let on_b = hold_those_on(&lb, "b");
    b.fail();
    wait_health(&lb, "b", "down");
    lb.reload(&one_pool(&settings, &[&a]));
    expect_cut(&on_b);
}

#[test]
fn an_upgrade_that_brings_a_new_file_rebalances() {
    let [a, b] = ["a", "b"].map(Backend::named);
    let lb = Balancer::start(&one_pool(REBALANCE, &[&a, &b]));
    let (on_a, on_b) = (hold_those_on(&lb, "a"), hold_those_on(&lb, "b"));
    let _writer = write_unnoticed(&lb, &one_pool(REBALANCE, &[&a]));
    upgrade(&lb);
    expect_cut(&on_b);
    expect_spared(&on_a);
}

#[test]
fn a_new_name_for_the_same_address_closes_nothing() {
    let a = Backend::named("a");
    let config = |name| listing(REBALANCE, &[entry(name, &a, "")]);
    let lb = Balancer::start(&config("a"));
    let held = hold_on(&lb, "a", 3);
    lb.reload(&config("z"));
    expect_spared(&held);
    lb.reload(&renamed(&config("z"), "site"));
    expect_spared(&held);
}

#[test]
fn the_rules_of_a_renamed_pool_cover_its_older_connections() {
    let [a, b, c] = ["a", "b", "c"].map(Server::new);
    let settings = format!("{CHECKED}\n{REBALANCE}\nclose_when_down = true");
    let lb = Balancer::start(&one_pool(&settings, &[&a, &b, &c]));
    let [on_a, on_b, on_c] = ["a", "b", "c"].map(|name| hold_those_on(&lb, name));
    lb.reload(&renamed(&one_pool(&settings, &[&a, &b]), "site"));
    expect_cut(&on_c);
    b.fail();
    expect_cut(&on_b);
    expect_spared(&on_a);
}

/// Starts a connect to `slow`, makes `change`, and lets the connect succeed. The client must not
/// stay on `slow`: it is closed, or reaches another upstream.
fn expect_dialling_client_not_to_stay(lb: &Balancer, slow: &Backend, change: impl FnOnce()) {
    slow.silence();
    let client = connect(lb.address());
    wait_accepted(lb, 1);
    change();
    slow.start();
    match client.try_line() {
        Ok(name) if name == "slow" => _ = client.expect_reset(),
        Ok(_) => client.ping(),
        Err(error) => assert_eq!(error.kind(), std::io::ErrorKind::ConnectionReset),
    }
}

#[test]
fn rebalance_covers_a_connection_that_was_still_being_dialled() {
    let [slow, new] = ["slow", "new"].map(Backend::named);
    let settings = format!("{UNCHECKED}\n{REBALANCE}\nconnect_timeout = '1m'");
    let lb = Balancer::start(&one_pool(&settings, &[&slow]));
    expect_dialling_client_not_to_stay(&lb, &slow, || _ = lb.reload(&one_pool(&settings, &[&new])));
}

#[test]
fn close_when_down_covers_a_connection_that_was_still_being_dialled() {
    let (slow, status) = (Backend::named("slow"), Server::new("status"));
    let settings = format!(
        "{CHECKED}\nhealth.port = {}\nclose_when_down = true\nwhen_all_down = 'reject'
         connect_timeout = '1m'",
        status.address().port()
    );
    let lb = Balancer::start(&one_pool(&settings, &[&slow]));
    expect_dialling_client_not_to_stay(&lb, &slow, || {
        status.fail();
        wait_health(&lb, "slow", "down");
    });
}
