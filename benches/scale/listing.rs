//! How long `ringlb connections` takes with many connections open, and what it costs the others.

use std::net::{Ipv4Addr, SocketAddr, TcpStream};
use std::path::PathBuf;
use std::thread;
use std::time::{Duration, Instant};

use rustix::process::{Resource, getrlimit};
use serde::{Deserialize, Serialize};
use socket2::{Domain, Socket, Type};

use crate::balancer::{BACK_PORTS, Balancer, Config, FRONT_PORT};
use crate::common::report::figure;
use crate::common::{Result, hello, quantile};
use crate::traffic::{self, Clients, Pauses, Upstreams};

const NAMES: u32 = 1000;
const UPSTREAMS: u32 = 100;
/// Left for the clients that measure pauses, and for this process's own files.
const SPARE: u64 = 200;
/// So few that no source address runs out of ports.
const FROM_ONE_CLIENT: u32 = 10;

#[derive(Serialize, Deserialize)]
pub struct Listing {
    pub program: PathBuf,
    /// It opens fewer if the file limit says so.
    pub connections: u64,
    pub rounds: u32,
}

impl Listing {
    /// Returns a table.
    pub fn run(self) -> Result<Vec<Vec<String>>> {
        let hellos = hello::hellos(NAMES)?;
        for port in BACK_PORTS {
            Upstreams::serve(port, hellos[0].len())?;
        }
        let config = Config {
            routes: NAMES,
            upstreams: UPSTREAMS,
            first_weight: 1,
        };
        let (balancer, _) = Balancer::start(&self.program, config)?;
        // This process has both far ends of each connection.
        let own_limit = getrlimit(Resource::Nofile).current.unwrap_or(u64::MAX) / 2;
        let limit = own_limit
            .min(balancer.max_connections)
            .saturating_sub(SPARE);
        let count = self.connections.min(limit);
        let opened = (0..count as u32).zip(hellos.iter().cycle());
        let _open: Vec<_> = opened.map(open).collect::<Result<_>>()?;
        let clients = Clients::connect(hellos)?;
        // The balancer sets up keepalive on connections that are half a second old.
        thread::sleep(Duration::from_secs(2));

        let listed = balancer.command(&["connections"])?.lines().count() - 1;
        if listed as u64 != count + 1 {
            return Err(format!("{listed} connections are listed, of {}", count + 1).into());
        }
        let heading = [
            &*format!("with {count} connections open"),
            "answer (ms)",
            "longest pauses (ms)",
        ];
        let mut table = vec![heading.map(String::from).to_vec()];
        let (_, calm) = self.measure(&clients, || {
            thread::sleep(Duration::from_millis(500));
            Ok(())
        })?;
        table.push(vec!["no command".into(), String::new(), calm.to_string()]);
        for command in [
            "connections",
            "connections --json",
            "connections --client 127.2.0.7",
            "connections --by key",
            "close --idle 1h",
        ] {
            let words = Vec::from_iter(command.split(' '));
            let (time, pauses) = self.measure(&clients, || balancer.command(&words).map(drop))?;
            table.push(vec![
                format!("`{command}`"),
                figure(time),
                pauses.to_string(),
            ]);
        }
        balancer.expect_calm()?;
        Ok(table)
    }

    /// The median time in milliseconds, and the longest pauses.
    fn measure(&self, clients: &Clients, work: impl Fn() -> Result<()>) -> Result<(f64, Pauses)> {
        let (mut times, mut worst) = (Vec::new(), Pauses::default());
        for _ in 0..self.rounds {
            let (time, pauses) = clients.during(|| {
                let start = Instant::now();
                work().map(|()| start.elapsed())
            })?;
            times.push(time.as_secs_f64() * 1e3);
            worst.include(pauses);
        }
        match worst.failed_connections {
            0 => Ok((quantile(times, 0.5), worst)),
            failed => Err(format!("{failed} connections failed").into()),
        }
    }
}

fn open((index, hello): (u32, &Vec<u8>)) -> Result<TcpStream> {
    let source = Ipv4Addr::new(127, 2, 0, 1).to_bits() + index / FROM_ONE_CLIENT;
    let socket = Socket::new(Domain::IPV4, Type::STREAM, None)?;
    socket.bind(&SocketAddr::from((Ipv4Addr::from_bits(source), 0)).into())?;
    socket.connect(&SocketAddr::from((Ipv4Addr::LOCALHOST, FRONT_PORT)).into())?;
    socket.set_read_timeout(Some(Duration::from_secs(20)))?;
    let socket = socket.into();
    traffic::exchange(&socket, hello)?;
    Ok(socket)
}
