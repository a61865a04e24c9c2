//! 10,000 clients that wait for a first byte, with the balancer's memory capped.

use std::io::{Read, Write};
use std::net::{TcpListener, TcpStream};
use std::thread;

use super::floods::{MEMORY_CAP, crowd, isolated};
use super::{Footprint, MIB};
use crate::support::*;

const CLIENTS: usize = 10_000;

/// Each client has sent `hello`. The first upstream is frozen: only its kernel accepts.
struct Waiting {
    lb: Balancer,
    clients: Vec<TcpStream>,
    frozen: TcpListener,
    backup: TcpListener,
    /// How many the file limit let in. The rest are in the balancer's backlog.
    admitted: u64,
    before: Footprint,
}

impl Waiting {
    fn new(namespace: &Namespace, hello: &[u8]) -> Self {
        namespace.sysctl("net.core.somaxconn", "16384");
        let [frozen, backup] = [(); 2].map(|()| Port::reserve().listen(16_384));
        let [first, second] = [&frozen, &backup].map(|server| server.local_addr().unwrap());
        let upstreams = format!("['{first}', {{ address = '{second}', backup = true }}]");
        let pool = one_pool(&format!("{UNCHECKED}\nconnect_timeout = '1m'"), &[]);
        let config = format!("workers = 2\n{}", pool.replace("[]", &upstreams));
        let launch = Balancer::with(&config).wrapper(["prlimit", &format!("--data={MEMORY_CAP}")]);
        let lb = launch.start();
        let limit: u64 = lb.logged("ready")[0]
            .field("max_connections")
            .parse()
            .unwrap();
        let (admitted, before) = (limit.min(CLIENTS as u64), Footprint::at_rest(&lb));
        let clients = crowd(&lb, CLIENTS);
        clients.iter().for_each(|client| client.send(hello));
        eventually("every hello has been passed on", || {
            lb.upstream(&first.to_string())["bytes_sent"] == admitted * hello.len() as u64
        });
        let grown = lb.resident_bytes() - before.memory;
        println!(
            "{admitted} hellos of {} bytes take {} MiB",
            hello.len(),
            grown / MIB
        );
        Self {
            lb,
            clients,
            frozen,
            backup,
            admitted,
            before,
        }
    }

    /// Has `server` answer everyone, and asserts that each client hears it.
    fn serve(clients: Vec<TcpStream>, server: TcpListener, hello: &[u8]) {
        let hello = hello.to_vec();
        thread::spawn(move || {
            let mut got = vec![0; hello.len()];
            for mut stream in server.incoming().flatten() {
                if stream.read_exact(&mut got).is_ok() && got == hello {
                    let _ = stream.write_all(b"served");
                }
            }
        });
        for client in clients {
            client.expect_bytes("served");
        }
    }
}

#[test]
#[ignore = "needs root, iproute2 and a file limit of 20,000"]
fn with_ordinary_hellos_all_are_saved_when_their_upstream_dies() {
    isolated(|namespace| {
        // The size of one with a post-quantum key share.
        let hello = Hello::named("a.test").padding(1800).bytes();
        let waiting = Waiting::new(namespace, &hello);
        let lb = &waiting.lb;
        drop(waiting.frozen);
        Waiting::serve(waiting.clients, waiting.backup, &hello);
        assert_eq!(lb.status()["pools"][0]["clients_saved"], waiting.admitted);
        assert!(lb.logged("retry memory is full").is_empty());
        waiting.before.expect_again(lb, 8 * MIB);
    });
}

#[test]
#[ignore = "needs root, iproute2 and a file limit of 20,000"]
fn with_hellos_beyond_the_cap_all_are_served_when_their_upstream_thaws() {
    isolated(|namespace| {
        let hello = Hello::named("a.test").padding(24_000).bytes();
        assert!((hello.len() * CLIENTS) as u64 > MEMORY_CAP);
        let waiting = Waiting::new(namespace, &hello);
        let lb = &waiting.lb;
        Waiting::serve(waiting.clients, waiting.frozen, &hello);
        assert_eq!(lb.logged("retry memory is full").len(), 1);
        waiting.before.expect_again(lb, 8 * MIB);
    });
}
