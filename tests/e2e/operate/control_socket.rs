//! Finding the control socket, who may use it, and what it takes.

use std::fs::{self, Permissions};
use std::io::{BufRead, BufReader, Write};
use std::os::unix::fs::{MetadataExt, PermissionsExt};
use std::os::unix::net::UnixStream;
use std::os::unix::process::CommandExt;
use std::path::{Path, PathBuf};

use serde_json::Value;

use super::NO_CHECKS;
use crate::support::*;

const NOBODY: u32 = 65534;

fn config() -> String {
    one_pool(NO_CHECKS, &[&Backend::refusing("a")])
}

fn with_chosen_socket() -> (Balancer, PathBuf) {
    let lb = Balancer::start(&(config() + "[admin]\nsocket = 'chosen.sock'\n"));
    let path = lb.dir().join("chosen.sock");
    (lb, path)
}

/// The default socket, as a second balancer on the same file names it when it refuses to start.
fn default_socket(lb: &Balancer) -> PathBuf {
    let error = lb.run(["run"]).failure(1);
    let (_, path) = error.split_once("it answers on ").expect(&error);
    path.trim().into()
}

fn exchange(socket: &Path, request: &[u8]) -> Value {
    let mut stream = UnixStream::connect(socket).unwrap();
    stream.set_read_timeout(Some(PATIENCE)).unwrap();
    // The balancer stops reading a request that is too long.
    let _ = stream.write_all(request);
    serde_json::from_str(&BufReader::new(stream).lines().next().unwrap().unwrap()).unwrap()
}

#[test]
fn without_a_balancer_every_command_says_where_it_looked() {
    let folder = tempfile::tempdir().unwrap();
    let file = folder.path().join("lb.toml");
    fs::write(&file, config() + "[admin]\nsocket = 'chosen.sock'\n").unwrap();
    for command in [
        "status",
        "status --watch",
        "reload",
        "drain a",
        "enable a",
        "upgrade",
        "which --live x",
    ] {
        let error = ringlb(command.split(' ')).cwd(&folder).run().failure(1);
        for part in [
            "no running balancer",
            "/lb.toml",
            "/run/ringlb/lb-",
            "chosen.sock",
        ] {
            assert!(error.contains(part), "{command}: {error}");
        }
    }
}

#[test]
fn the_same_file_finds_it_however_that_is_spelled_and_whatever_the_environment() {
    let runtime = tempfile::tempdir().unwrap();
    let lb = Balancer::with(&config())
        .env("XDG_RUNTIME_DIR", runtime.path())
        .start();
    let other = Balancer::start(&config());
    let status = || ringlb(["status", "--json"]);
    let roundabout = Path::new("..")
        .join(lb.dir().file_name().unwrap())
        .join("./lb.toml");
    for command in [
        status().cwd(lb.dir()),
        status().cwd(other.dir()).arg("-c").arg(roundabout),
        status()
            .cwd(other.dir())
            .env("RINGLB_CONFIG", lb.config_path()),
        tool("env", ["-i", BINARY, "status", "--json"]).cwd(lb.dir()),
    ] {
        assert_eq!(command.run().json()["pid"], lb.pid());
    }
    assert_eq!(other.status()["pid"], other.pid());
}

#[test]
fn the_default_socket_is_private_and_goes_with_the_balancer() {
    let lb = Balancer::start(&config());
    let socket = default_socket(&lb);
    let folder = socket.parent().unwrap().metadata().unwrap();
    assert_eq!(socket.metadata().unwrap().mode() & 0o777, 0o600);
    assert_eq!(folder.uid(), rustix::process::geteuid().as_raw());
    assert_eq!(folder.mode() & 0o022, 0);
    assert_eq!(lb.status()["pid"], lb.pid());

    lb.signal(Signal::TERM);
    lb.wait_exit();
    assert!(!socket.exists());
}

#[test]
fn a_socket_left_by_a_killed_balancer_is_replaced() {
    let killed = Balancer::start(&config());
    killed.signal(Signal::KILL);
    killed.wait_exit();
    assert!(
        killed
            .run(["status"])
            .failure(1)
            .contains("nothing listens there")
    );
    let lb = Balancer::with("").config_path(killed.config_path()).start();
    assert_eq!(lb.status()["pid"], lb.pid());
}

