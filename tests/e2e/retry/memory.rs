//! The memory budget for first bytes.

use super::*;

const FULL: &str = "retry memory is full";
/// So many hellos of [`big_hello`]'s size pass the budget.
const ENOUGH: usize = 600;

fn big_hello() -> Vec<u8> {
    Hello::named("a.test").padding(60_000).bytes()
}

#[test]
fn past_the_budget_connections_work_without_a_retry_until_bytes_are_freed() {
    let pair = Pair::new("", "balance = 'sni'", Change::None);
    let (big, small) = (big_hello(), hello());
    let waiting: Vec<_> = (0..ENOUGH).map(|_| pair.open(&big)).collect();
    pair.lb.wait_log(FULL);

    let (client, server) = pair.open(&small);
    converse(&client, &server);
    let (client, server) = pair.open(&big);
    server.reset();
    client.expect_reset();
    assert_eq!(pair.second.accepted(), 0);

    // Kept bytes go at the upstream's first byte, while the connections stay.
    waiting
        .iter()
        .for_each(|(client, server)| converse(client, server));
    let (client, server) = pair.open(&big);
    server.reset();
    pair.second_serves(&client, &big);
    assert_eq!(pair.lb.logged(FULL).len(), 1);
}

#[test]
fn unfinished_hellos_share_the_budget_and_are_still_routed_past_it() {
    let (a, other) = (Backend::named("a"), Backend::named("other"));
    let lb = Balancer::start(&format!(
        "[[listener]]\naddress = '127.0.0.1:0'\npool = 'other'\nhello_timeout = '1h'\n\
         accept_proxy_from = '127.0.0.1'\nroutes = [{{ sni = 'a.test', pool = 'a' }}]\n\
         [pool.a]\nupstreams = ['{a}']\n[pool.other]\nupstreams = ['{other}']"
    ));
    let begin = |bytes: &[u8]| {
        let client = connect(lb.address());
        client.send([b"PROXY UNKNOWN\r\n", bytes].concat());
        client
    };
    let finish = |client: &TcpStream, hello: &[u8]| {
        client.send(&hello[hello.len() - 1..]);
        assert_eq!(client.line(), "a");
        client.expect_bytes(hello);
    };
    let (big, small) = (big_hello(), hello());
    let stalled: Vec<_> = (0..ENOUGH).map(|_| begin(&big[..big.len() - 1])).collect();
    lb.wait_log(FULL);
    finish(&begin(&small[..small.len() - 1]), &small);
    stalled.iter().rev().for_each(|client| finish(client, &big));
}
