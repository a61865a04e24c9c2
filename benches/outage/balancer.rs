//! The balancers that take part, each set to hash clients and to fail over as well as it can.

use std::fs;
use std::path::PathBuf;
use std::process::Command;

use serde::{Deserialize, Serialize};

use crate::common::Result;
use crate::common::process::output;
use crate::common::server::{Server, locate, nginx_preamble, version_in};

#[derive(Clone, Serialize, Deserialize)]
pub struct Balancer {
    pub kind: Kind,
    path: PathBuf,
}

#[derive(Clone, Copy, Serialize, Deserialize)]
pub enum Kind {
    Ringlb,
    Haproxy,
    Nginx,
}

impl Kind {
    pub fn program(self) -> &'static str {
        match self {
            Self::Ringlb => "ringlb",
            Self::Haproxy => "haproxy",
            Self::Nginx => "nginx",
        }
    }
}

impl Balancer {
    pub fn find_all(ringlb: PathBuf) -> Vec<Self> {
        let mut found = vec![Self {
            kind: Kind::Ringlb,
            path: ringlb,
        }];
        for kind in [Kind::Haproxy, Kind::Nginx] {
            match locate(kind.program()) {
                Ok(path) => found.push(Self { kind, path }),
                Err(error) => eprintln!("{} takes no part: {error}", kind.program()),
            }
        }
        found
    }

    pub fn version(&self) -> Result<String> {
        let (product, flag) = match self.kind {
            Kind::Ringlb => ("ringlb", "--version"),
            Kind::Haproxy => ("HAProxy", "-v"),
            Kind::Nginx => ("nginx", "-v"),
        };
        let text = output(Command::new(&self.path).arg(flag))?;
        Ok(format!("{product} {}", version_in(&text)))
    }

    /// Only ringlb can go on to another backend after a `reply_timeout`.
    pub fn start(&self, front: u16, backends: &[u16], reply_timeout: &str) -> Result<Server> {
        let list =
            |entry: fn(u16) -> String| -> String { backends.iter().copied().map(entry).collect() };
        let (arguments, config) = match self.kind {
            Kind::Ringlb => (
                "run --socket control.sock --config",
                format!(
                    "[[listener]]\naddress = '127.0.0.1:{front}'\npool = 'web'\n\
                     [pool.web]\nreply_timeout = '{reply_timeout}'\nupstreams = [{}]\n",
                    list(|port| format!("'127.0.0.1:{port}', "))
                ),
            ),
            Kind::Haproxy => (
                "-db -f",
                format!(
                    "listen web\n bind 127.0.0.1:{front}\n mode tcp\n balance source\n \
                     hash-type consistent\n option redispatch 1\n retries 3\n timeout connect 2s\n \
                     timeout client 1h\n timeout server 1h\n{}",
                    list(|port| format!(" server s{port} 127.0.0.1:{port} check inter 2s\n"))
                ),
            ),
            Kind::Nginx => (
                "-e stderr -p . -c",
                format!(
                    "{}upstream web {{ hash $remote_addr consistent; {} }}\n\
                     server {{ listen 127.0.0.1:{front}; proxy_connect_timeout 2s; proxy_pass web; }} }}\n",
                    nginx_preamble(),
                    list(|port| format!("server 127.0.0.1:{port}; "))
                ),
            ),
        };
        let name = self.kind.program();
        fs::write(Server::folder(name)?.join("config"), config)?;
        let mut command = Command::new(&self.path);
        command.args(arguments.split(' ')).arg("config");
        Server::start(name, command, &[front])
    }
}
