//! Each example file follows a real promotion. `--nocapture` shows how long that took.

use std::fs;
use std::net::SocketAddr;
use std::time::Instant;

use super::servers::mysql::{Flavour, Mysql};
use super::servers::postgres::{Postgres, psql};
use super::servers::redis::{Redis, redis_cli};
use super::*;

const POSTGRES: &str = include_str!("../../../docs/examples/postgres.toml");
const MYSQL: &str = include_str!("../../../docs/examples/mysql.toml");
const REDIS: &str = include_str!("../../../docs/examples/redis.toml");

/// A primary, `db1`, and its replica, `db2`.
trait Pair {
    /// The example file, and the servers' port in it.
    const EXAMPLE: (&str, u16);
    fn addresses(&self) -> [SocketAddr; 2];
    /// Adds a record through this port.
    fn write(&self, port: u16) -> Output;
    /// The number of records on the server with this index.
    fn count(&self, server: usize) -> String;
    /// Opens a session through this port, which lasts until its connection is closed.
    fn hold(&self, port: u16) -> Program;
    fn demote_first(self) -> Self;
    fn promote_second(&self);
}

fn follow<P: Pair>(name: &str, pair: P) -> (P, Balancer) {
    let (example, port) = P::EXAMPLE;
    let mut config = example.replace("address = \":", "address = \"127.0.0.1:0\" # ");
    for (host, address) in ["db1", "db2"].into_iter().zip(pair.addresses()) {
        let upstream = format!("{{ address = '{address}', name = '{host}' }}");
        config = config.replace(&format!("\"{host}:{port}\""), &upstream);
    }
    let launch = Balancer::with(&config);
    fs::write(launch.dir().join("probe.password"), format!("{PASSWORD}\n")).unwrap();
    let lb = launch.start();
    let front = lb.address().port();
    let expect_health = |states: [&str; 2]| {
        eventually(&format!("they are {states:?}"), || {
            ["db1", "db2"].map(|name| lb.upstream(name)["health"].clone()) == states
        })
    };
    let clients = |name| lb.upstream(name)["connections_total"].as_u64().unwrap();
    let open = |name| lb.upstream(name)["connections_open"].as_u64().unwrap();

    expect_health(["up", "standby"]);
    (0..3).for_each(|_| drop(pair.write(front).success()));
    eventually("the replica has them", || pair.count(1) == "3\n");
    eventually("the writers have left", || open("db1") == 0);
    let _session = pair.hold(front);
    eventually("a session is open", || open("db1") == 1);

    let pair = pair.demote_first();
    expect_health(["standby", "standby"]);
    eventually("the session is closed", || open("db1") == 0);
    assert_eq!([clients("db1"), clients("db2")], [4, 0]);
    assert_ne!(pair.write(front).code, Some(0));
    assert_eq!([clients("db1"), clients("db2")], [4, 0]);

    pair.promote_second();
    let promoted = Instant::now();
    eventually("a write succeeds", || pair.write(front).code == Some(0));
    println!(
        "{name}: first write {:.2?} after the promotion",
        promoted.elapsed()
    );
    expect_health(["standby", "up"]);
    assert_eq!([clients("db1"), clients("db2")], [4, 1]);
    assert_eq!(pair.count(1), "4\n");
    (pair, lb)
}

impl Pair for [Postgres; 2] {
    const EXAMPLE: (&str, u16) = (POSTGRES, 5432);

    fn addresses(&self) -> [SocketAddr; 2] {
        self.each_ref().map(|server| server.port.address())
    }

    fn write(&self, port: u16) -> Output {
        psql(port, "INSERT INTO records VALUES (1)").run()
    }

    fn count(&self, server: usize) -> String {
        self[server].sql("SELECT count(*) FROM records")
    }

    fn hold(&self, port: u16) -> Program {
        Program::start(psql(port, "SELECT pg_sleep(100)"))
    }

    fn demote_first(self) -> Self {
        let [first, second] = self;
        [first.restart(true, ""), second]
    }

    fn promote_second(&self) {
        assert_eq!(self[1].sql("SELECT pg_promote()"), "t\n");
    }
}

