//! Each refusal names its cause and points at it. In these cases `»` marks the place.

use super::{file, parse};

#[track_caller]
pub fn assert_refused(marked: &str, reason: &str) {
    let (before, after) = marked.split_once('»').unwrap();
    let Err(diagnostic) = parse(format!("{before}{after}")) else {
        panic!("accepted:\n{marked}");
    };
    assert!(
        diagnostic.reason().contains(reason),
        "wanted {reason:?} in {:?}",
        diagnostic.reason()
    );
    let line = before.split('\n').count();
    let column = before.rsplit('\n').next().unwrap().chars().count() + 1;
    assert_eq!(
        diagnostic.at(),
        format!("/etc/lb/lb.toml:{line}:{column}"),
        "{diagnostic}"
    );
}

#[rustfmt::skip]
const TOP: &[(&str, &str)] = &[
    ("»worker = 2", "unknown key `worker`, did you mean `workers`?"),
    ("»Workers = 2", "did you mean `workers`?"),
    ("»colour = 2", "choose from `workers`, `shutdown_timeout`"),
    ("»weight = 2", "it belongs in one of a pool's `upstreams`"),
    ("workers = »0", "a whole number from 1 to 1024, not `0`"),
    ("workers = »1025", "from 1 to 1024"),
    ("workers = »1.5", "a whole number"),
    ("workers = »[2]", "not a list"),
    ("workers = 1\n»workers = 2", "duplicate key `workers`"),
    ("keepalive = »60", "needs a unit; write \"60s\" for seconds"),
    ("keepalive = »'0s'", "write \"off\""),
    ("keepalive = »'10h'", "from 1s to 9h"),
    ("shutdown_timeout = »'5M'", "minutes or months"),
    ("shutdown_timeout = »'-5s'", "a duration such as"),
    ("shutdown_timeout = »'500000000000years'", "365 days"),
    ("shutdown_timeout = »'366d'", "at most 365 days"),
    ("shutdown_timeout = »'18446744073 709551615s 1000ms'", "at most 365 days"),
    ("shutdown_delay = »'1us'", "at least 1ms"),
    ("log = »'debug'", "must be a table"),
    ("log.level = »'warning'", "did you mean `warn`?"),
    ("log.format = »'xml'", "choose from `text`, `json`"),
    ("log.connections = »'maybe'", "true or false"),
    ("admin.address = »':9000'", "write \"127.0.0.1:9000\""),
    ("admin.hosts = [»'lb.example:9900']", "leave out the scheme, port and path"),
    ("admin.hosts = [»'*.example']", "no wildcard"),
    ("admin.address = »'0.0.0.0:7000'", "overlaps the listener `127.0.0.1:7000`"),
    ("dns.servers = [»'dns.example.com']", "an IP address"),
    ("```toml»", "Markdown code fence"),
    ("log.level = »“info”", "curly quotes"),
    ("log.level = »info", "go in quotes"),
];

