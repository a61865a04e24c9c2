//! What one connection does. Both of its ends derive that from its number, and check each other.

use std::io::{self, ErrorKind};
use std::net::{IpAddr, Shutdown, TcpStream};
use std::thread;
use std::time::Duration;

use fastrand::Rng;

use crate::support::*;

/// Clients at once. The upper half of them linger, so that every change meets open connections.
pub const CLIENTS: u64 = 64;
/// Each connection has an address to itself, by which the log is searched.
const ADDRESSES: usize = 2_000_000;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum End {
    Client,
    Backend,
}

/// The way in, which decides the pool.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Door {
    /// Speaks first, and so cannot be retried once a backend has had its bytes.
    Plain,
    /// Waits for the banner before it says anything.
    PlainAndShy,
    /// Sends a ClientHello, and nothing more before the banner.
    Hello,
    /// Speaks first, to a pool with `retry = "always"`.
    ProxyHeader,
}

#[derive(Clone, Copy, Debug)]
enum Step {
    Send(End, usize),
    BothSend(usize),
    Pause(End, Duration),
    Finish(End),
    /// Fills every buffer on the way, then resets.
    Abort(End),
}

#[derive(Debug)]
pub struct Script {
    pub number: u64,
    pub door: Door,
    seed: u64,
    steps: Vec<Step>,
}

impl Script {
    pub fn new(storm_seed: u64, number: u64) -> Self {
        let seed = Rng::with_seed(storm_seed).u64(..) ^ Rng::with_seed(number).u64(..);
        let random = &mut Rng::with_seed(seed);
        let doors = [
            Door::Plain,
            Door::PlainAndShy,
            Door::Hello,
            Door::ProxyHeader,
        ];
        Self {
            number,
            door: random.choice(doors).unwrap(),
            seed,
            steps: steps(random, number % CLIENTS >= CLIENTS / 2),
        }
    }

    /// The client's address, as the balancer is to see it.
    pub fn source(&self) -> IpAddr {
        client(self.number as usize % ADDRESSES)
    }

    /// The address that it connects from.
    pub fn sender(&self) -> IpAddr {
        match self.door {
            Door::ProxyHeader => client(ADDRESSES + self.number as usize % ADDRESSES),
            _ => self.source(),
        }
    }

    /// Empty at the other doors.
    pub fn hello(&self) -> Vec<u8> {
        let hello = Hello::named(format!("n{}.storm.test", self.number));
        match self.door {
            Door::Hello => hello.padding(self.seed as usize % 3000).bytes(),
            _ => Vec::new(),
        }
    }

    /// Plays one end, and gives the bytes that it checked. A wrong byte panics.
    pub fn play(&self, me: End, stream: &TcpStream) -> io::Result<usize> {
        let [mut mine, mut theirs] =
            [me, me.other()].map(|end| Seeded::new(self.seed ^ end as u64));
        for &step in &self.steps {
            match step {
                Step::Send(end, length) if end == me => mine.write(stream, length)?,
                Step::Send(_, length) => theirs.read(stream, length)?,
                Step::BothSend(length) => thread::scope(|scope| {
                    let writer = scope.spawn(|| mine.write(stream, length));
                    theirs.read(stream, length).and(writer.join().unwrap())
                })?,
                Step::Pause(end, time) if end == me => thread::sleep(time),
                Step::Pause(..) => {}
                Step::Finish(end) if end == me => stream.shutdown(Shutdown::Write)?,
                Step::Finish(_) => assert_eq!(theirs.read_to_end(stream)?, 0, "bytes too many"),
                Step::Abort(end) if end == me => {
                    stream.set_write_timeout(Some(ms(20)))?;
                    let full = mine.write(stream, 16 << 20);
                    stream.reset();
                    full.or_else(|error| match error.kind() {
                        ErrorKind::WouldBlock => Ok(()),
                        _ => Err(error),
                    })?;
                }
                Step::Abort(_) => {
                    thread::sleep(ms(300));
                    expect_reset(me, theirs.read_to_end(stream))?;
                }
            }
        }
        Ok(theirs.offset())
    }
}

fn expect_reset(me: End, outcome: io::Result<usize>) -> io::Result<()> {
    match outcome {
        Ok(_) => Err(io::Error::other("a reset came as a clean end")),
        Err(error) if error.kind() == ErrorKind::ConnectionReset => Ok(()),
        // A reset is sent once, and a blackhole may have swallowed it.
        Err(error) if error.kind() == ErrorKind::WouldBlock && me == End::Backend => Ok(()),
        Err(error) => Err(error),
    }
}

impl End {
    fn other(self) -> Self {
        match self {
            Self::Client => Self::Backend,
            Self::Backend => Self::Client,
        }
    }
}

fn steps(random: &mut Rng, lingers: bool) -> Vec<Step> {
    use Step::*;
    let one = random.choice([End::Client, End::Backend]).unwrap();
    let other = one.other();
    let (small, large) = (random.usize(1..3000), random.usize(100_000..4_000_000));
    let long = ms(random.u64(500..4000));
    let round = [Send(one, small), Send(other, random.usize(1..20_000))];
    let ending = [Finish(one), Finish(other)];
    match (lingers, random.u8(..20)) {
        (false, 0) => [&[Send(one, large)][..], &round, &ending].concat(),
        (false, 1) => [&[BothSend(large / 2)][..], &ending].concat(),
        (false, 2..=4) => vec![Send(one, small), Finish(one), round[1], Finish(other)],
        (false, 5..=7) => [&round.repeat(random.usize(2..12))[..], &ending].concat(),
        (false, _) => [round, ending].concat(),
        (true, 0..=3) => [&round[..], &[Abort(one)]].concat(),
        // A reader that stalls.
        (true, 4..=7) => [&[Pause(other, long), Send(one, 2 * large)][..], &ending].concat(),
        // Half closed for long.
        (true, 8..=11) => vec![
            Finish(one),
            Pause(other, long),
            Send(other, large / 8),
            Finish(other),
        ],
        (true, _) => {
            let slow_round = [round[0], round[1], Pause(one, long / 8)];
            [&slow_round.repeat(random.usize(2..20))[..], &ending].concat()
        }
    }
}
