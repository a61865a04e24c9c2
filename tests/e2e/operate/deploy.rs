//! The manual's rolling deploy.

use std::io::{BufRead, BufReader, Write};
use std::process::Stdio;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use super::shipped;
use crate::support::*;

#[test]
fn the_rolling_deploy_loses_no_client() {
    let script = include_str!("../../../docs/examples/rolling-deploy");
    let lines = script.lines().skip_while(|line| !line.starts_with("for "));
    assert!(
        include_str!("../../../docs/operations.md").contains(&Vec::from_iter(lines).join("\n"))
    );

    // With no second try, a client that is sent to a stopped server is lost.
    let settings = "balance = 'round-robin'\nattempts = 1\n\
                    health = { interval = '30ms', timeout = '10s', rise = 1, fall = 1 }";
    let servers = ["a", "b"].map(Backend::named);
    let lb = Balancer::start(&one_pool(settings, &servers.each_ref()));
    // The test restarts each server, when this program names it.
    let deploy = lb.dir().join("deploy");
    crate::upgrade::install_script(&deploy, "echo \"restart $1\" && read -r done");
    let path = format!("{}:/usr/bin:/bin", binary().parent().unwrap().display());
    let run = tool(shipped("docs/examples/rolling-deploy"), [&deploy])
        .arg("a")
        .arg("b");
    let mut command = run
        .env("PATH", path)
        .env("RINGLB_CONFIG", lb.config_path())
        .into_command();
    command
        .stdin(Stdio::piped())
        .stdout(Stdio::piped())
        .stderr(Stdio::null());

    let (done, address) = (AtomicBool::new(false), lb.address());
    let visit = || {
        let stream = connect(address);
        let name = stream.line();
        std::thread::sleep(ms(15));
        stream.ping();
        name
    };
    std::thread::scope(|scope| {
        let clients = [(); 4].map(|()| {
            scope.spawn(|| poll(PATIENCE, || (visit(), done.load(Relaxed)).1.then_some(())))
        });
        let mut child = command::spawn(&mut command);
        let mut restarted = Vec::new();
        for line in BufReader::new(child.stdout.take().unwrap()).lines() {
            if let Some(name) = line.unwrap().strip_prefix("restart ") {
                let server = &servers[restarted.len()];
                server.kill();
                lb.wait_log_with("upstream down", &[("upstream", name)]);
                // The deploy returns before the server is ready, so the script has to wait.
                writeln!(child.stdin.as_ref().unwrap()).unwrap();
                lb.wait_log_with("upstream enabled", &[("upstream", name)]);
                std::thread::sleep(ms(150));
                server.start();
                restarted.push(name.to_owned());
            }
        }
        done.store(true, Relaxed);
        assert!(child.wait().unwrap().success());
        assert_eq!(restarted, ["a", "b"]);
        for client in clients {
            client.join().expect("a client was lost");
        }
    });
    assert!(lb.logged("pool down").is_empty());
    assert!(servers.iter().all(|server| server.accepted() > 0));
}
