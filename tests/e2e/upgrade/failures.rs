//! An upgrade that fails costs nothing.

use std::os::unix::net::UnixDatagram;

use super::stand_in::{self, StandIn};
use super::*;
use crate::operate::web::get;

/// A balancer with a quiet connection and a stalled one.
struct Serving {
    lb: Balancer,
    backend: Backend,
    config: String,
    quiet: (TcpStream, TcpStream),
    stalled: Stalled,
}

impl Serving {
    fn new() -> Self {
        let backend = Backend::manual();
        let config = format!("{ADMIN}\n{}", one_pool(UNCHECKED, &[&backend]));
        let lb = installed(&config).start();
        let quiet = open_pair(&lb, &backend);
        let (client, server) = open_pair(&lb, &backend);
        let stalled = Stalled::new(server, client, 1);
        Self {
            lb,
            backend,
            config,
            quiet,
            stalled,
        }
    }

    #[track_caller]
    fn expect_failure(&self, outcome: Output, reason: &str) {
        let said = outcome.failure(1);
        assert!(said.contains(reason), "{said}");
        let logged = self.lb.wait_log("upgrade failed").field("reason");
        assert!(logged.contains(reason), "{logged}");
        assert_eq!(self.lb.status()["pid"], self.lb.pid());
        assert_eq!(get(&self.lb, "/readyz").code, 200);
        exchange(&self.quiet);
        open_pair(&self.lb, &self.backend);
    }

    #[track_caller]
    fn expect_a_real_upgrade_to_work(self) {
        install_ringlb(self.lb.dir());
        upgrade(&self.lb);
        exchange(&self.quiet);
        self.stalled.finish();
    }
}

#[test]
fn a_binary_that_is_missing_or_is_not_ringlb_changes_nothing() {
    let serving = Serving::new();
    let (lb, path) = (&serving.lb, installed_path(serving.lb.dir()));
    fs::remove_file(&path).unwrap();
    serving.expect_failure(
        lb.run(["upgrade"]),
        &format!("cannot run {}", path.display()),
    );
    fs::write(&path, "not executable").unwrap();
    serving.expect_failure(lb.run(["upgrade"]), "cannot run");
    install_script(&path, "exit 3");
    serving.expect_failure(lb.run(["upgrade"]), "before it took over (exit status: 3)");
    install_script(&path, r"printf '\0\0\0\0\0\0\0\2\0\0\0\0{]' >&0");
    serving.expect_failure(lb.run(["upgrade"]), "the handover failed");
    serving.expect_a_real_upgrade_to_work();
}

#[test]
fn a_config_that_the_new_binary_rejects_changes_nothing() {
    let serving = Serving::new();
    let (lb, config) = (&serving.lb, &serving.config);
    lb.reload_rejected(&format!("wrokers = 1\n{config}"));
    serving.expect_failure(lb.run(["upgrade"]), "lb.toml:1:1: unknown key `wrokers`");
    let taken = Backend::echo();
    lb.reload_rejected(&format!(
        "{config}[[listener]]\naddress = '{taken}'\npool = 'web'"
    ));
    serving.expect_failure(lb.run(["upgrade"]), &format!("cannot listen on {taken}"));
    lb.reload(config);
    serving.expect_a_real_upgrade_to_work();
}

#[test]
fn a_binary_that_hangs_at_start_is_killed_while_traffic_flows() {
    let serving = Serving::new();
    let (new, command) = StandIn::summon(&serving.lb);
    exchange(&serving.quiet);
    open_pair(&serving.lb, &serving.backend);
    serving.expect_failure(command.join().unwrap(), "did not answer in time");
    assert!(!is_alive(new.pid));
    serving.expect_a_real_upgrade_to_work();
}

#[test]
fn a_binary_that_hangs_in_mid_transfer_is_killed_and_clients_see_only_a_pause() {
    let serving = Serving::new();
    let (new, command) = StandIn::summon(&serving.lb);
    new.ask_for_connections();
    drop(new.wire.expect("connections"));
    let (client, server) = &serving.quiet;
    client.send("in the pause");
    let newcomer = connect(serving.lb.address());
    let outcome = command.join().unwrap();
    server.expect_bytes("in the pause");
    exchange(&(newcomer, serving.backend.accept()));
    serving.expect_failure(outcome, "did not answer in time");
    assert!(!is_alive(new.pid));
    serving.expect_a_real_upgrade_to_work();
}

