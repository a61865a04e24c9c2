//! The load generator: one thread that is both the clients and the upstreams of one proxy.

use std::collections::{BTreeMap, HashMap, HashSet};
use std::io::{BufRead, BufReader, Write};
use std::net::{Ipv4Addr, SocketAddr, TcpStream};
use std::process::{Child, ChildStdout, Command};
use std::time::{Duration, Instant};

use rustix::event::epoll::EventFlags;
use rustix::io::Errno;
use rustix::net::{RecvFlags, connect, recv};
use serde::{Deserialize, Serialize};
use slab::Slab;
use socket2::{Domain, Socket, Type};

use crate::Job;
use crate::common::backend::{Backend, CHUNK, Poller, Service};
use crate::common::process::{CpuMeter, bytes, field, memory, spawn};
use crate::common::{Result, hello, sandbox};
use crate::configs::Route;

const NAMES: u32 = 512;
const CLIENT_ADDRESSES: u32 = 8192;
/// Idle connections are opened this many at a time.
const OPENING: usize = 32;
const PATIENCE: Duration = Duration::from_secs(30);

#[derive(Clone, Copy, PartialEq, Serialize, Deserialize)]
pub enum Traffic {
    /// A connection for each exchange, which the upstream closes.
    Connections(Vary),
    PingPong,
    /// An operation is a byte.
    Download,
    /// One exchange on each connection, which then stays open.
    Idle,
}

/// What differs from one connection to the next.
#[derive(Clone, Copy, PartialEq, Serialize, Deserialize)]
pub enum Vary {
    Nothing,
    /// The request is a ClientHello, whatever the shape's size.
    ServerName,
    ClientAddress,
}

#[derive(Clone, Copy, Serialize, Deserialize)]
pub struct Shape {
    pub traffic: Traffic,
    pub connections: usize,
    /// Bytes in a request, and in its answer.
    pub size: usize,
}

#[derive(Serialize, Deserialize)]
pub struct Load {
    pub shape: Shape,
    pub route: Route,
    /// The process whose use of CPU and memory is measured.
    pub subject: u32,
    pub warm_up: Duration,
    pub span: Duration,
}

#[derive(Serialize, Deserialize)]
pub struct Outcome {
    pub operations: f64,
    pub seconds: f64,
    pub cpu_by_thread: BTreeMap<u32, f64>,
    pub memory_growth: f64,
    /// Of the whole machine's slabs, which hold sockets, their files and their epoll entries.
    pub kernel_growth: f64,
}

/// A load in a process of its own.
pub struct Generator {
    process: Child,
    lines: BufReader<ChildStdout>,
}

impl Generator {
    pub fn start(mut launcher: Command, load: Load) -> Result<Self> {
        sandbox::append_job(&mut launcher, &Job::Load(load))?;
        let mut process = spawn(&mut launcher)?;
        let lines = BufReader::new(process.stdout.take().ok_or("no pipe from the load")?);
        Ok(Self { process, lines })
    }

    pub fn await_warm(&mut self) -> Result<()> {
        self.lines.skip_until(b'\n')?;
        Ok(())
    }

    pub fn finish(mut self) -> Result<Outcome> {
        let outcome = serde_json::from_reader(self.lines);
        match self.process.wait()?.success() {
            true => Ok(outcome?),
            false => Err("the load failed".into()),
        }
    }
}

