//! A backend as a process of its own, so that it can be killed and frozen. Whatever it finds wrong
//! is a panic in its output, which the storm reads along with its [`Report`]s.

use std::io::{self, Read, Write};
use std::net::{Ipv4Addr, SocketAddr, TcpListener, TcpStream};
use std::thread;
use std::time::Duration;

use rustix::net::RecvFlags;
use socket2::SockRef;

use super::script::{End, Script};
use crate::support::*;

pub const BACKENDS: usize = 6;
/// Holds a backend's banner, or [`HANGS_UP`], in the process that is to be it.
pub const ROLE: &str = "RINGLB_STORM_BACKEND";
/// Followed by the banner of a backend that has died: the process stands for its published port.
pub const HANGS_UP: &str = "hangs up for ";
/// These are in a namespace that has no other server.
pub const PLAIN_PORT: u16 = 7000;
pub const PROXY_PORT: u16 = 7001;

pub fn ip(backend: usize) -> Ipv4Addr {
    Ipv4Addr::new(10, 7, 0, 10 + backend as u8)
}

/// One process of one backend. It says this first on every connection.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Life {
    pub backend: usize,
    pub restarts: usize,
}

impl Life {
    pub fn banner(self) -> String {
        format!("backend {} {}", self.backend, self.restarts)
    }

    pub fn parse(banner: &str) -> Self {
        let fields = || {
            let (backend, restarts) = banner.strip_prefix("backend ")?.split_once(' ')?;
            Some((backend.parse().ok()?, restarts.parse().ok()?))
        };
        let (backend, restarts) = fields().unwrap_or_else(|| panic!("wrong banner {banner:?}"));
        Self { backend, restarts }
    }
}

/// What a backend prints about a connection, followed by its number.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Report {
    /// It has read the number, which stands for a request.
    Received,
    /// The connection failed in the midst of its script.
    CutOff,
}

impl Report {
    fn print(self, number: u64) {
        println!("report {self:?} {number}");
    }

    pub fn parse(line: &str) -> Option<(Self, u64)> {
        let (kind, number) = line.split_once("report ")?.1.split_once(' ')?;
        let mut kinds = [Self::Received, Self::CutOff].into_iter();
        Some((
            kinds.find(|known| format!("{known:?}") == kind)?,
            number.parse().ok()?,
        ))
    }
}

pub fn serve(seed: u64, role: &str) {
    let hangs_up = role.starts_with(HANGS_UP);
    let life = Life::parse(role.trim_start_matches(HANGS_UP));
    let listeners = [PLAIN_PORT, PROXY_PORT].map(|port| {
        let listener = TcpListener::bind(SocketAddr::from((ip(life.backend), port))).unwrap();
        let socket = SockRef::from(&listener);
        socket.listen(4096).unwrap();
        // So a death before the banner is always a reset, which the balancer's log then names.
        socket.set_linger(Some(Duration::ZERO)).unwrap();
        (listener, port == PROXY_PORT)
    });
    thread::scope(|scope| {
        for (listener, proxied) in listeners {
            scope.spawn(move || {
                for (nth, stream) in listener.incoming().flatten().enumerate() {
                    thread::spawn(move || match hangs_up {
                        true => hang_up(nth, &stream),
                        false => answer(seed, life, proxied, &stream),
                    });
                }
            });
        }
    });
}

/// In turn with a reset, with a FIN, and with a FIN after it has read a request.
fn hang_up(nth: usize, stream: &TcpStream) {
    if !nth.is_multiple_of(3) {
        let _ = SockRef::from(stream).set_linger(None);
    }
    if nth % 3 == 2 && stream.set_read_timeout(Some(ms(50))).is_ok() {
        let request = stream.try_line().ok().and_then(|line| line.parse().ok());
        request
            .into_iter()
            .for_each(|number| Report::Received.print(number));
    }
}

fn answer(seed: u64, life: Life, proxied: bool, stream: &TcpStream) {
    // A check leaves before it has said a number.
    let Ok((header, hello, number)) = greet(life, proxied, stream) else {
        return;
    };
    let script = Script::new(seed, number.parse().expect("a wrong byte in the number"));
    Report::Received.print(script.number);
    assert!(hello == script.hello(), "a wrong hello for {script:?}");
    if let Some(header) = header {
        let opening = format!("PROXY TCP4 {} ", script.source());
        assert!(header.starts_with(&opening), "{header:?} for {script:?}");
    }
    if script.play(End::Backend, stream).is_err() {
        Report::CutOff.print(script.number);
    }
}

fn greet(
    life: Life,
    proxied: bool,
    mut stream: &TcpStream,
) -> io::Result<(Option<String>, Vec<u8>, String)> {
    stream.set_nodelay(true)?;
    stream.set_read_timeout(Some(PATIENCE))?;
    stream.set_write_timeout(Some(PATIENCE))?;
    stream.write_all((life.banner() + "\n").as_bytes())?;
    SockRef::from(stream).set_linger(None)?;

    let header = proxied.then(|| stream.try_line()).transpose()?;
    let (mut first, mut hello) = ([0], Vec::new());
    // Thawing interrupts a read that has a timeout.
    rustix::io::retry_on_intr(|| rustix::net::recv(stream, &mut first, RecvFlags::PEEK))?;
    if first == [22] {
        hello.resize(5, 0);
        stream.read_exact(&mut hello)?;
        hello.resize(5 + usize::from(u16::from_be_bytes([hello[3], hello[4]])), 0);
        stream.read_exact(&mut hello[5..])?;
    }
    Ok((header, hello, stream.try_line()?))
}
