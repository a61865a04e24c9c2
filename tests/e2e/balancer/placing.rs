//! Which upstream a live connection gets.

use super::*;

#[test]
fn every_layout_carries_traffic_as_which_says() {
    let [a, b, c] = three();
    for layout in [
        "murmur3", "nginx", "hashring", "falcon", "md5", "go-zero", "conhash", "murmur2",
    ] {
        let settings = format!("{CHECKED_OFTEN}\nring.layout = '{layout}'");
        b.start();
        let lb = Balancer::start(&one_pool(&settings, &[&a, &b, &c]));
        assert_eq!(reached(&lb), predicted(&lb, &[]), "{layout}");
        b.stop();
        wait_health(&lb, "b", "down");
        assert_eq!(
            reached(&lb),
            predicted(&lb, &["--down", "b"]),
            "{layout} without b"
        );
    }
}

#[test]
fn a_reload_may_change_the_layout_and_its_points() {
    let [a, b, c] = three();
    let config = |ring| one_pool(&format!("ring = {{ {ring} }}"), &[&a, &b, &c]);
    let lb = Balancer::start(&config("layout = 'murmur3'"));
    for ring in [
        "points = 8",
        "layout = 'nginx'",
        "layout = 'falcon', points = 50",
    ] {
        let before = reached(&lb);
        lb.reload(&config(ring));
        assert_eq!(reached(&lb), predicted(&lb, &[]), "{ring}");
        assert_ne!(reached(&lb), before, "{ring}");
    }
}

#[test]
fn instances_agree_whatever_their_list_order_and_history() {
    let [a, b, c] = three();
    let first = Balancer::start(&pool_of("", &[(&a, ""), (&b, "weight = 2.5"), (&c, "")]));
    let reordered = pool_of("", &[(&c, ""), (&a, ""), (&b, "weight = 2.5")]);
    let second = Balancer::start(&reordered);
    let placement = reached(&first);
    assert_eq!(reached(&second), placement);
    let fingerprint = |lb: &Balancer| lb.wait_log("pool ready").field("fingerprint");
    assert_eq!(fingerprint(&first), fingerprint(&second));

    drop(first);
    let restarted = Balancer::start(&one_pool(UNCHECKED, &[&b]));
    restarted.reload(&reordered.replace("[pool.web]", &format!("[pool.web]\n{UNCHECKED}")));
    assert_eq!(reached(&restarted), placement);
}

#[test]
fn no_key_moves_between_two_upstreams_that_did_not_change() {
    let [a, b, c] = three();
    let lb = Balancer::start(&one_pool(UNCHECKED, &[&a, &b]));
    let with_c = |weight| pool_of(UNCHECKED, &[(&a, ""), (&c, weight), (&b, "")]);
    let mut before = reached(&lb);
    for config in [
        with_c(""),
        with_c("weight = 4"),
        with_c("weight = 0.5"),
        one_pool(UNCHECKED, &[&b, &a]),
    ] {
        lb.reload(&config);
        let after = reached(&lb);
        assert_ne!(before, after);
        for (old, new) in before.iter().zip(&after) {
            assert!(
                old == new || old == "c" || new == "c",
                "a key moved from {old} to {new}"
            );
        }
        before = after;
    }
}

#[test]
fn client_prefix_keeps_a_network_together() {
    let [a, b, c] = three();
    let lb = Balancer::start(&one_pool("client_prefix.v4 = 24", &[&a, &b, &c]));
    let networks = || (0..20).map(|third| [127, 9, third, 0]);
    let owners = lb.which(&[], networks().map(IpAddr::from));
    assert!(["a", "b", "c"].iter().all(|name| count(&owners, name) > 0));
    for ([first, second, third, _], owner) in networks().zip(owners) {
        for host in [1, 77, 254] {
            assert_eq!(
                who([first, second, third, host].into(), lb.address()),
                owner
            );
        }
    }
}

#[test]
fn round_robin_is_weighted_and_smooth() {
    let [a, b, c] = three();
    let pool = pool_of(
        "balance = 'round-robin'",
        &[(&a, "weight = 3"), (&b, "weight = 2"), (&c, "")],
    );
    let lb = Balancer::start(&format!("workers = 3\n{pool}"));
    let turns: Vec<_> = (0..60).map(|_| who(client(0), lb.address())).collect();
    for round in turns.windows(6) {
        assert_eq!(
            ["a", "b", "c"].map(|name| count(round, name)),
            [3, 2, 1],
            "{turns:?}"
        );
    }
    assert!(
        turns.windows(3).all(|run| count(run, &run[0]) < 3),
        "{turns:?}"
    );
}

#[test]
fn round_robin_shares_the_turns_of_an_ejected_upstream_evenly() {
    let (a, b, c) = (
        Backend::named("a"),
        Backend::refusing("b"),
        Backend::named("c"),
    );
    let lb = Balancer::start(&one_pool("balance = 'round-robin'", &[&a, &b, &c]));
    assert_eq!(count(&reached(&lb), "a"), CLIENTS / 2);
}

#[test]
fn least_connections_fills_by_weight_and_refills_what_empties() {
    let [a, b, c] = three();
    let pool = pool_of(
        "balance = 'least-connections'",
        &[(&a, "weight = 2"), (&b, ""), (&c, "")],
    );
    let lb = Balancer::start(&format!("workers = 3\n{pool}"));
    let mut held: Vec<_> = (0..20).map(|_| hold(&lb, client(0))).collect();
    let names: Vec<_> = held.iter().map(|(_, name)| name.clone()).collect();
    assert_eq!(["a", "b", "c"].map(|name| count(&names, name)), [10, 5, 5]);

    held.retain(|(_, name)| name != "b");
    eventually("b is empty", || lb.upstream("b")["connections_open"] == 0);
    let refill = [(); 4].map(|()| hold(&lb, client(0)));
    assert!(refill.iter().all(|(_, name)| name == "b"));
}

#[test]
fn least_connections_spreads_clients_that_come_one_at_a_time() {
    let [a, b, c] = three();
    let lb = Balancer::start(&one_pool("balance = 'least-connections'", &[&a, &b, &c]));
    let visit = |_| {
        let (stream, name) = hold(&lb, client(0));
        stream.finish();
        stream.rest();
        name
    };
    let names: Vec<_> = (0..60).map(visit).collect();
    assert!(
        ["a", "b", "c"].iter().all(|name| count(&names, name) >= 5),
        "{names:?}"
    );
}
