use std::io::{Read, Write};
use std::os::unix::fs::PermissionsExt;

use super::lab::Original::HAProxy;
use super::lab::*;
use super::*;

const HERE: &str = "127.0.0.1";
const DEFAULTS: &str = "defaults
    timeout connect 5s
    timeout client 30000
    timeout server 30s
    timeout check 5s
    retries 0
    default-server inter 100 rise 1 fall 1
";

fn compare(lab: &Lab, config: &str, scenario: impl Fn(&Lab)) {
    lab.compare(HAProxy, &format!("{DEFAULTS}{config}"), scenario);
}

#[test]
#[ignore = "needs haproxy"]
fn weights_and_backups_in_turn() {
    let config = "listen first
        bind 127.0.0.1:@0
        server a @a check weight 2
        server b @b check
        server c @c check backup
        server d @d check backup
    listen all
        bind 127.0.0.1:@1
        option allbackups
        server a @a check
        server b @b check disabled
        server c @c check backup
        server d @d check backup weight 3";
    compare(&Lab::new(2), config, |lab| {
        lab.expect_shares(0, "a8 b4");
        lab.expect_shares(1, "a12");
        lab.backends[0].stop();
        lab.expect_shares(0, "b12");
        lab.expect_shares(1, "c3 d9");
        for (stopped, shares) in [(1, "c12"), (2, "d12"), (3, "-12")] {
            lab.backends[stopped].stop();
            lab.expect_shares(0, shares);
        }
        lab.backends[1].start();
        lab.expect_shares(0, "b12");
    });
}

#[test]
#[ignore = "needs haproxy"]
fn a_status_port_decides_and_gets_no_proxy_header() {
    let config = "listen db
        bind 127.0.0.1:@0
        option httpchk /ready
        http-check expect status 200
        default-server send-proxy on-marked-down shutdown-sessions
        server a @a check port @status_a
        server b @b check port @status_b";
    compare(&Lab::new(1), config, |lab| {
        lab.expect_shares(0, "a6 b6");
        lab.set_ready(1, false);
        lab.expect_shares(0, "a12");
        let open = lab.open(0, "127.0.0.7", b"").unwrap();
        assert_eq!(open.line(), "a");
        assert!(open.line().starts_with("PROXY TCP4 127.0.0.7 127.0.0.1 "));
        // Both servers still accept.
        lab.set_ready(0, false);
        open.expect_closed();
        lab.expect_shares(0, "-12");
    });
}

#[test]
#[ignore = "needs haproxy"]
fn dialogues_and_servers_without_a_check() {
    let config = r"listen checked
        bind 127.0.0.1:@0
        option tcp-check
        tcp-check connect
        tcp-check send PING\r\n
        tcp-check expect string role:master
        default-server send-proxy-v2
        server a @a check port @status_a
        server b @b check port @status_b
    listen unchecked
        bind 127.0.0.1:@1
        option httpchk /ready
        retries 2
        option redispatch 1
        server a @a port @status_a
        server b @b port @status_b";
    compare(&Lab::new(2), config, |lab| {
        lab.set_ready(0, false);
        lab.expect_shares(0, "b12");
        lab.expect_shares(1, "a6 b6");
        lab.backends[0].stop();
        lab.expect_shares(1, "b12");
    });
}

