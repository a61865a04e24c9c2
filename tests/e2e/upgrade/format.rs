//! Handovers between releases.
//!
//! `format-1.jsonl` is what an old process sends in format 1. It is frozen: a release that needs
//! it changed can no longer take over from those before it.

use std::net::{SocketAddr, TcpListener};
use std::os::fd::AsFd;
use std::os::unix::net::UnixListener;

use rustix::time::{ClockId, clock_gettime};
use serde_json::{Value, json};

use super::frames::NewProcess;
use super::stand_in::StandIn;
use super::*;
use crate::network::name_server::NameServer;

/// A peer's end of a connection, and the balancer's.
fn socket_pair() -> (TcpStream, TcpStream) {
    let listener = TcpListener::bind("127.0.0.1:0").unwrap();
    let peer = connect(listener.local_addr().unwrap());
    let inner = listener.accept().unwrap().0;
    inner.set_nonblocking(true).unwrap();
    (peer, inner)
}

/// The fixture's frames, with what differs from run to run filled in.
fn frozen_frames(control: &Path, listener: SocketAddr, upstream: SocketAddr) -> [String; 6] {
    let now = clock_gettime(ClockId::Monotonic).tv_sec * 1000;
    let text = include_str!("format-1.jsonl")
        .replace("$CONTROL", control.to_str().unwrap())
        .replace("$LISTENER", &listener.to_string())
        .replace("$PORT", &upstream.port().to_string())
        .replace("$NOW", &now.to_string());
    Vec::from_iter(text.lines().map(String::from))
        .try_into()
        .unwrap()
}

/// The test as an old process that has sent its offer and four connections, but no commit.
struct Uncommitted {
    new: NewProcess,
    /// The client and the upstream of each connection.
    peers: [TcpStream; 8],
    rest: [String; 3],
    listener: SocketAddr,
    folder: tempfile::TempDir,
    _servers: (Backend, NameServer),
}

impl Uncommitted {
    fn new() -> Self {
        let (found, dns) = (Backend::named("found"), NameServer::start());
        let folder = tempfile::tempdir().unwrap();
        let (config, control) = (folder.path().join("lb.toml"), folder.path().join("control"));
        let upstreams = format!(
            "[{{ discover = 'app.test:{}' }}, {{ address = '{found}', name = 'sick' }}, \
             {{ address = '{found}', name = 'resting' }}]",
            found.address().port()
        );
        let pool =
            one_pool("health = { interval = '1h', rise = 9 }", &[]).replace("[]", &upstreams);
        let top = format!(
            "log.connections = true\ndns.servers = ['{}']",
            dns.address()
        );
        fs::write(
            &config,
            launch::with_json_log(&format!("{ADMIN}\n{top}\n{pool}")),
        )
        .unwrap();

        let commands = UnixListener::bind(&control).unwrap();
        commands.set_nonblocking(true).unwrap();
        let [traffic, admin] = [(); 2].map(|()| TcpListener::bind("127.0.0.1:0").unwrap());
        traffic.set_nonblocking(true).unwrap();
        admin.set_nonblocking(true).unwrap();
        let listener = traffic.local_addr().unwrap();
        let [offer, relays, sync, rest @ ..] = frozen_frames(&control, listener, found.address());

        let new = NewProcess::start(&config);
        let hello = new.wire.expect("hello").json;
        assert!(hello["version"].is_string());
        assert!(hello["formats"].as_array().unwrap().contains(&json!(1)));
        new.wire.send(
            &offer,
            &[commands.as_fd(), traffic.as_fd(), admin.as_fd()],
            b"",
        );
        new.wire.expect("ready");
        let pairs = [(); 8].map(|()| socket_pair());
        pairs[2].0.finish();
        pairs[3].1.finish();
        new.wire.send(
            &relays,
            &pairs.each_ref().map(|pair| pair.1.as_fd()),
            b"updownlate",
        );
        new.wire.say(&sync);
        new.wire.expect("received");
        let peers = pairs.map(|pair| pair.0);
        Self {
            new,
            peers,
            rest,
            listener,
            folder,
            _servers: (found, dns),
        }
    }

    fn status(&self) -> Value {
        let control = self.folder.path().join("control");
        ringlb(["status", "--json", "--socket"])
            .arg(control)
            .run()
            .json()
    }
}

