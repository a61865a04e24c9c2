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
