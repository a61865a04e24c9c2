use super::*;

/// `lines` start on line 3.
pub fn listen(lines: &str) -> Import {
    import(format!(
        "listen web\n bind :443\n{lines}\n server z 192.0.2.26:443\n"
    ))
}

/// `rules` start on line 5, and may lead to `a` and `b`.
fn frontend(rules: &str) -> Import {
    import(format!(
        "frontend web\n bind :443\n tcp-request inspect-delay 3s\n\
         tcp-request content capture req.ssl_sni len 100\n{rules}\n\
         backend a\n server a 192.0.2.1:443\nbackend b\n server b 192.0.2.2:443\n"
    ))
}

#[test]
fn the_example_in_the_manual_is_what_it_prints() {
    let page = include_str!("../../../docs/migrating.md");
    let block = |kind| {
        page.split(kind)
            .nth(1)
            .unwrap()
            .split("```")
            .next()
            .unwrap()
    };
    let source = [("haproxy.cfg", block("```haproxy\n").as_bytes())];
    assert_eq!(
        import_files(&source, &["haproxy.cfg"]).has(&[]).text,
        block("```toml\n")
    );
}

#[test]
fn defaults_are_written_out() {
    listen("").has(&[
        r#"address = "0.0.0.0:443""#,
        r#"balance = "round-robin""#,
        r#"health.check = "none""#,
        r#"connect_timeout = "off""#,
        r#"idle_timeout = "off""#,
        r#"half_close_timeout = "off""#,
        r#"retry = "connect""#,
        r#"retry_for = "3s""#,
        "attempts = 4",
    ]);
    let checked = listen("default-server check maxconn 9\ntimeout connect 1500\nretries 1");
    checked.lacks("retry_for").has(&[
        r#"when_all_down = "reject""#,
        r#"health = { check = "tcp", timeout = "2s" }"#,
        r#"queue_timeout = "1500ms""#,
        "attempts = 2",
    ]);
    listen("timeout client 90s\ntimeout server 1m").has(&[r#"idle_timeout = "1m""#]);
    listen("timeout server 1m\ntimeout tunnel 2h\ntimeout client-fin 30s")
        .has(&[r#"idle_timeout = "2h""#, r#"half_close_timeout = "30s""#]);
}

#[test]
fn only_the_first_backup_serves_unless_all_may() {
    let backups = "server b 192.0.2.2:443 backup\nserver c 192.0.2.3:443 backup";
    listen(backups)
        .has(&["2:443\", priority = 1", "3:443\", priority = 2"])
        .says(3, "never turned to a backup");
    listen(&format!("option allbackups\n{backups}"))
        .has(&["3:443\", backup = true"])
        .lacks("priority");
}

#[test]
fn addresses_keep_their_families() {
    for (bind, address) in [
        ("*:80", r#""0.0.0.0:80""#),
        (":80 v4v6", r#""0.0.0.0:80""#),
        (":::80", r#""*:80""#),
        ("[::]:80 v6only", r#""[::]:80""#),
        ("ipv6@:80", r#""*:80""#),
        (":80\nbind :::80 v6only", r#""*:80""#),
        (
            "::1:80,127.0.0.1:81-83,/run/a.sock",
            r#"["[::1]:80", "127.0.0.1:81-83", "unix:/run/a.sock"]"#,
        ),
    ] {
        import(format!("listen l\nbind {bind}\nserver a 192.0.2.1:1"))
            .has(&[&format!("address = {address}")]);
    }
    import("global\nchroot /jail\nlisten old 192.0.2.9:80\nserver a 192.0.2.1\nserver b 2001:db8::1:+8000\nserver c /a.sock")
        .has(&["192.0.2.9:80", "192.0.2.1:*", "[2001:db8::1]:8080", "unix:/jail/a.sock"]);
}

#[test]
fn each_proxy_inherits_from_the_right_defaults() {
    let imported = import(
        "defaults slow\n timeout connect 9s\n default-server weight 3\n\
         defaults slower from slow\n timeout server 7m\n\
         defaults\n mode http\n balance leastconn\n\
         listen one\n mode tcp\n bind :1\n server a 192.0.2.1:1\n\
         frontend two\n mode tcp\n bind :2\n default_backend three\n\
         backend three from slower\n server a 192.0.2.1:1\n default-server weight 5\n server b 192.0.2.2:1\n\
         defaults\n\
         listen four\n bind :4\n server a 192.0.2.1:1",
    );
    let pool = |name: &str, key: &str| imported.has(&[]).toml["pool"][name][key].to_string();
    assert_eq!(pool("one", "balance"), "\"least-connections\"");
    assert_eq!(pool("four", "balance"), "\"round-robin\"");
    assert_eq!(pool("one", "connect_timeout"), "\"off\"");
    assert_eq!(pool("three", "connect_timeout"), "\"9s\"");
    assert_eq!(pool("three", "idle_timeout"), "\"7m\"");
    imported.has(&["1:1\", weight = 3", "2:1\", weight = 5"]);
}

#[test]
fn a_backend_behind_two_timeouts_becomes_two_pools() {
    let frontend = |port, timeout| {
        format!("frontend f{port}\nbind :{port}\ntimeout client {timeout}\ndefault_backend b\n")
    };
    let source = [frontend(1, "1m"), frontend(2, "2m"), frontend(3, "1m")].concat();
    let imported = import(source + "backend b\nserver a 192.0.2.1:1");
    let pools = imported.toml["listener"].as_array().unwrap().iter();
    assert_eq!(
        Vec::from_iter(pools.map(|l| l["pool"].as_str().unwrap())),
        ["b", "b-2", "b"]
    );
}

#[test]
fn rules_keep_their_order() {
    frontend(
        "use_backend a if { req.ssl_sni -m end -i .example.com }\n\
         use_backend b if { req_ssl_sni -i www.example.com B.example.org }",
    )
    .has(&[
        r#"{ sni = "*.example.com", pool = "a" }"#,
        r#"{ sni = "b.example.org", pool = "b" }"#,
        r#"hello_timeout = "3s""#,
    ])
    .lacks("www");
    frontend("use_backend a if { src 10.0.0.0/8 }\nuse_backend b if { src 10.1.0.0/16 }\ndefault_backend b")
        .has(&[r#"routes = [{ from = ["10.0.0.0/8"], pool = "a" }]"#]);
    frontend(
        "acl admin req.ssl_sni -i admin.example.com\ntcp-request content reject if admin !{ src 10.0.0.0/255.0.0.0 }\n\
         use_backend a if admin\ndefault_backend b",
    )
    .has(&[
        r#"{ sni = "admin.example.com", reject = true }"#,
        r#"{ from = ["10.0.0.0/8"], sni = "admin.example.com", pool = "a" }"#,
    ]);
    frontend(r"use_backend a if { req.ssl_sni -i -m reg ^(.+\.)?(a|b)\.test$ }")
        .has(&[r#"sni = ["*.a.test", "*.b.test", "a.test", "b.test"]"#]);
}

#[test]
fn refusals_by_address_become_lists() {
    listen("tcp-request connection reject unless { src 10.0.0.0/8 ::1 }")
        .has(&[r#"allow = ["10.0.0.0/8", "::1"]"#]);
    listen("tcp-request connection accept if { src 10.0.0.0/25 }\ntcp-request connection reject if { src 10.0.0.0/24 }")
        .has(&[r#"deny = ["10.0.0.128/25"]"#]);
    listen("tcp-request connection accept\ntcp-request content reject if LOCALHOST")
        .has(&[r#"deny = ["127.0.0.0/8", "::1"]"#]);
    listen("tcp-request connection reject if { src ::/0 } !{ src 10.0.0.0/8 }")
        .has(&["deny = [", r#""0.0.0.0/5", "8.0.0.0/7", "11.0.0.0/8""#]);
    listen("tcp-request connection track-sc0 src\ntcp-request connection reject if { sc0_conn_cur ge 10 }")
        .has(&["max_connections_per_client = 9"]);
    listen("tcp-request connection expect-proxy layer4 if { src 10.0.0.1 }")
        .has(&[r#"accept_proxy_from = ["10.0.0.1"]"#]);
}

#[test]
fn a_suffix_without_a_dot_may_route_but_not_refuse() {
    frontend("use_backend a if { req.ssl_sni -i -m end example.com }\ndefault_backend b")
        .has(&[r#"sni = ["*.example.com", "example.com"]"#])
        .says(5, "without being in that domain");
    frontend(
        "tcp-request content reject if { req.ssl_sni -i -m end example.com }\ndefault_backend b",
    )
    .is_left_out(5, "cannot refuse only");
}

#[test]
fn what_cannot_be_kept_leaves_its_listener_out() {
    for (lines, reason) in [
        ("mode http", "`mode http`"),
        (
            "tcp-request connection reject if { src_conn_rate gt 5 }",
            "src_conn_rate",
        ),
        (
            "tcp-request connection reject if { src intranet.example }",
            "not an IP address",
        ),
        (
            "tcp-request connection reject if { src -f missing.lst }",
            "missing.lst",
        ),
        ("tcp-request connection reject if unknown", "`unknown`"),
        (
            "tcp-request connection reject if { src 10.0.0.1",
            "not closed",
        ),
        (
            "tcp-request connection reject if { src \"$UNSET\" }",
            "`UNSET`",
        ),
        (
            "tcp-request connection accept if { rand(2) 1 }\ntcp-request connection reject",
            "rand",
        ),
        (
            "tcp-request content reject if { req.ssl_sni -m beg x }",
            "-m beg",
        ),
        ("tcp-request content lua.guard", "lua.guard"),
        ("tcp-response content reject if TRUE", "tcp-response"),
        ("monitor-net 10.0.0.0/8", "monitor-net"),
        ("new-in-the-next-release on", "new-in-the-next-release"),
        ("option transparent", "transparent"),
        ("balance rdp-cookie", "rdp-cookie"),
        ("server a 192.0.2.1:1 ssl", "encrypts"),
        (
            "server a 192.0.2.1:1 agent-check agent-port 1",
            "agent-check",
        ),
        ("server a 192.0.2.1:1 track other/a", "track"),
        ("server a 0.0.0.0:1", "came to"),
    ] {
        listen(lines).is_left_out(3, reason);
    }
    listen("server a 192.0.2.1:1 send-proxy").is_left_out(4, "send-proxy");
    listen("server a 127.0.0.1:443").is_left_out(1, "loop");
    listen(".if defined(X)\ntcp-request connection reject\n.endif").is_left_out(4, "`.if`");
    for (bind, reason) in [
        (":1 ssl crt a.pem", "TLS"),
        ("quic4@:1", "UDP"),
        (":1 interface eth0", "interface"),
        ("/a.sock mode 600", "mode"),
        ("example.com:1", "IP addresses only"),
    ] {
        import(format!("listen l\nbind {bind}\nserver a 192.0.2.1:1")).is_left_out(2, reason);
    }
    import("listen l\nbind :1 accept-proxy\ntcp-request connection reject unless { src ::1 }\nserver a 192.0.2.1:1")
        .is_left_out(3, "PROXY header");
    import("defaults\nmode http\nfrontend f\nmode tcp\nbind :1\ndefault_backend b\nbackend b\nserver a 192.0.2.1:1")
        .is_left_out(2, "backend `b`");
}

#[test]
fn the_other_listeners_are_converted() {
    let imported = listen("bind :8443 ssl crt a.pem");
    assert_eq!(imported.code, Some(1));
    imported
        .still_has(&["0.0.0.0:443"])
        .lacks("8443")
        .says(3, "TLS");
    assert!(imported.text.contains("\n# address = \"0.0.0.0:8443\"\n"));
}

#[test]
fn a_wildcard_does_not_inherit_the_clients_of_a_listener_that_is_left_out() {
    import("listen all\nbind :1\nserver a 192.0.2.1:1\nlisten one\nbind 192.0.2.9:1 ssl\nserver a 192.0.2.2:1")
        .is_left_out(1, "overlaps");
}

#[test]
fn what_leaves_routing_and_access_alone_is_only_a_note() {
    import(
        "global\n maxconn 100\n\
         listen stats\n mode http\n bind :9000\n stats enable\n stats auth admin:hunter2\n\
         listen web\n bind :443\n balance source\n http-request deny\n\
         server a 192.0.2.1:443 maxconn 5 fastinter 1s\n server b 192.0.2.2:443\n\
         backend spare\n server a 192.0.2.3:443\n\
         listen off\n disabled\n bind :1\n server a 192.0.2.1:1",
    )
    .has(&["max_connections = 5"])
    .says(2, "global `maxconn`")
    .says(3, "own page")
    .says(10, "hashes differently")
    .says(11, "only in `mode http`")
    .says(12, "queues a client")
    .says(12, "`fastinter`")
    .says(14, "`spare` is dropped")
    .says(16, "disabled");
}

#[test]
fn variables_stay_variables() {
    import(
        "global\n setenv FIXED 192.0.2.7\n\
         listen l\n bind \":${PORT-8080}\"\n timeout connect \"${WAIT-3s}\"\n\
         server a ${NEEDED}:1\n server 'b$' \"$FIXED:1\"",
    )
    .has(&[
        "expand_env = true",
        "0.0.0.0:${PORT:-8080}",
        "${NEEDED}:1",
        "192.0.2.7:1",
        "b$$",
        r#"connect_timeout = "3s""#,
    ])
    .says(5, "`WAIT` is fixed")
    .says(6, "`NEEDED`");
}

#[test]
fn templates_with_resolvers_discover() {
    import(
        "resolvers dns\n nameserver one 192.0.2.53:5353\n\
         listen l\n bind :1\n default-server resolvers dns init-addr none\n\
         server-template web 1-5 web.example:80\n server-template srv 3 _db._tcp.example\n server one db.example:1",
    )
    .has(&[
        r#"dns.servers = ["192.0.2.53:5353"]"#,
        r#"{ discover = "web.example:80" }"#,
        r#"{ discover = "_db._tcp.example" }"#,
        r#"{ name = "one", address = "db.example:1" }"#,
    ]);
}

#[test]
fn a_rate_is_rounded_down_to_one_for_each_second() {
    let limited = |period: &str, before: &str, limit: &str| {
        listen(&format!(
            "tcp-request connection {before}\ntcp-request connection reject if {{ {limit} }}\n\
             stick-table type ip size 1k store conn_cur,conn_rate({period})"
        ))
    };
    limited("3s", "track-sc0 src", "sc0_conn_rate gt 20")
        .has(&["max_rate_per_client = 6"])
        .says(4, "burst");
    limited("1s", "track-sc1 src", "src_conn_rate ge 20").has(&["max_rate_per_client = 19"]);
    limited("1m", "track-sc0 src", "sc0_conn_rate gt 20").is_left_out(4, "less than one");
    for before in [
        "track-sc0 src table other",
        "track-sc0 dst",
        "track-sc1 src",
    ] {
        limited("1s", before, "sc0_conn_rate gt 20").is_left_out(4, "sc0_conn_rate");
    }
}

#[test]
fn silent_clients_yield_the_default_only_if_they_go_where_ssh_does() {
    let ssh = "use_backend a if { req.payload(0,7) -m str SSH-2.0 }\n";
    let rest = "use_backend a if { req.len 0 }\nuse_backend b unless { req.ssl_hello_type 1 }";
    frontend(&format!("{ssh}{rest}"))
        .has(&[r#"{ protocol = "ssh", pool = "a" }"#, r#"pool = "b""#])
        .says(1, "SSH clients that wait");
    frontend(rest).is_left_out(1, "unknown protocol");
    frontend(&format!(
        "tcp-request content reject if {{ req.len 0 }}\n{ssh}default_backend b"
    ))
    .says(1, "unknown protocol");
}

#[test]
fn a_note_is_given_once_with_all_its_lines() {
    let servers = (1..=3).map(|n| format!("server s{n} 192.0.2.{n}:1 downinter 1s\n"));
    let imported = listen(&String::from_iter(servers));
    imported.says(3, "`downinter` is dropped (also lines 4, 5)");
    assert_eq!(imported.notes.lines().count(), 1);
    listen("tcp-request inspect-delay 5s\ntcp-request content accept if WAIT_END")
        .says(4, "hold a client back");
}

#[test]
fn a_server_that_is_not_understood_is_not_called_missing() {
    let imported = import("listen l\nbind :1\nserver-template web web.example:1 resolvers default");
    imported.is_left_out(3, "needs a number");
    assert!(!imported.notes.contains("no server"), "{}", imported.notes);
}
