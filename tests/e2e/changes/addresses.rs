//! Health, failures and `close_when_down` belong to an address. A name only decides keys.

use super::*;

fn db_at(settings: &str, backend: &Backend) -> String {
    listing(settings, &[entry("db", backend, "")])
}

#[test]
fn timeouts_of_the_old_address_do_not_eject_the_new_one() {
    let (old, new) = (Backend::named("old"), Backend::named("new"));
    let settings = "close_when_down = true\nhealth = { interval = '1h', fall = 1 }";
    let lb = Balancer::start(&db_at(settings, &old));
    old.silence();
    let dialling = [(); 4].map(|()| connect(lb.address()));
    wait_accepted(&lb, dialling.len());
    lb.reload(&db_at(settings, &new));
    let fresh = hold_on(&lb, "new", 5);

    // They have tried `db`, but not its new address.
    for stream in &dialling {
        assert_eq!(stream.line(), "new");
    }
    expect_spared(&fresh);
    assert_eq!(lb.upstream("db")["health"], "up");
}

#[test]
fn a_mistyped_port_spares_the_connections_to_the_old_address() {
    let (old, typo) = (Backend::named("old"), Backend::refusing("typo"));
    let settings = "close_when_down = true\nhealth.interval = '50ms'";
    let lb = Balancer::start(&db_at(settings, &old));
    let held = hold_on(&lb, "old", 5);
    lb.reload(&db_at(settings, &typo));
    eventually("db is down", || lb.upstream("db")["health"] == "down");
    expect_spared(&held);
    lb.reload(&db_at(settings, &old));
    expect_all_reach(&lb, "old");
    expect_spared(&held);
}

#[test]
fn a_dead_address_from_dns_spares_the_connections_to_the_old_one() {
    let (dns, old) = (NameServer::start(), Backend::named("old"));
    dns.set("db.test", &["127.0.0.1"]);
    let db = entry("db", format!("db.test:{}", old.address().port()), "");
    let settings = "close_when_down = true\nhealth.interval = '50ms'";
    let lb = Balancer::start(&with_dns(&dns, &listing(settings, &[db])));
    let held = hold_on(&lb, "old", 5);
    dns.set("db.test", &["127.0.8.1"]);
    wait_health(&lb, "db", "down");
    expect_spared(&held);
}

#[test]
fn close_when_down_cuts_only_the_connections_to_the_address_that_failed() {
    let (old, new) = (Server::new("old"), Server::new("new"));
    let settings = format!("{CHECKED}\nclose_when_down = true");
    for upgrades in [false, true] {
        new.pass();
        let lb = Balancer::start(&db_at(&settings, &old));
        let on_old = hold_on(&lb, "old", 3);
        lb.reload(&db_at(&settings, &new));
        let on_new = hold_on(&lb, "new", 3);
        if upgrades {
            upgrade(&lb);
        }
        new.fail();
        expect_cut(&on_new);
        expect_spared(&on_old);
    }
}

#[test]
fn a_new_address_does_not_inherit_up() {
    let (old, new) = (Server::new("old"), Server::holding("new"));
    let other = Server::new("other");
    let config = |db: &Backend| listing(CHECKED, &[entry("db", db, ""), other.upstream("")]);
    let lb = Balancer::start(&config(&old));
    let before = reached(&lb);
    lb.save(&config(&new));
    new.wait_for_check();
    assert_eq!(reached(&lb), before);

    new.answer(false, 1);
    lb.wait_log("config reloaded");
    expect_all_reach(&lb, "other");
}

#[test]
fn a_new_address_does_not_inherit_down() {
    let (old, new) = (Backend::refusing("old"), Backend::named("new"));
    let settings = "when_all_down = 'reject'\nhealth = { interval = '1h', rise = 9 }";
    let lb = Balancer::start(&db_at(settings, &old));
    lb.reload(&db_at(settings, &new));
    expect_all_reach(&lb, "new");
}

#[test]
fn health_follows_the_addresses_when_two_upstreams_swap_them() {
    let (good, bad) = (Server::new("good"), Server::new("bad"));
    let config =
        |a: &Backend, b: &Backend| listing(CHECKED, &[entry("a", a, ""), entry("b", b, "")]);
    bad.fail();
    let slow = |text: String| text.replace("'50ms'", "'1h'");
    let lb = Balancer::start(&slow(config(&good, &bad)));
    lb.reload(&slow(config(&bad, &good)));
    assert_eq!(lb.upstream("a")["health"], "down");
    assert_eq!(lb.upstream("b")["health"], "up");
    expect_all_reach(&lb, "good");
}

#[test]
fn a_renamed_upstream_or_pool_keeps_health_and_drains() {
    let [up, drained] = ["up", "drained"].map(Backend::named);
    let down = Backend::named("down");
    let config = one_pool(
        "health = { interval = '1h', rise = 9 }",
        &[&up, &down, &drained],
    );
    let new_names = config.replace("name = \"", "name = \"new-");
    for (edited, prefix) in [(renamed(&config, "site"), ""), (new_names, "new-")] {
        down.stop();
        let lb = Balancer::start(&config);
        lb.run(["drain", "drained"]).success();
        // A first check would now find it up.
        down.start();
        lb.reload(&edited);
        expect_all_reach(&lb, "up");
        assert_eq!(lb.upstream(&format!("{prefix}down"))["health"], "down");
        assert_eq!(lb.upstream(&format!("{prefix}drained"))["drained"], true);
    }
}
