//! `ringlb demo`.

use std::collections::BTreeSet;
use std::fs;
use std::io::{Read, Write};
use std::net::{IpAddr, SocketAddr};

use super::file;
use crate::support::*;

const SHIPPED: &str = include_str!("../../../lb.toml");

fn get(source: IpAddr, address: SocketAddr, path: &str) -> String {
    let mut stream = connect_from(source, address);
    write!(stream, "GET {path} HTTP/1.1\r\nHost: localhost\r\n\r\n").unwrap();
    let mut response = String::new();
    stream.read_to_string(&mut response).unwrap();
    response.split_once("\r\n\r\n").unwrap().1.trim_end().into()
}

/// The backend that each of sixty clients reaches.
fn placement(address: SocketAddr) -> Vec<String> {
    let answers = (0..60).map(|n| get(client(n), address, "/"));
    answers
        .map(|answer| answer.split(' ').nth(1).unwrap().into())
        .collect()
}

fn guide(folder: &std::path::Path) -> String {
    eventually_some("the guide is printed", || {
        fs::read_to_string(folder.join("guide"))
            .ok()
            .filter(|guide| guide.contains("Ctrl-C"))
    })
}

#[test]
fn the_steps_of_its_guide_do_what_they_say() {
    let ports: [Port; 4] = std::array::from_fn(|_| Port::reserve());
    let mut config = SHIPPED
        .replace(":7400", ":0")
        .replace(":7409", ":0")
        .replace("\"1s\"", "\"100ms\"");
    for (shipped, port) in ["127.0.0.1:7401", "127.0.0.1:7402", "127.0.0.1:7403"]
        .iter()
        .zip(&ports)
    {
        config = config.replace(shipped, &port.address().to_string());
    }
    let launch = Balancer::with(&config).args(["demo"]);
    let lb = launch
        .wrapper(["sh", "-c", "exec \"$@\" > guide", "sh"])
        .start();
    let address = lb.address();
    let guide = guide(lb.dir());
    for step in [
        "--interface 127.0.0.$i".into(),
        "weight of a".into(),
        format!("curl http://{address}/stop/b"),
    ] {
        assert!(guide.contains(&step), "{guide}");
    }

    let first = placement(address);
    assert_eq!(first, lb.which(&[], (0..60).map(client)));
    assert_eq!(first.iter().collect::<BTreeSet<_>>().len(), 3);

    config = config.replacen("weight = 1", "weight = 3", 1);
    lb.reload(&config);
    let second = placement(address);
    assert_ne!(first, second);
    assert!(
        first
            .iter()
            .zip(&second)
            .all(|(before, after)| before == after || after == "a")
    );

    assert_eq!(get(client(0), address, "/stop/b"), "backend b is stopped");
    let without = placement(address);
    assert!(
        second
            .iter()
            .zip(&without)
            .all(|(before, after)| (before == "b") == (before != after))
    );
    lb.wait_log_with("upstream down", &[("upstream", "b")]);
    get(client(0), address, "/stop/c");
    assert!(get(client(0), address, "/stop/a").contains("the last backend"));
    assert!(get(client(0), address, "/stop/z").contains("no backend has that name"));
    get(client(0), address, "/start/c");
    assert_eq!(get(client(0), address, "/start/b"), "backend b is running");
    eventually("the clients are back", || placement(address) == second);

    assert!(
        guide.contains("/break/b") && !guide.contains("First set"),
        "{guide}"
    );
    lb.skip_log();
    assert!(get(client(0), address, "/break/b").contains("hangs up"));
    assert_eq!(placement(address), without);
    lb.wait_log_with("upstream down", &[("upstream", "b")]);
    let pool = &lb.status()["pools"][0];
    assert!(
        pool["clients_saved"] != 0 && pool["clients_lost"] == 0,
        "{pool}"
    );
    get(client(0), address, "/start/b");
    eventually("the clients are back", || placement(address) == second);

    let added = format!(
        "upstreams = [ {{ name = 'd', address = '{}' }},",
        ports[3].address()
    );
    lb.reload(&config.replace("upstreams = [", &added));
    eventually("the new backend serves", || {
        placement(address).contains(&"d".into())
    });

    let public = config.replacen("127.0.0.1:0", "0.0.0.0:0", 1);
    assert!(
        lb.reload_rejected(&public)
            .field("reason")
            .contains("only loopback")
    );
    lb.signal(Signal::INT);
    assert_eq!(lb.wait_exit(), Some(0));
}

