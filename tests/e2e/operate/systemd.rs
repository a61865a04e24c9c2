//! What systemd expects of the process and of its units. `tests/systemd` runs systemd itself.

use std::fs;
use std::os::linux::net::SocketAddrExt;
use std::os::unix::net::{SocketAddr, UnixDatagram};
use std::time::Instant;

use tempfile::TempDir;

use super::{NO_CHECKS, QUICK_CHECKS, shipped};
use crate::support::launch::Launch;
use crate::support::*;

/// Stands in for systemd's end of the notify protocol.
struct Supervisor {
    socket: UnixDatagram,
    folder: TempDir,
    heard: Vec<String>,
}

impl Supervisor {
    fn new() -> Self {
        let folder = tempfile::tempdir().unwrap();
        let socket = UnixDatagram::bind(folder.path().join("notify")).unwrap();
        socket.set_read_timeout(Some(PATIENCE)).unwrap();
        let heard = Vec::new();
        Self {
            socket,
            folder,
            heard,
        }
    }

    fn launch(&self, config: &str) -> Launch {
        Balancer::with(config)
            .env("NOTIFY_SOCKET", self.folder.path().join("notify"))
            .env("WATCHDOG_USEC", "200000")
            .wrapper(["sh", "-c", r#"WATCHDOG_PID=$$ exec "$@""#, "sh"])
    }

    /// Reads on until a message has an assignment that `wanted` takes.
    #[track_caller]
    fn hear(&mut self, wanted: impl Fn(&str) -> bool) {
        let start = Instant::now();
        while !self
            .receive()
            .expect("silence")
            .iter()
            .any(|line| wanted(line))
        {
            assert!(start.elapsed() < PATIENCE, "heard only {:?}", self.heard);
        }
    }

    /// Takes in what has been sent so far, so that whatever is heard next was sent later.
    fn catch_up(&mut self) {
        self.socket.set_nonblocking(true).unwrap();
        while self.receive().is_some() {}
        self.socket.set_nonblocking(false).unwrap();
    }

    fn receive(&mut self) -> Option<&[String]> {
        let (mut message, before) = ([0; 4096], self.heard.len());
        let length = self.socket.recv(&mut message).ok()?;
        let text = std::str::from_utf8(&message[..length]).unwrap();
        self.heard.extend(text.lines().map(String::from));
        Some(&self.heard[before..])
    }

    fn has_heard(&self, start: &str) -> bool {
        self.heard.iter().any(|line| line.starts_with(start))
    }
}

#[test]
fn it_reports_readiness_health_a_heartbeat_and_its_stop() {
    let (a, b) = (Backend::named("a"), Backend::named("b"));
    let mut systemd = Supervisor::new();
    let lb = systemd.launch(&one_pool(QUICK_CHECKS, &[&a, &b])).spawn();
    systemd.hear(|line| line == "READY=1");
    assert_eq!(lb.status()["state"], "running");
    for _ in 0..3 {
        systemd.hear(|line| line == "WATCHDOG=1");
    }

    a.stop();
    systemd.hear(|line| line.starts_with("STATUS=") && line.contains("1/2"));
    lb.save("[[broken");
    systemd.hear(|line| line.starts_with("STATUS=") && line.contains("rejected"));
    lb.signal(Signal::TERM);
    systemd.hear(|line| line == "STOPPING=1");
    assert_eq!(lb.wait_exit(), Some(0));
}

#[test]
fn a_failed_start_never_reports_readiness() {
    let mut systemd = Supervisor::new();
    let taken = Backend::named("a");
    let config = one_pool(NO_CHECKS, &[&Backend::refusing("b")]);
    let lb = systemd
        .launch(&config.replace("127.0.0.1:0", &taken.address().to_string()))
        .spawn();
    assert_eq!(lb.wait_exit(), Some(1));
    systemd.catch_up();
    assert!(!systemd.has_heard("READY"));
}

#[test]
fn an_upgrade_names_the_new_main_process_whose_heartbeat_goes_on() {
    let a = Backend::named("a");
    let mut systemd = Supervisor::new();
    let lb = systemd.launch(&one_pool(NO_CHECKS, &[&a])).start();
    let (old, open) = (lb.pid(), connect(lb.address()));
    assert_eq!(open.line(), "a");

    let upgrade = lb.command(["upgrade"]);
    let upgrading = std::thread::spawn(|| upgrade.run());
    systemd.hear(|line| line.starts_with("MAINPID="));
    let new = lb.wait_log("upgrade finished").field("pid");
    let said = upgrading.join().unwrap().success();
    assert!(
        said.ends_with(&format!("process {new} took over 1 connection\n")),
        "{said}"
    );
    assert!(systemd.heard.contains(&format!("MAINPID={new}")));

    eventually("the old process ends", || !program::is_alive(old));
    systemd.catch_up();
    systemd.hear(|line| line == "WATCHDOG=1");
    assert!(!systemd.has_heard("STOPPING"));
    open.ping();
}

#[test]
fn a_notify_socket_may_be_abstract() {
    let mut systemd = Supervisor::new();
    let name = systemd.folder.path().display().to_string();
    let address = SocketAddr::from_abstract_name(&name).unwrap();
    systemd.socket = UnixDatagram::bind_addr(&address).unwrap();
    systemd.socket.set_read_timeout(Some(PATIENCE)).unwrap();
    let launch = Balancer::with(&one_pool(NO_CHECKS, &[&Backend::echo()]));
    let _lb = launch.env("NOTIFY_SOCKET", format!("@{name}")).spawn();
    systemd.hear(|line| line == "READY=1");
}

#[test]
fn the_new_main_process_is_no_child_of_the_old_one() {
    let (a, mut systemd) = (Backend::named("a"), Supervisor::new());
    let routed = "hello_timeout = '1m'\nroutes = [{ sni = 'a.test', pool = 'web' }]\npool =";
    let config = one_pool(NO_CHECKS, &[&a]).replacen("pool =", routed, 1);
    let launch = Balancer::with(&config).env("NOTIFY_SOCKET", systemd.folder.path().join("notify"));
    let lb = launch.start();
    // A client within its hello keeps the old process alive.
    let (old, silent) = (lb.pid(), connect(lb.address()));
    eventually("it is accepted", || {
        lb.status()["listeners"][0]["connections_open"] == 1
    });
    lb.signal(Signal::USR2);
    systemd.hear(|line| line.starts_with("MAINPID="));

    let new = systemd.heard.last().unwrap().replace("MAINPID=", "");
    let status = fs::read_to_string(format!("/proc/{new}/status")).unwrap();
    assert!(program::is_alive(old));
    drop(silent);
    assert_eq!(lb.wait_log("upgrade finished").field("pid"), new);
    assert!(!status.contains(&format!("PPid:\t{old}\n")), "{status}");
}

#[test]
fn the_reason_for_a_failed_start_has_a_journal_priority() {
    let folder = tempfile::tempdir().unwrap();
    fs::write(folder.path().join("lb.toml"), "wrokers = 1").unwrap();
    let script = r#"exec 2>journal; JOURNAL_STREAM=$(stat -c %d:%i journal) exec "$@""#;
    for (argument, code, reason) in [("run", 1, "`wrokers`"), ("--wrong", 2, "'--wrong'")] {
        let run = tool("sh", ["-c", script, "sh"]).arg(binary()).arg(argument);
        assert_eq!(run.cwd(&folder).run().code, Some(code));
        let journal = fs::read_to_string(folder.path().join("journal")).unwrap();
        assert!(journal.contains(reason), "{journal}");
        assert!(journal.lines().all(|l| l.starts_with("<3>")), "{journal}");
    }
}

#[test]
fn the_packaged_config_is_valid_and_matches_the_socket_unit() {
    ringlb(["check", "-c"])
        .arg(shipped("packaging/lb.toml"))
        .run()
        .success();
    let read = |file| fs::read_to_string(shipped(file)).unwrap();
    let config: toml::Table = read("packaging/lb.toml").parse().unwrap();
    assert_eq!(config["state_dir"].as_str(), Some("/var/lib/ringlb"));
    assert!(read("systemd/ringlb.service").contains("\nStateDirectory=ringlb\n"));
    let listener = config["listener"][0]["address"].as_str().unwrap();
    assert!(read("systemd/ringlb.socket").contains(&format!("\nListenStream={listener}\n")));
    assert!(
        config["admin"]["address"]
            .as_str()
            .unwrap()
            .starts_with("127.0.0.1:")
    );
}

#[test]
#[ignore = "needs systemd-socket-activate, from Debian's systemd"]
fn activated_sockets_are_matched_by_address_and_outlive_reloads_and_upgrades() {
    let (a, b) = (Backend::named("a"), Backend::named("b"));
    let ports = [Port::reserve(), Port::reserve()];
    let [to_a, to_b] = ports.each_ref().map(|port| port.address());
    let pool = |backend, address: std::net::SocketAddr| {
        one_pool(NO_CHECKS, &[backend]).replace("127.0.0.1:0", &address.to_string())
    };
    let config = pool(&a, to_a) + &pool(&b, to_b).replace("web", "api");
    let [first, second] = [to_b, to_a].map(|address| format!("--listen={address}"));
    let lb = Balancer::with(&config)
        .wrapper(["systemd-socket-activate", &first, &second])
        .spawn();

    // The client that starts the balancer is served too.
    let waking = eventually_some("it listens", || try_connect_from(client(0), to_a).ok());
    assert_eq!(waking.line(), "a");
    lb.wait_log("ready");
    for command in ["status", "reload", "upgrade", "reload"] {
        lb.run([command]).success();
        assert_eq!([to_a, to_b].map(|to| who(client(0), to)), ["a", "b"]);
    }
    waking.ping();
}

#[test]
#[ignore = "needs systemd-analyze, from Debian's systemd"]
fn the_units_verify_and_the_service_is_hardened() {
    // Verifying includes finding the binary, so the copies name the one under test.
    let folder = tempfile::tempdir().unwrap();
    for unit in ["ringlb.service", "ringlb.socket"] {
        let text = fs::read_to_string(shipped("systemd").join(unit)).unwrap();
        fs::write(
            folder.path().join(unit),
            text.replace("/usr/bin/ringlb", BINARY),
        )
        .unwrap();
    }
    let analyze = |args: &str| tool("systemd-analyze", args.split(' ')).cwd(&folder).run();
    let verified = analyze("verify ./ringlb.service ./ringlb.socket");
    assert!(!verified.stderr.contains("ringlb"), "{}", verified.stderr);
    verified.success();
    analyze("security --offline=true --threshold=20 ./ringlb.service").success();
}
