//! What tests of the real binary are made of. Everything blocks, on plain threads, and every wait
//! has a deadline of [`PATIENCE`], after which the test fails with the balancer's log.
//!
//! ```ignore
//! use crate::support::*;
//!
//! let (a, b) = (Backend::named("a"), Backend::named("b"));
//! let lb = Balancer::start(&one_pool("health.interval = '50ms'", &[&a, &b]));
//! assert_eq!(who(client(7), lb.address()), lb.owner(client(7)));
//! a.stop();
//! assert_eq!(lb.wait_log("upstream down").field("upstream"), "a");
//! ```
//!
//! | module | offers |
//! |---|---|
//! | [`command`] | `ringlb(["check"]).cwd(dir).run().success()`, and the same for other programs |
//! | [`balancer`], [`launch`] | a running balancer: addresses, reloads, signals, commands, resources |
//! | [`log`] | its log lines, and waiting for one |
//! | [`port`], [`backend`] | reserved ports; servers that name themselves, echo, refuse or stay silent |
//! | [`client`](mod@client) | connections from a chosen source, and reading, ending and resetting them |
//! | [`hello`] | ClientHellos, built by hand or by rustls |
//! | [`stream`] | seeded bytes that the reader checks |
//! | [`program`], [`namespace`] | Debian's servers and network namespaces, for ignored tests |

// A toolbox: a tool may be without a user for a while.
#![allow(dead_code, unused_imports)]

pub mod backend;
pub mod balancer;
pub mod client;
pub mod command;
pub mod hello;
pub mod launch;
pub mod log;
pub mod namespace;
pub mod port;
pub mod program;
pub mod stream;

use std::time::{Duration, Instant};

pub use rustix::process::Signal;

pub use backend::{Backend, echo};
pub use balancer::{Balancer, one_pool};
pub use client::{Peer, client, connect, connect_from, try_connect_from, try_who, who};
pub use command::{BINARY, Output, binary, ringlb, tool};
pub use hello::{Hello, rustls_hello};
pub use log::Line;
pub use namespace::Namespace;
pub use port::{Port, PortRange};
pub use program::{Program, from_conda};
pub use stream::Seeded;

/// How long anything may take on a busy machine. Only a failing test waits this long.
pub const PATIENCE: Duration = Duration::from_secs(20);

pub const fn ms(milliseconds: u64) -> Duration {
    Duration::from_millis(milliseconds)
}

/// A pool setting: every upstream counts as up.
pub const UNCHECKED: &str = "health.check = 'none'";

/// A pool setting: a check that a [`Backend::named`] passes and, unlike the default, accepts.
pub const SEEN_CHECK: &str = "health.check = 'expect'\nhealth.expect = \"\\n\"";

/// Waits until `holds`. `what` completes "waited in vain until ...".
#[track_caller]
pub fn eventually(what: &str, mut holds: impl FnMut() -> bool) {
    eventually_some(what, || holds().then_some(()));
}

/// Waits until `look` finds something.
#[track_caller]
pub fn eventually_some<T>(what: &str, look: impl FnMut() -> Option<T>) -> T {
    match poll(PATIENCE, look) {
        Some(found) => found,
        None => panic!("waited in vain until {what}"),
    }
}

/// Asks `look`, less and less often, until it finds something or `limit` has passed.
pub fn poll<T>(limit: Duration, mut look: impl FnMut() -> Option<T>) -> Option<T> {
    let start = Instant::now();
    let mut pause = ms(2);
    loop {
        let found = look();
        if found.is_some() || start.elapsed() > limit {
            return found;
        }
        std::thread::sleep(pause);
        pause = (pause * 2).min(ms(50));
    }
}
