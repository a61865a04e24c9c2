//! Runs one scenario twice, on the same ports: on HAProxy or nginx, and on ringlb with what
//! `import` makes of their config.

use std::cell::RefCell;
use std::collections::BTreeMap;
use std::io::{ErrorKind, Read, Write};
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr, TcpStream};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};

use tempfile::TempDir;

use super::*;

pub const NAMES: [&str; 4] = ["a", "b", "c", "d"];
pub const REFUSED: &str = "-";
pub const SSH: &[u8] = b"SSH-2.0-test\r\n";
pub const HTTP: &[u8] = b"GET / HTTP/1.0\r\n\r\n";

#[derive(Clone, Copy)]
pub enum Original {
    HAProxy,
    Nginx,
}

/// In a config, `@a` is a backend's address and `@status_a` the port of its status page. `@0` and
/// so on are ports to listen on, and `@dir` is a folder.
pub struct Lab {
    pub backends: [Backend; 4],
    status_pages: [(Backend, Arc<AtomicBool>); 4],
    pub ports: Vec<Port>,
    pub folder: TempDir,
    seen: RefCell<Vec<String>>,
}

/// Answers a request line as it is at `option httpchk /ready`, or a bare `PING`. A PROXY header fails it.
fn status_page() -> (Backend, Arc<AtomicBool>) {
    let is_ready = Arc::new(AtomicBool::new(true));
    let shared = is_ready.clone();
    let page = Backend::script(move |mut stream| {
        let request = stream.try_line()?;
        let is_expected = request.starts_with("OPTIONS /ready ") || request == "PING\r";
        let status = if is_expected && shared.load(SeqCst) {
            "200 role:master"
        } else {
            "503 role:slave"
        };
        write!(stream, "HTTP/1.0 {status}\r\nContent-Length: 0\r\n\r\n")?;
        stream.read_to_end(&mut Vec::new()).map(drop)
    });
    (page, is_ready)
}

impl Lab {
    pub fn new(ports: usize) -> Self {
        Self {
            backends: NAMES.map(Backend::named),
            status_pages: NAMES.map(|_| status_page()),
            ports: (0..ports).map(|_| Port::reserve()).collect(),
            folder: tempfile::tempdir().unwrap(),
            seen: RefCell::default(),
        }
    }

    pub fn write(&self, name: &str, text: &str) {
        let mut text = text.replace("@dir", self.folder.path().to_str().unwrap());
        for (index, name) in NAMES.iter().enumerate() {
            let page = self.status_pages[index].0.address().port().to_string();
            text = text.replace(&format!("@status_{name}"), &page);
            text = text.replace(&format!("@{name}"), &self.backends[index].to_string());
        }
        for (index, port) in self.ports.iter().enumerate().rev() {
            text = text.replace(&format!("@{index}"), &port.number().to_string());
        }
        fs::write(self.folder.path().join(name), text).unwrap();
    }

    /// Starts it on the file `source`, and waits for the last port.
    pub fn start(&self, original: Original) -> Program {
        let run = match original {
            Original::HAProxy => tool("haproxy", ["-db", "-f", "source"]),
            Original::Nginx => {
                tool("nginx", ["-e", "stderr", "-c", "source", "-p"]).arg(self.folder.path())
            }
        };
        let program = Program::start(run.cwd(&self.folder));
        // A client to try the port would take a turn of the round robin.
        let listening = format!(":{:04X} ", self.ports.last().unwrap().number());
        eventually("it listens", || {
            let tables = ["tcp", "tcp6"]
                .map(|name| fs::read_to_string(format!("/proc/net/{name}")).unwrap());
            let mut lines = tables.iter().flat_map(|table| table.lines());
            lines.any(|line| line.contains(&listening) && line.contains(":0000 0A "))
        });
        program
    }

    pub fn imported(&self) -> String {
        ringlb(["import", "source"])
            .cwd(&self.folder)
            .run()
            .success()
    }