#[rustfmt::skip]
const LISTENER: &[(&str, &str)] = &[
    ("address = »8080", "is only a port"),
    ("address = »'127.0.0.1'", "has no port"),
    ("address = »'127.0.0.1:65536'", "`65536` is not a port"),
    ("address = »'::1:80'", "needs brackets"),
    ("address = »'localhost:80'", "an IP address and a port"),
    ("address = »'/run/lb.sock'", "write `unix:`"),
    ("address = »'unix:'", "path of the socket is missing"),
    ("address = »''", "`address` is empty"),
    ("address = 'unix:a'\n»freebind = true", "no effect on a Unix socket"),
    ("»workers = 2", "at the top of the file"),
    ("»[[listener]]\npool = 'web'", "`address` is missing"),
    ("»[[listener]]\naddress = ':1'", "no `pool` and no `routes`"),
    ("[[listener]]\naddress = ':1'\npool = »'wbe'", "unknown pool `wbe`, did you mean `web`?"),
    ("[[listener]]\npool = 'web'\naddress = »'127.0.0.1:7000'", "duplicate address"),
    ("[[listener]]\npool = 'web'\naddress = »'[::ffff:127.0.0.1]:7000'", "duplicate address"),
    ("[[listener]]\npool = 'web'\naddress = »'*:7000'", "overlaps"),
    ("address = ':1'\n[[listener]]\npool = 'web'\naddress = »'[::1]:1'", "overlaps the listener `*:1`"),
    ("address = 'unix:a'\n[[listener]]\npool = 'web'\naddress = »'unix:/etc/lb/a'", "duplicate address"),
    ("hello_timeout = »'0s'", "above zero"),
    ("allow = [»'10.0.0.0/33']", "is not a network"),
    ("deny = [»'010.0.0.1']", "is not a network"),
    ("max_connections = »0", "leave it out"),
    ("routes = [»{ pool = 'web' }]", "needs `sni`, `alpn`, `from` or `protocol`"),
    ("routes = [{ sni = 'a.test', protocol = »'ssh', pool = 'web' }]", "only TLS has"),
    ("routes = [{ from = »[], pool = 'web' }]", "matches nothing"),
    ("routes = [{ from = '10.0.0.0/8', pool = 'web' }, »{ from = '10.1.0.0/8', pool = 'web' }]", "duplicate route for `any client from 10.0.0.0/8`"),
    ("address = »[]", "an empty list"),
    ("address = »'*:90-80'", "runs backwards"),
    ("address = »'*:0-80'", "has port 0"),
    ("address = »'*:80-65536'", "`65536` is not a port"),
    ("address = »'80-90'", "write \"*:80-90\""),
    ("address = ['*:80-90', »'127.0.0.1:90']", "overlaps the listener `*:90`"),
    ("address = [':1-65535', »':7']", "duplicate address"),
    ("routes = [»{ sni = 'a.test' }]", "this route has no `pool`"),
    ("routes = [{ sni = 'a.test', pool = 'web', reject = »true }]", "remove one of the two"),
    ("routes = [{ sni = »[], pool = 'web' }]", "matches nothing"),
    ("routes = [{ sni = »'a.*.test', pool = 'web' }]", "not a name or a wildcard"),
    ("routes = [{ sni = »'a.test:443', pool = 'web' }]", "not a host name"),
    ("routes = [{ sni = 'a.test', pool = »'db' }]", "unknown pool `db`; choose from `web`"),
    ("routes = [{ sni = 'é.test', pool = 'web' }, { sni = ['b', »'XN--9CA.test.'], pool = 'web' }]", "duplicate route"),
    ("routes = [{ alpn = 'h2', pool = 'web' }, »{ alpn = 'h2', pool = 'web' }]", "duplicate route for `any name with h2`"),
];

