//! A DNS server on loopback whose answers a test can change, and machines for it to name.

use std::collections::HashMap;
use std::io::{Read, Write};
use std::net::{IpAddr, Shutdown, SocketAddr, TcpListener, UdpSocket};
use std::sync::{Arc, Mutex, Weak};
use std::thread;

use hickory_proto::op::{Message, OpCode, ResponseCode};
use hickory_proto::rr::rdata::{CNAME, SRV};
use hickory_proto::rr::{Name, RData, Record, RecordType};

use crate::support::*;

const UDP_ROOM: usize = 512;
/// Where a header has its low byte.
const ADDITIONALS_COUNT: usize = 11;

#[derive(Clone, Copy)]
pub enum Fault {
    Silence,
    ServerFailure,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Quirk {
    /// As Consul does, without the TC bit.
    CutsUdpTo(usize),
    SilentOverTcp,
    RejectsEdns,
    DropsEdns,
    /// With the TC bit, and the counts of the whole answer.
    TruncatesInsideARecord,
    /// The additional section has half a record.
    DamagedTail,
    /// A reply to another request comes first.
    StrayReply,
}

impl Quirk {
    /// Those that the C library gets on with.
    pub const HARMLESS: [Self; 5] = [
        Self::RejectsEdns,
        Self::DropsEdns,
        Self::TruncatesInsideARecord,
        Self::DamagedTail,
        Self::StrayReply,
    ];
}

#[derive(Default)]
struct Zone {
    quirks: Vec<Quirk>,
    records: HashMap<Name, Vec<RData>>,
    faults: HashMap<RecordType, Fault>,
    failing_names: HashMap<Name, Fault>,
    asked: HashMap<(Name, RecordType), usize>,
    ttl: u32,
}

pub struct NameServer {
    zone: Arc<Mutex<Zone>>,
    tcp: Backend,
}

fn full_name(name: &str) -> Name {
    Name::from_ascii(format!("{name}.")).unwrap()
}

impl NameServer {
    /// Its TTL is 0, so the balancer asks as often as it is willing to.
    pub fn start() -> Self {
        let (port, udp) = eventually_some("a port is free for both TCP and UDP", || {
            let port = Port::reserve();
            UdpSocket::bind(port.address()).ok().map(|udp| (port, udp))
        });
        Self::serve(port, udp)
    }

    /// For a network namespace, where any port is free.
    pub fn start_on(address: SocketAddr) -> Self {
        Self::serve(Port::exactly(address), UdpSocket::bind(address).unwrap())
    }

    fn serve(port: Port, udp: UdpSocket) -> Self {
        let zone = Arc::new(Mutex::new(Zone::default()));
        let (for_udp, for_tcp) = (Arc::downgrade(&zone), zone.clone());
        thread::spawn(move || serve_udp(&udp, &for_udp));
        let tcp = Backend::script_on(port, move |mut stream| {
            loop {
                let mut length = [0; 2];
                stream.read_exact(&mut length)?;
                let question = stream.receive(u16::from_be_bytes(length).into());
                let reply = for_tcp.lock().unwrap().reply(&question, false);
                if let Some(reply) = reply {
                    stream
                        .write_all(&[&(reply.len() as u16).to_be_bytes(), &reply[..]].concat())?;
                }
            }
        });
        Self { zone, tcp }
    }

    pub fn address(&self) -> SocketAddr {
        self.tcp.address()
    }

    fn set_records(&self, name: &str, records: Vec<RData>) {
        self.zone
            .lock()
            .unwrap()
            .records
            .insert(full_name(name), records);
    }

    pub fn set(&self, name: &str, ips: &[impl AsRef<str>]) {
        let record = |ip: &str| RData::from(ip.parse::<IpAddr>().unwrap());
        self.set_records(name, ips.iter().map(|ip| record(ip.as_ref())).collect());
    }

    pub fn set_alias(&self, name: &str, target: &str) {
        self.set_records(name, vec![RData::CNAME(CNAME(full_name(target)))]);
    }

    /// Each target is a priority, a weight, a port and a name.
    pub fn set_service(&self, name: &str, targets: &[(u16, u16, u16, &str)]) {
        let record = |&(priority, weight, port, target): &(_, _, _, &str)| {
            RData::SRV(SRV::new(priority, weight, port, full_name(target)))
        };
        self.set_records(name, targets.iter().map(record).collect());
    }

    pub fn remove(&self, name: &str) {
        self.zone.lock().unwrap().records.remove(&full_name(name));
    }

    pub fn set_ttl(&self, seconds: u32) {
        self.zone.lock().unwrap().ttl = seconds;
    }

    /// Replaces the faults; none mends the server.
    pub fn fail(&self, faults: &[(RecordType, Fault)]) {
        self.zone.lock().unwrap().faults = faults.iter().copied().collect();
    }

    /// Answers every question about these names with a server failure.
    pub fn fail_names(&self, names: &[&str]) {
        self.fail_names_by(names, Fault::ServerFailure);
    }

    pub fn fail_names_by(&self, names: &[&str], fault: Fault) {
        let faults = names.iter().map(|name| (full_name(name), fault));
        self.zone.lock().unwrap().failing_names = faults.collect();
    }

    pub fn set_quirks(&self, quirks: &[Quirk]) {
        self.zone.lock().unwrap().quirks = quirks.into();
    }

    /// Holds back all answers until the result is dropped. Call no other method meanwhile.
    pub fn pause(&self) -> impl Drop {
        self.zone.lock().unwrap()
    }

