use super::servers::redis::Redis;
use super::servers::verifying;
use super::*;

#[test]
#[ignore = "needs redis-server"]
fn each_kind_of_login_works_in_the_clear_and_over_tls() {
    let server = Redis::start();
    let quiet = server.program.output().len();
    expect_verdicts(
        "redis",
        &server.port,
        &[
            ("", "up"),
            ("database = 3", "up"),
            ("database = 99", "ERR DB index is out of range"),
            ("user = 'probe', @", "up"),
            (
                "user = 'probe', password = 'other'",
                "wrong password or user: WRONGPASS",
            ),
        ],
    );
    let verified = format!("user = 'probe', @, {}", verifying(&server.folder, "one"));
    expect_verdicts(
        "redis",
        &server.tls_port,
        &[
            ("tls = true", "up"),
            (&verified, "up"),
            (
                &verifying(&server.folder, "two"),
                "TLS handshake: certificate is not valid for two.db.test",
            ),
        ],
    );
    let logged = server.program.output().split_off(quiet);
    assert!(!logged.contains("rror"), "{logged}");

    server.run("CONFIG SET requirepass simple");
    expect_verdicts(
        "redis",
        &server.port,
        &[
            ("", "up"),
            ("password = 'simple'", "up"),
            ("password = 'other'", "wrong password or user: WRONGPASS"),
        ],
    );
}

#[test]
#[ignore = "needs redis-server"]
fn a_server_that_is_loading_or_full_is_not_ready() {
    let server = Redis::start();
    let lb = checking("redis", "", &server.port);
    let admin = connect(server.port.address());
    admin.send("DEBUG POPULATE 1000\r\nCONFIG SET key-load-delay 2000 loading-process-events-interval-bytes 1024\r\nDEBUG RELOAD\r\n");
    expect_down(&lb, "LOADING Redis is loading the dataset in memory");
    lb.wait_log("upstream up");
    admin.send("CONFIG SET maxclients 1\r\n");
    expect_down(&lb, "ERR max number of clients reached");
}

#[test]
#[ignore = "needs redis-server"]
fn a_replica_without_its_link_is_down_only_where_a_replica_is_wanted() {
    let (server, nobody) = (Redis::start(), Port::reserve());
    let (primary, replica) = ("role = 'primary'", "role = 'replica'");
    expect_verdicts(
        "redis",
        &server.port,
        &[(primary, "up"), (replica, "standby")],
    );
    server.run(&format!("REPLICAOF 127.0.0.1 {}", nobody.number()));
    let unlinked = "its link to the primary is down";
    expect_verdicts(
        "redis",
        &server.port,
        &[("", "up"), (primary, "standby"), (replica, unlinked)],
    );
    server.run("CONFIG SET replica-serve-stale-data no");
    expect_verdicts(
        "redis",
        &server.port,
        &[
            ("", "MASTERDOWN"),
            (primary, "standby"),
            (replica, unlinked),
        ],
    );
    server.run("CONFIG SET requirepass simple");
    expect_verdicts(
        "redis",
        &server.port,
        &[(primary, "missing password, or wrong user: NOAUTH")],
    );
}