#[rustfmt::skip]
const POOL: &[(&str, &str)] = &[
    ("upstreams = »[]", "pool `web` has no upstreams"),
    ("[pool.»api]", "pool `api` has no upstreams"),
    ("[pool]\n»balance = 'sni'", "this pool has no name"),
    ("upstreams = ['a:1', »'a:1']", "duplicate upstream `a:1`"),
    ("upstreams = ['a:1', »{ address = 'b:1', name = 'a:1' }]", "duplicate upstream"),
    ("upstreams = [»'a:0']", "port 0"),
    ("upstreams = [»'a:*']", "has none to check"),
    ("upstreams = [»'a:80-90']", "end it at `:80`"),
    ("health.port = 1\nupstreams = [»'*:*']", "write \"127.0.0.1:*\""),
    ("upstreams = [{ address = 'a:1', priority = »-1 }]", "from 0 to 65535"),
    ("upstreams = [{ discover = '_a._tcp.test', »priority = 2 }]", "no effect on SRV"),
    ("send_proxy = 'v1'\n»forward_tlvs = true", "set send_proxy = \"v2\""),
    ("upstreams = [»'0.0.0.0:80']", "names no machine"),
    ("upstreams = [»'192.0.2.300:80']", "not an IP address"),
    ("upstreams = [»'http://a:80']", "is a URL"),
    ("upstreams = [»'a:80, b:80']", "not one address"),
    ("upstreams = [»'_a._tcp.test']", "discover"),
    ("upstreams = [»{ name = 'a' }]", "has no `address`"),
    ("upstreams = [{ address = 'a:1', discover = »'b:1' }]", "either `address` or `discover`"),
    ("upstreams = [{ discover = »'192.0.2.1:80' }]", "use `address`"),
    ("upstreams = [{ discover = 'a:1', »name = 'a' }]", "`name` has no effect with `discover`"),
    ("upstreams = [{ discover = '_a._tcp.test', »weight = 2 }]", "no effect on SRV"),
    ("upstreams = [{ address = 'a:1', name = »\"a\\tb\" }]", "control character `\\t`"),
    ("upstreams = [{ address = 'a:1', weight = »-1 }]", "from 0 to 10000"),
    ("upstreams = [{ address = 'a:1', weight = »10001 }]", "from 0 to 10000"),
    ("upstreams = [{ address = 'a:1', weight = »1.0005 }]", "three decimals"),
    ("upstreams = [{ address = 'a:1', weight = »1e-12 }]", "three decimals"),
    ("upstreams = [{ address = 'a:1', weight = »nan }]", "from 0 to 10000"),
    ("upstreams = [{ address = 'a:1', weight = »'1,500' }]", "a point before decimals"),
    ("balance = »'roundrobin'", "ringlb calls it `round-robin`"),
    ("balance = 'round-robin'\n»load_factor = 1.5", "does not hash"),
    ("balance = 'least-connections'\n»rebalance = '1m'", "does not hash"),
    ("balance = 'round-robin'\n»ring.layout = 'nginx'", "does not hash"),
    ("load_factor = »0.9", "from 1 to"),
    ("client_prefix.v4 = »33", "from 0 to 32"),
    ("ring = { layout = 'nginx', points = »10 }", "fixed number of points"),
    ("ring.layout = 'nginx'\nslow_start = »'10s'", "`slow_start` cannot"),
    ("ring.layout = 'nginx'\nupstreams = ['a:1', »{ address = 'b:1', weight = 1.5 }]", "whole weights"),
    ("ring.layout = 'falcon'\nupstreams = [»{ discover = 'b:1', weight = 2 }]", "no weight above 1"),
    ("ring.layout = 'go-zero'\nupstreams = [{ discover = »'_a._tcp.test' }]", "weights of SRV records"),
    ("ring.layout = 'murmur2'\nupstreams = [»'a-name-too-long-to-be-labelled.test:1']", "32 bytes"),
    ("transparent = true\nsource = »'192.0.2.9'", "contradicts `transparent`"),
    ("source = '192.0.2.9'\nupstreams = [»'[2001:db8::1]:80']", "other IP family"),
    ("transparent = true\nupstreams = [»'unix:a']", "no effect on a Unix socket"),
    ("health.port = 1\nupstreams = [»'unix:a']", "no `health.port`"),
    ("health.check = 'none'\n»close_when_down = true", "ejects no upstream"),
    ("connect_timeout = »'0ms'", "above zero"),
    ("health.interval = »'0s'", "above zero"),
    ("health.timeout = »'off'", "a duration such as"),
    ("health.»path = '/'", "no effect with check = \"tcp\"; remove it, or set check = \"http\" or \"https\""),
    ("health = { check = 'http', path = »'healthz' }", "starts with `/`"),
    ("health = { check = 'http', path = »'/a b' }", "percent-encode"),
    ("health = { check = 'http', path = »\"/\\r\\nX: y\" }", "control character"),
    ("health = { check = 'http', host = »\"a\\r\\nX: y\" }", "control character"),
    ("health = { check = 'http', status = [»'2xx'] }", "from 100 to 599"),
    ("health = { check = 'tls', »ca_file = 'ca.pem' }", "add verify = true"),
    ("health = »{ check = 'expect', send = 'a' }", "`expect` is missing"),
];

#[test]
fn top_level_mistakes() {
    for (settings, reason) in TOP {
        assert_refused(&file(settings, "", ""), reason);
    }
}

#[test]
fn listener_mistakes() {
    for (settings, reason) in LISTENER {
        assert_refused(&file("", settings, ""), reason);
    }
}

#[test]
fn pool_mistakes() {
    for (settings, reason) in POOL {
        assert_refused(&file("", "", settings), reason);
    }
}

#[test]
fn an_upstream_may_not_be_the_balancers_own_listener() {
    for (listener, upstream) in [
        ("192.0.2.1:80", "192.0.2.1:80"),
        ("127.0.0.1:80", "[::ffff:127.0.0.1]:80"),
        ("127.0.0.1:80", "LocalHost.:80"),
        ("0.0.0.0:80", "127.9.9.9:80"),
        ("[::]:80", "[::1]:80"),
        ("*:80", "[::1]:80"),
        ("*:80", "localhost:80"),
        ("127.0.0.1:70-90", "127.0.0.1:80"),
        ("*:70-90", "127.0.0.1:*"),
        ("192.0.2.1:80", "192.0.2.1:*"),
        ("[::1]:80", "localhost:*"),
        ("unix:/etc/lb/a.sock", "unix:./a.sock"),
    ] {
        let text = file(
            "",
            &format!("address = '{listener}'"),
            &format!("health.check = 'none'\nupstreams = [»'{upstream}']"),
        );
        assert_refused(&text, "the balancer's own listener");
    }
}

#[test]
fn a_socket_path_is_measured_with_its_folder() {
    let upstreams = format!("upstreams = [»'unix:{}']", "x".repeat(100));
    assert_refused(&file("", "", &upstreams), "108 bytes long");
}
