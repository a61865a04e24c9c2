//! Replacing the running process, and running as one of several instances.

mod failures;
mod fleet;
mod format;
mod frames;
mod namespaces;
mod previous_release;
mod stand_in;
mod state;
mod supervisors;
mod traffic;

use std::fs;
use std::net::TcpStream;
use std::path::{Path, PathBuf};

use crate::support::launch::Launch;
use crate::support::program::is_alive;
use crate::support::*;

const ADMIN: &str = "admin.address = '127.0.0.1:0'";

/// Upgrades, and waits until the old process is gone. Says how many connections moved.
#[track_caller]
pub fn upgrade(lb: &Balancer) -> usize {
    let old = lb.pid();
    lb.run(["upgrade"]).success();
    wait_replaced(lb, old)
}

#[track_caller]
pub fn wait_replaced(lb: &Balancer, old: u32) -> usize {
    let finished = lb.wait_log("upgrade finished");
    assert_ne!(lb.pid(), old);
    eventually("the old process is gone", || !is_alive(old));
    finished.field("connections").parse().unwrap()
}

/// Starts an upgrade whose outcome the test waits for later.
pub fn upgrade_in_background(lb: &Balancer) -> std::thread::JoinHandle<Output> {
    let command = lb.command(["upgrade"]);
    std::thread::spawn(|| command.run())
}

/// Runs the balancer by a path whose file a test may replace.
fn installed(config: &str) -> Launch {
    let launch = Balancer::with(config);
    let path = installed_path(launch.dir());
    install_ringlb(launch.dir());
    launch.binary(path)
}

fn installed_path(dir: &Path) -> PathBuf {
    dir.join("ringlb")
}

fn install_ringlb(dir: &Path) {
    let _ = fs::remove_file(installed_path(dir));
    std::os::unix::fs::symlink(binary(), installed_path(dir)).unwrap();
}

/// Another process writes it, or a child forked by another test could keep it busy.
pub fn install_script(path: &Path, script: &str) {
    let write = r#"rm -f "$0" && cat > "$0" && chmod +x "$0""#;
    let writer = tool("sh", ["-c", write]).arg(path);
    writer
        .stdin(format!("#!/bin/sh\n{script}\n"))
        .run()
        .success();
}

/// The client's end and the server's, of a connection relayed to a manual backend.
#[track_caller]
fn open_pair(lb: &Balancer, backend: &Backend) -> (TcpStream, TcpStream) {
    let ends = (connect(lb.address()), backend.accept());
    exchange(&ends);
    ends
}

#[track_caller]
fn exchange((client, server): &(TcpStream, TcpStream)) {
    client.send("?");
    server.expect_bytes("?");
    server.send("!");
    client.expect_bytes("!");
}

/// One direction of a connection whose reader is behind, so that the balancer has bytes in hand.
struct Stalled {
    writer: TcpStream,
    reader: TcpStream,
    written: Seeded,
    checked: Seeded,
}

impl Stalled {
    fn new(writer: TcpStream, reader: TcpStream, seed: u64) -> Self {
        writer.set_write_timeout(Some(ms(30))).unwrap();
        let (written, checked) = (Seeded::new(seed), Seeded::new(seed));
        let mut stalled = Self {
            writer,
            reader,
            written,
            checked,
        };
        stalled.fill();
        stalled
    }

    fn fill(&mut self) {
        self.written.write_until_full(&self.writer).unwrap();
    }

    #[track_caller]
    fn catch_up(&mut self) {
        let owed = self.written.offset() - self.checked.offset();
        self.checked.read(&self.reader, owed).unwrap();
    }

    #[track_caller]
    fn finish(mut self) {
        self.writer.finish();
        self.catch_up();
        assert_eq!(self.reader.rest(), b"");
    }
}