#[test]
#[ignore = "needs postgresql"]
fn postgres() {
    let primary = Postgres::start("one");
    primary.sql("CREATE TABLE records (n int)");
    let replica = primary.replica();
    let (pair, lb) = follow("PostgreSQL", [primary, replica]);
    assert_eq!(pair.count(0), "3\n");
    eventually("the second port reaches the former primary", || {
        psql(lb.listeners()[1].port(), "SELECT inet_server_port()")
            .run()
            .stdout
            == format!("{}\n", pair[0].port.number())
    });
}

impl Pair for [Mysql; 2] {
    const EXAMPLE: (&str, u16) = (MYSQL, 3306);

    fn addresses(&self) -> [SocketAddr; 2] {
        self.each_ref().map(|server| server.port.address())
    }

    fn write(&self, port: u16) -> Output {
        self[0]
            .client(
                &["-h127.0.0.1", &format!("-P{port}"), "-uapp"],
                "INSERT INTO shop.records VALUES (1)",
            )
            .run()
    }

    fn count(&self, server: usize) -> String {
        self[server]
            .client(
                &["--socket=socket", "-uroot"],
                "SELECT count(*) FROM shop.records",
            )
            .run()
            .stdout
    }

    fn hold(&self, port: u16) -> Program {
        Program::start(self[0].client(
            &["-h127.0.0.1", &format!("-P{port}"), "-uapp"],
            "SELECT sleep(100)",
        ))
    }

    fn demote_first(self) -> Self {
        self[0].sql("SET GLOBAL read_only = ON");
        self
    }

    fn promote_second(&self) {
        self[1].sql("STOP REPLICA; SET GLOBAL read_only = OFF");
    }
}

fn follow_mysql(flavour: Flavour, link: &str) {
    let pair = ["--log-bin=log", "--read-only"].map(|options| Mysql::start(flavour, options));
    pair[0].sql(
        "CREATE DATABASE shop; CREATE TABLE shop.records (n int); CREATE USER app; \
         GRANT INSERT ON shop.* TO app; GRANT REPLICATION SLAVE ON *.* TO app",
    );
    pair[1].sql(&format!("{link}{}; START REPLICA", pair[0].port.number()));
    let (pair, _lb) = follow(&format!("{flavour:?}"), pair);
    assert_eq!(pair.count(0), "3\n");
}

#[test]
#[ignore = "needs mariadb-server"]
fn mariadb() {
    let link = "CHANGE MASTER TO MASTER_HOST = '127.0.0.1', MASTER_USER = 'app', MASTER_PORT = ";
    follow_mysql(Flavour::MariaDb, link);
}

#[test]
#[ignore = "needs conda-forge's mysql-server"]
fn mysql() {
    let link = "CHANGE REPLICATION SOURCE TO SOURCE_HOST = '127.0.0.1', SOURCE_USER = 'app', SOURCE_PORT = ";
    follow_mysql(Flavour::Mysql, link);
}

impl Pair for [Redis; 2] {
    const EXAMPLE: (&str, u16) = (REDIS, 6379);

    fn addresses(&self) -> [SocketAddr; 2] {
        self.each_ref().map(|server| server.port.address())
    }

    fn write(&self, port: u16) -> Output {
        redis_cli(port, "INCR records").run()
    }

    fn count(&self, server: usize) -> String {
        redis_cli(self[server].port.number(), "GET records")
            .run()
            .stdout
    }

    fn hold(&self, port: u16) -> Program {
        Program::start(redis_cli(port, "SUBSCRIBE news"))
    }

    fn demote_first(self) -> Self {
        self[0].run(&format!("REPLICAOF 127.0.0.1 {}", self[1].port.number()));
        self
    }

    fn promote_second(&self) {
        self[1].run("REPLICAOF NO ONE");
    }
}

#[test]
#[ignore = "needs redis-server"]
fn redis() {
    let pair = [(); 2].map(|()| Redis::start());
    pair[1].run(&format!("REPLICAOF 127.0.0.1 {}", pair[0].port.number()));
    let (pair, _lb) = follow("Redis", pair);
    eventually("the former primary has caught up", || {
        pair.count(0) == "4\n"
    });
}

#[test]
fn the_manual_shows_the_example_files_as_they_are() {
    let page = include_str!("../../../docs/databases.md");
    for example in [POSTGRES, MYSQL, REDIS] {
        assert!(page.contains(example), "{example}");
    }
}
