//! HAProxy's checks.

use super::haproxy::listen;
use super::*;

/// `lines` start on line 4.
fn checked(lines: &str) -> Import {
    listen(&format!("default-server check\n{lines}"))
}

#[test]
fn each_kind_keeps_its_meaning() {
    for (lines, expected) in [
        ("option httpchk", "check = 'http'\nmethod = 'OPTIONS'"),
        (
            r"option httpchk GET /up HTTP/1.1\r\nHost:\ db",
            "check = 'http'\npath = '/up'\nheaders = { Host = 'db' }",
        ),
        (
            "option httpchk\nhttp-check connect port 8008 ssl sni db\ndefault-server verify none\n\
             http-check send meth GET uri /a hdr X-A 'b c'\nhttp-check expect rstatus ^20[04]\nhttp-check expect string ok",
            "check = 'https'\nport = 8008\nhost = 'db'\npath = '/a'\nheaders = { X-A = 'b c' }\nstatus = [200, 204]\nexpect = 'ok'",
        ),
        (
            r"option tcp-check
              tcp-check connect
              tcp-check send PING\r\n
              tcp-check expect string +PONG
              tcp-check send-binary 00ff
              tcp-check expect rstring role:master",
            r#"check = 'expect'
               steps = [{ send = "PING\r\n", expect = '+PONG' }, { send_hex = '00 ff', expect = 'role:master' }]"#,
        ),
        (
            "option mysql-check user probe post-41",
            "check = 'mysql'\nuser = 'probe'",
        ),
        ("option pgsql-check user probe", "check = 'postgres'"),
        ("option redis-check", "check = 'redis'"),
        (
            "option ssl-hello-chk\ndefault-server check-ssl verify none",
            "check = 'tls'",
        ),
        (
            "option redis-check\ndefault-server check-ssl verify none",
            "check = 'redis'\ntls = true",
        ),
        (
            r"option tcp-check
              tcp-check connect ssl
              tcp-check send AUTH\ probe\ secret\r\n
              tcp-check expect string +OK
              tcp-check send info\ replication\r\n
              tcp-check expect string role:master
              default-server verify none",
            "check = 'redis'\nrole = 'primary'\nuser = 'probe'\npassword = 'secret'\ntls = true",
        ),
        (
            "default-server check-ssl ca-file /ca.pem check-sni db",
            "check = 'tls'\nverify = true\nca_file = '/ca.pem'\nhost = 'db'",
        ),
        (
            "default-server send-proxy port 81 rise 1 fall 5",
            "check = 'tcp'\nport = 81\nsend_proxy = false\nrise = 1\nfall = 5",
        ),
        (
            "default-server send-proxy port 81 check-send-proxy",
            "check = 'tcp'\nport = 81",
        ),
        ("option httpchk\noption tcp-check", "check = 'tcp'"),
    ] {
        let expected: toml::Table = format!("{expected}\ntimeout = '2s'").parse().unwrap();
        let imported = checked(lines);
        assert_eq!(
            imported.has(&[]).toml["pool"]["web"]["health"],
            expected.into(),
            "{lines}"
        );
    }
}

#[test]
fn the_timeout_is_the_interval_unless_it_is_set() {
    checked("default-server inter 7s").has(&[r#"interval = "7s", timeout = "7s""#]);
    checked("timeout connect 500\ntimeout check 3s").has(&[r#"timeout = "500ms""#]);
    checked("timeout connect 5s\ntimeout check 3s\noption redis-check").has(&[r#"timeout = "5s""#]);
}

#[test]
fn a_check_that_cannot_be_kept_is_not_weakened() {
    for (lines, line, reason) in [
        (
            "option httpchk\nhttp-check expect ! string down",
            5,
            "absence",
        ),
        (
            "option tcp-check\ntcp-check expect rstring ^OK",
            5,
            "fixed text",
        ),
        (
            "option tcp-check\ntcp-check connect port 1\ntcp-check connect port 2",
            6,
            "several",
        ),
        (
            "option httpchk\nserver a 192.0.2.1:1 no-check",
            5,
            "does not check",
        ),
        (
            "option tcp-check\ntcp-check connect ssl\ntcp-check send INFO\ntcp-check expect string loading:0",
            1,
            "over TLS",
        ),
        ("server a 192.0.2.1:1 addr 192.0.2.2", 4, "another machine"),
    ] {
        checked(lines).is_left_out(line, reason);
    }
}

#[test]
fn secrets_reach_the_file_and_no_message() {
    let imported = checked(
        "option tcp-check\ntcp-check send 'AUTH hunter2'\ntcp-check send-lf hunter2\ntcp-check expect string OK",
    );
    imported.is_left_out(6, "send-lf");
    assert!(imported.text.contains("AUTH hunter2") && !imported.notes.contains("hunter2"));
}

#[test]
fn a_check_of_the_servers_own_port_names_none() {
    checked("server a 192.0.2.1:1 port 1\nserver b 192.0.2.2:1 port 2")
        .has(&["health_port = 2"])
        .lacks("health_port = 1");
}

#[test]
fn a_range_of_statuses_becomes_the_assigned_ones() {
    checked("option httpchk\nhttp-check expect rstatus ^2")
        .has(&["status = [200, 201, 202, 203, 204, 205, 206, 207, 208, 226]"])
        .says(4, "no ranges");
}
