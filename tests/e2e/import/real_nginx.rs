use super::lab::Original::Nginx;
use super::lab::*;
use super::*;

const HERE: &str = "127.0.0.1";

#[test]
#[ignore = "needs nginx and libnginx-mod-stream"]
fn no_client_of_a_consistent_hash_moves() {
    let config = "
        upstream by_address { hash $remote_addr consistent; server @a; server @b weight=3; server @c; server @d down; }
        upstream by_name { hash $ssl_preread_server_name consistent; server @a; server @b; server @c; }
        server { listen 127.0.0.1:@0; proxy_pass by_address; }
        server { listen 127.0.0.1:@1; proxy_pass by_name; ssl_preread on; }";
    Lab::new(2).compare(Nginx, config, |lab| {
        for reached in ["abc", "ac"] {
            let by_address = (0..200).map(|n| lab.ask(0, &client(n * 997).to_string(), b""));
            let by_name = (0..100).map(|n| lab.ask(1, HERE, &hello(&format!("n{n}.test"))));
            let all: String = by_address.chain(by_name).collect();
            assert_eq!(
                String::from_iter(std::collections::BTreeSet::from_iter(all.chars())),
                reached
            );
            lab.record(all);
            lab.backends[1].stop();
        }
    });
}

#[test]
#[ignore = "needs nginx and libnginx-mod-stream"]
fn weights_failures_and_all_backups() {
    let config = "
        upstream web {
            server @a weight=2 fail_timeout=1s;
            server @b fail_timeout=1s;
            server @c backup fail_timeout=1s;
            server @d backup fail_timeout=1s;
        }
        server { listen @0; proxy_pass web; }";
    Lab::new(1).compare(Nginx, config, |lab| {
        lab.expect(0, "::1", b"", REFUSED);
        lab.expect_shares(0, "a8 b4");
        for (stopped, shares) in [(0, "b12"), (1, "c6 d6"), (2, "d12"), (3, "-12")] {
            lab.backends[stopped].stop();
            lab.expect_shares(0, shares);
        }
        lab.backends[0].start();
        lab.expect_shares(0, "a12");
    });
}

#[test]
#[ignore = "needs nginx and libnginx-mod-stream"]
fn maps_on_name_protocol_and_alpn() {
    let lab = Lab::new(2);
    lab.write("names.map", "exact.a.test b;\nclosed.a.test '';\n");
    let config = r#"
        map $ssl_preread_server_name $by_name {
            hostnames;
            ~^(x|y)\.(a|b)\.test$ c;
            .a.test a;
            *.deep.a.test @d;
            include names.map;
            default $by_alpn;
        }
        map $ssl_preread_alpn_protocols $by_alpn { ~\bh2\b c; default b; }
        map $ssl_preread_protocol $by_protocol { "" a; default b; }
        upstream a { server @a; } upstream b { server @b; } upstream c { server @c; }
        ssl_preread on;
        server { listen 127.0.0.1:@0; proxy_pass $by_name; }
        server { listen 127.0.0.1:@1; proxy_pass $by_protocol; }"#;
    lab.compare(Nginx, config, |lab| {
        for (name, backend) in [
            ("a.test", "a"),
            ("x.a.test", "a"),
            ("x.b.test", "c"),
            ("exact.a.test", "b"),
            ("closed.a.test", REFUSED),
            ("deep.a.test", "a"),
            ("x.deep.a.test", "d"),
            ("other.test", "b"),
        ] {
            lab.expect(0, HERE, &hello(name), backend);
        }
        lab.expect(
            0,
            HERE,
            &rustls_hello("other.test", &["http/1.1", "h2"]),
            "c",
        );
        lab.expect(0, HERE, &rustls_hello("a.test", &["h2"]), "a");
        lab.expect(0, HERE, SSH, "b");
        lab.expect(1, HERE, SSH, "a");
        lab.expect(1, HERE, &hello("a.test"), "b");
    });
}

#[test]
#[ignore = "needs nginx and libnginx-mod-stream"]
fn inherited_access_geo_and_proxy_headers() {
    let config = "
        allow 127.1.0.0/16; deny all;
        geo $side { default @a; 127.1.1.0/24 @b; 127.1.0.0/17 @c; }
        server { listen 127.0.0.1:@0; proxy_pass $side; }
        server { listen 127.0.0.1:@1; deny 127.1.0.1; proxy_pass @a; }
        server { listen 127.0.0.1:@2 proxy_protocol; set_real_ip_from 127.0.0.1; proxy_pass @a; }";
    Lab::new(3).compare(Nginx, config, |lab| {
        for (source, first, second) in [
            (HERE, REFUSED, "a"),
            ("127.1.0.1", "c", REFUSED),
            ("127.1.1.1", "b", "a"),
            ("127.1.200.1", "a", "a"),
        ] {
            lab.expect(0, source, b"", first);
            lab.expect(1, source, b"", second);
        }
        let header = b"PROXY TCP4 127.1.0.1 127.0.0.1 1 2\r\n";
        lab.expect(2, HERE, header, "a");
        lab.expect(2, HERE, HTTP, REFUSED);
        lab.expect(2, "127.0.0.2", header, REFUSED);
    });
}

#[test]
#[ignore = "needs nginx, libnginx-mod-stream and dnsmasq"]
fn a_name_with_several_addresses_is_several_servers() {
    let names = TwoAddresses::start();
    let config = format!(
        "resolver {} ipv6=off;
         server {{ listen 127.0.0.1:@0; set $to web.test:{}; proxy_pass $to; }}",
        names.server, names.port
    );
    Lab::new(1).compare(Nginx, &config, |lab| {
        let reached = std::collections::BTreeSet::from_iter((0..40).map(|_| lab.ask(0, HERE, b"")));
        assert_eq!(Vec::from_iter(&reached), ["x", "y"]);
        lab.record(format!("{reached:?}"));
    });
}
