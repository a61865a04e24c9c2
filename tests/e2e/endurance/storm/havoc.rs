//! Makes backends fail in every way, and records when.

use std::ops::Range;
use std::thread;
use std::time::Duration;

use super::backend::{BACKENDS, HANGS_UP, Life, PROXY_PORT, ROLE, Report, ip};
use super::{Deck, Storm};
use crate::support::command::Run;
use crate::support::*;

const TICK: Duration = ms(250);
const MOST_AT_ONCE: usize = 3;
/// Ticks between two faults of one backend. Without them, TCP's back-off could outlast a client.
const RESPITE: u64 = 10;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Harm {
    Kill,
    /// A kill behind a container's published port, which goes on to accept and hang up.
    HangUp,
    Freeze,
    /// A freeze that ends in a kill, with all that the kernel has accepted meanwhile.
    HangAndDie,
    Blackhole,
}

impl Harm {
    /// Whether it ends connections at once. The others leave them waiting.
    pub fn kills(self) -> bool {
        matches!(self, Self::Kill | Self::HangUp)
    }
}

#[derive(Debug)]
pub struct Fault {
    pub harm: Harm,
    pub life: Life,
    /// From before it was done until after it had taken hold.
    pub onset: Range<Duration>,
    pub mended: Duration,
}

impl Fault {
    pub fn period(&self) -> Range<Duration> {
        self.onset.start..self.mended
    }
}

struct Host {
    life: Life,
    process: Program,
    /// An index into the faults.
    suffers: Option<usize>,
    /// The tick at which its fault, or the respite after that, ends.
    until: u64,
}

pub struct Havoc<'a> {
    storm: &'a Storm,
    front: &'a Namespace,
    back: &'a Namespace,
    this_test: &'a (dyn Fn() -> Run + Sync),
    hosts: Vec<Host>,
    pub faults: Vec<Fault>,
    /// What each process has said about connections, by their numbers.
    pub reports: Vec<(Life, Report, u64)>,
}

impl<'a> Havoc<'a> {
    /// Joins the namespaces, and starts the backends in `back`.
    pub fn prepare(
        storm: &'a Storm,
        [front, back]: &'a [Namespace; 2],
        this_test: &'a (dyn Fn() -> Run + Sync),
    ) -> Self {
        front.link("eth0", "10.7.0.1/24", back, "eth0", "");
        // Dropped on arrival, since a sender would be told of a drop on its own side.
        for (side, field) in [(front, "saddr"), (back, "daddr")] {
            let chain =
                format!("type filter hook input priority 0; iif eth0 ip {field} @holes drop;");
            let set = "set holes { type ipv4_addr; }";
            nft(
                side,
                &format!("table ip storm {{ {set}; chain input {{ {chain} }}; }}"),
            );
        }
        let mut havoc = Self {
            storm,
            front,
            back,
            this_test,
            hosts: Vec::new(),
            faults: Vec::new(),
            reports: Vec::new(),
        };
        for backend in 0..BACKENDS {
            back.ip(&format!("address add {}/24 dev eth0", ip(backend)));
            let life = Life {
                backend,
                restarts: 0,
            };
            let process = havoc.start(life, "");
            havoc.hosts.push(Host {
                life,
                process,
                suffers: None,
                until: 0,
            });
        }
        havoc
    }

    /// Leaves every backend well.
    pub fn wreak(&mut self) {
        use Harm::*;
        let mut random = self.storm.random(u64::MAX);
        // Two holes at once can use up a client's attempts.
        let mut deck = Deck::new(&[
            &[Kill][..],
            &[HangUp],
            &[HangUp],
            &[HangAndDie],
            &[Freeze],
            &[Blackhole],
            &[Blackhole; 2],
        ]);
        let mut next = deck.draw(&mut random);
        for tick in (0..).take_while(|_| self.storm.rages()) {
            thread::sleep(TICK);
            for backend in 0..BACKENDS {
                if self.hosts[backend].until == tick && self.mend(backend) {
                    self.hosts[backend].until = tick + RESPITE;
                }
            }
            let mut rested: Vec<_> = (0..BACKENDS)
                .filter(|&b| self.hosts[b].until <= tick)
                .collect();
            let suffering = self.hosts.iter().filter(|h| h.suffers.is_some()).count();
            if rested.len() < next.len() || suffering + next.len() > MOST_AT_ONCE || random.bool() {
                continue;
            }
            random.shuffle(&mut rested);
            for (&harm, backend) in next.iter().zip(rested) {
                self.strike(backend, harm);
                self.hosts[backend].until = tick + random.u64(2..9);
            }
            next = deck.draw(&mut random);
        }
        (0..BACKENDS).for_each(|backend| _ = self.mend(backend));
    }

