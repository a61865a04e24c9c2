//! A backend whose health checks the test answers, so that it decides when each one ends.

use std::io::{self, Read, Write};
use std::net::TcpStream;
use std::ops::Deref;
use std::sync::{Arc, Condvar, Mutex};

use crate::support::*;

/// Pool settings for [`Server`]s. A check that is held outlasts any test that passes.
pub const CHECKED: &str = "health.check = 'expect'\nhealth.send = 'CHECK'\nhealth.expect = 'PASS'
                           health.interval = '50ms'\nhealth.timeout = '1m'";

/// To clients it is a [`Backend::named`].
pub struct Server {
    backend: Backend,
    checks: Arc<Checks>,
}

#[derive(Default)]
struct Checks {
    state: Mutex<State>,
    changed: Condvar,
}

#[derive(Default)]
struct State {
    passes: bool,
    /// How many more checks get an answer. The rest are held.
    answers_left: usize,
    held: usize,
}

impl Server {
    /// It passes its checks.
    pub fn new(name: &str) -> Self {
        Self::on(Port::reserve(), name)
    }

    pub fn on(port: Port, name: &str) -> Self {
        let (checks, banner) = (Arc::<Checks>::default(), format!("{name}\n"));
        let answering = checks.clone();
        let script = move |mut stream: TcpStream| {
            stream.write_all(banner.as_bytes())?;
            let mut first = [0; 64];
            let length = stream.read(&mut first)?;
            if first[..length] == *b"CHECK" {
                return answering.answer(stream);
            }
            stream.write_all(&first[..length])?;
            echo(stream)
        };
        let backend = Backend::script_on(port, script).called(name);
        let server = Self { backend, checks };
        server.pass();
        server
    }

    /// It holds its checks until told to pass or fail them.
    pub fn holding(name: &str) -> Self {
        let server = Self::new(name);
        server.hold();
        server
    }

    pub fn pass(&self) {
        self.answer(true, usize::MAX);
    }

    pub fn fail(&self) {
        self.answer(false, usize::MAX);
    }

    pub fn hold(&self) {
        self.answer(false, 0);
    }

    /// Passes or fails the next `number` checks, and holds those after them.
    pub fn answer(&self, passes: bool, number: usize) {
        let mut state = self.checks.state.lock().unwrap();
        (state.passes, state.answers_left) = (passes, number);
        self.checks.changed.notify_all();
    }

    /// Waits until a check is being held.
    #[track_caller]
    pub fn wait_for_check(&self) {
        eventually("a check arrives", || {
            let state = self.checks.state.lock().unwrap();
            state.answers_left == 0 && state.held > 0
        });
    }
}

impl Checks {
    fn answer(&self, mut stream: TcpStream) -> io::Result<()> {
        let mut state = self.state.lock().unwrap();
        state.held += 1;
        let mut state = self
            .changed
            .wait_while(state, |s| s.answers_left == 0)
            .unwrap();
        state.held -= 1;
        // A check that the balancer has given up uses no answer.
        if !stream.is_quiet_for(ms(0)) {
            return Ok(());
        }
        state.answers_left -= 1;
        stream.write_all(if state.passes { b"PASS" } else { b"FAIL" })
    }
}

impl Deref for Server {
    type Target = Backend;

    fn deref(&self) -> &Backend {
        &self.backend
    }
}

impl Drop for Server {
    fn drop(&mut self) {
        // Lets the threads of held checks end.
        self.fail();
    }
}
