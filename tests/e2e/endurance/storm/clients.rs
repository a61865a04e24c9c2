//! The traffic.

use std::io::{self, Write};
use std::net::{SocketAddr, TcpStream};
use std::ops::Range;
use std::thread;
use std::time::Duration;

use fastrand::Rng;

use super::Storm;
use super::backend::Life;
use super::script::{CLIENTS, Door, End, Script};
use crate::support::*;

#[derive(Default)]
pub struct Outcomes {
    pub connections: u64,
    /// Those that clients checked. Backends check about as many.
    pub bytes: u64,
    pub failures: Vec<Failure>,
    pub greetings: Vec<Greeting>,
}

/// A client reached a backend.
#[derive(Debug)]
pub struct Greeting {
    pub number: u64,
    pub door: Door,
    pub life: Life,
    /// From before the client connected until it had read the banner.
    pub during: Range<Duration>,
}

#[derive(Debug)]
pub struct Failure {
    pub script: Script,
    pub during: Range<Duration>,
    /// Whose banner it had read.
    pub reached: Option<Life>,
    pub error: io::Error,
}

/// One client's connections, one after another until the storm is over.
pub fn keep_visiting(storm: &Storm, doors: [SocketAddr; 3], client: u64) -> Outcomes {
    let mut outcomes = Outcomes::default();
    let mut random = storm.random(client);
    while storm.rages() {
        thread::sleep(ms(random.u64(..300)));
        let script = Script::new(storm.seed, outcomes.connections * CLIENTS + client);
        let (began, mut reached) = (storm.now(), None);
        outcomes.connections += 1;
        let outcome = open(&script, doors, &mut random, &mut reached).and_then(|stream| {
            outcomes.greetings.extend(reached.map(|life| Greeting {
                number: script.number,
                door: script.door,
                life,
                during: began..storm.now(),
            }));
            script.play(End::Client, &stream)
        });
        match outcome {
            Ok(bytes) => outcomes.bytes += bytes as u64,
            Err(error) => outcomes.failures.push(Failure {
                script,
                during: began..storm.now(),
                reached,
                error,
            }),
        }
    }
    outcomes
}

/// Connects, says which script it plays, and reads the banner.
fn open(
    script: &Script,
    [plain, hello, proxied]: [SocketAddr; 3],
    random: &mut Rng,
    reached: &mut Option<Life>,
) -> io::Result<TcpStream> {
    let (door, mut opening) = match script.door {
        Door::Plain | Door::PlainAndShy => (plain, Vec::new()),
        Door::Hello => (hello, script.hello()),
        Door::ProxyHeader => {
            let header = format!("PROXY TCP4 {} 127.0.0.1 1 2\r\n", script.source());
            (proxied, header.into())
        }
    };
    let number = format!("{}\n", script.number);
    let waits_for_banner = matches!(script.door, Door::PlainAndShy | Door::Hello);
    if !waits_for_banner {
        opening.extend(number.bytes());
    }
    let (start, rest) = opening.split_at(random.usize(..=opening.len()));
    let pause = ms(random.u64(..40));

    let mut stream =
        try_connect_from(script.sender(), door).expect("the balancer turned a client away");
    stream.write_all(start)?;
    thread::sleep(pause);
    stream.write_all(rest)?;
    *reached = Some(Life::parse(&stream.try_line()?));
    if waits_for_banner {
        stream.write_all(number.as_bytes())?;
    }
    Ok(stream)
}