/// The inside of a [`Generator`]. It prints an empty line once warm, and then its outcome.
pub fn generate(load: Load) -> Result<()> {
    let Shape { traffic, .. } = load.shape;
    let mut clients = Clients::new(load.shape, load.route.front)?;
    let service = match traffic {
        Traffic::Download => Service::Stream,
        _ => Service::Answer {
            size: clients.requests[0].len(),
            then_close: matches!(traffic, Traffic::Connections(_)),
        },
    };
    let backend = &mut Backend::listen(load.route.back, service)?;

    // A few rounds keep the set-up of the last connections out of the measurement.
    let (at_first, rounds) = match traffic {
        Traffic::Idle => (1, 1),
        _ => (load.shape.connections, 3),
    };
    for _ in 0..at_first {
        clients.dial(&backend.poller)?;
    }
    clients.run_until(backend, |clients| clients.operations >= at_first * rounds)?;
    clients.run_for(backend, load.warm_up)?;
    println!();

    clients.operations = 0;
    let slabs = match traffic {
        Traffic::Idle => settled_kernel_memory()?,
        _ => kernel_memory()?,
    };
    let resident = memory(load.subject, "VmRSS")?;
    let (start, meter) = (Instant::now(), CpuMeter::start(load.subject)?);
    if traffic == Traffic::Idle {
        while clients.open.len() <= load.shape.connections {
            clients.run_until(backend, |clients| clients.unanswered < OPENING)?;
            clients.dial(&backend.poller)?;
        }
        clients.run_until(backend, |clients| clients.unanswered == 0)?;
        clients.run_for(backend, Duration::from_millis(300))?;
    } else {
        clients.run_for(backend, load.span)?;
    }
    let outcome = Outcome {
        operations: clients.operations as f64,
        seconds: start.elapsed().as_secs_f64(),
        cpu_by_thread: meter.by_thread()?,
        memory_growth: memory(load.subject, "VmRSS")? - resident,
        kernel_growth: kernel_memory()? - slabs,
    };

    // A proxy must not get away with leaving some connections hanging.
    clients.finishing = true;
    clients.run_until(backend, |clients| clients.unanswered == 0)?;
    if outcome.operations == 0.0 {
        return Err("nothing got through while the load was measured".into());
    }
    if clients.keys > 1 && HashSet::<_>::from_iter(clients.owners.values()).len() < 2 {
        return Err("every key went to the same upstream".into());
    }
    Ok(serde_json::to_writer(std::io::stdout(), &outcome)?)
}

/// The kernel frees the sockets of the round before in its own time.
fn settled_kernel_memory() -> Result<f64> {
    let mut last = kernel_memory()?;
    loop {
        std::thread::sleep(Duration::from_millis(700));
        let now = kernel_memory()?;
        if now > last - 100_000.0 {
            return Ok(now);
        }
        last = now;
    }
}

struct Clients {
    traffic: Traffic,
    front: SocketAddr,
    /// One for each key, or one for all.
    requests: Vec<Vec<u8>>,
    keys: u32,
    next_key: u32,
    /// Where each key went first, which shows whether the proxy really hashes it.
    owners: HashMap<u32, Ipv4Addr>,
    open: Slab<Client>,
    unanswered: usize,
    operations: usize,
    finishing: bool,
    buffer: Vec<u8>,
}

struct Client {
    socket: TcpStream,
    key: u32,
    has_spoken: bool,
    received: usize,
}

impl Clients {
    fn new(shape: Shape, front: u16) -> Result<Self> {
        let plain = vec![vec![b'.'; shape.size]];
        let (keys, requests) = match shape.traffic {
            Traffic::Connections(Vary::ServerName) => (NAMES, hello::hellos(NAMES)?),
            Traffic::Connections(Vary::ClientAddress) => (CLIENT_ADDRESSES, plain),
            _ => (1, plain),
        };
        Ok(Self {
            traffic: shape.traffic,
            front: (Ipv4Addr::LOCALHOST, front).into(),
            requests,
            keys,
            next_key: 0,
            owners: HashMap::new(),
            open: Slab::new(),
            unanswered: 0,
            operations: 0,
            finishing: false,
            buffer: vec![0; CHUNK],
        })
    }

    fn run_for(&mut self, backend: &mut Backend, span: Duration) -> Result<()> {
        let start = Instant::now();
        while start.elapsed() < span {
            backend.turn(|poller, index, flags| self.step(poller, index, flags))?;
        }
        Ok(())
    }

    fn run_until(&mut self, backend: &mut Backend, done: impl Fn(&Self) -> bool) -> Result<()> {
        let start = Instant::now();
        while !done(self) {
            if start.elapsed() > PATIENCE {
                return Err(format!("{} connections got no answer", self.unanswered).into());
            }
            backend.turn(|poller, index, flags| self.step(poller, index, flags))?;
        }
        Ok(())
    }

