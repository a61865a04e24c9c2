use super::*;

pub fn routed(fallback: &str, routes: &str, backends: &[(&str, Backend)]) -> String {
    let pools: String = backends
        .iter()
        .map(|(name, backend)| pool(name, backend))
        .collect();
    format!("[[listener]]\naddress = '127.0.0.1:0'\n{fallback}\nroutes = [{routes}]\n{pools}")
}

pub fn backends<const N: usize>(names: [&str; N]) -> [(&str, Backend); N] {
    names.map(|name| (name, Backend::named(name)))
}

/// The backend that `hello` reaches, unchanged.
#[track_caller]
pub fn reached(lb: &Balancer, hello: impl AsRef<[u8]>) -> String {
    let stream = opened_with(lb.address(), &hello);
    let name = stream.line();
    stream.expect_bytes(hello);
    name
}

#[test]
fn the_most_exact_name_wins_and_then_the_protocol() {
    let routes = "
        { alpn = 'acme-tls/1', pool = 'acme' },
        { sni = '*.example.test', pool = 'wide' },
        { sni = '*.example.test', alpn = ['h2', 'grpc'], pool = 'h2' },
        { sni = '*.api.example.test', pool = 'deep' },
        { sni = ['www.example.test', 'v1.api.example.test'], pool = 'exact' },
        { sni = 'only.example.test', alpn = 'imap', pool = 'exact' },";
    let backends = backends(["acme", "wide", "h2", "deep", "exact", "rest"]);
    let lb = Balancer::start(&routed("pool = 'rest'", routes, &backends));
    let cases: [(&str, &[&str], &str); 14] = [
        ("www.example.test", &["h2"], "exact"),
        ("WWW.Example.Test.", &[], "exact"),
        ("v1.api.example.test", &["acme-tls/1"], "exact"),
        ("v2.api.example.test", &["h2"], "deep"),
        ("api.example.test", &[], "wide"),
        ("a.b.c.example.test", &["http/1.1"], "wide"),
        ("a.example.test", &["http/1.1", "h2"], "h2"),
        ("a.example.test", &["grpc"], "h2"),
        ("a.example.test", &["acme-tls/1"], "wide"),
        ("only.example.test", &["imap"], "exact"),
        ("only.example.test", &["pop3"], "wide"),
        ("other.test", &["acme-tls/1"], "acme"),
        ("example.test", &["h2"], "rest"),
        ("notexample.test", &[], "rest"),
    ];
    for (name, protocols, pool) in cases {
        let hello = Hello::named(name).alpn(protocols).bytes();
        assert_eq!(reached(&lb, hello), pool, "{name} {protocols:?}");
    }
    assert_eq!(reached(&lb, rustls_hello("a.example.test", &["h2"])), "h2");
    assert_eq!(
        reached(&lb, Hello::nameless().alpn(&["acme-tls/1"]).bytes()),
        "acme"
    );
    assert_eq!(reached(&lb, Hello::nameless().bytes()), "rest");
    assert_eq!(reached(&lb, "GET / HTTP/1.1\r\n"), "rest");
}

#[test]
fn a_name_with_other_letters_matches_its_punycode() {
    let routes = "{ sni = 'Bücher.test', pool = 'a' }, { sni = '*.münchen.test', pool = 'b' }";
    let backends = backends(["a", "b"]);
    let lb = Balancer::start(&routed("", routes, &backends));
    assert_eq!(reached(&lb, rustls_hello("xn--bcher-kva.test", &[])), "a");
    assert_eq!(
        reached(&lb, rustls_hello("www.xn--mnchen-3ya.test", &[])),
        "b"
    );
}

#[test]
fn without_a_fallback_pool_the_rest_is_closed() {
    let backends = backends(["a"]);
    let lb = Balancer::start(&routed("", "{ sni = 'a.test', pool = 'a' }", &backends));
    for opening in [
        Hello::named("b.test").bytes(),
        Hello::nameless().bytes(),
        b"GET /".into(),
    ] {
        opened_with(lb.address(), opening).expect_closed();
    }
    expect_refused(&lb, "no-route", 3);
    assert_eq!(backends[0].1.accepted(), 0);
    assert_eq!(reached(&lb, Hello::named("a.test").bytes()), "a");
}

#[test]
fn ten_thousand_routes_work() {
    let names = ["p0", "p1", "p2"];
    let star = |n: usize| ["", "*."][n % 2];
    let route = |n| format!("{{ sni = '{}s{n}.test', pool = 'p{}' }},\n", star(n), n % 3);
    let backends = backends(names);
    let lb = Balancer::start(&routed(
        "",
        &String::from_iter((0..10_000).map(route)),
        &backends,
    ));
    assert_eq!(lb.status()["listeners"][0]["routes"], 10_000);
    for n in (0..10_000).step_by(101) {
        let name = format!("{}s{n}.test", star(n).replace('*', "www"));
        assert_eq!(reached(&lb, Hello::named(name).bytes()), names[n % 3]);
    }
}

#[test]
fn routes_reload_live_and_a_duplicate_is_refused() {
    let backends = backends(["a", "b"]);
    let hello = Hello::named("site.test").bytes();
    let config = |routes| routed("pool = 'a'", routes, &backends);
    let lb = Balancer::start(&config("{ sni = 'other.test', pool = 'b' }"));
    let old = opened_with(lb.address(), &hello);
    assert_eq!(old.line(), "a");
    old.expect_bytes(&hello);

    lb.reload(&config("{ sni = 'site.test', pool = 'b' }"));
    assert_eq!(reached(&lb, &hello), "b");
    old.ping();

    let twice = "{ sni = 'site.test', pool = 'a' }, { sni = 'Site.Test.', pool = 'b' }";
    let reason = lb.reload_rejected(&config(twice)).field("reason");
    assert!(reason.to_lowercase().contains("site.test"), "{reason}");
    assert_eq!(reached(&lb, &hello), "b");
}
