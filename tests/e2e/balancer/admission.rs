//! A listener's limits, for clients that are still in set-up.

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
