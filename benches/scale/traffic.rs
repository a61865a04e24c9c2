//! The upstreams, and clients that notice when the balancer pauses.

use std::fmt;
use std::io::{self, Read, Write};
use std::net::{Ipv4Addr, TcpStream};
use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::thread;
use std::time::{Duration, Instant};

use crate::balancer::FRONT_PORT;
use crate::common::Result;
use crate::common::backend::{Backend, Service};
use crate::common::report::figure;

const PACE: Duration = Duration::from_millis(1);
/// Clients go on for this long after an event, to catch work that it left behind.
const AFTERMATH: Duration = Duration::from_millis(200);

/// All upstreams on one port, served by a thread until the sandbox ends.
#[derive(Default)]
pub struct Upstreams {
    dead: AtomicBool,
}

impl Upstreams {
    pub fn serve(port: u16, size: usize) -> Result<Arc<Self>> {
        let then_close = false;
        let mut backend = Backend::listen(port, Service::Answer { size, then_close })?;
        let upstreams = Arc::new(Self::default());
        let shared = upstreams.clone();
        thread::spawn(move || {
            loop {
                if let Err(error) = backend.turn(|_, _, _| Ok(())) {
                    eprintln!("error: {error}");
                    std::process::exit(1);
                }
                if shared.dead.load(Relaxed) {
                    backend.stop_listening();
                }
            }
        });
        Ok(upstreams)
    }

    /// From now on they refuse connections.
    pub fn kill(&self) {
        self.dead.store(true, Relaxed);
    }
}

/// The worst that clients saw.
#[derive(Clone, Copy, Default)]
pub struct Pauses {
    open: Duration,
    new: Duration,
    pub failed_connections: u32,
}

impl Pauses {
    pub fn include(&mut self, other: Self) {
        self.open = self.open.max(other.open);
        self.new = self.new.max(other.new);
        self.failed_connections += other.failed_connections;
    }
}

impl fmt::Display for Pauses {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let [open, new] = [self.open, self.new].map(|pause| figure(pause.as_secs_f64() * 1e3));
        write!(f, "{open}, {new}")
    }
}

pub struct Clients {
    hellos: Vec<Vec<u8>>,
    kept: TcpStream,
}

impl Clients {
    pub fn connect(hellos: Vec<Vec<u8>>) -> Result<Self> {
        let kept = greet(&hellos[0])?;
        Ok(Self { hellos, kept })
    }

    /// Runs `event` while one client plays ping-pong and another keeps connecting.
    pub fn during<T>(&self, event: impl FnOnce() -> Result<T>) -> Result<(T, Pauses)> {
        let over = AtomicBool::new(false);
        thread::scope(|scope| {
            let open = scope.spawn(|| repeat(&over, || exchange(&self.kept, &self.hellos[0])));
            let new = scope.spawn(|| {
                let mut hellos = self.hellos.iter().cycle();
                repeat(&over, || {
                    hellos.next().map(|hello| greet(hello)).transpose()
                })
            });
            let outcome = event();
            thread::sleep(AFTERMATH);
            over.store(true, Relaxed);
            let (Ok((open, 0)), Ok((new, failed_connections))) = (open.join(), new.join()) else {
                return Err("the open connection was cut".into());
            };
            let pauses = Pauses {
                open,
                new,
                failed_connections,
            };
            Ok((outcome?, pauses))
        })
    }
}

/// The longest that a step took, and how many failed.
fn repeat<T>(over: &AtomicBool, mut step: impl FnMut() -> io::Result<T>) -> (Duration, u32) {
    let (mut longest, mut failures) = (Duration::ZERO, 0);
    while !over.load(Relaxed) {
        let start = Instant::now();
        failures += u32::from(step().is_err());
        longest = longest.max(start.elapsed());
        thread::sleep(PACE.saturating_sub(start.elapsed()));
    }
    (longest, failures)
}

fn greet(hello: &[u8]) -> io::Result<TcpStream> {
    let socket = TcpStream::connect((Ipv4Addr::LOCALHOST, FRONT_PORT))?;
    socket.set_read_timeout(Some(Duration::from_secs(20)))?;
    exchange(&socket, hello)?;
    Ok(socket)
}

pub fn exchange(mut socket: &TcpStream, request: &[u8]) -> io::Result<()> {
    socket.write_all(request)?;
    socket.read_exact(&mut vec![0; request.len()])
}