#[test]
fn the_frozen_frames_of_format_1_are_accepted() {
    let old = Uncommitted::new();
    let ([commit, waiting, done], wire) = (&old.rest, &old.new.wire);
    let [client, server, ended, answering, bereft, _, _, abandoned] = &old.peers;
    wire.say(commit);
    assert_eq!(old.new.wait_log("took over").field("connections"), "4");
    client.send(" and on");
    server.expect_bytes("up and on");
    client.expect_bytes("down");
    answering.send(" answer");
    answering.finish();
    assert_eq!(ended.rest(), b"late answer");
    bereft.expect_reset();
    abandoned.expect_reset();

    let (queued, inner) = socket_pair();
    wire.send(waiting, &[inner.as_fd()], b"early");
    queued.expect_bytes("found\nearly");
    wire.say(done);
    wire.expect_end();

    let status = old.status();
    let expected = json!({
        "/started_at": 1700000000.5, "/upgrades": 5, "/panics": 1, "/dropped_log_lines": 12,
        "/reloads/applied": 7, "/reloads/rejected": 2,
        "/listeners/0/connections_total": 51, "/listeners/0/refused/denied": 3,
        "/pools/0/retries": 6, "/pools/0/closed/idle-timeout": 8,
        "/pools/0/upstreams/1/reason": "connection refused",
        "/pools/0/upstreams/1/connect_failures": 11,
        "/pools/0/upstreams/2/drained": true,
    });
    for (path, value) in expected.as_object().unwrap() {
        assert_eq!(status.pointer(path), Some(value), "{path}");
    }
    assert_eq!(who(super::client(0), old.listener), "found");
    client.finish();
    server.finish();
    let closed = old
        .new
        .log
        .take(|line| line.has(&[("client", "192.0.2.7:4000")]));
    let counts = [
        ("bytes_sent", "109"),
        ("bytes_received", "204"),
        ("reason", "finished"),
    ];
    assert!(closed.unwrap().has(&counts));
}

#[test]
fn the_new_process_touches_nothing_before_the_commit_and_ends_without_one() {
    let mut old = Uncommitted::new();
    let newcomer = connect(old.listener);
    old.peers[0].send("more");
    assert!(old.peers[1].is_quiet_for(ms(200)));
    assert!(old.peers[0].is_quiet_for(ms(1)) && newcomer.is_quiet_for(ms(1)));
    old.new.wire.0.shutdown(std::net::Shutdown::Both).unwrap();
    let status = eventually_some("it exits", || old.new.child.try_wait().unwrap());
    assert_eq!(status.code(), Some(1));
    assert!(old.folder.path().join("control").exists());
}

/// The paths of all keys in `value`.
fn shape(value: &Value) -> Vec<String> {
    let under = |(key, inner): (&String, &Value)| {
        let deeper = shape(inner).into_iter().map(|path| format!("{key}.{path}"));
        deeper.chain([key.clone()]).collect::<Vec<_>>()
    };
    match value {
        Value::Object(fields) => fields.iter().flat_map(under).collect(),
        Value::Array(items) => items.first().map(shape).unwrap_or_default(),
        _ => Vec::new(),
    }
}

#[test]
fn what_it_sends_in_format_1_has_every_frozen_field() {
    let (backend, dns) = (Backend::manual(), NameServer::start());
    dns.set("app.test", &["127.0.0.1"]);
    let upstreams = format!("[{{ discover = 'app.test:{}' }}]", backend.address().port());
    let pool = one_pool(UNCHECKED, &[]).replace("[]", &upstreams);
    let lb = installed(&format!("dns.servers = ['{}']\n{pool}", dns.address())).start();
    let _open = open_pair(&lb, &backend);
    let (new, command) = StandIn::summon(&lb);
    let mut sent = vec![new.greet().json];
    new.wire
        .say(r#"{"type":"ready","from_a_later_release":true}"#);
    sent.extend(["connections", "sync"].map(|kind| new.wire.expect(kind).json));
    new.wire.say(r#"{"type":"received"}"#);
    sent.extend(["commit", "done"].map(|kind| new.wire.expect(kind).json));
    new.wire.0.shutdown(std::net::Shutdown::Both).unwrap();
    assert!(command.join().unwrap().success().contains("9.9.9"));

    let [offer, relays, sync, commit, _, done] =
        frozen_frames(lb.dir(), lb.address(), lb.address());
    for (frozen, sent) in [offer, relays, sync, commit, done].iter().zip(&sent) {
        for path in shape(&serde_json::from_str(frozen).unwrap()) {
            assert!(shape(sent).contains(&path), "no {path} in {sent}");
        }
    }
}

#[test]
fn releases_that_share_no_format_pass_the_listeners_and_drain() {
    let a = Backend::named("a");
    let lb = installed(&one_pool("", &[&a])).start();
    let (old, open) = (lb.pid(), connect(lb.address()));
    assert_eq!(open.line(), "a");
    let (shim, command) = StandIn::summon(&lb);
    let new = NewProcess::start(lb.config_path());
    let mut hello = new.wire.expect("hello");
    hello.json["formats"] = json!([999]);
    shim.wire.pass_on(hello);
    new.wire.pass_on(shim.wire.expect("offer"));
    shim.wire.pass_on(new.wire.expect("ready"));
    new.wire.pass_on(shim.wire.expect("commit"));

    let said = command.join().unwrap().success();
    assert!(said.contains("1 connection left to end"), "{said}");
    assert_eq!(who(client(0), lb.address()), "a");
    let status = lb.status();
    assert_eq!(status["pid"], new.child.id());
    assert_eq!(status["listeners"][0]["connections_total"], 1);
    open.ping();
    assert!(is_alive(old));
    open.finish();
    eventually("the old process ends with its last connection", || {
        !is_alive(old)
    });
    assert_eq!(lb.status()["pid"], new.child.id());
}
