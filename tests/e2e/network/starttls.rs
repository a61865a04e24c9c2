use super::*;

const SSL_REQUEST: [u8; 8] = [0, 0, 0, 8, 4, 210, 22, 47];
const GSS_REQUEST: [u8; 8] = [0, 0, 0, 8, 4, 210, 22, 48];
const POSTGRES: &str = "starttls = 'postgres'";

/// Answers an SSLRequest with `answer`, then says its name and echoes.
fn server(name: &'static str, answer: &'static str) -> Backend {
    let script = move |stream: TcpStream| {
        stream.expect_bytes(SSL_REQUEST);
        stream.send(answer);
        let first = stream.receive(1);
        stream.send([name.as_bytes(), b"\n", &first].concat());
        echo(stream)
    };
    Backend::script(script).called(name)
}

fn negotiated(lb: &Balancer, name: &str) -> TcpStream {
    let stream = opened_with(lb.address(), SSL_REQUEST);
    stream.expect_bytes("S");
    stream.send(Hello::named(name).bytes());
    stream
}

fn routed_to(db: &Backend, rest: &Backend) -> Balancer {
    let listener = format!("{POSTGRES}\nroutes = [{{ sni = 'db.test', pool = 'db' }}]");
    Balancer::start(&(listener_and_pool(&listener, NO_CHECKS, &[rest]) + &pool("db", db)))
}

#[test]
fn the_upstream_is_asked_for_tls_and_the_client_hears_one_yes() {
    let (db, rest) = (Backend::manual(), Backend::manual());
    let lb = routed_to(&db, &rest);
    let client = opened_with(lb.address(), GSS_REQUEST);
    client.expect_bytes("N");
    SSL_REQUEST.iter().for_each(|&byte| client.send([byte]));
    client.expect_bytes("S");
    let hello = rustls_hello("db.test", &["postgresql"]);
    client.send(&hello);

    let upstream = db.accept();
    upstream.expect_bytes(SSL_REQUEST);
    // PostgreSQL drops a client that sends anything ahead of its answer.
    assert!(upstream.is_quiet_for(ms(50)));
    upstream.send("S");
    upstream.expect_bytes(&hello);
    upstream.send("server hello");
    client.expect_bytes("server hello");
    assert_eq!(rest.accepted(), 0);
}

#[test]
fn a_plain_start_up_and_direct_tls_pass_unchanged() {
    let (db, rest) = (Backend::named("db"), Backend::named("rest"));
    let lb = routed_to(&db, &rest);
    let start_up = b"\0\0\0\x10\0\x03\0\0user\0a\0\0".to_vec();
    let direct = rustls_hello("db.test", &["postgresql"]);
    for (opening, name) in [(&start_up, "rest"), (&direct, "db")] {
        let client = opened_with(lb.address(), opening);
        assert_eq!(client.line(), name);
        client.expect_bytes(opening);
    }
    let client = opened_with(lb.address(), GSS_REQUEST);
    client.expect_bytes("N");
    client.send(&start_up);
    assert_eq!(client.line(), "rest");
    client.expect_bytes(&start_up);
}

#[test]
fn names_are_hashed() {
    let (a, b) = (server("a", "S"), server("b", "S"));
    let settings = format!("balance = 'sni'\n{NO_CHECKS}");
    let lb = Balancer::start(&listener_and_pool(POSTGRES, &settings, &[&a, &b]));
    let names: Vec<_> = (0..20).map(|n| format!("tenant{n}.test")).collect();
    let reached: Vec<_> = names
        .iter()
        .map(|name| negotiated(&lb, name).line())
        .collect();
    assert_eq!(reached, lb.which(&[], &names));
    assert!(a.accepted() > 0 && b.accepted() > 0);
}

#[test]
fn an_upstream_without_tls_is_passed_over() {
    let (plain, secure) = (server("plain", "N"), server("secure", "S"));
    let settings = format!("balance = 'sni'\n{NO_CHECKS}");
    let lb = Balancer::start(&listener_and_pool(POSTGRES, &settings, &[&plain, &secure]));
    for n in 0..10 {
        assert_eq!(negotiated(&lb, &format!("tenant{n}.test")).line(), "secure");
    }
    assert!(plain.accepted() > 0);
}

#[test]
fn a_client_that_stops_after_the_yes_is_closed() {
    let db = Backend::manual();
    let listener = format!("{POSTGRES}\nhello_timeout = '1s'");
    let lb = Balancer::start(&listener_and_pool(&listener, NO_CHECKS, &[&db]));
    let client = opened_with(lb.address(), SSL_REQUEST);
    client.expect_bytes("S");
    client.expect_closed();
    expect_refused(&lb, "hello-timeout", 1);
    assert_eq!(db.accepted(), 0);
}
