//! Clients that are accepted together, and so go through set-up side by side.

use super::*;

const BURST: usize = 100;

fn start(listener: &str, pool: &str) -> Balancer {
    Balancer::start(&format!("workers = 1\n{}", on_listener(listener, pool)))
}

#[test]
fn each_client_of_a_burst_gets_its_own_outcome() {
    let (a, b) = (Backend::named("a"), Backend::named("b"));
    let (denied, web) = (client(1), one_pool(UNCHECKED, &[&a]));
    let lb = start(
        &format!("routes = [{{ sni = 'b.test', pool = 'b' }}]\ndeny = ['{denied}']"),
        &format!("{web}\n[pool.b]\n{UNCHECKED}\nupstreams = ['{b}']"),
    );
    let address = lb.address();
    let hello = |name: &str| Hello::named(name).bytes();
    let open = |from, bytes: &[u8]| {
        let stream = connect_from(from, address);
        stream.send(bytes);
        stream
    };
    let groups = lb.while_stopped(|| {
        Vec::from_iter((0..BURST / 4).map(|n| {
            let own = hello(&format!("{n}.test"));
            let silent = connect_from(client(0), address);
            let clients = [
                open(client(0), &own),
                open(denied, &own),
                open(client(0), &hello("b.test")),
            ];
            (own, silent, clients)
        }))
    });
    for (own, _, [first, refused, routed]) in &groups {
        assert_eq!(first.line(), "a");
        first.expect_bytes(own);
        refused.expect_closed();
        assert_eq!(routed.line(), "b");
    }
    for (_, silent, _) in &groups {
        silent.send(hello("b.test"));
        assert_eq!(silent.line(), "b");
    }
}

#[test]
fn refused_clients_of_a_burst_do_not_count_as_a_full_listener() {
    let (a, denied) = (Backend::named("a"), client(1));
    let listener = format!("max_connections = 2\ndeny = ['{denied}']");
    let lb = start(&listener, &one_pool(UNCHECKED, &[&a]));
    let address = lb.address();
    let (_refused, last) = lb.while_stopped(|| {
        let refused = Vec::from_iter((0..BURST).map(|_| connect_from(denied, address)));
        (refused, connect_from(client(0), address))
    });
    assert_eq!(last.line(), "a");
    lb.reload(&on_listener(&listener, &one_pool("attempts = 2", &[&a])));
    assert_eq!(lb.logged("out of resources").len(), 0);
}

#[test]
fn a_burst_is_shared_out_and_held_to_each_upstreams_limit() {
    let [a, b] = ["a", "b"].map(Backend::named);
    let settings = format!("{UNCHECKED}\nbalance = 'least-connections'");
    let lb = start(
        "",
        &pool_of(&settings, &[(&a, "max_connections = 5"), (&b, "")]),
    );
    let address = lb.address();
    let clients = lb.while_stopped(|| [(); 16].map(|()| connect(address)));
    let reached = clients.each_ref().map(|client| client.line());
    let on_a = |clients: &[String]| clients.iter().filter(|name| *name == "a").count();
    assert_eq!((on_a(&reached[..8]), on_a(&reached)), (4, 5));
}
