//! What a reload changes, and what it leaves alone.

use std::time::Instant;

use super::*;

#[test]
fn a_reweight_applies_and_is_logged_with_what_it_moves() {
    let [a, b, _] = three();
    let lb = Balancer::start(&one_pool("", &[&a, &b]));
    let line = lb.reload(&pool_of("", &[(&a, ""), (&b, "weight = 3")]));
    assert_eq!(line.field("changes"), "web: b weight 1 -> 3");
    assert_eq!(line.field("moved"), "25.0%");
    assert_eq!(reached(&lb), predicted(&lb, &[]));

    let line = lb.reload(&pool_of("", &[(&a, "weight = 2"), (&b, "weight = 2")]));
    let moved: f64 = line.field("moved").trim_end_matches('%').parse().unwrap();
    assert!(
        (22.0..28.0).contains(&moved),
        "{moved}% moved, where a quarter must"
    );
}

#[test]
fn sighup_reloads_an_unchanged_file() {
    let a = Backend::named("a");
    let lb = Balancer::start(&one_pool("", &[&a]));
    let address = lb.address();
    lb.signal(Signal::HUP);
    assert_eq!(lb.wait_log("config reloaded").field("changes"), "none");
    assert_eq!(who(client(0), address), "a");
}

#[test]
fn a_bad_file_leaves_the_running_config_until_it_is_mended() {
    let [a, b, _] = three();
    let lb = Balancer::start(&one_pool(UNCHECKED, &[&a]));
    let line = lb.reload_rejected(&pool_of(UNCHECKED, &[(&b, "wieght = 2")]));
    assert!(line.field("at").contains("lb.toml:7:"), "{}", line.text);
    assert!(
        line.field("reason").contains("did you mean `weight`"),
        "{}",
        line.text
    );
    assert_eq!(line.field("kept"), "previous");
    assert_eq!(who(client(0), lb.address()), "a");
    lb.reload(&pool_of(UNCHECKED, &[(&b, "weight = 2")]));
    assert_eq!(who(client(0), lb.address()), "b");
}

#[test]
fn a_bad_file_stops_the_start() {
    let lb = Balancer::with(&one_pool("balanse = 'sni'", &[&Backend::echo()])).spawn();
    assert_eq!(lb.wait_exit(), Some(1));
    assert!(
        lb.lines()
            .iter()
            .any(|line| line.text.contains("lb.toml:6:1"))
    );
}

#[test]
fn connections_to_a_removed_upstream_run_to_their_end_and_its_probes_stop() {
    let [a, b, _] = three();
    let checked = format!("{SEEN_CHECK}\n{CHECKED_OFTEN}");
    let lb = Balancer::start(&one_pool(&checked, &[&a]));
    let (open, _) = hold(&lb, client(0));
    lb.reload(&one_pool(&checked, &[&b]));
    eventually("b takes over", || {
        try_who(client(0), lb.address()).is_ok_and(|name| name == "b")
    });
    let (to_a, to_b) = (a.accepted(), b.accepted());
    eventually("b is probed six times", || b.accepted() >= to_b + 6);
    assert!(a.accepted() <= to_a + 1);
    transfer(&open, &open, 1, MIB);
    open.finish();
    assert_eq!(open.rest(), b"");
    eventually("the pool is empty", || {
        lb.status()["pools"][0]["connections_open"] == 0
    });
}

#[test]
fn replacing_every_upstream_fails_no_client() {
    let [a, b, _] = three();
    let lb = Balancer::start(&one_pool("", &[&a]));
    lb.reload(&one_pool("", &[&b]));
    assert_eq!(count(&reached(&lb), "b"), CLIENTS);
}

#[test]
fn connections_outlive_their_pool() {
    let [a, b, _] = three();
    let lb = Balancer::start(&one_pool(UNCHECKED, &[&a]));
    let (open, _) = hold(&lb, client(0));
    lb.reload(&one_pool(UNCHECKED, &[&b]).replace("web", "other"));
    assert_eq!(who(client(0), lb.address()), "b");
    open.ping();
}

#[test]
fn a_named_upstream_keeps_its_keys_at_a_new_address_and_is_judged_there() {
    let (a, dead, moved) = (
        Backend::named("a"),
        Backend::refusing("b"),
        Backend::named("b"),
    );
    let lb = Balancer::start(&one_pool(CHECKED_ONCE, &[&a, &dead]));
    lb.reload(&one_pool(CHECKED_ONCE, &[&a, &moved]));
    eventually("b is up", || lb.upstream("b")["health"] == "up");
    assert_eq!(reached(&lb), predicted(&lb, &[]));
}

#[test]
fn counters_carry_over() {
    let [a, b, _] = three();
    let lb = Balancer::start(&one_pool(UNCHECKED, &[&a]));
    let held = [0, 1, 2].map(|n| hold(&lb, client(n)));
    lb.reload(&pool_of(UNCHECKED, &[(&b, ""), (&a, "weight = 2")]));
    let after = lb.upstream("a");
    assert_eq!(
        (&after["connections_open"], &after["connections_total"]),
        (&3.into(), &3.into())
    );
    assert_eq!(lb.status()["listeners"][0]["connections_total"], 3);
    drop(held);
    eventually("a is empty", || lb.upstream("a")["connections_open"] == 0);
}

