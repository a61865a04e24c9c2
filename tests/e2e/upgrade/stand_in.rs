//! Lets a test play the new process.
//!
//! The installed binary becomes a script that runs this test executable again. That process passes
//! its standard input to the test, and lives until the test lets go of it.

use std::io::{self, Read};
use std::os::fd::AsFd;
use std::os::unix::net::{UnixListener, UnixStream};
use std::thread::JoinHandle;

use super::frames::{Frame, Wire};
use super::*;

const MEETING_PLACE: &str = "RINGLB_TEST_MEETING_PLACE";
/// The test that starts with [`play_if_asked`].
const ENTRY: &str = "upgrade::failures::a_death_at_any_step_before_the_commit_loses_nothing";

/// Never returns in the process that stands in.
pub fn play_if_asked() {
    let Some(place) = std::env::var_os(MEETING_PLACE) else {
        return;
    };
    let test = Wire(UnixStream::connect(place).unwrap());
    let introduction = format!(r#"{{"type":"stand-in","pid":{}}}"#, std::process::id());
    test.send(&introduction, &[io::stdin().as_fd()], b"");
    rustix::stdio::dup2_stdin(fs::File::open("/dev/null").unwrap()).unwrap();
    let _ = (&test.0).read(&mut [0]);
    std::process::exit(0);
}

pub struct StandIn {
    /// To the old process.
    pub wire: Wire,
    pub pid: u32,
    _lifeline: Wire,
}

impl StandIn {
    /// Runs `ringlb upgrade` on a balancer that was [`installed`].
    pub fn summon(lb: &Balancer) -> (Self, JoinHandle<Output>) {
        let place = lb.dir().join("meeting");
        let _ = fs::remove_file(&place);
        let listener = UnixListener::bind(&place).unwrap();
        listener.set_nonblocking(true).unwrap();
        let tests = std::env::current_exe().unwrap();
        let script = format!("{MEETING_PLACE}={place:?} exec {tests:?} --exact {ENTRY}");
        install_script(&installed_path(lb.dir()), &script);

        let command = upgrade_in_background(lb);
        let lifeline = Wire::new(eventually_some("it starts", || listener.accept().ok()).0);
        let mut met = lifeline.expect("stand-in");
        let stand_in = Self {
            wire: Wire::new(met.descriptors.remove(0).into()),
            pid: met.json["pid"].as_u64().unwrap() as u32,
            _lifeline: lifeline,
        };
        (stand_in, command)
    }

    /// Says hello in format 1, and returns the offer.
    pub fn greet(&self) -> Frame {
        self.wire
            .say(r#"{"type":"hello","version":"9.9.9","formats":[1,2]}"#);
        self.wire.expect("offer")
    }

    pub fn ask_for_connections(&self) {
        self.greet();
        self.wire.say(r#"{"type":"ready"}"#);
    }

    pub fn die(self) {
        program::send_signal(self.pid, Signal::KILL).unwrap();
        eventually("it is dead", || !is_alive(self.pid));
    }
}
