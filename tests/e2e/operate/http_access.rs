//! `admin.hosts` and `admin.password_file`.

use std::fs;

use base64::Engine;
use base64::engine::general_purpose::STANDARD;

use super::web::{exchange, get};
use super::{NO_CHECKS, shipped, with_http};
use crate::support::*;

const CLOSED: [&str; 7] = [
    "/",
    "/main.js",
    "/status.json",
    "/history.json",
    "/metrics",
    "/which?key=x",
    "/nothing",
];

fn as_host(lb: &Balancer, host: &str) -> u16 {
    exchange(lb, &format!("GET /status.json HTTP/1.1\r\nHost: {host}")).code
}

fn logging_in(lb: &Balancer, path: &str, credentials: &str) -> u16 {
    let encoded = STANDARD.encode(credentials);
    let head = format!("GET {path} HTTP/1.0\r\nAuthorization: Basic {encoded}");
    exchange(lb, &head).code
}

#[test]
fn only_addresses_localhost_and_the_listed_names_are_answered() {
    let open = with_http(NO_CHECKS, &[&Backend::named("a")]);
    let lb = Balancer::start(&open);
    assert_eq!(as_host(&lb, "other.test"), 200);

    lb.reload(&format!("{open}hosts = ['LB.test']"));
    for host in [
        "lb.test",
        "Lb.Test.:9900",
        "localhost:1",
        "192.0.2.1:80",
        "[::1]",
        "[fe80::1%25eth0]:80",
    ] {
        assert_eq!(as_host(&lb, host), 200, "{host}");
    }
    for host in [
        "other.test",
        "lb.test.other.test",
        "xlb.test",
        "127.0.0.1.other.test",
        "[other.test]",
        "lb.test:80@other.test",
        "é",
    ] {
        assert_eq!(as_host(&lb, host), 421, "{host}");
    }
    let absolute = exchange(&lb, "GET http://other.test/ HTTP/1.1\r\nHost: lb.test");
    assert!(absolute.code == 421 && absolute.body.contains("admin.hosts"));
    assert_eq!(exchange(&lb, "GET /readyz HTTP/1.0").code, 200);

    lb.reload(&format!("{open}hosts = []"));
    lb.run(["upgrade"]).success();
    assert_eq!(
        (as_host(&lb, "lb.test"), as_host(&lb, "127.0.0.1")),
        (421, 200)
    );
}

#[test]
fn the_shipped_files_answer_to_no_other_name() {
    for file in ["lb.toml", "packaging/lb.toml"].map(shipped) {
        let config = ringlb::config::parse(&fs::read(&file).unwrap(), &file).unwrap();
        assert_eq!(config.admin.hosts, Some(Vec::new()));
    }
}

#[test]
fn the_password_guards_all_but_the_probes_and_follows_reloads_and_upgrades() {
    let config = with_http(NO_CHECKS, &[&Backend::named("a")]) + "password_file = 'password'";
    let launch = Balancer::with(&config);
    let file = launch.dir().join("password");
    fs::write(&file, "\u{feff}made:up one\r\n").unwrap();
    let lb = launch.start();
    for path in CLOSED {
        let refused = get(&lb, path);
        assert_eq!(refused.code, 401, "{path}");
        assert!(refused.header("www-authenticate").starts_with("Basic "));
        assert_ne!(logging_in(&lb, path, "anyone:made:up one"), 401, "{path}");
    }
    assert_eq!(
        (get(&lb, "/healthz").code, get(&lb, "/readyz").code),
        (200, 200)
    );
    for wrong in ["", ":", "made:up one", "x:made:up on", "x:made:up one!"] {
        assert_eq!(logging_in(&lb, "/", wrong), 401, "{wrong}");
    }

    let answers = || [":made:up one", ":made-up-two"].map(|each| logging_in(&lb, "/", each));
    fs::write(&file, "made-up-two").unwrap();
    lb.run(["reload"]).success();
    assert_eq!(answers(), [401, 200]);
    lb.run(["upgrade"]).success();
    assert_eq!(answers(), [401, 200]);

    // A file that cannot be used opens nothing.
    for (content, cause) in [("\n", "it is empty"), ("made-up\nthree\n", "several lines")] {
        fs::write(&file, content).unwrap();
        for command in ["check", "reload", "upgrade"] {
            let error = lb.run([command]).failure(1);
            assert!(
                error.contains(cause) && !error.contains("made-up"),
                "{error}"
            );
        }
        assert_eq!(answers(), [401, 200]);
    }
    assert!(!lb.status().to_string().contains("made"));
    assert!(lb.lines().iter().all(|line| !line.text.contains("made")));
}

#[test]
fn blank_lines_may_follow_the_password_and_check_warns_of_a_space_that_counts() {
    let config = with_http(NO_CHECKS, &[&Backend::named("a")]) + "password_file = 'password'";
    let launch = Balancer::with(&config);
    let file = launch.dir().join("password");
    fs::write(&file, "first").unwrap();
    let lb = launch.start();
    for (password, end) in [
        ("one", "\n\n"),
        ("two", "\n  \n"),
        ("three", "\r"),
        ("four ", "\r\n\r\n"),
    ] {
        fs::write(&file, [password, end].concat()).unwrap();
        lb.run(["reload"]).success();
        assert_eq!(logging_in(&lb, "/", &format!(":{password}")), 200);
        let warning = lb.run(["check"]).failure(0);
        assert_eq!(warning.contains("ends in a space"), password.ends_with(' '));
    }
}
