use std::fs;
use std::os::unix::fs::PermissionsExt;

use super::*;
use crate::support::program::is_alive;

fn shell(script: &str) -> String {
    format!("check = 'command', command = ['sh', '-c', '''{script}''']")
}

/// A pool whose check runs `script` once.
fn running(script: &str, timeout: &str, upstreams: &str) -> String {
    let health = format!(
        "health = {{ {}, interval = '1h', timeout = '{timeout}' }}",
        shell(script)
    );
    pool_of(&health, upstreams)
}

/// The process ids that a script has written to the file `pids`, once there are `count`.
fn pids(lb: &Balancer, count: usize) -> Vec<u32> {
    eventually_some("the commands run", || {
        let text = fs::read_to_string(lb.dir().join("pids")).ok()?;
        let pids = Vec::from_iter(text.split_whitespace().map(|pid| pid.parse().unwrap()));
        (pids.len() >= count).then_some(pids)
    })
}

fn exists(pid: u32) -> bool {
    Path::new(&format!("/proc/{pid}")).exists()
}

const ONE: &str = "{ address = '127.0.0.1:9', name = 'a' }";

#[test]
fn the_exit_status_decides_and_the_first_line_is_the_reason() {
    let any = Backend::refusing("a");
    expect_verdicts(&[
        (&shell("echo fine"), &any, "up"),
        (&shell("head -c 20000000 /dev/zero; cat"), &any, "up"),
        (
            &shell("echo warning >&2; echo; echo disk full; echo more; exit 2"),
            &any,
            "disk full",
        ),
        (&shell(r"printf 'a\033b' >&2; exit 1"), &any, r"a\u{1b}b"),
        (&shell("exit 3"), &any, "exit status 3"),
        (&shell("kill -9 $$"), &any, "killed by signal 9"),
        (
            &format!("{}, timeout = '300ms'", shell("yes")),
            &any,
            "timed out after 300ms",
        ),
        (
            "check = 'command', command = ['test', '$HOME; x', '=', '$HOME; x']",
            &any,
            "up",
        ),
        (
            "check = 'command', command = '/no/such'",
            &any,
            "cannot run /no/such: no such file or directory",
        ),
    ]);
}

#[test]
fn it_learns_the_upstream_and_gets_nothing_else_of_the_balancers() {
    let health = "health = { check = 'command', command = ['./probe'], timeout = '15s' }";
    let upstreams = format!("{ONE}, {{ address = 'unix:/run/b', name = 'b' }}");
    let launch = Balancer::with(&pool_of(health, &upstreams));
    let script = "#!/bin/sh\n\
        echo $RINGLB_POOL $RINGLB_UPSTREAM $RINGLB_HOST:$RINGLB_PORT ${WATCHDOG_USEC-none} $(ls /proc/self/fd)\n\
        exit 1\n";
    fs::write(launch.dir().join("text"), script).unwrap();
    // Written by another process, since a file that any thread here holds open cannot be run.
    tool("cp", ["text", "probe"])
        .cwd(launch.dir())
        .run()
        .success();
    fs::set_permissions(
        launch.dir().join("probe"),
        fs::Permissions::from_mode(0o755),
    )
    .unwrap();
    let with_a_stray_descriptor = ["sh", "-c", "exec \"$@\" 7</dev/null", "sh"];
    let lb = launch
        .wrapper(with_a_stray_descriptor)
        .env("WATCHDOG_USEC", "9000000")
        .start();
    // Descriptor 3 is the folder that `ls` reads.
    assert_eq!(verdict(&lb, "a"), "web a 127.0.0.1:9 none 0 1 2 3");
    assert_eq!(verdict(&lb, "b"), "web b /run/b: none 0 1 2 3");
}

#[test]
fn its_children_end_with_it_and_it_is_reaped() {
    for (ending, timeout, expected) in [
        ("wait", "2s", "timed out after 2s"),
        ("exit 0", "15s", "up"),
    ] {
        let lb = Balancer::start(&running(
            &format!("sleep 60 & echo $$ $! > pids; {ending}"),
            timeout,
            ONE,
        ));
        assert_eq!(verdict(&lb, "a"), expected);
        let pids = pids(&lb, 2);
        eventually("both are gone", || !exists(pids[0]) && !is_alive(pids[1]));
    }
}

#[test]
fn a_running_command_ends_when_its_upstream_is_removed_or_the_balancer_stops() {
    let passes_once = "test -e ran-$RINGLB_PORT || { touch ran-$RINGLB_PORT; exit; }; echo $$ >> pids; exec sleep 60";
    let config = |upstream| running(passes_once, "50s", upstream).replace("'1h'", "'20ms'");
    let lb = Balancer::start(&config(ONE));
    let first = pids(&lb, 1)[0];
    lb.reload(&config("'127.0.0.1:10'"));
    eventually("the first is gone", || !exists(first));
    let second = pids(&lb, 2)[1];
    lb.signal(Signal::TERM);
    assert_eq!(lb.wait_exit(), Some(0));
    eventually("the second is gone", || !is_alive(second));
}

#[test]
fn a_pool_runs_sixteen_at_once_and_holds_up_no_other() {
    let upstreams = Vec::from_iter((1..=40).map(|port| format!("'127.0.0.1:{port}'"))).join(", ");
    let held = running(
        "echo $$ >> pids; until test -e go; do sleep 0.2; done",
        "50s",
        &upstreams,
    );
    let other = format!(
        "[pool.z]\nupstreams = [{ONE}]\nhealth = {{ {}, timeout = '15s' }}",
        shell("touch other")
    );
    let lb = Balancer::with(&format!("{held}\n{other}")).spawn();
    pids(&lb, 16);
    eventually("the other pool's has run", || {
        lb.dir().join("other").exists()
    });
    assert_eq!(pids(&lb, 16).len(), 16);
    fs::write(lb.dir().join("go"), "").unwrap();
    lb.wait_log_with("pool ready", &[("pool", "web"), ("healthy", "40/40")]);
}

#[test]
#[ignore = "needs root"]
fn as_a_containers_first_process_it_reaps_the_orphans() {
    let zombies = "grep -l '^State:.Z' /proc/[0-9]*/status 2>/dev/null | wc -l";
    let script = format!("sleep 60 & test $({zombies}) -lt 3");
    let config = running(&script, "15s", ONE).replace("'1h'", "'20ms', fall = 1");
    let lb = Balancer::with(&config)
        .wrapper(["unshare", "--pid", "--kill-child", "--mount-proc"])
        .start();
    eventually("ten checks pass", || lb.checks_passed("a") >= 10);
    assert_eq!(lb.upstream("a")["checks_failed"], 0);
}