#[test]
fn a_chosen_socket_is_found_while_the_file_is_broken() {
    let (lb, socket) = with_chosen_socket();
    assert_eq!(socket.metadata().unwrap().mode() & 0o777, 0o600);
    lb.reload_rejected("[[broken");
    assert_eq!(lb.status()["pid"], lb.pid());
    let direct = ringlb(["status", "--json", "--socket"]).arg(&socket).run();
    assert_eq!(direct.json()["pid"], lb.pid());
    let error = lb.run(["status", "--socket", "other.sock"]).failure(1);
    assert!(error.contains("other.sock: no such socket"), "{error}");
}

#[test]
fn a_place_that_cannot_hold_the_socket_is_named_and_left_alone() {
    let folder = tempfile::tempdir().unwrap();
    fs::write(folder.path().join("lb.toml"), config()).unwrap();
    for place in ["lb.toml", "missing/control.sock", &"x".repeat(200)] {
        let error = ringlb(["run", "--socket", place])
            .cwd(&folder)
            .run()
            .failure(1);
        assert!(
            error.contains("control socket") && error.contains(place),
            "{error}"
        );
    }
    ringlb(["check"]).cwd(&folder).run().success();
}

#[test]
fn a_bad_request_gets_a_reason_and_a_silent_one_holds_nobody_up() {
    let (lb, socket) = with_chosen_socket();
    let _silent = UnixStream::connect(&socket).unwrap();
    for (request, reason) in [
        (b"\xff\x00\n".to_vec(), "does not understand"),
        (b"{\"command\":\"dance\"}\n".to_vec(), "dance"),
        (b"{\"command\":\"drain\"}\n".to_vec(), "upstream"),
        (vec![b' '; 2 << 20], "1 MiB"),
    ] {
        let reply = exchange(&socket, &request);
        assert!(reply["error"].as_str().unwrap().contains(reason), "{reply}");
    }
    let reply = exchange(&socket, b"{\"command\":\"status\",\"added_later\":1}\n");
    assert_eq!(reply["result"]["pid"], lb.pid());
}

/// A copy of the binary that any user can run, wherever the checkout is.
fn public_binary(folder: &Path) -> PathBuf {
    fs::set_permissions(folder, Permissions::from_mode(0o755)).unwrap();
    let binary = folder.join("ringlb");
    fs::copy(BINARY, &binary).unwrap();
    binary
}

#[test]
#[ignore = "needs root"]
fn another_user_is_refused_even_if_the_mode_is_widened() {
    let (lb, socket) = with_chosen_socket();
    let binary = public_binary(lb.dir());
    let drain_as_nobody = || {
        let mut command = tool(&binary, ["drain", "a"]).cwd(lb.dir()).into_command();
        command
            .uid(NOBODY)
            .gid(NOBODY)
            .stderr(std::process::Stdio::piped());
        let output = command::spawn(&mut command).wait_with_output().unwrap();
        assert_eq!(output.status.code(), Some(1));
        String::from_utf8(output.stderr).unwrap()
    };
    assert!(drain_as_nobody().contains("try sudo"));
    fs::set_permissions(&socket, Permissions::from_mode(0o666)).unwrap();
    assert!(drain_as_nobody().contains("only the balancer's own user"));
    assert_eq!(lb.upstream("a")["drained"], false);
}

#[test]
#[ignore = "needs root"]
fn root_finds_a_service_that_runs_as_another_user() {
    // A /run of its own, laid out as the unit's RuntimeDirectory would be.
    let script = format!(
        "mount -t tmpfs -o mode=755 tmpfs /run && install -d -o {NOBODY} /run/ringlb && \
         exec setpriv --reuid {NOBODY} --regid {NOBODY} --clear-groups \"$@\""
    );
    let launch =
        Balancer::with(&config()).wrapper(["unshare", "--mount", "sh", "-c", &script, "sh"]);
    let binary = public_binary(launch.dir());
    let lb = launch.binary(binary).start();

    let target = lb.pid().to_string();
    let status = tool(
        "nsenter",
        [
            "--mount", "--target", &target, BINARY, "status", "--json", "-c",
        ],
    );
    assert_eq!(status.arg(lb.config_path()).run().json()["pid"], lb.pid());
}
