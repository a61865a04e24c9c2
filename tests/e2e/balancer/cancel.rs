//! PostgreSQL's cancel request.

use std::io::{Read, Write};
use std::sync::{Arc, Mutex};

use super::*;

const SSL_REQUEST: [u8; 8] = [0, 0, 0, 8, 4, 210, 22, 47];
const STARTUP: [u8; 9] = [0, 0, 0, 9, 0, 3, 0, 0, 0];

fn cancel_request(key_length: usize) -> Vec<u8> {
    let words = [12 + key_length as u32, 80_877_102, 4242].map(u32::to_be_bytes);
    [words.concat(), Seeded::new(1).bytes(key_length)].concat()
}

/// Sends `request` in two pieces, and asserts that these servers get it before the client's end.
#[track_caller]
fn cancel(lb: &Balancer, source: IpAddr, request: &[u8], servers: &[&Backend]) {
    let client = connect_from(source, lb.address());
    client.send(&request[..10]);
    assert!(client.is_quiet_for(ms(20)));
    client.send(&request[10..]);
    let streams: Vec<_> = servers.iter().map(|server| server.accept()).collect();
    for stream in streams {
        stream.expect_bytes(request);
        assert!(client.is_quiet_for(ms(20)));
    }
    assert_eq!(client.rest(), b"");
}

#[test]
fn it_reaches_each_server_that_the_client_is_connected_to_and_no_other() {
    let [a, b, c, plain] = [(); 4].map(|()| Backend::manual());
    let full = |backend: &Backend| backend.upstream("max_connections = 1");
    let lb = Balancer::start(&format!(
        "workers = 3\n[[listener]]\naddress = '127.0.0.1:0'\nstarttls = 'postgres'\n\
         pool = 'plain'\nroutes = [{{ sni = 'db.test', pool = 'db' }}]\n\
         [pool.db]\nbalance = 'round-robin'\nconnect_timeout = '1m'\n{UNCHECKED}\nupstreams = [{}, {}, {}]\n\
         [pool.plain]\n{UNCHECKED}\nconnect_timeout = '1m'\nupstreams = ['{plain}']",
        full(&a),
        full(&b),
        full(&c),
    ));
    let warning = lb.run(["check"]).stderr;
    assert!(warning.contains("lands in pool plain"), "{warning}");

    let mut sessions = Vec::new();
    let mut reached: Vec<&Backend> = Vec::new();
    for source in [client(1), client(1), client(2)] {
        let stream = connect_from(source, lb.address());
        stream.send([&SSL_REQUEST[..], &Hello::named("db.test").bytes()].concat());
        let is_new = |server: &&Backend| {
            server.accepted() > 0 && !reached.iter().any(|r| std::ptr::eq(*r, *server))
        };
        let server = eventually_some("a server is dialled", || {
            [&a, &b, &c].into_iter().find(is_new)
        });
        let inner = server.accept();
        inner.send("S!");
        stream.expect_bytes("S!");
        reached.push(server);
        sessions.push((stream, inner));
    }
    cancel(&lb, client(1), &cancel_request(4), &reached[..2]);
    cancel(&lb, client(3), &cancel_request(4), &[]);

    let without_tls = connect_from(client(2), lb.address());
    without_tls.send(STARTUP);
    let inner = plain.accept();
    inner.expect_bytes(STARTUP);
    lb.run(["upgrade"]).success();
    lb.wait_log("upgrade finished");
    cancel(&lb, client(2), &cancel_request(256), &[reached[2], &plain]);
    assert_eq!([&a, &b, &c, &plain].map(Backend::accepted), [2; 4]);
}

#[test]
fn a_pool_with_a_postgres_check_needs_no_starttls() {
    let cancels = Arc::new(Mutex::new(Vec::new()));
    let server = |name: &'static str| {
        let cancels = cancels.clone();
        let script = move |mut stream: TcpStream| {
            let mut first = [0; 8];
            stream.read_exact(&mut first)?;
            if first == SSL_REQUEST {
                writeln!(stream, "{name}")?;
                return echo(stream);
            }
            if cancel_request(4).starts_with(&first) {
                cancels.lock().unwrap().push(name);
            }
            stream.read(&mut [0; 256]).map(drop)
        };
        Backend::script(script).called(name)
    };
    // Both fail their check, and are tried for want of a better one.
    let (a, b) = (server("a"), server("b"));
    let settings = "balance = 'round-robin'\nhealth.check = 'postgres'";
    let lb = Balancer::start(&one_pool(settings, &[&a, &b]));
    let session = connect(lb.address());
    session.send(SSL_REQUEST);
    let name = session.line();
    for _ in 0..2 {
        let client = connect(lb.address());
        client.send(cancel_request(4));
        assert_eq!(client.rest(), b"");
    }
    assert_eq!(*cancels.lock().unwrap(), [&name, &name]);
}
