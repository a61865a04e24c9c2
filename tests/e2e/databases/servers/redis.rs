use tempfile::TempDir;

use super::{PASSWORD, folder_with_certificate};
use crate::support::command::Run;
use crate::support::*;

pub struct Redis {
    pub program: Program,
    pub port: Port,
    pub tls_port: Port,
    pub folder: TempDir,
}

impl Redis {
    pub fn start() -> Self {
        let (folder, port, tls_port) = (
            folder_with_certificate("one"),
            Port::reserve(),
            Port::reserve(),
        );
        let config = format!(
            "bind 127.0.0.1\nport {}\ntls-port {}\ntls-cert-file server.crt\ntls-key-file server.key\n\
             tls-auth-clients no\nsave ''\nenable-debug-command yes\nrepl-diskless-sync-delay 0\n\
             user probe on '>{PASSWORD}' +ping +info\n",
            port.number(),
            tls_port.number()
        );
        std::fs::write(folder.path().join("redis.conf"), config).unwrap();
        let program = Program::start(tool("redis-server", ["redis.conf"]).cwd(&folder));
        let program = program.listening_on(port.address());
        Self {
            program,
            port,
            tls_port,
            folder,
        }
    }

    #[track_caller]
    pub fn run(&self, command: &str) -> String {
        redis_cli(self.port.number(), command).run().success()
    }
}

/// It exits 1 on an error reply.
pub fn redis_cli(port: u16, command: &str) -> Run {
    tool(
        "redis-cli",
        format!("-e -h 127.0.0.1 -p {port} {command}").split(' '),
    )
}
