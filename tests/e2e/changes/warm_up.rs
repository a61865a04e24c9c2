//! What a new file changes is checked first, while what it replaces serves.

use super::*;

/// A balancer on `blue`, with a backup, whose file is about to name `green` instead.
struct Switch {
    lb: Balancer,
    blue: Server,
    green: Server,
    backup: Server,
}

impl Switch {
    fn new() -> Self {
        let (blue, backup) = (Server::new("blue"), Server::new("backup"));
        Self {
            lb: Balancer::start(&pool_of(CHECKED, &[(&blue, ""), (&backup, BACKUP)])),
            blue,
            green: Server::holding("green"),
            backup,
        }
    }

    /// The file has been saved, and the first check of `green` is under way.
    fn begun() -> Self {
        let switch = Self::new();
        switch.lb.save(&switch.to(&switch.green));
        switch.green.wait_for_check();
        switch
    }

    fn to(&self, primary: &Backend) -> String {
        pool_of(CHECKED, &[(primary, ""), (&self.backup, BACKUP)])
    }
}

#[test]
fn the_old_upstreams_serve_until_the_new_ones_have_passed() {
    let Switch { lb, green, .. } = &Switch::begun();
    expect_all_reach(lb, "blue");
    assert!(lb.logged("config reloaded").is_empty());
    green.pass();
    lb.wait_log("config reloaded");
    expect_all_reach(lb, "green");
}

#[test]
fn the_reload_command_returns_once_the_file_is_in_effect() {
    let switch @ Switch { lb, green, .. } = &Switch::new();
    let _writer = write_unnoticed(lb, &switch.to(green));
    let command = lb.command(["reload"]);
    let reload = std::thread::spawn(|| command.run());
    green.wait_for_check();
    assert!(poll(GRACE, || reload.is_finished().then_some(())).is_none());
    green.pass();
    reload.join().unwrap().success();
    expect_all_reach(lb, "green");
}

#[test]
fn a_first_check_that_times_out_ends_the_wait() {
    let switch @ Switch { lb, green, .. } = &Switch::new();
    lb.reload(&switch.to(green).replace("'1m'", "'1s'"));
    assert_eq!(lb.upstream("green")["health"], "down");
    expect_all_reach(lb, "backup");
}

#[test]
fn a_rollback_calls_off_the_switch() {
    let switch @ Switch {
        lb, blue, green, ..
    } = &Switch::begun();
    // It was never out of service, so it needs no new check.
    blue.hold();
    lb.save(&switch.to(blue));
    lb.run(["reload"]).success();
    expect_all_reach(lb, "blue");
    green.pass();
    std::thread::sleep(GRACE);
    expect_all_reach(lb, "blue");
}

#[test]
fn a_newer_file_does_not_wait_for_the_checks_of_the_one_before() {
    let switch @ Switch { lb, .. } = &Switch::begun();
    let red = Server::holding("red");
    lb.save(&switch.to(&red));
    red.wait_for_check();
    expect_all_reach(lb, "blue");
    red.pass();
    lb.wait_log("config reloaded");
    expect_all_reach(lb, "red");
}

#[test]
fn a_bad_file_does_not_undo_the_good_one_before_it() {
    let Switch { lb, green, .. } = &Switch::begun();
    lb.save("[[");
    lb.wait_log("config rejected");
    expect_all_reach(lb, "blue");
    green.pass();
    eventually("green serves", || who(client(0), lb.address()) == "green");
    assert!(lb.status()["reloads"]["rejection"].is_object());
}

#[test]
fn if_the_old_upstream_fails_meanwhile_clients_wait_for_the_new_one() {
    let Switch {
        lb, blue, green, ..
    } = &Switch::begun();
    blue.fail();
    eventually("blue is out", || !members(lb).contains(&"blue".into()));
    let client = connect(lb.address());
    assert!(client.is_quiet_for(GRACE));
    green.pass();
    assert_eq!(client.line(), "green");
}

#[test]
fn a_drain_during_a_switch_lasts() {
    let Switch { lb, green, .. } = &Switch::begun();
    lb.run(["drain", "backup"]).success();
    green.pass();
    lb.wait_log("config reloaded");
    assert_eq!(lb.upstream("backup")["drained"], true);
}

#[test]
fn an_upgrade_checks_what_its_file_changes_before_it_takes_over() {
    let switch @ Switch { lb, green, .. } = &Switch::new();
    let (_writer, old) = (write_unnoticed(lb, &switch.to(green)), lb.pid());
    let command = upgrade_in_background(lb);
    green.wait_for_check();
    expect_all_reach(lb, "blue");
    green.pass();
    command.join().unwrap().success();
    wait_replaced(lb, old);
    expect_all_reach(lb, "green");
}