    fn dial(&mut self, poller: &Poller) -> Result<()> {
        let key = self.next_key;
        self.next_key = (key + 1) % self.keys;
        let socket = Socket::new(Domain::IPV4, Type::STREAM.nonblocking(), None)?;
        if self.traffic == Traffic::Connections(Vary::ClientAddress) {
            let address = Ipv4Addr::from_bits(Ipv4Addr::new(127, 2, 0, 1).to_bits() + key);
            socket.bind(&SocketAddr::from((address, 0)).into())?;
        }
        match connect(&socket, &self.front) {
            Ok(()) | Err(Errno::INPROGRESS) => {}
            Err(error) => return Err(format!("cannot connect: {error}").into()),
        }
        let interest = EventFlags::IN | EventFlags::OUT | EventFlags::RDHUP | EventFlags::ET;
        poller.watch(&socket, self.open.vacant_key() as u64, interest)?;
        self.open.insert(Client {
            socket: socket.into(),
            key,
            has_spoken: false,
            received: 0,
        });
        self.unanswered += 1;
        Ok(())
    }

    fn step(&mut self, poller: &Poller, index: usize, flags: EventFlags) -> Result<()> {
        if !self.open[index].has_spoken {
            self.request(index)?;
        }
        if flags == EventFlags::OUT {
            return Ok(());
        }
        // TRUNC discards without copying, which leaves more of the CPU to the proxy.
        let how = match self.traffic {
            Traffic::Connections(_) => RecvFlags::empty(),
            _ => RecvFlags::TRUNC,
        };
        loop {
            let count = match recv(&self.open[index].socket, &mut self.buffer[..], how) {
                Ok((_, 0)) => return self.closed(poller, index),
                Ok((_, count)) => count,
                Err(Errno::AGAIN) => return Ok(()),
                Err(error) => return Err(format!("a client cannot read: {error}").into()),
            };
            self.arrived(index, count)?;
            if count < CHUNK && !flags.contains(EventFlags::RDHUP) {
                return Ok(());
            }
        }
    }

    fn request(&mut self, index: usize) -> Result<()> {
        let client = &mut self.open[index];
        client.has_spoken = true;
        let request = &self.requests[client.key as usize % self.requests.len()];
        let sent = client.socket.write_all(request);
        Ok(sent.map_err(|error| format!("a client cannot write: {error}"))?)
    }

    fn arrived(&mut self, index: usize, count: usize) -> Result<()> {
        let size = self.requests[0].len();
        let client = &mut self.open[index];
        let is_first = client.received == 0;
        client.received += count;
        match self.traffic {
            Traffic::Download => {
                self.operations += count;
                self.unanswered -= usize::from(is_first);
            }
            _ if client.received > size => return Err("an answer was too long".into()),
            Traffic::Connections(_) => {
                if let (true, Some(&octets)) = (is_first, self.buffer[..count].first_chunk()) {
                    let upstream = Ipv4Addr::from_octets(octets);
                    if *self.owners.entry(client.key).or_insert(upstream) != upstream {
                        return Err("one key went to two upstreams".into());
                    }
                }
            }
            _ if client.received < size => {}
            Traffic::PingPong if !self.finishing => {
                client.received = 0;
                self.operations += 1;
                self.request(index)?;
            }
            Traffic::PingPong | Traffic::Idle => {
                self.operations += 1;
                self.unanswered -= 1;
            }
        }
        Ok(())
    }

    fn closed(&mut self, poller: &Poller, index: usize) -> Result<()> {
        let Client { received, .. } = self.open.remove(index);
        if !matches!(self.traffic, Traffic::Connections(_)) || received != self.requests[0].len() {
            return Err(format!("a connection was closed early, after {received} bytes").into());
        }
        self.operations += 1;
        self.unanswered -= 1;
        match self.finishing {
            true => Ok(()),
            false => self.dial(poller),
        }
    }
}

fn kernel_memory() -> Result<f64> {
    bytes(&field("/proc/meminfo", "Slab")?)
}
