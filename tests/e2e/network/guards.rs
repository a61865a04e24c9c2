use super::proxy_protocol::TRUST_LOOPBACK;
use super::*;

fn guarded(guards: &str, backend: &Backend) -> String {
    listener_and_pool(guards, NO_CHECKS, &[backend])
}

/// A connection that has reached the backend.
#[track_caller]
fn served(stream: TcpStream) -> TcpStream {
    assert_eq!(stream.line(), "a");
    stream
}

#[track_caller]
fn expect_open(lb: &Balancer, count: usize) {
    let open = || lb.status()["listeners"][0]["connections_open"] == count;
    eventually(&format!("{count} connections are open"), open);
}

#[test]
fn deny_wins_over_allow_and_both_reload() {
    let backend = Backend::named("a");
    let lists = "allow = ['127.1.0.0/24', '127.1.2.1']\ndeny = ['127.1.0.8/30']";
    let lb = Balancer::start(&guarded(lists, &backend));
    let from = |source: &str| connect_from(source.parse().unwrap(), lb.address());
    let open = ["127.1.0.7", "127.1.0.12", "127.1.2.1"].map(|source| served(from(source)));
    for source in ["127.1.0.8", "127.1.0.11", "127.1.1.1", "127.1.2.2"] {
        from(source).expect_closed();
    }
    expect_refused(&lb, "denied", 4);
    assert_eq!(backend.accepted(), 3);

    lb.reload(&guarded("deny = ['127.1.0.7']", &backend));
    from("127.1.0.7").expect_closed();
    served(from("127.1.0.8"));
    open[0].ping();
}

#[test]
fn a_flood_of_refusals_is_summed_up() {
    let backend = Backend::named("a");
    let lb = Balancer::start(&guarded("deny = ['127.0.0.0/8']", &backend));
    for n in 0..200 {
        connect_from(client(n), lb.address()).expect_closed();
    }
    let listener = lb.address().to_string();
    let (mut lines, mut total) = (0, 0);
    while total < 200 {
        let fields = [("listener", &*listener), ("reason", "denied")];
        let count = lb.wait_log_with("clients refused", &fields).field("count");
        total += count.parse::<u32>().unwrap();
        lines += 1;
    }
    assert!(total == 200 && lines < 6, "{total} in {lines} lines");
}

#[test]
fn beyond_max_connections_clients_wait_their_turn() {
    let backend = Backend::named("a");
    let limited = |limit| {
        format!(
            "workers = 3\n{}",
            guarded(&format!("max_connections = {limit}"), &backend)
        )
    };
    let lb = Balancer::start(&limited(4));
    let mut open: Vec<_> = (0..4).map(|_| served(connect(lb.address()))).collect();
    for _ in 0..6 {
        let waiting = connect(lb.address());
        assert!(waiting.is_quiet_for(ms(50)));
        open.remove(0);
        open.push(served(waiting));
    }
    let waiting = [(); 3].map(|()| connect(lb.address()));
    assert!(waiting[0].is_quiet_for(ms(50)));
    lb.reload(&limited(7));
    open.extend(waiting.map(served));
    open.iter().for_each(Peer::ping);
}

#[test]
fn each_client_has_its_own_limit_on_all_workers_and_across_reloads() {
    let backend = Backend::named("a");
    let config = |more| {
        format!(
            "workers = 3\n{}",
            guarded(&format!("max_connections_per_client = 3\n{more}"), &backend)
        )
    };
    let lb = Balancer::start(&config(""));
    let from = |n| connect_from(client(n), lb.address());
    let mut open: Vec<_> = (0..30).map(|_| from(1)).collect();
    open.retain(|stream| stream.try_line().is_ok());
    assert_eq!(open.len(), 3);
    expect_refused(&lb, "client-connections", 27);
    let _other = served(from(2));

    lb.reload(&config("hello_timeout = '7s'"));
    from(1).expect_closed();
    open.pop();
    expect_open(&lb, 3);
    served(from(1));
}

