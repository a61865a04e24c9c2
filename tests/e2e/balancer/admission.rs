//! A listener's limits, for clients that are still in set-up.

use std::io::Write;
use std::thread;

use super::*;

fn wait_open(lb: &Balancer, count: usize) {
    eventually("the clients are accepted", || {
        lb.status()["listeners"][0]["connections_open"] == count
    });
}

#[test]
fn a_per_client_limit_that_a_reload_adds_counts_clients_in_every_step() {
    let (a, silent) = (Backend::named("a"), Backend::silent("silent"));
    let config = |limit: &str| {
        let routes = "routes = [{ sni = 'dial.test', pool = 'silent' }]\nhello_timeout = '1h'";
        let web = pool_of(
            &format!("{UNCHECKED}\nqueue_timeout = '1h'"),
            &[(&a, "max_connections = 1")],
        );
        let other = format!("{UNCHECKED}\nconnect_timeout = '1h'\nupstreams = ['{silent}']");
        let web = on_listener(&format!("{routes}\n{limit}"), &web);
        format!("{web}\n[pool.silent]\n{other}")
    };
    let lb = Balancer::start(&config(""));
    let open = |name: &str| {
        let stream = connect_from(client(1), lb.address());
        stream.send(Hello::named(name).bytes());
        stream
    };
    let relaying = open("a.test");
    assert_eq!(relaying.line(), "a");
    let (queued, _dialling) = (open("a.test"), open("dial.test"));
    let before_its_hello = connect_from(client(1), lb.address());
    wait_open(&lb, 4);

    lb.reload(&config("max_connections_per_client = 4"));
    connect_from(client(1), lb.address()).expect_closed();
    wait_refusal(&lb, "client-connections");

    // Each gives its count back once.
    before_its_hello.reset();
    queued.reset();
    wait_open(&lb, 2);
    let _again = [(); 2].map(|()| connect_from(client(1), lb.address()));
    wait_open(&lb, 4);
    connect_from(client(1), lb.address()).expect_closed();
    let refused = &lb.status()["listeners"][0]["refused"];
    assert_eq!(refused["client-connections"], 2);
}

const SSL_REQUEST: [u8; 8] = [0, 0, 0, 8, 4, 210, 22, 47];

#[test]
fn a_full_listener_lets_distant_clients_finish_their_hello() {
    let postgres = Backend::script(|mut stream| {
        stream.expect_bytes(SSL_REQUEST);
        stream.write_all(b"S")?;
        echo(stream)
    });
    let settings = "starttls = 'postgres'\nmax_connections = 4";
    let lb = Balancer::start(&on_listener(settings, &one_pool(UNCHECKED, &[&postgres])));
    let (address, hello) = (lb.address(), Hello::named("a.test").bytes());
    thread::scope(|scope| {
        // The last of them spend over a second in the backlog, which is not their delay.
        for _ in 0..40 {
            scope.spawn(|| {
                let stream = connect(address);
                stream.send(SSL_REQUEST);
                stream.expect_bytes("S");
                thread::sleep(ms(150));
                stream.send(&hello);
                stream.expect_bytes(&hello);
            });
        }
    });
}

#[test]
fn silent_clients_in_the_backlog_do_not_each_get_a_grace_of_their_own() {
    let a = Backend::named("a");
    let pool = one_pool(&format!("{UNCHECKED}\nbalance = 'sni'"), &[&a]);
    let listener = on_listener("max_connections = 2\nhello_timeout = '1h'", &pool);
    let lb = Balancer::start(&format!("workers = 1\n{listener}"));
    // At a second for each pair, the last would outwait the test's patience.
    let _silent: Vec<_> = (0..60).map(|_| connect(lb.address())).collect();
    let honest = connect(lb.address());
    honest.send(Hello::named("a.test").bytes());
    assert_eq!(honest.line(), "a");
}
