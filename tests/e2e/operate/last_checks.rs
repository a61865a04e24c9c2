//! Database checks that are under way when the process ends.

use std::io::{Read, Write};
use std::sync::mpsc;

use crate::support::*;

#[test]
fn a_stop_or_an_upgrade_lets_a_database_check_end_but_does_not_wait_for_its_timeout() {
    for (signal, answers) in [
        (Signal::TERM, true),
        (Signal::USR2, true),
        (Signal::TERM, false),
    ] {
        // Every check passes at once, except that the second one is handed to the test.
        let (checks, held) = mpsc::channel();
        let count = std::sync::atomic::AtomicUsize::new(0);
        let database = Backend::script(move |mut stream| {
            let _ = stream.read(&mut [0; 256])?;
            match count.fetch_add(1, std::sync::atomic::Ordering::Relaxed) {
                1 => drop(checks.send(stream.try_clone()?)),
                _ => stream.write_all(b"+PONG\r\n")?,
            }
            stream.read_to_end(&mut Vec::new()).map(drop)
        });
        let health = "health = { check = 'redis', interval = '100ms', timeout = '10m' }";
        let lb = Balancer::start(&one_pool(health, &[&database]));
        let (mut check, pid) = (held.recv_timeout(ms(30_000)).unwrap(), lb.pid());
        lb.signal(signal);
        lb.wait_log(if signal == Signal::TERM {
            "stopped"
        } else {
            "upgrade finished"
        });
        if answers {
            check.set_read_timeout(Some(ms(200))).unwrap();
            assert!(check.peek(&mut [0]).is_err(), "the check was cut");
            check.write_all(b"+PONG\r\n").unwrap();
        }
        eventually("it has exited", || !program::is_alive(pid));
    }
}
