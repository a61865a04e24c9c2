use super::servers::postgres::{Postgres, psql};
use super::servers::verifying;
use super::*;

#[test]
#[ignore = "needs postgresql"]
fn each_kind_of_login_works_and_leaves_no_trace() {
    let server = Postgres::start("one");
    server.sql(&format!(
        "CREATE USER in_clear PASSWORD '{PASSWORD}'; CREATE USER tls_only PASSWORD '{PASSWORD}'; \
         SET password_encryption = md5; CREATE USER by_md5 PASSWORD '{PASSWORD}'"
    ));
    let quiet = server.program.output().len();
    let verified = format!("user = 'tls_only', @, {}", verifying(&server.folder, "one"));
    expect_verdicts(
        "postgres",
        &server.port,
        &[
            ("", "up"),
            ("tls = true", "up"),
            ("user = 'test'", "up"),
            ("user = 'probe', @", "up"),
            ("user = 'probe', @, database = 'template1'", "up"),
            ("user = 'by_md5', @", "up"),
            ("user = 'in_clear', @", "up"),
            (&verified, "up"),
            ("user = 'probe'", "missing password"),
            (
                &verified.replace("'one.", "'two."),
                "TLS handshake: certificate is not valid for two.db.test",
            ),
        ],
    );
    assert_eq!(server.program.output().split_off(quiet), "");
    let lost = "SELECT sum(sessions_abandoned + sessions_fatal) FROM pg_stat_database";
    assert_eq!(server.sql(lost), "0\n");

    expect_verdicts(
        "postgres",
        &server.port,
        &[
            (
                "user = 'probe', password = 'other'",
                "wrong password or user: password authentication failed for user \"probe\"",
            ),
            (
                "user = 'probe', @, database = 'gone'",
                "database \"gone\" does not exist",
            ),
            ("user = 'tls_only', @", "pg_hba.conf rejects connection"),
        ],
    );
    expect_verdicts(
        "postgres",
        &server.replica().port,
        &[("user = 'probe', @", "up")],
    );
    let server = server.restart(false, "--ssl=off");
    expect_verdicts(
        "postgres",
        &server.port,
        &[("tls = true", "the server does not offer TLS")],
    );
}

#[test]
#[ignore = "needs postgresql"]
fn a_server_that_is_full_stopping_or_starting_is_not_ready() {
    let server = Postgres::start("one").restart(
        false,
        "--max_connections=5 --superuser_reserved_connections=1",
    );
    let hold = || {
        let program = Program::start(psql(server.port.number(), "SELECT pg_sleep(100)"));
        eventually("its session is open", || {
            let sessions =
                server.sql("SELECT count(*) FROM pg_stat_activity WHERE wait_event = 'PgSleep'");
            sessions != "0\n"
        });
        program
    };
    let sessions = [(); 4].map(|()| hold());
    let lb = checking("postgres", "user = 'probe', @", &server.port);
    expect_down(&lb, "remaining connection slots are reserved");

    let logins = ["", "user = 'probe', @"];
    server.program.signal(Signal::TERM);
    eventually("it stops", || {
        server.program.output().contains("smart shutdown")
    });
    expect_verdicts(
        "postgres",
        &server.port,
        &logins.map(|login| (login, "the database system is shutting down")),
    );
    let server = server.restart(true, "--hot_standby=off");
    drop(sessions);
    expect_verdicts(
        "postgres",
        &server.port,
        &logins.map(|login| (login, "the database system is ")),
    );
}
