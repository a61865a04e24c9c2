//! Clients of an upstream that is ejected, and upstreams that are ejected for failing clients.

use std::io::{Read, Write};
use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::SeqCst;

use super::*;

/// [`with_each_change`], with checks, which `first` fails once it is stopped.
fn checked(pool: &str, scenario: impl Fn(&Pair) + Sync) {
    with_each_change(
        &format!("health = {{ interval = '50ms', fall = 1 }}\n{pool}"),
        scenario,
    );
}

fn eject_first(pair: &Pair) {
    pair.first.stop();
    pair.lb
        .wait_log_with("upstream down", &[("upstream", "first")]);
}

#[test]
fn a_client_that_waits_on_an_ejected_upstream_goes_on_if_that_is_safe() {
    for close in [false, true] {
        checked(&format!("close_when_down = {close}"), |pair| {
            let hello = hello();
            let (waiting, frozen) = pair.open(&hello);
            let (asking, server) = pair.open(REQUEST);
            pair.change();
            eject_first(pair);
            pair.second_serves(&waiting, &hello);
            frozen.expect_reset();
            match close {
                true => _ = asking.expect_reset(),
                false => converse(&asking, &server),
            }
            pair.expect_counts(1, 0);
            assert_eq!(pair.second.accepted(), 1);
        });
    }
}

#[test]
fn with_nowhere_to_go_it_stays_unless_the_pool_closes_it() {
    for close in [false, true] {
        // The second passes its checks, and is full.
        let settings = format!("close_when_down = {close}\nqueue_timeout = '100ms'");
        checked(&settings, |pair| {
            let (client, server) = pair.open(&hello());
            pair.lb.run(["drain", "first"]).success();
            let _occupant = (connect(pair.lb.address()), pair.second.accept());
            pair.change();
            let full = pair
                .config
                .replace("backup = true", "backup = true, max_connections = 1");
            pair.lb.reload(&full);
            eject_first(pair);
            if close {
                client.expect_reset();
                pair.expect_closed("first", "upstream-down");
            } else {
                converse(&client, &server);
            }
        });
    }
}

/// Says its name to each client that has spoken. While `broken`, it treats clients by `fail`.
fn breakable(name: &'static str, fail: fn(TcpStream)) -> (Backend, Arc<AtomicBool>) {
    let broken = Arc::new(AtomicBool::new(false));
    let is_broken = broken.clone();
    let script = move |mut stream: TcpStream| {
        if is_broken.load(SeqCst) {
            fail(stream);
        } else if stream.read(&mut [0; 4096])? > 0 {
            writeln!(stream, "{name}")?;
            stream.read_to_end(&mut Vec::new())?;
        }
        Ok(())
    };
    (Backend::script(script).called(name), broken)
}

/// How the upstream fails, what clients send, and a pool setting.
type Case<'a> = (fn(TcpStream), &'a [u8], &'a str);

fn freeze(mut stream: TcpStream) {
    let _ = stream.read_to_end(&mut Vec::new());
    std::thread::sleep(ms(2000));
}

/// As a forwarder does, which leaves nothing unread to cause a reset.
fn read_and_hang_up(mut stream: TcpStream) {
    stream.set_read_timeout(Some(ms(30))).unwrap();
    let _ = stream.read(&mut [0; 4096]);
}

fn ask(lb: &Balancer, n: usize, bytes: &[u8]) -> Option<String> {
    let mut stream = connect_from(client(n), lb.address());
    stream.write_all(bytes).ok()?;
    stream.try_line().ok()
}

#[test]
fn an_upstream_that_fails_its_clients_is_ejected_once_and_returns_when_it_serves() {
    let cases: [Case; 5] = [
        (drop, &hello(), ""),
        (ENDINGS[1], &hello(), ""),
        (freeze, &hello(), "reply_timeout = '300ms'"),
        // These clients are lost, but not for long.
        (drop, REQUEST, ""),
        (read_and_hang_up, REQUEST, ""),
    ];
    let scenario = |(fail, bytes, setting): Case| {
        let ((a, broken), (b, _)) = (breakable("a", fail), breakable("b", drop));
        let health = "health = { interval = '100ms', timeout = '300ms' }";
        let settings = format!("balance = 'round-robin'\n{health}\n{setting}");
        let lb = Balancer::start(&one_pool(&settings, &[&a, &b]));
        let mut clients = 0..;
        let mut next = || ask(&lb, clients.next().unwrap(), bytes);

        broken.store(true, SeqCst);
        eventually("it is ejected", || {
            assert!(next().is_some() || bytes == REQUEST, "a client was lost");
            !lb.logged("upstream down").is_empty()
        });
        let checks = || lb.upstream("a")["checks_failed"].as_u64().unwrap();
        let before = checks();
        eventually("it has been checked again and again", || {
            checks() > before + 4
        });
        assert!((0..6).all(|_| next().as_deref() == Some("b")));
        assert!(lb.logged("upstream up").is_empty());

        broken.store(false, SeqCst);
        eventually("it serves again", || next().as_deref() == Some("a"));
        assert_eq!(lb.logged("upstream down").len(), 1);
    };
    std::thread::scope(|scope| {
        for case in cases {
            scope.spawn(move || scenario(case));
        }
    });
}

#[test]
fn neither_one_client_nor_a_hello_that_all_refuse_ejects_anybody() {
    let picky = |name: &'static str, refuses: &'static [&str]| {
        let script = move |mut stream: TcpStream| {
            let mut bytes = [0; 4096];
            let count = stream.read(&mut bytes)?;
            let text = String::from_utf8_lossy(&bytes[..count]);
            match refuses.iter().any(|word| text.contains(word)) {
                true => stream.reset(),
                false => writeln!(stream, "{name}")?,
            }
            Ok(())
        };
        Backend::script(script).called(name)
    };
    let (a, b) = (
        picky("a", &["odd.test", "bad.test", "POST"]),
        picky("b", &["bad.test"]),
    );
    let settings = "balance = 'round-robin'\nhealth.interval = '50ms'";
    let lb = Balancer::start(&one_pool(settings, &[&a, &b]));
    let [odd, bad] = ["odd.test", "bad.test"].map(|name| Hello::named(name).bytes());
    for n in 0..10 {
        assert_eq!(ask(&lb, 0, &odd).as_deref(), Some("b"));
        ask(&lb, 0, REQUEST);
        assert_eq!(ask(&lb, n, &bad), None);
    }
    let before = lb.checks_passed("a");
    eventually("any probe has had its say", || {
        lb.checks_passed("a") > before + 20
    });
    assert!(lb.logged("upstream down").is_empty());
}