#[test]
fn an_upgrade_during_a_switch_sends_nobody_to_the_backup() {
    let Switch { lb, green, .. } = &Switch::begun();
    let (old, command) = (lb.pid(), upgrade_in_background(lb));
    std::thread::sleep(GRACE);
    expect_all_reach(lb, "blue");
    green.pass();
    command.join().unwrap().success();
    wait_replaced(lb, old);
    expect_all_reach(lb, "green");
}

#[test]
fn no_key_goes_to_whichever_upstream_passes_first() {
    let (old, quick, slow) = (
        Server::new("old"),
        Server::new("quick"),
        Server::holding("slow"),
    );
    let config = one_pool(CHECKED, &[&quick, &slow]);
    // New upstreams in the same pool, and a listener that moves to a new pool.
    for edited in [renamed(&config, "next"), config] {
        slow.hold();
        let lb = Balancer::start(&one_pool(CHECKED, &[&old]));
        lb.save(&edited);
        slow.wait_for_check();
        std::thread::sleep(GRACE);
        expect_all_reach(&lb, "old");
        slow.pass();
        lb.wait_log("config reloaded");
        assert_eq!(reached(&lb), predicted(&lb, &[]));
    }
}

#[test]
fn renaming_a_pool_moves_no_key() {
    let [a, b, c] = ["a", "b", "c"].map(Server::new);
    let config = one_pool(CHECKED, &[&a, &b, &c]);
    let lb = Balancer::start(&config);
    let before = reached(&lb);
    b.hold();
    c.hold();
    lb.reload(&renamed(&config, "site"));
    assert_eq!(reached(&lb), before);
}

#[test]
fn one_pools_first_check_holds_up_no_other_pool() {
    let [a, b, blue] = ["a", "b", "blue"].map(Server::new);
    let (green, port) = (Server::holding("green"), Port::reserve());
    let config = |web: &Backend, other: &Backend| {
        let other = renamed(&one_pool(CHECKED, &[other]), "other");
        one_pool(CHECKED, &[web]) + &other.replace("127.0.0.1:0", &port.to_string())
    };
    let lb = Balancer::start(&config(&blue, &a));
    lb.save(&config(&green, &b));
    eventually("the other pool has switched", || {
        who(client(0), port.address()) == "b"
    });
    assert!(lb.logged("config reloaded").is_empty());
    expect_all_reach(&lb, "blue");
}

#[test]
fn one_routes_first_check_holds_up_no_other_route() {
    let servers = ["a", "b", "blue"].map(Server::new);
    let green = Server::holding("green");
    let config = |default: &str, routed: &str, more: &[&Server]| {
        let pool = |(name, server): (&str, &Server)| {
            format!(
                "[pool.{name}]\nupstreams = [{}]\n{CHECKED}\n",
                server.upstream("")
            )
        };
        let all = servers.iter().chain(more.iter().copied());
        let pools = String::from_iter(["a", "b", "blue", "green"].into_iter().zip(all).map(pool));
        let route = format!("{{ from = '{}', pool = '{routed}' }}", client(0));
        format!(
            "[[listener]]\naddress = '127.0.0.1:0'\npool = '{default}'\nroutes = [{route}]\n{pools}"
        )
    };
    let lb = Balancer::start(&config("blue", "a", &[]));
    lb.save(&config("green", "b", &[&green]));
    eventually("the route has switched", || {
        who(client(0), lb.address()) == "b"
    });
    assert_eq!(who(client(1), lb.address()), "blue");
    assert!(lb.logged("config reloaded").is_empty());
}

#[test]
fn a_client_of_a_new_listener_waits_for_its_owners_first_check() {
    let [a, quick, backup] = ["a", "quick", "backup"].map(Server::new);
    let (slow, port) = (Server::holding("slow"), Port::reserve());
    let first = one_pool(CHECKED, &[&a]);
    let settings = format!("{CHECKED}\nqueue_timeout = '0s'");
    let second = pool_of(&settings, &[(&quick, ""), (&slow, ""), (&backup, BACKUP)]);
    let second = renamed(&second, "new").replace("127.0.0.1:0", &port.to_string());
    let lb = Balancer::start(&first);
    lb.save(&(first + &second));
    slow.wait_for_check();
    let dial = |n| {
        eventually_some("it listens", || {
            try_connect_from(client(n), port.address()).ok()
        })
    };
    let clients = Vec::from_iter((0..CLIENTS).map(dial));
    std::thread::sleep(GRACE);
    slow.pass();
    let names = Vec::from_iter(clients.iter().map(Peer::line));
    assert_eq!(names, predicted(&lb, &["--pool", "new"]));
}
