use super::servers::mysql::{Flavour, Mysql};
use super::servers::verifying;
use super::*;

#[test]
#[ignore = "needs mariadb-server"]
fn mariadb_does_not_notice_the_default_check() {
    let server = Mysql::start(Flavour::MariaDb, "");
    let socket = server.folder.path().join("socket");
    let upstreams = format!(
        "{{ address = '{}', name = 'tcp' }}, {{ address = 'unix:{}', name = 'unix' }}",
        server.port,
        socket.display()
    );
    for settings in ["", "send_proxy = 'v2'"] {
        let lb = Balancer::start(&pool_of(
            &format!("health.interval = '5ms'\n{settings}"),
            &upstreams,
        ));
        for name in ["tcp", "unix"] {
            eventually("more checks pass than get a host blocked", || {
                lb.checks_passed(name) > 110
            });
        }
    }
    assert_eq!(
        server.sql("SHOW GLOBAL STATUS LIKE 'Aborted_connects'"),
        "Aborted_connects\t0\n"
    );
    assert!(!server.program.output().contains("Aborted"));
}

const WITH_TLS: &str = "--ssl-cert=DIR/server.crt --ssl-key=DIR/server.key";

/// `users` have these plugins. Each logs in first with the server's cache cold, and then warm.
fn expect_logins(server: &Mysql, users: &[&str]) {
    let socket = format!("unix:{}/socket", server.folder.path().display());
    let quiet = server.program.output().len();
    for user in users {
        let login = format!("user = '{user}', @");
        let verified = format!("{login}, {}", verifying(&server.folder, "one"));
        for (address, settings) in [
            (server.port.to_string(), &login),
            (server.port.to_string(), &verified),
            (socket.clone(), &login),
        ] {
            server.sql("FLUSH PRIVILEGES");
            expect_verdicts("mysql", address, &[(settings, "up")]);
        }
    }
    server.sql("CREATE USER open");
    expect_verdicts(
        "mysql",
        &server.port,
        &[("user = 'open', database = 'information_schema'", "up")],
    );
    assert_eq!(
        server.sql("SHOW GLOBAL STATUS LIKE 'Aborted%s'"),
        "Aborted_clients\t0\nAborted_connects\t0\n"
    );
    // MySQL warns of an old plugin, and MariaDB of its own accounts at each FLUSH.
    let is_about_accounts =
        |line: &str| line.contains("deprecated") || line.contains("proxies_priv");
    let logged = server.program.output().split_off(quiet);
    assert!(logged.lines().all(is_about_accounts), "{logged}");

    expect_verdicts(
        "mysql",
        &server.port,
        &[
            (
                "user = 'probe', password = 'other'",
                "wrong password or user: Access denied for user 'probe'",
            ),
            (
                "user = 'probe'",
                "missing password, or wrong user: Access denied",
            ),
            (
                "user = 'probe', @, database = 'mysql'",
                "Access denied for user 'probe'@'%' to database 'mysql'",
            ),
        ],
    );
}

fn expect_full(server: &Mysql) {
    let lb = checking("mysql", "user = 'probe', @", &server.port);
    assert_eq!(verdict(&lb, "a"), "up");
    server.sql("SET GLOBAL max_connections = 10");
    let _clients = [(); 12].map(|()| connect(server.port.address()));
    expect_down(&lb, "Too many connections");
}

#[test]
#[ignore = "needs mariadb-server"]
fn mariadb_takes_each_login_without_a_trace_and_is_not_ready_when_full() {
    let server = Mysql::start(Flavour::MariaDb, WITH_TLS);
    expect_logins(&server, &["probe"]);
    expect_full(&server);
}

#[test]
#[ignore = "needs conda-forge's mysql-server"]
fn mysql_takes_each_login_without_a_trace_and_is_not_ready_when_full() {
    let server = Mysql::start(Flavour::Mysql, WITH_TLS);
    server.sql(&format!(
        "CREATE USER older IDENTIFIED WITH sha256_password BY '{PASSWORD}'"
    ));
    expect_logins(&server, &["probe", "older"]);
    expect_full(&server);
}

/// MariaDB counts a handshake that was broken off as an aborted connect before authentication, and
/// that is what gets a host blocked.
#[test]
#[ignore = "needs mariadb-server"]
fn a_check_that_cannot_log_in_still_ends_its_handshake() {
    for (options, tls_fault) in [
        (WITH_TLS, "TLS handshake: certificate is not valid for two"),
        ("", "the server does not offer TLS"),
    ] {
        let server = Mysql::start(
            Flavour::MariaDb,
            &format!("--plugin-load-add=auth_ed25519 {options}"),
        );
        server.sql("CREATE USER curve IDENTIFIED VIA ed25519 USING PASSWORD('x')");
        expect_verdicts(
            "mysql",
            &server.port,
            &[
                (
                    &format!("user = 'probe', @, {}", verifying(&server.folder, "two")),
                    tls_fault,
                ),
                (
                    "user = 'curve', @",
                    "the server asks for the login plugin client_ed25519",
                ),
            ],
        );
        let log = server.program.output();
        assert!(
            log.contains("Access denied for user ''") && !log.contains("'probe'"),
            "{log}"
        );
        assert!(!log.contains("Aborted"), "{log}");
        let broken_off = server.sql("SHOW GLOBAL STATUS LIKE 'Aborted_connects_preauth'");
        assert_eq!(broken_off, "Aborted_connects_preauth\t0\n");
    }
}

#[test]
#[ignore = "needs mariadb-server"]
fn a_galera_node_is_ready_only_while_it_is_synced() {
    let group = Port::reserve();
    let server = Mysql::start(
        Flavour::MariaDb,
        &format!(
            "--wsrep-on --wsrep-provider=/usr/lib/galera/libgalera_smm.so --wsrep-cluster-address=gcomm:// \
         --binlog-format=row --wsrep-node-address={group} \
         --wsrep-provider-options=gmcast.listen_addr=tcp://{group};gcache.size=1M"
        ),
    );
    let lb = checking("mysql", "user = 'probe', @", &server.port);
    eventually("it is up", || verdict(&lb, "a") == "up");
    lb.skip_log();
    server.sql("SET GLOBAL wsrep_desync = ON");
    expect_down(&lb, "the Galera node is not synced: Donor/Desynced");
    server.sql("SET GLOBAL wsrep_desync = OFF");
    lb.wait_log("upstream up");
}