    /// How many questions for the A records of `name` have come.
    pub fn asked(&self, name: &str) -> usize {
        let question = (full_name(name), RecordType::A);
        *self.zone.lock().unwrap().asked.entry(question).or_default()
    }

    /// Waits until the balancer has taken in an answer about `name` that was given after now.
    pub fn wait_for_refresh(&self, name: &str) {
        let before = self.asked(name);
        eventually("it asks twice more", || self.asked(name) >= before + 2);
    }
}

fn serve_udp(socket: &UdpSocket, zone: &Weak<Mutex<Zone>>) {
    socket.set_read_timeout(Some(ms(500))).unwrap();
    let mut buffer = [0; 1500];
    while let Some(zone) = zone.upgrade() {
        if let Ok((length, from)) = socket.recv_from(&mut buffer)
            && let mut zone = zone.lock().unwrap()
            && let Some(reply) = zone.reply(&buffer[..length], true)
        {
            if zone.quirks.contains(&Quirk::StrayReply) {
                let id = !u16::from_be_bytes([reply[0], reply[1]]);
                let stray = Message::error_msg(id, OpCode::Query, ResponseCode::Refused);
                let _ = socket.send_to(&stray.to_vec().unwrap(), from);
            }
            let _ = socket.send_to(&reply, from);
        }
    }
}

impl Zone {
    /// Records come in another order each time.
    fn reply(&mut self, question: &[u8], is_udp: bool) -> Option<Vec<u8>> {
        let question = Message::from_vec(question).ok()?;
        let query = question.queries.first()?;
        let (name, kind) = (query.name(), query.query_type());
        let asked = self.asked.entry((name.clone(), kind)).or_default();
        // A question that is repeated over TCP is still one.
        *asked += usize::from(is_udp);
        let mut reply = Message::response(question.metadata.id, OpCode::Query);
        reply.metadata.recursion_available = true;
        reply.add_query(query.clone());
        let failing = self.failing_names.get(name);
        for quirk in &self.quirks {
            match quirk {
                Quirk::SilentOverTcp if !is_udp => return None,
                Quirk::DropsEdns if question.edns.is_some() => return None,
                Quirk::RejectsEdns if question.edns.is_some() => {
                    let id = question.metadata.id;
                    let error = Message::error_msg(id, OpCode::Query, ResponseCode::FormErr);
                    return error.to_vec().ok();
                }
                _ => {}
            }
        }
        match (failing.or(self.faults.get(&kind)), self.records.get(name)) {
            (Some(Fault::Silence), _) => return None,
            (Some(Fault::ServerFailure), _) => {
                reply.metadata.response_code = ResponseCode::ServFail
            }
            (None, None) => reply.metadata.response_code = ResponseCode::NXDomain,
            (None, Some(records)) => {
                let fitting = records
                    .iter()
                    .filter(|data| [kind, RecordType::CNAME].contains(&data.record_type()));
                reply.add_answers(
                    fitting.map(|data| Record::from_rdata(name.clone(), self.ttl, data.clone())),
                );
                let turn = *asked % reply.answers.len().max(1);
                reply.answers.rotate_left(turn);
            }
        }
        self.encode(reply, is_udp)
    }

    fn encode(&self, mut reply: Message, is_udp: bool) -> Option<Vec<u8>> {
        for quirk in &self.quirks {
            if is_udp && let Quirk::CutsUdpTo(count) = quirk {
                reply.answers.truncate(*count);
            }
        }
        let is_too_long = is_udp && reply.to_vec().ok()?.len() > UDP_ROOM;
        reply.metadata.truncation = is_too_long;
        if is_too_long && !self.quirks.contains(&Quirk::TruncatesInsideARecord) {
            reply.answers.clear();
        }
        let mut bytes = reply.to_vec().ok()?;
        if self.quirks.contains(&Quirk::DamagedTail) {
            bytes[ADDITIONALS_COUNT] += 1;
            bytes.extend(b"\0\0\x10");
        }
        if is_udp {
            bytes.truncate(UDP_ROOM);
        }
        Some(bytes)
    }
}

/// Servers on one port of several loopback addresses. Each says its address and hangs up.
pub struct Machines {
    port: Port,
    listeners: Vec<TcpListener>,
}

impl Machines {
    pub fn at(ips: &[&str]) -> Self {
        let port = Port::reserve();
        let serve = |ip: &&str| {
            let listener = TcpListener::bind((*ip, port.number())).unwrap();
            let (accepting, banner) = (listener.try_clone().unwrap(), format!("{ip}\n"));
            thread::spawn(move || {
                for mut stream in accepting.incoming().map_while(Result::ok) {
                    let _ = stream.write_all(banner.as_bytes());
                }
            });
            listener
        };
        let listeners = ips.iter().map(serve).collect();
        Self { port, listeners }
    }

    pub fn port(&self) -> u16 {
        self.port.number()
    }

    /// `HOST:PORT` for each of `hosts`.
    pub fn names(&self, hosts: &[&str]) -> Vec<String> {
        hosts
            .iter()
            .map(|host| format!("{host}:{}", self.port()))
            .collect()
    }

    pub fn stop(&self, index: usize) {
        let _ = socket2::SockRef::from(&self.listeners[index]).shutdown(Shutdown::Both);
    }
}

impl Drop for Machines {
    fn drop(&mut self) {
        (0..self.listeners.len()).for_each(|index| self.stop(index));
    }
}