    /// Fails if a backend that still runs has seen anything wrong.
    pub fn hear_backends(&mut self) {
        self.reports.extend(self.hosts.iter().flat_map(Host::hear));
    }

    fn start(&self, life: Life, role: &str) -> Program {
        let run = (self.this_test)().env(ROLE, format!("{role}{}", life.banner()));
        let last_to_open = (ip(life.backend), PROXY_PORT).into();
        self.back
            .enter(|| Program::start(run).listening_on(last_to_open))
    }

    fn strike(&mut self, backend: usize, harm: Harm) {
        let (life, began) = (self.hosts[backend].life, self.storm.now());
        match harm {
            Harm::Kill => self.kill(backend),
            Harm::HangUp => {
                self.kill(backend);
                self.hosts[backend].process = self.start(life, HANGS_UP);
            }
            Harm::Freeze | Harm::HangAndDie => self.hosts[backend].process.signal(Signal::STOP),
            Harm::Blackhole => self.edit_holes("add", backend),
        }
        self.faults.push(Fault {
            harm,
            life,
            onset: began..self.storm.now(),
            mended: Duration::MAX,
        });
        self.hosts[backend].suffers = Some(self.faults.len() - 1);
    }

    /// Returns whether there was a fault.
    fn mend(&mut self, backend: usize) -> bool {
        let Some(fault) = self.hosts[backend].suffers.take() else {
            return false;
        };
        match self.faults[fault].harm {
            Harm::Kill => self.restart(backend),
            Harm::HangUp => {
                self.kill(backend);
                self.restart(backend);
            }
            Harm::HangAndDie => {
                self.strike(backend, Harm::Kill);
                self.mend(backend);
            }
            Harm::Freeze => self.hosts[backend].process.signal(Signal::CONT),
            Harm::Blackhole => self.edit_holes("delete", backend),
        }
        self.faults[fault].mended = self.storm.now();
        true
    }

    fn kill(&mut self, backend: usize) {
        let host = &self.hosts[backend];
        host.process.signal(Signal::KILL);
        // A process is a zombie while its other threads still hold its sockets.
        let threads = format!("/proc/{}/task", host.process.pid());
        eventually("the backend is gone", || {
            !program::is_alive(host.process.pid())
                && std::fs::read_dir(&threads).unwrap().count() == 1
        });
        self.reports.extend(host.hear());
    }

    fn restart(&mut self, backend: usize) {
        self.hosts[backend].life.restarts += 1;
        self.hosts[backend].process = self.start(self.hosts[backend].life, "");
    }

    fn edit_holes(&self, verb: &str, backend: usize) {
        for side in [self.back, self.front] {
            nft(
                side,
                &format!("{verb} element ip storm holes {{ {} }}", ip(backend)),
            );
        }
    }
}

impl Host {
    /// Call it once for each process.
    fn hear(&self) -> Vec<(Life, Report, u64)> {
        let output = self.process.output();
        assert!(!output.contains("panicked"), "{:?}: {output}", self.life);
        let reports = output.lines().filter_map(Report::parse);
        reports
            .map(|(report, number)| (self.life, report, number))
            .collect()
    }
}

fn nft(namespace: &Namespace, script: &str) {
    namespace.enter(|| {
        tool("nft", ["-f", "-"])
            .stdin(format!("{script}\n"))
            .run()
            .success()
    });
}
