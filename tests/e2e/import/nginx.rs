use super::*;

/// `settings` are on line 2, and `lines` on line 4.
fn server(settings: &str, lines: &str) -> Import {
    import(format!(
        "stream {{\n{settings}\nserver {{\n{lines} }}\n\
         upstream a {{ server 192.0.2.1:1; }} upstream b {{ server 192.0.2.2:1; }} }}"
    ))
}

fn upstream(lines: &str) -> Import {
    server(
        &format!("upstream web {{ {lines} }}"),
        "listen 443; proxy_pass web;",
    )
}

fn mapped(source: &str, entries: &str) -> Import {
    server(
        &format!("map {source} $to {{ {entries} }}"),
        "listen 443; ssl_preread on; proxy_pass $to;",
    )
}

#[test]
fn defaults_are_written_out() {
    server("", "listen 443; proxy_pass 192.0.2.1:8443;").has(&[
        r#"address = "0.0.0.0:443""#,
        r#"upstreams = ["192.0.2.1:8443"]"#,
        r#"balance = "round-robin""#,
        r#"connect_timeout = "1m""#,
        r#"idle_timeout = "10m""#,
        r#"health.check = "none""#,
    ]);
    upstream(
        "server db.example:1 max_fails=2 fail_timeout=1m30s max_conns=5; server 192.0.2.1:1 down;",
    )
    .has(&[
        r#"{ discover = "db.example:1", max_connections = 5 }"#,
        r#"{ address = "192.0.2.1:1", weight = 0 }"#,
        r#"interval = "90s", timeout = "1m", rise = 1, fall = 2"#,
        r#"queue_timeout = "0s""#,
    ]);
    server(
        "proxy_timeout 5; proxy_protocol on;",
        "listen 443; listen [::]:443; proxy_protocol off; proxy_pass a;",
    )
    .has(&[r#"address = "*:443""#, r#"idle_timeout = "5s""#])
    .lacks("send_proxy");
}

#[test]
fn only_a_consistent_hash_keeps_its_clients() {
    upstream("server db.example:1; server 192.0.2.1:1; hash $remote_addr consistent;").has(&[
        r#"ring.layout = "nginx""#,
        r#"["db.example:1", "192.0.2.1:1"]"#,
    ]);
    for hash in ["hash $remote_addr;", "hash $binary_remote_addr consistent;"] {
        upstream(&format!("{hash} server 192.0.2.1:1;"))
            .lacks("layout")
            .says(2, "change their server");
    }
}

#[test]
fn access_rules_keep_their_order_and_replace_inherited_ones() {
    server(
        "",
        "listen 1; proxy_pass a; deny 10.0.0.1; allow 10.0.0.0/8; deny all; allow ::1;",
    )
    .has(&[r#"allow = ["10.0.0.0/8"]"#, r#"deny = ["10.0.0.1"]"#]);
    server("", "listen 1; proxy_pass a; allow 10.0.0.0/8;")
        .has(&[])
        .lacks("allow");
    server("allow ::1; deny all;", "listen 1; proxy_pass a;").has(&[r#"allow = ["::1"]"#]);
    server(
        "allow ::1; deny all;",
        "listen 1; proxy_pass a; deny 10.0.0.1;",
    )
    .has(&[r#"deny = ["10.0.0.1"]"#])
    .lacks("allow");
}

#[test]
fn maps_become_routes() {
    mapped(
        "$ssl_preread_server_name",
        r#"hostnames; ~^x\.a\.test$ b; .a.test a; no.a.test ""; default b;"#,
    )
    .has(&[
        r#"pool = "b""#,
        r#"{ sni = ["*.a.test", "a.test"], pool = "a" }"#,
        r#"{ sni = "no.a.test", reject = true }"#,
    ])
    .lacks("x.a.test");
    mapped("$ssl_preread_server_name", "*.a.test a; default b;")
        .has(&[])
        .lacks("routes")
        .says(2, "no server name");
    mapped("$ssl_preread_protocol", "'' a; default b;")
        .has(&[r#"pool = "a""#, r#"{ protocol = "tls", pool = "b" }"#]);
    mapped("$ssl_preread_alpn_protocols", r"~\bh2\b a; default b;")
        .has(&[r#"{ alpn = "h2", pool = "a" }"#]);
    server(
        "map $ssl_preread_server_name $to { a.test a; default b; }",
        "listen 1; proxy_pass $to;",
    )
    .lacks("routes")
    .says(2, "always empty");
    server(
        "map $server_port $host { 1 192.0.2.7; }",
        "listen 1; proxy_pass $host:2;",
    )
    .has(&["192.0.2.7:2"]);
    server("", "listen 1-9; proxy_pass 192.0.2.1:$server_port;")
        .has(&["0.0.0.0:1-9", "192.0.2.1:*"]);
}

#[test]
fn what_cannot_be_kept_leaves_its_listener_out() {
    for (lines, reason) in [
        ("listen 1 udp; proxy_pass a;", "UDP"),
        ("listen 1 ssl; proxy_pass a;", "TLS"),
        ("listen 1; proxy_pass a; proxy_ssl on;", "encrypts"),
        ("listen 1; proxy_pass a; js_access guard;", "js_access"),
        (
            "listen 1; proxy_pass a; access_by_lua_block { if x then return {} end }",
            "access_by_lua_block",
        ),
        (
            "listen 1; proxy_pass a; include missing.conf;",
            "missing.conf",
        ),
        (
            "listen 1; proxy_pass a; include missing/*.conf;",
            "missing/*.conf",
        ),
        (
            "listen 1; proxy_pass a; allow intranet; deny all;",
            "intranet",
        ),
        ("listen 1; proxy_pass a; limit_conn unknown 1;", "unknown"),
        (
            "listen 1; proxy_pass $ssl_preread_server_name:443; ssl_preread on;",
            "once a client",
        ),
        ("listen 1; proxy_pass nowhere;", "nowhere"),
        ("listen 1; location / { proxy_pass http://a; }", "HTTP"),
    ] {
        server("", lines).is_left_out(4, reason);
    }
    server("include missing.conf;", "listen 1; proxy_pass a;").is_left_out(2, "missing.conf");
    server("include missing/*.conf;", "listen 1; proxy_pass a;").is_left_out(2, "missing/*.conf");
    server("", "listen 1\nproxy_pass a;").is_left_out(4, "`;` is missing");
    server("", "listen 1 proxy_protocol; deny ::1; proxy_pass a;")
        .is_left_out(3, "set_real_ip_from");
    server(
        "",
        "listen unix:/a.sock; allow 127.0.0.1; deny all; proxy_pass a;",
    )
    .is_left_out(3, "Unix socket");
    mapped("$ssl_preread_server_name", "~^www a; default b;").is_left_out(2, "regular expression");
    mapped("$ssl_preread_server_name", "'' ''; default b;").is_left_out(3, "without a server name");
    mapped("$ssl_preread_protocol", "TLSv1.3 a; default b;").is_left_out(4, "version");
    mapped(
        "$ssl_preread_alpn_protocols",
        r"~\bhttp/1.1\b a; ~\bh2\b b;",
    )
    .is_left_out(3, "and then");
}

#[test]
fn http_servers_are_left_to_nginx() {
    let stream = "stream { server { listen 1; proxy_pass 192.0.2.1:1; } }";
    import(format!(
        "events {{}}\nhttp {{ include mime.types; }}\n{stream}"
    ))
    .has(&["0.0.0.0:1"])
    .says(2, "`http` is dropped");
    let imported = import(format!("http {{\nserver {{ listen 80; }} }}\n{stream}"));
    assert_eq!(
        imported.still_has(&["0.0.0.0:1"]).says(2, "HTTP").code,
        Some(1)
    );
    assert!(
        !imported.text.contains("# [[listener]]"),
        "{}",
        imported.text
    );
}

#[test]
fn a_map_may_read_another_or_a_constant() {
    let passing = |maps| server(maps, "listen 1; ssl_preread on; proxy_pass $to;");
    passing("geo $known { default 0; 10.0.0.0/8 1; } map $known $to { 1 a; }")
        .has(&[r#"allow = ["10.0.0.0/8"]"#, r#"pool = "a""#]);
    passing("map $ssl_preread_server_name $named { a.test a; } map $named $to { '' b; default $named; }")
        .has(&[r#"pool = "b""#, r#"{ sni = "a.test", pool = "a" }"#]);
    passing("map '' $to { default a; }").has(&[r#"pool = "a""#]);
    passing("map $hostname $to { default a; }").has(&[r#"pool = "a""#]);
    passing("geo $known { default 0; } map $known $to { ~[^0] a; }").is_left_out(4, "plain texts");
    passing("map $to $to { default a; }").is_left_out(4, "refer to each other");
    server(
        "geo $known { default 1; } map $known $to { 1 a; }",
        "listen 1; set $known 0; proxy_pass $to;",
    )
    .is_left_out(4, "`$known`");
}

#[test]
fn an_upstream_may_have_its_own_resolver() {
    upstream("zone web 64k; resolver 192.0.2.53; server db.example:1 resolve;")
        .has(&[r#"dns.servers = ["192.0.2.53:53"]"#]);
    upstream("resolver 192.0.2.53; server db.example:1;")
        .has(&[])
        .lacks("dns");
}