#[test]
fn a_client_within_its_hello_is_not_sent_to_an_upstream_removed_meanwhile() {
    let [a, b, _] = three();
    let config = |backend| {
        on_listener(
            "hello_timeout = '1h'",
            &one_pool(&format!("{UNCHECKED}\nbalance = 'sni'"), &[backend]),
        )
    };
    let lb = Balancer::start(&config(&a));
    let (stream, hello) = (connect(lb.address()), Hello::named("a.test").bytes());
    stream.send(&hello[..20]);
    eventually("it is accepted", || {
        lb.status()["listeners"][0]["connections_open"] == 1
    });
    lb.reload(&config(&b));
    stream.send(&hello[20..]);
    assert_eq!(stream.line(), "b");
}

#[test]
fn a_setting_that_needs_a_restart_says_so_and_the_rest_applies() {
    let [a, b, _] = three();
    let lb = Balancer::start(&format!("workers = 1\n{}", one_pool(UNCHECKED, &[&a])));
    lb.reload(&format!(
        "workers = 2\nadmin.socket = 'other.sock'\n{}",
        one_pool(UNCHECKED, &[&b])
    ));
    lb.wait_log_with("restart needed", &[("setting", "workers")]);
    lb.wait_log_with("restart needed", &[("setting", "admin.socket")]);
    assert_eq!(who(client(0), lb.address()), "b");
    assert_eq!(lb.status()["workers"], 1);

    lb.reload(&format!("workers = 1\n{}", one_pool(UNCHECKED, &[&b])));
    let warnings = lb.logged("restart needed");
    assert_eq!(warnings.len(), 2, "going back to what runs needs none");
}

#[test]
fn hundreds_of_reloads_cut_nothing_and_leave_nothing_behind() {
    let ([a, b, c], probed) = (three(), Backend::named("probed"));
    let config = |round: usize| {
        let weight = |every| format!("weight = {}", round / every + 1);
        // Estimating what a new ring moves is slow in a debug build, so most rounds change only
        // the pool that hashes nothing.
        let upstreams = [(&a, ""), (&b, &*weight(1)), (&c, "")];
        let web = pool_of("balance = 'round-robin'", &upstreams[..2 + round % 2]);
        format!(
            "workers = 2\n{web}
             [[listener]]
             address = '127.0.0.2:0'
             pool = 'probed'
             [pool.probed]
             {SEEN_CHECK}
             health.interval = '100ms'
             upstreams = [{}]",
            probed.upstream(&weight(20))
        )
    };
    let lb = Balancer::start(&config(0));
    let reload = |round| {
        // The signal spares the wait for the end of the save.
        lb.save(&config(round));
        lb.signal(Signal::HUP);
        let changed =
            |line: &Line| line.message == "config reloaded" && !line.has(&[("changes", "none")]);
        lb.wait_line("a reload", changed);
    };
    let tasks = || lb.status()["tasks"].as_u64().unwrap();
    let (open, _) = hold(&lb, client(0));
    (1..=20).for_each(reload);
    let (memory, descriptors, tasks_before) = (lb.resident_bytes(), lb.descriptors(), tasks());
    let (start, probes) = (Instant::now(), probed.accepted());

    std::thread::scope(|scope| {
        let reloads = scope.spawn(|| (21..=220).for_each(reload));
        for n in (0..).take_while(|_| !reloads.is_finished()) {
            who(client(n), lb.address());
            transfer(&open, &open, n as u64, 20_000);
            std::thread::sleep(ms(10));
        }
    });

    let probes = probed.accepted() - probes;
    let intervals = start.elapsed().as_millis() as usize / 100;
    assert!(
        (1..=intervals + 3).contains(&probes),
        "{probes} probes in {intervals} intervals"
    );
    eventually("no task is left over", || tasks() <= tasks_before);
    eventually("no descriptor is left over", || {
        lb.descriptors() <= descriptors + 2
    });
    let grown = lb.resident_bytes().saturating_sub(memory);
    assert!(grown < 2 * MIB as u64, "memory grew by {grown} bytes");
}

#[test]
fn a_setting_that_the_machine_cannot_honour_is_pointed_at() {
    let backend = Backend::named("a");
    let config = one_pool("", &[&backend]);
    let lb = Balancer::start(&config);
    let other = Backend::echo();
    let taken = format!("address = »'{other}'");
    for marked in [
        format!("{config}\n[[listener]]\npool = 'web'\n{taken}"),
        format!("{config}\n[admin]\n{taken}"),
        one_pool(
            "health = { check = 'tls', verify = true, host = 'a.test', ca_file = »'missing.pem' }",
            &[&backend],
        ),
    ] {
        let before = marked.split_once('»').unwrap().0;
        let column = before.lines().last().unwrap().len() + 1;
        let place = format!("lb.toml:{}:{column}", before.lines().count());
        let text = marked.replace('»', "");
        let rejected = lb.reload_rejected(&text);
        assert!(
            rejected.field("at").ends_with(&place),
            "{place}: {}",
            rejected.text
        );
        assert!(
            rejected.field("reason").contains("cannot "),
            "{}",
            rejected.text
        );

        let refused = Balancer::with(&text).spawn();
        assert_eq!(refused.wait_exit(), Some(1));
        assert!(
            refused
                .lines()
                .iter()
                .any(|line| line.text.contains("lb.toml:"))
        );
    }
}
