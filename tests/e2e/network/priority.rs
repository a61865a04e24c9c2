//! An upstream's `priority`.

use super::*;

#[test]
fn the_lowest_priority_with_a_member_up_takes_all_and_backups_come_last() {
    let names = ["spare", "late", "b", "a", "last"];
    let settings = [
        "backup = true",
        "priority = 7",
        "priority = 2",
        "priority = 2",
        "backup = true, priority = 1",
    ];
    let backends = names.map(Backend::named);
    let upstreams = Vec::from_iter(backends.iter().zip(settings).map(|(b, s)| b.upstream(s)));
    let lb = Balancer::start(&pool_of(
        "health = { interval = '30ms', rise = 1 }",
        &upstreams.join(", "),
    ));
    let keys = || (0..12).map(client);
    let reached = || Vec::from_iter(keys().map(|key| who(key, lb.address())));
    let first = reached();
    assert_eq!(first, lb.which(&[], keys()));
    assert!(
        ["a", "b"]
            .iter()
            .all(|name| first.contains(&name.to_string())),
        "{first:?}"
    );
    let orders = lb.which(&["--order"], keys());
    assert_eq!(orders, lb.which(&["--order", "--live"], keys()));
    assert!(
        orders
            .iter()
            .all(|order| order.ends_with("\tlate\tspare\tlast")),
        "{orders:?}"
    );

    let mut flags = Vec::new();
    for (index, next) in [(3, "b"), (2, "late"), (1, "spare"), (0, "last")] {
        backends[index].stop();
        flags.extend(["--down", names[index]]);
        assert_eq!(reached(), [next; 12]);
        assert_eq!(lb.which(&flags, keys()), [next; 12]);
        lb.wait_log_with("upstream down", &[("upstream", names[index])]);
    }
    lb.skip_log();
    backends[1].start();
    lb.wait_log_with("upstream up", &[("upstream", "late")]);
    lb.run(["upgrade"]).success();
    assert_eq!(reached(), ["late"; 12]);
}

#[test]
fn plan_foretells_a_change_of_priority() {
    let (a, b) = (Backend::named("a"), Backend::named("b"));
    let file = |settings| {
        pool_of(
            NO_CHECKS,
            &[a.upstream(settings), b.upstream("priority = 1")].join(", "),
        )
    };
    let lb = Balancer::start(&file(""));
    std::fs::write(lb.dir().join("new.toml"), file("priority = 2")).unwrap();
    let plan = lb
        .command(["plan", "new.toml", "--list", "--keys", "-"])
        .stdin("192.0.2.1\n");
    assert_eq!(plan.run().success(), "192.0.2.1\ta\tb\n");
    assert_eq!(
        lb.reload(&file("priority = 2")).field("changes"),
        "web: a priority 0 -> 2"
    );
    assert_eq!(who(client(1), lb.address()), "b");
}
