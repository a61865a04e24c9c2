//! One balancer and one fault, in a sandbox of their own.

use std::net::{Ipv4Addr, Shutdown, TcpListener, TcpStream};
use std::process::Command;
use std::time::{Duration, Instant};
use std::{fmt, io, thread};

use clap::ValueEnum;
use rustix::process::{Pid, Signal, kill_process};
use serde::{Deserialize, Serialize};

use crate::balancer::Balancer;
use crate::common::process::output;
use crate::common::server::{Server, locate};
use crate::common::{Result, sandbox};
use crate::tls::{self, Identity};

const FRONT: u16 = 10_000;
const BACKENDS: [u16; 4] = [10_001, 10_002, 10_003, 10_004];
const PUBLISHED_PORTS: [u16; 4] = [10_011, 10_012, 10_013, 10_014];
const VICTIM: usize = 1;
const BETWEEN_CLIENTS: Duration = Duration::from_millis(25);
const HANG: Duration = Duration::from_millis(1500);
const SLOW: Duration = Duration::from_millis(900);

#[derive(Serialize, Deserialize)]
pub enum Job {
    Trial(Balancer, Fault),
    Backend(u16, Identity),
}

#[derive(Clone, Copy, PartialEq, ValueEnum, Serialize, Deserialize)]
pub enum Fault {
    Killed,
    Dropped,
    Published,
    Hangs,
    Frozen,
}

impl Fault {
    /// Enough for checks to notice the fault, if they can.
    pub fn clients(self) -> u32 {
        match self {
            Self::Killed | Self::Hangs => 120,
            Self::Dropped => 240,
            Self::Published | Self::Frozen => 360,
        }
    }
}

impl fmt::Display for Fault {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::Killed => "killed",
            Self::Dropped => "its packets are dropped",
            Self::Published => "killed behind a port that accepts and hangs up",
            Self::Hangs => "hangs, and then dies",
            Self::Frozen => "frozen, while its kernel still accepts",
        })
    }
}

#[derive(Serialize, Deserialize)]
pub struct Tally {
    pub failed: usize,
    pub slow: usize,
}

pub fn run(balancer: &Balancer, fault: Fault) -> Result<Tally> {
    let identity = Identity::new()?;
    let start_backend = |&port: &u16| {
        let mut launcher = Command::new("env");
        sandbox::append_job(&mut launcher, &Job::Backend(port, identity.clone()))?;
        Server::start(&format!("backend-{port}"), launcher, &[port])
    };
    let backends: Vec<_> = BACKENDS.iter().map(start_backend).collect::<Result<_>>()?;
    let mut upstreams = BACKENDS;
    if fault == Fault::Published {
        for (outer, inner) in PUBLISHED_PORTS.into_iter().zip(BACKENDS) {
            publish(outer, inner)?;
        }
        upstreams = PUBLISHED_PORTS;
    }
    let reply_timeout = if fault == Fault::Frozen { "1s" } else { "off" };
    let server = balancer.start(FRONT, &upstreams, reply_timeout)?;
    let config = identity.client_config()?;
    // A balancer that is set up wrongly must not pass for one that loses clients.
    for n in 0..20 {
        server.explain(tls::visit(client(n), FRONT, config.clone()))?;
    }

    cause(fault, &backends[VICTIM])?;
    let visit = |n| {
        let config = config.clone();
        thread::sleep(BETWEEN_CLIENTS);
        thread::spawn(move || {
            let began = Instant::now();
            tls::visit(client(n), FRONT, config).map(|()| began.elapsed())
        })
    };
    let clients: Vec<_> = (0..fault.clients()).map(visit).collect();
    let served = clients
        .into_iter()
        .filter_map(|client| client.join().ok()?.ok());
    let waits: Vec<_> = served.collect();
    Ok(Tally {
        failed: fault.clients() as usize - waits.len(),
        slow: waits.iter().filter(|&&wait| wait > SLOW).count(),
    })
}

/// Scattered over loopback, and the same in every trial.
fn client(n: u32) -> Ipv4Addr {
    let [a, b, c, _] = fastrand::Rng::with_seed(n.into()).u32(..).to_be_bytes();
    Ipv4Addr::new(127, a, b, c.clamp(1, 254))
}

fn cause(fault: Fault, victim: &Server) -> Result<()> {
    let pid = Pid::from_raw(victim.pid() as i32).ok_or("the backend has no process id")?;
    match fault {
        Fault::Killed | Fault::Published => kill_process(pid, Signal::KILL)?,
        Fault::Frozen => kill_process(pid, Signal::STOP)?,
        Fault::Hangs => {
            kill_process(pid, Signal::STOP)?;
            thread::spawn(move || {
                thread::sleep(HANG);
                kill_process(pid, Signal::KILL)
            });
        }
        Fault::Dropped => {
            let port = BACKENDS[VICTIM];
            output(Command::new(locate("nft")?).arg(format!(
                "add table inet outage; add chain inet outage in {{ type filter hook input priority 0; }}; \
                 add rule inet outage in tcp dport {port} drop"
            )))?;
        }
    }
    Ok(())
}

/// Forwards a port as a container runtime does: it accepts first, and hangs up if nothing is behind.
fn publish(outer: u16, inner: u16) -> Result<()> {
    let listener = TcpListener::bind((Ipv4Addr::LOCALHOST, outer))?;
    let pour = |mut from: &TcpStream, mut to: &TcpStream| {
        let _ = io::copy(&mut from, &mut to);
        let _ = to.shutdown(Shutdown::Write);
    };
    let forward = move |front: TcpStream| {
        if let Ok(back) = TcpStream::connect((Ipv4Addr::LOCALHOST, inner)) {
            thread::scope(|scope| {
                scope.spawn(|| pour(&front, &back));
                pour(&back, &front);
            });
        }
    };
    thread::spawn(move || {
        for front in listener.incoming().flatten() {
            thread::spawn(move || forward(front));
        }
    });
    Ok(())
}
