//! A DNS server on loopback whose answers a test can change, and machines for it to name.

use std::collections::HashMap;
use std::io::{Read, Write};
use std::net::{IpAddr, Shutdown, SocketAddr, TcpListener, UdpSocket};
use std::sync::{Arc, Mutex, Weak};
use std::thread;

use hickory_resolver::proto::op::{Message, OpCode, ResponseCode};
use hickory_resolver::proto::rr::rdata::{CNAME, SRV};
use hickory_resolver::proto::rr::{Name, RData, Record, RecordType};

use crate::support::*;

#[derive(Clone, Copy)]
pub enum Fault {
    Silence,
    ServerFailure,
}

#[derive(Default)]
struct Zone {
    records: HashMap<Name, Vec<RData>>,
    faults: HashMap<RecordType, Fault>,
    failing_names: Vec<Name>,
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
        let zone = Arc::new(Mutex::new(Zone::default()));
        let (for_udp, for_tcp) = (Arc::downgrade(&zone), zone.clone());
        thread::spawn(move || serve_udp(&udp, &for_udp));
        let tcp = Backend::script_on(port, move |mut stream| {
            loop {
                let mut length = [0; 2];
                stream.read_exact(&mut length)?;
                let question = stream.receive(u16::from_be_bytes(length).into());
                let reply = for_tcp.lock().unwrap().reply(&question, usize::MAX);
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
        self.zone.lock().unwrap().failing_names = names.iter().map(|n| full_name(n)).collect();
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
            && let Some(reply) = zone.lock().unwrap().reply(&buffer[..length], 512)
        {
            let _ = socket.send_to(&reply, from);
        }
    }
}

impl Zone {
    /// Records come in another order each time.
    fn reply(&mut self, question: &[u8], room: usize) -> Option<Vec<u8>> {
        let question = Message::from_vec(question).ok()?;
        let query = question.queries.first()?;
        let (name, kind) = (query.name(), query.query_type());
        let asked = self.asked.entry((name.clone(), kind)).or_default();
        *asked += 1;
        let mut reply = Message::response(question.metadata.id, OpCode::Query);
        reply.add_query(query.clone());
        let failing = self
            .failing_names
            .contains(name)
            .then_some(&Fault::ServerFailure);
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
        if reply.to_vec().ok()?.len() > room {
            reply.answers.clear();
            reply.metadata.truncation = true;
        }
        reply.to_vec().ok()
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