#[test]
fn a_death_at_any_step_before_the_commit_loses_nothing() {
    stand_in::play_if_asked();
    let steps: [fn(&StandIn); 5] = [
        |_| {},
        |new| drop(new.greet()),
        StandIn::ask_for_connections,
        |new| {
            new.ask_for_connections();
            new.wire.expect("connections");
        },
        |new| {
            new.ask_for_connections();
            new.wire.expect("connections");
            new.wire.expect("sync");
        },
    ];
    let serving = Serving::new();
    let sockets = serving.lb.sockets();
    for step in steps {
        let (new, command) = StandIn::summon(&serving.lb);
        step(&new);
        new.die();
        serving.expect_failure(command.join().unwrap(), "before it took over (signal: 9");
    }
    eventually("no socket is left over", || serving.lb.sockets() == sockets);
    serving.expect_a_real_upgrade_to_work();
}

#[test]
fn a_death_right_after_the_commit_is_not_reported_as_a_success() {
    let lb = installed(&one_pool(UNCHECKED, &[&Backend::echo()])).start();
    let (new, command) = StandIn::summon(&lb);
    new.ask_for_connections();
    new.wire.expect("sync");
    new.wire.say(r#"{"type":"received"}"#);
    new.wire.expect("commit");
    new.die();
    let said = command.join().unwrap().failure(1);
    assert!(said.contains("ended after it took over"), "{said}");
}

#[test]
fn one_upgrade_runs_at_a_time_and_a_save_meanwhile_applies_after_it() {
    let serving = Serving::new();
    let lb = &serving.lb;
    let (new, command) = StandIn::summon(lb);
    new.greet();
    serving.expect_failure(lb.run(["upgrade"]), "an upgrade is under way");
    lb.save(&format!("keepalive = '7s'\n{}", serving.config));
    assert!(lb.run(["reload"]).failure(1).contains("under way"));
    new.wire.say(r#"{"type":"declined","reason":"not today"}"#);
    serving.expect_failure(command.join().unwrap(), "declined: not today");
    assert!(
        lb.wait_log("config reloaded")
            .field("changes")
            .contains("keepalive")
    );
    serving.expect_a_real_upgrade_to_work();
}

#[test]
fn a_stop_calls_off_an_upgrade_that_is_being_prepared() {
    let Serving {
        lb,
        quiet,
        stalled,
        backend: _backend,
        ..
    } = Serving::new();
    let (new, command) = StandIn::summon(&lb);
    new.greet();
    lb.signal(Signal::TERM);
    lb.wait_log("draining");
    new.wire.say(r#"{"type":"ready"}"#);
    assert!(command.join().unwrap().failure(1).contains("stopping"));
    assert!(!is_alive(new.pid));
    exchange(&quiet);
    stalled.finish();
}

#[test]
fn a_failed_upgrade_names_no_other_main_process() {
    let launch = installed(&one_pool(UNCHECKED, &[&Backend::echo()]));
    let path = launch.dir().join("notify");
    let systemd = UnixDatagram::bind(&path).unwrap();
    systemd.set_read_timeout(Some(PATIENCE)).unwrap();
    let lb = launch.env("NOTIFY_SOCKET", path).start();
    let (new, command) = StandIn::summon(&lb);
    new.ask_for_connections();
    new.wire.expect("sync");
    new.die();
    command.join().unwrap().failure(1);

    lb.signal(Signal::TERM);
    let mut message = [0; 512];
    while !message.starts_with(b"STOPPING=1") {
        systemd.recv(&mut message).unwrap();
        assert!(!message.starts_with(b"MAINPID"));
    }
}

#[test]
fn under_a_service_manager_a_failed_new_process_is_noticed_and_ended_too() {
    let backend = Backend::echo();
    let launch = installed(&one_pool(UNCHECKED, &[&backend]));
    let nobody_listens = launch.dir().join("notify");
    let lb = launch.env("NOTIFY_SOCKET", nobody_listens).start();
    let open = connect(lb.address());
    fs::remove_file(installed_path(lb.dir())).unwrap();
    assert!(lb.run(["upgrade"]).failure(1).contains("cannot run"));
    install_script(&installed_path(lb.dir()), "exit 3");
    let said = lb.run(["upgrade"]).failure(1);
    assert!(said.contains("ended before it took over"), "{said}");

    let (new, command) = StandIn::summon(&lb);
    new.ask_for_connections();
    let said = command.join().unwrap().failure(1);
    assert!(said.contains("did not answer in time"), "{said}");
    assert!(!is_alive(new.pid));
    open.ping();
}

#[test]
fn a_hang_right_after_the_commit_is_not_reported_as_a_success() {
    let lb = installed(&one_pool(UNCHECKED, &[&Backend::echo()])).start();
    let (new, command) = StandIn::summon(&lb);
    new.ask_for_connections();
    new.wire.expect("sync");
    new.wire.say(r#"{"type":"received"}"#);
    new.wire.expect("commit");
    let said = command.join().unwrap().failure(1);
    assert!(said.contains("has not answered since"), "{said}");
    new.die();
}
