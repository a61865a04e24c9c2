//! What one instance among several needs.

use super::*;
use crate::operate::web::get;

#[test]
fn during_shutdown_delay_it_accepts_while_readyz_fails() {
    let a = Backend::named("a");
    let lb = Balancer::start(&format!(
        "shutdown_delay = '1h'\n{ADMIN}\n{}",
        one_pool("", &[&a])
    ));
    assert_eq!(get(&lb, "/readyz").code, 200);
    lb.signal(Signal::TERM);
    eventually("/readyz fails", || get(&lb, "/readyz").code == 503);
    assert_eq!(get(&lb, "/healthz").code, 200);
    assert_eq!(who(client(0), lb.address()), "a");
    assert!(lb.run(["upgrade"]).failure(1).contains("stopping"));
    assert!(lb.logged("draining").is_empty());
}

#[test]
fn the_drain_begins_when_shutdown_delay_is_over() {
    let pool = one_pool(UNCHECKED, &[&Backend::echo()]);
    let lb = Balancer::start(&format!("shutdown_delay = '300ms'\n{pool}"));
    let began = std::time::Instant::now();
    lb.signal(Signal::TERM);
    lb.wait_log("draining");
    assert!(began.elapsed() >= ms(280));
    assert_eq!(lb.wait_exit(), Some(0));
}

/// Nothing is dialled: there are no checks and no clients.
fn weighted(settings: &str, upstreams: &[(&str, f64)]) -> String {
    let entry = |(name, weight): &(&str, f64)| {
        format!("{{ address = 'unix:{name}', name = '{name}', weight = {weight} }}")
    };
    let list = Vec::from_iter(upstreams.iter().map(entry)).join(", ");
    one_pool(&format!("{UNCHECKED}\n{settings}"), &[]).replace("[]", &format!("[{list}]"))
}

#[test]
fn a_fingerprint_changes_exactly_when_placement_can() {
    // Instances of different releases must agree.
    const GOLDEN: &str = "78daa2e50be9";
    let base = [("a", 1.0), ("b", 2.0), ("c", 3.0)];
    let lb = Balancer::start(&weighted("", &base));
    assert_eq!(lb.wait_log("pool ready").field("fingerprint"), GOLDEN);
    let fingerprint = || {
        lb.status()["pools"][0]["fingerprint"]
            .as_str()
            .unwrap()
            .to_owned()
    };
    let after = |config: String| {
        lb.save(&config);
        lb.run(["reload"]).success();
        fingerprint()
    };
    for same in [
        weighted("", &[("c", 3.0), ("a", 1.0), ("b", 2.0)]),
        weighted("", &[("a", 2.5), ("b", 5.0), ("c", 7.5)]),
        weighted("", &[("a", 1.0), ("b", 2.0), ("c", 3.0), ("d", 0.0)]),
        weighted("idle_timeout = '1s'", &base),
    ] {
        assert_eq!(after(same), GOLDEN);
    }
    lb.run(["drain", "c"]).success();
    let mut seen = std::collections::HashSet::from([GOLDEN.to_owned()]);
    assert!(seen.insert(fingerprint()));
    lb.run(["enable", "c"]).success();
    for different in [
        weighted("", &base[1..]),
        weighted("", &[("a", 1.0), ("b", 2.0), ("c", 3.001)]),
        weighted("", &[("a", 1.0), ("b", 2.0), ("d", 3.0)]),
        weighted("", &base).replace("'c',", "'c', backup = true,"),
        weighted("balance = 'sni'", &base),
        weighted("ring.layout = 'nginx'", &base),
        weighted("ring.points = 77", &base),
        weighted("client_prefix.v4 = 24", &base),
    ] {
        assert!(seen.insert(after(different.clone())), "{different}");
    }
}