#[test]
#[ignore = "needs haproxy"]
fn an_external_check_gets_its_arguments_and_variables() {
    let lab = Lab::new(1);
    let script = "#!/bin/sh\n[ \"$1 $2 $3:$4\" = \"127.0.0.1 @0 $HAPROXY_SERVER_ADDR:$HAPROXY_SERVER_PORT\" ] &&
        [ \"$3:$4 $HAPROXY_SERVER_NAME $PATH\" = '@b b /nowhere' ]\n";
    lab.write("check it", script);
    fs::set_permissions(
        lab.folder.path().join("check it"),
        PermissionsExt::from_mode(0o755),
    )
    .unwrap();
    let config = "global
        external-check
        insecure-fork-wanted
    listen db
        bind 127.0.0.1:@0
        option external-check
        external-check path /nowhere
        external-check command '@dir/check it'
        server a @a check inter 1s
        server b @b check inter 1s";
    compare(&lab, config, |lab| lab.expect_shares(0, "b12"));
}

#[test]
#[ignore = "needs haproxy"]
fn server_names_match_in_order() {
    let lab = Lab::new(2);
    lab.write("names", "# customers\nshop.test\nwww.a.test\n");
    lab.write("map", "one.test a\ntwo.test missing\n");
    let config = "frontend tls
        bind 127.0.0.1:@0
        tcp-request inspect-delay 1s
        acl admin req_ssl_sni -i admin.test
        tcp-request content reject if admin !{ src 127.1.0.0/16 }
        tcp-request content accept if { req.ssl_hello_type 1 }
        use_backend d if { req.ssl_alpn acme-tls/1 }
        use_backend a if { req.ssl_sni -m end -i .a.test } or admin
        use_backend b if { req.ssl_sni -i -f @dir/names }
        default_backend c
    frontend mapped
        bind 127.0.0.1:@1
        tcp-request inspect-delay 1s
        tcp-request content accept if { req.ssl_hello_type 1 }
        use_backend %[req.ssl_sni,lower,map(@dir/map)]
        default_backend b
    backend a
        server a @a
    backend b
        use-server d if { req.ssl_sni -i three.test }
        server b @b
        server d @d weight 0
    backend c
        server c @c
    backend d
        server d @d";
    compare(&lab, config, |lab| {
        for (name, backend) in [
            ("www.a.test", "a"),
            ("a.test", "c"),
            ("shop.test", "b"),
            ("admin.test", REFUSED),
        ] {
            lab.expect(0, HERE, &hello(name), backend);
        }
        lab.expect(0, "127.1.0.1", &hello("admin.test"), "a");
        lab.expect(0, HERE, &rustls_hello("shop.test", &["acme-tls/1"]), "d");
        lab.expect(
            0,
            HERE,
            &rustls_hello("admin.test", &["acme-tls/1"]),
            REFUSED,
        );
        lab.expect(0, HERE, b"", "c");
        for (name, backend) in [("one.test", "a"), ("two.test", "b"), ("three.test", "d")] {
            lab.expect(1, HERE, &hello(name), backend);
        }
    });
}

#[test]
#[ignore = "needs haproxy"]
fn ssh_tls_and_http_on_one_port() {
    let config = "frontend all
        bind 127.0.0.1:@0
        tcp-request inspect-delay 1s
        acl ssh req.payload(0,7) -m bin 5353482d322e30
        tcp-request content accept if { req.ssl_hello_type 1 } || ssh || HTTP
        use_backend a if { req.ssl_hello_type 1 }
        use_backend b if ssh || { req.len 0 }
        use_backend c if HTTP
        default_backend b
    backend a
        server a @a
    backend b
        tcp-request content reject if { src 127.0.0.9 }
        server b @b
    backend c
        server c @c";
    compare(&Lab::new(1), config, |lab| {
        for (opening, backend) in [
            (&hello("a.test")[..], "a"),
            (SSH, "b"),
            (b"", "b"),
            (HTTP, "c"),
        ] {
            lab.expect(0, HERE, opening, backend);
            lab.expect(
                0,
                "127.0.0.9",
                opening,
                if backend == "b" { REFUSED } else { backend },
            );
        }
    });
}

#[test]
#[ignore = "needs haproxy"]
fn families_ports_and_servers_without_a_port() {
    let lab = Lab::new(4);
    // Not on the last port, where they would be taken for HAProxy having started.
    let _same_port = [(0, "x"), (1, "y")]
        .map(|(port, name)| Backend::named_on(lab.ports[port].on([127, 0, 0, 2]), name));
    let config = "listen along
        bind 127.0.0.1:@0,127.0.0.1:@1
        server x 127.0.0.2
    frontend both
        bind :@2,:::@3
        use_backend b if { dst_port @3 }
        default_backend a
    backend a
        server a @a
    backend b
        server b @b";
    compare(&lab, config, |lab| {
        for (port, v4, v6) in [
            (0, "x", REFUSED),
            (1, "y", REFUSED),
            (2, "a", REFUSED),
            (3, "b", "b"),
        ] {
            lab.expect(port, HERE, b"", v4);
            lab.expect(port, "::1", b"", v6);
        }
    });
}

#[test]
#[ignore = "needs haproxy"]
fn proxy_headers_and_limits() {
    let config = "listen behind
        bind 127.0.0.1:@0 accept-proxy
        tcp-request content reject unless { src 192.0.2.0/24 }
        server a @a
    listen filled
        bind 127.0.0.1:@1
        balance first
        timeout queue 200
        stick-table type ip size 100 store conn_cur
        tcp-request connection track-sc0 src
        tcp-request connection reject if { sc0_conn_cur gt 2 }
        server a @a maxconn 1
        server b @b maxconn 2";
    compare(&Lab::new(2), config, |lab| {
        let header = |source| format!("PROXY TCP4 {source} 127.0.0.1 1 2\r\n").into_bytes();
        lab.expect(0, HERE, &header("192.0.2.1"), "a");
        lab.expect(0, HERE, &header("198.51.100.1"), REFUSED);
        lab.expect(0, HERE, HTTP, REFUSED);
        let hold = |source, backend| {
            let stream = lab.open(1, source, b"").unwrap();
            assert_eq!(stream.line(), backend);
            stream
        };
        let _open = [hold(HERE, "a"), hold(HERE, "b")];
        lab.expect(1, HERE, b"", REFUSED);
        let _last = hold("127.0.0.2", "b");
        lab.expect(1, "127.0.0.3", b"", REFUSED);
    });
}

#[test]
#[ignore = "needs haproxy and dnsmasq"]
fn a_server_template_serves_every_record() {
    let names = TwoAddresses::start();
    let config = format!(
        "resolvers local
            nameserver only {}
        listen web
            bind 127.0.0.1:@0
            server-template web 4 web.test:{} check resolvers local resolve-prefer ipv4 init-addr none",
        names.server, names.port
    );
    compare(&Lab::new(1), &config, |lab| lab.expect_shares(0, "x6 y6"));
}

#[test]
#[ignore = "needs haproxy"]
fn an_alert_passes_the_hello_check_and_text_does_not() {
    let answering = |answer: &'static [u8]| {
        Backend::script(move |mut stream| {
            stream.read_exact(&mut [0; 5])?;
            stream.write_all(answer)?;
            stream.read_to_end(&mut Vec::new()).map(drop)
        })
    };
    let pages = [
        &b"\x15\x03\x03\x00\x02\x02\x70"[..],
        b"HTTP/1.0 400 No\r\n\r\n",
    ]
    .map(answering);
    let [alert, text] = pages.each_ref().map(|page| page.address().port());
    let config = format!(
        "listen web
        bind 127.0.0.1:@0
        option ssl-hello-chk
        server a @a check port {alert}
        server b @b check port {text}"
    );
    compare(&Lab::new(1), &config, |lab| lab.expect_shares(0, "a12"));
}
