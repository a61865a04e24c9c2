//! Native checks and roles, against real servers.

mod mysql;
mod postgres;
mod promotion;
mod redis;
mod roles;
pub mod servers;

use std::fmt::Display;

use self::servers::PASSWORD;
use crate::network::{pool_of, verdict};
use crate::support::*;

/// A file that checks the upstream `a` at `address` often. `@` stands for the right password.
fn config(kind: &str, settings: &str, address: impl Display) -> String {
    let settings = settings.replace('@', &format!("password = '{PASSWORD}'"));
    let health =
        format!("check = '{kind}', interval = '20ms', timeout = '15s', fall = 1, {settings}");
    let health = format!("health = {{ {} }}", health.trim_end_matches([',', ' ']));
    pool_of(&health, &format!("{{ address = '{address}', name = 'a' }}"))
}

fn checking(kind: &str, settings: &str, address: impl Display) -> Balancer {
    Balancer::start(&config(kind, settings, address))
}

/// Asserts how the verdict starts for each of these settings. One that passes must do so again.
#[track_caller]
fn expect_verdicts(kind: &str, address: impl Display, cases: &[(&str, &str)]) {
    let unchecked = pool_of(UNCHECKED, "'192.0.2.1:1'");
    for (settings, expected) in cases {
        let lb = Balancer::start(&unchecked);
        let idle = lb.sockets();
        lb.reload(&config(kind, settings, &address));
        let verdict = verdict(&lb, "a");
        assert!(verdict.starts_with(expected), "{settings}: {verdict}");
        if verdict == "up" {
            eventually("more checks pass", || lb.checks_passed("a") >= 3);
        }
        // This often meets a check halfway, which must still end properly.
        lb.reload(&unchecked);
        eventually("the last check has ended", || lb.sockets() <= idle);
    }
}

#[track_caller]
fn expect_down(lb: &Balancer, words: &str) {
    lb.wait_line(words, |line| {
        line.message == "upstream down" && line.field("reason").contains(words)
    });
}
