//! Where the old process may exit, and where that would stop the service.

use super::*;

const REFUSAL: &str = "so its exit would stop the service";

/// The balancer under a parent, which the harness would take for the balancer itself.
struct Supervised {
    lb: Balancer,
    _backend: Backend,
}

impl Supervised {
    fn start(wrapper: &[&str]) -> Self {
        let backend = Backend::named("a");
        let config = format!(
            "admin.socket = 'control'\n{}",
            one_pool(UNCHECKED, &[&backend])
        );
        let lb = Balancer::with(&config).wrapper(wrapper).start();
        Self {
            lb,
            _backend: backend,
        }
    }

    #[track_caller]
    fn expect_refusal(&self, reason: &str) {
        let open = connect(self.lb.address());
        assert_eq!(open.line(), "a");
        let said = self.lb.run(["upgrade"]).failure(1);
        assert!(said.contains(reason) && said.contains(REFUSAL), "{said}");
        open.ping();
    }
}

/// `timeout` waits for its child and passes signals on, as these parents do.
fn parent_called(name: &str, folder: &Path) -> String {
    let found = tool("sh", ["-c", "command -v timeout"]).run().success();
    std::os::unix::fs::symlink(found.trim(), folder.join(name)).unwrap();
    folder.join(name).display().to_string()
}

#[test]
fn it_refuses_under_a_supervisor_that_would_not_follow() {
    let folder = tempfile::tempdir().unwrap();
    for name in ["runsv", "tini"] {
        let (parent, reason) = (
            parent_called(name, folder.path()),
            format!("under `{name}`"),
        );
        Supervised::start(&[&parent, "60"]).expect_refusal(&reason);
        let script = r#"trap : TERM INT; "$@"; exit"#;
        Supervised::start(&[&parent, "60", "sh", "-c", script, "sh"]).expect_refusal(&reason);
    }
}

#[test]
fn it_refuses_in_a_systemd_unit_that_cannot_be_notified() {
    let unit = ["sh", "-c", r#"SYSTEMD_EXEC_PID=$$ exec "$@""#, "sh"];
    Supervised::start(&unit).expect_refusal("not Type=notify");
}

#[test]
fn the_successor_gets_no_variable_that_names_the_old_process() {
    let script = r#"WATCHDOG_USEC=30000000 WATCHDOG_PID=$$ LISTEN_PID=$$ LISTEN_FDS=0 exec "$@""#;
    let lb = Supervised::start(&["sh", "-c", script, "sh"]).lb;
    upgrade(&lb);
    let environment = lb.proc_file("environ");
    assert!(environment.contains("WATCHDOG_USEC=30000000"));
    for name in ["WATCHDOG_PID", "LISTEN_PID", "LISTEN_FDS"] {
        assert!(!environment.contains(name), "{name} was passed on");
    }
}

#[test]
fn a_binary_that_was_found_on_the_path_is_looked_for_there_again() {
    let launch = installed(&one_pool(UNCHECKED, &[&Backend::echo()]));
    let dir = launch.dir().to_owned();
    let lb = launch.binary("ringlb").env("PATH", &dir).start();
    upgrade(&lb);
    install_script(&installed_path(&dir), "exit 7");
    assert!(lb.run(["upgrade"]).failure(1).contains("exit status: 7"));
}

/// Everything in it ends when the harness kills `unshare`.
const CONTAINER: [&str; 4] = ["unshare", "--pid", "--kill-child", "--mount-proc"];

#[test]
#[ignore = "needs root, for a PID namespace"]
fn it_refuses_as_pid_1_or_as_the_service_of_a_container() {
    let script = ["sh", "-c", r#""$@"; exit"#, "sh"];
    let in_background = ["sh", "-c", r#"sleep 60 & "$@" & wait $!"#, "sh"];
    let init = ["timeout", "60"];
    for (between, reason) in [
        (vec![], "as PID 1"),
        (init.to_vec(), "under `timeout` (PID 1)"),
        (script.to_vec(), "under `sh` (PID 1)"),
        (in_background.to_vec(), "under `sh` (PID 1)"),
        ([&init[..], &script].concat(), "under `timeout` (PID 1)"),
    ] {
        Supervised::start(&[&CONTAINER[..], &between].concat()).expect_refusal(reason);
    }
}

#[test]
#[ignore = "needs root, for a PID namespace"]
fn it_upgrades_in_a_container_that_does_not_depend_on_it() {
    // The harness would take pids of the namespace for the machine's, so it does not run this.
    let a = Backend::named("a");
    let port = Port::reserve();
    for script in [r#""$@" & sleep 60"#, r#"(setsid "$@" &); exec sleep 60"#] {
        let folder = tempfile::tempdir().unwrap();
        let config = one_pool(UNCHECKED, &[&a]).replace("127.0.0.1:0", &port.to_string());
        fs::write(
            folder.path().join("lb.toml"),
            format!("admin.socket = 'control'\n{config}"),
        )
        .unwrap();
        let words = CONTAINER[1..]
            .iter()
            .copied()
            .chain(["sh", "-c", script, "sh", BINARY]);
        let container =
            Program::start(tool("unshare", words).cwd(&folder)).listening_on(port.address());
        let open = connect(port.address());
        assert_eq!(open.line(), "a");
        for _ in 0..2 {
            ringlb(["upgrade"]).cwd(&folder).run().success();
            open.ping();
        }
        container.signal(Signal::KILL);
        open.expect_closed();
        eventually("the port is free", || {
            TcpStream::connect(port.address()).is_err()
        });
    }
}