#[test]
fn an_ipv6_client_is_its_64() {
    let backend = Backend::named("a");
    let guards = format!("{TRUST_LOOPBACK}\nmax_connections_per_client = 2");
    let lb = Balancer::start(&guarded(&guards, &backend));
    let from = |source| opened_with(lb.address(), header_from(source));
    let _open = ["2001:db8:0:2::1", "2001:db8:0:2:ffff::9"]
        .map(from)
        .map(served);
    from("2001:db8:0:2:8000::").expect_closed();
    served(from("2001:db8:0:3::1"));
    // Mapped addresses all lie in one /64, but are IPv4 clients.
    let _mapped = ["::ffff:192.0.2.1", "::ffff:192.0.2.2", "::ffff:192.0.2.3"]
        .map(from)
        .map(served);
    expect_refused(&lb, "client-connections", 1);
}

#[test]
fn a_hasty_client_is_slowed_and_no_other() {
    let backend = Backend::named("a");
    let guards = format!("{TRUST_LOOPBACK}\nmax_rate_per_client = 3");
    let lb = Balancer::start(&guarded(&guards, &backend));
    let passes = |source: &str| {
        opened_with(lb.address(), header_from(source))
            .try_line()
            .is_ok()
    };
    let started = std::time::Instant::now();
    let passed: Vec<_> = (1..=60)
        .map(|n| passes(&format!("2001:db8::{n}")))
        .collect();
    let allowance = 3 * (started.elapsed().as_secs() + 2);
    let count = passed.iter().filter(|&&passed| passed).count() as u64;
    assert!(passed[..3] == [true; 3] && count <= allowance, "{passed:?}");
    assert!(passes("2001:db8:1::1") && passes("192.0.2.1"));
    expect_refused(&lb, "client-rate", 60 - count);
    eventually("its rate allows one more", || passes("2001:db8::1"));
}

fn the_oldest_unfinished_hello_goes_first(workers: usize) {
    const LIMIT: usize = 6;
    let backend = Backend::named("a");
    let guards = format!("max_connections = {LIMIT}\nhello_timeout = '1h'");
    let settings = format!("balance = 'sni'\n{NO_CHECKS}");
    let config = listener_and_pool(&guards, &settings, &[&backend]);
    let lb = Balancer::start(&format!("workers = {workers}\n{config}"));
    let hello = Hello::named("a.test").bytes();
    let honest = || served(opened_with(lb.address(), &hello));

    let mut relayed = vec![honest()];
    let mut stalled = Vec::new();
    for n in 1..LIMIT {
        stalled.push(opened_with(lb.address(), &hello[..n % 2 * 20]));
        expect_open(&lb, n + 1);
        assert!(
            stalled[0].is_quiet_for(ms(5)),
            "evicted though nobody waits"
        );
    }
    while !stalled.is_empty() {
        relayed.push(honest());
        stalled.remove(0).expect_closed();
        assert!(stalled.iter().all(|younger| younger.is_quiet_for(ms(1))));
    }
    expect_refused(&lb, "hello-evicted", LIMIT as u64 - 1);
    assert!(opened_with(lb.address(), &hello).is_quiet_for(ms(50)));
    relayed
        .iter()
        .for_each(|stream| stream.expect_bytes(&hello));
    relayed.iter().for_each(Peer::ping);
}

#[test]
fn at_the_limit_the_oldest_unfinished_hello_goes_first() {
    the_oldest_unfinished_hello_goes_first(1);
}

#[test]
fn the_oldest_hello_goes_first_whichever_worker_has_it() {
    the_oldest_unfinished_hello_goes_first(4);
}

#[test]
fn a_crowd_of_stalled_clients_does_not_shut_out_the_rest() {
    let backend = Backend::named("a");
    let settings = format!("balance = 'sni'\n{NO_CHECKS}");
    let hello = Hello::named("a.test").bytes();
    // The listener's own limit, and the one that follows from the file limit.
    for (guard, files) in [("max_connections = 20", 1000), ("", 200)] {
        let config = listener_and_pool(
            &format!("{guard}\nhello_timeout = '1h'"),
            &settings,
            &[&backend],
        );
        let lb = Balancer::with(&format!("workers = 2\n{config}"))
            .file_limit(files, files)
            .start();
        let mut crowd = Vec::new();
        for _ in 0..4 {
            crowd.extend((0..60).map(|_| opened_with(lb.address(), &hello[..9])));
            served(opened_with(lb.address(), &hello));
        }
        crowd[0].expect_closed();
    }
}