/// Were the guard to fail, these files would still dial nothing: none has a check or a client.
#[test]
fn it_refuses_addresses_that_are_not_loopback() {
    let folder = tempfile::tempdir().unwrap();
    let port = Port::reserve();
    let local = port.address().to_string();
    let by_name = format!("localhost:{}", port.address().port());
    for (admin, listener, upstream, culprit) in [
        ("127.0.0.1:0", "*:0", &*local, "a listener is *:0"),
        (
            "0.0.0.0:0",
            "127.0.0.1:0",
            &local,
            "admin.address is 0.0.0.0:0",
        ),
        (
            "127.0.0.1:0",
            "127.0.0.1:0",
            &by_name,
            "an upstream is localhost",
        ),
        (
            "127.0.0.1:0",
            "127.0.0.1:0",
            "unix:none",
            "an upstream is unix:",
        ),
    ] {
        let pool = format!("health.check = 'none'\nupstreams = '{upstream}'");
        let text = file(
            &format!("admin.address = '{admin}'"),
            &format!("address = '{listener}'"),
            &pool,
        );
        fs::write(folder.path().join("lb.toml"), &text).unwrap();
        let error = ringlb(["demo"])
            .env("RINGLB_CONFIG", "ignored.toml")
            .cwd(&folder)
            .run()
            .failure(1);
        assert!(
            error.contains("only loopback") && error.contains(culprit),
            "{error}"
        );
        assert_eq!(
            fs::read_to_string(folder.path().join("lb.toml")).unwrap(),
            text
        );
    }
}

#[test]
fn it_says_which_backends_port_is_taken() {
    let taken = Backend::named("a");
    let lb = Balancer::with(&one_pool("", &[&taken]))
        .args(["demo"])
        .spawn();
    assert_eq!(lb.wait_exit(), Some(1));
    let expected = format!("backend a on {}", taken.address());
    assert!(lb.lines().iter().any(|line| line.text.contains(&expected)));
}

#[test]
#[ignore = "needs root, iproute2 and curl: the shipped ports are free only in a new namespace"]
fn in_an_empty_folder_it_writes_the_shipped_file_and_its_commands_work() {
    let namespace = Namespace::new();
    namespace.enter(|| {
        // Drops the harness's `--config`, and the file that it wrote.
        let script = "rm lb.toml && exec \"$1\" demo > guide";
        let lb = Balancer::with("")
            .wrapper(["sh", "-c", script, "sh"])
            .spawn();
        let guide = guide(lb.dir());
        assert_eq!(fs::read_to_string(lb.config_path()).unwrap(), SHIPPED);

        let commands = guide.lines().filter_map(|line| line.strip_prefix("     "));
        let script = commands
            .filter(|line| !line.starts_with("Or open"))
            .collect::<Vec<_>>()
            .join("\n");
        let output = tool("sh", ["-ec", &script]).cwd(lb.dir()).run().success();
        for expected in [
            "backend a on",
            "backend b on",
            "backend c on",
            "b is stopped",
            "b is running",
            "web",
        ] {
            assert!(output.contains(expected), "{output}");
        }
        assert!(guide.contains("http://127.0.0.1:7409/"), "{guide}");
        assert!(get(client(0), ([127, 0, 0, 1], 7409).into(), "/").contains("<html"));
    });
}