    /// `config` is a whole `haproxy.cfg`, or the inside of `stream {}`.
    pub fn compare(&self, original: Original, config: &str, scenario: impl Fn(&Self)) {
        match original {
            Original::HAProxy => self.write("source", &format!("{config}\n")),
            Original::Nginx => self.write(
                "source",
                &format!(
                    "load_module /usr/lib/nginx/modules/ngx_stream_module.so;
                 daemon off; master_process off; pid nginx.pid; events {{}}
                 stream {{ {config} }}"
                ),
            ),
        }
        let run = |name: &str| {
            eprintln!("--- the scenario on {name}");
            scenario(self);
            self.backends.iter().for_each(Backend::start);
            (0..NAMES.len()).for_each(|index| self.set_ready(index, true));
            self.seen.take()
        };
        let program = self.start(original);
        let before = run("the original");
        drop(program);
        let imported = self.imported();
        eprintln!("{imported}");
        let _balancer = Balancer::start(&imported);
        let after = run("ringlb");
        assert!(!before.is_empty());
        for (before, after) in before.iter().zip(&after) {
            assert_eq!(before, after);
        }
    }

    pub fn set_ready(&self, backend: usize, is_ready: bool) {
        self.status_pages[backend].1.store(is_ready, SeqCst);
    }

    /// Connects to the `port`th port, over the loopback address of `source`'s family, and sends.
    pub fn open(&self, port: usize, source: &str, opening: &[u8]) -> std::io::Result<TcpStream> {
        let source: IpAddr = source.parse().unwrap();
        let ip: IpAddr = match source {
            IpAddr::V4(_) => Ipv4Addr::LOCALHOST.into(),
            IpAddr::V6(_) => Ipv6Addr::LOCALHOST.into(),
        };
        let mut stream = try_connect_from(source, SocketAddr::new(ip, self.ports[port].number()))?;
        stream.write_all(opening).map(|()| stream)
    }

    /// The backend that serves this client, or [`REFUSED`].
    pub fn ask(&self, port: usize, source: &str, opening: &[u8]) -> String {
        match self
            .open(port, source, opening)
            .and_then(|stream| stream.try_line())
        {
            Ok(name) => name,
            Err(error) if error.kind() == ErrorKind::WouldBlock => panic!("{source} got no answer"),
            Err(_) => REFUSED.into(),
        }
    }

    /// Something that must be the same in both runs.
    pub fn record(&self, observation: String) {
        self.seen.borrow_mut().push(observation);
    }

    #[track_caller]
    pub fn expect(&self, port: usize, source: &str, opening: &[u8], backend: &str) {
        assert_eq!(self.ask(port, source, opening), backend, "from {source}");
        self.record(backend.into());
    }

    /// Waits until twelve clients are shared as in `"a8 b4"`, three times in a row.
    #[track_caller]
    pub fn expect_shares(&self, port: usize, expected: &str) {
        let mut latest = String::new();
        let mut is_as_expected = || {
            let mut counts = BTreeMap::<String, usize>::new();
            for _ in 0..12 {
                *counts.entry(self.ask(port, "127.0.0.1", b"")).or_default() += 1;
            }
            latest = Vec::from_iter(counts.iter().map(|(name, count)| format!("{name}{count}")))
                .join(" ");
            latest == expected
        };
        poll(PATIENCE, || (0..3).all(|_| is_as_expected()).then_some(()));
        assert_eq!(latest, expected);
        self.record(latest);
    }
}

pub fn hello(name: &str) -> Vec<u8> {
    rustls_hello(name, &[])
}

/// A name server for which `web.test` has two addresses, and a backend on each.
pub struct TwoAddresses {
    pub server: Port,
    pub port: u16,
    _backends: [Backend; 2],
    _dnsmasq: Program,
}

impl TwoAddresses {
    pub fn start() -> Self {
        let (server, port) = (Port::reserve(), Port::reserve());
        let arguments = format!(
            "--keep-in-foreground --conf-file=/dev/null --pid-file= --no-resolv --no-hosts --local=/test/ \
             --bind-interfaces --listen-address=127.0.0.1 --port={} \
             --host-record=web.test,127.0.0.2 --host-record=web.test,127.0.0.3",
            server.number()
        );
        Self {
            _dnsmasq: Program::start(tool("dnsmasq", arguments.split(' ')))
                .listening_on(server.address()),
            _backends: [(2, "x"), (3, "y")]
                .map(|(host, name)| Backend::named_on(port.on([127, 0, 0, host]), name)),
            server,
            port: port.number(),
        }
    }
}
