//! Every setting reaches the model, and a change of it is described in the file's words.

use ringlb::config::changes;

use super::{EVERYTHING, file, valid};

#[rustfmt::skip]
const EDITS: &[(&str, &str, &str)] = &[
    ("workers = 2", "", "workers 2 -> unset"),
    ("\"10s\"", "'off'", "shutdown_timeout 10s -> off"),
    ("\"3s\"", "'0s'", "shutdown_delay 3s -> 0s"),
    ("\"20s\"", "'2m'", "keepalive 20s -> 2m"),
    ("\"debug\"", "'warn'", "log.level debug -> warn"),
    ("\"json\"", "'text'", "log.format json -> text"),
    ("connections = true", "connections = false", "log.connections true -> false"),
    (":7009", ":7008", "admin.address 127.0.0.1:7009 -> 127.0.0.1:7008"),
    ("[\"LB.example.\"]", "[]", "admin.hosts [lb.example] -> []"),
    ("./probe.password", "/p", "admin.password_file /etc/lb/probe.password -> /p"),
    ("run/control", "/run/c", "admin.socket /etc/lb/run/control.sock -> /run/c.sock"),
    ("\"192.0.2.53\", ", "", "dns.servers [192.0.2.53:53, [2001:db8::53]:5353] -> [[2001:db8::53]:5353]"),
    ("*:7000", "*:7001", "listener *:7001 added; listener *:7000 removed"),
    ("freebind = true", "", "listener *:7000: freebind true -> false"),
    ("pool = \"web\"", "pool = 'api'", "listener *:7000: pool web -> api"),
    (", \"example.com\"", "", "listener *:7000: route example.com with h2 from 192.0.2.0/25 removed"),
    ("\"example.com\"], alpn", "], alpn = 'h2', from = '192.0.2.0/25', pool = 'api' }, { sni = 'example.com', alpn = 'h2', from = '192.0.2.0/25', pool = 'web' }] #", "listener *:7000: route example.com with h2 from 192.0.2.0/25 pool api -> web"),
    ("\"4s\"", "'1s'", "listener *:7000: hello_timeout 4s -> 1s"),
    ("starttls =", "#", "listener *:7000: starttls postgres -> unset"),
    ("accept_proxy_from =", "#", "listener *:7000: accept_proxy_from 10.0.0.0/8 removed"),
    ("allow =", "#", "listener *:7000: allow listed -> all; listener *:7000: allow 192.0.2.0/24 removed"),
    ("deny = [", "deny = ['::1', ", "listener *:7000: deny ::1/128 added"),
    ("= 500", "= 1", "listener *:7000: max_connections 500 -> 1"),
    ("client = 50", "client = 1", "listener *:7000: max_connections_per_client 50 -> 1"),
    ("rate_per_client = 5", "rate_per_client = 1", "listener *:7000: max_rate_per_client 5 -> 1"),
    ("[pool.api]", "[pool.a]\nupstreams = 'a:1'\n[pool.api]", "pool a added"),
    ("\"least-connections\"", "'round-robin'", "api: balance least-connections -> round-robin"),
    ("balance = \"sni\"", "", "web: balance sni -> client-ip"),
    ("= 64", "= 65", "web: ring.points 64 -> 65"),
    ("v4 = 24, v6 = 56", "", "web: client_prefix.v4 24 -> 32; web: client_prefix.v6 56 -> 128"),
    ("1.25", "2", "web: load_factor 1.25 -> 2"),
    ("\"30s\"", "'0s'", "web: slow_start 30s -> off"),
    ("\"1m 30s\"", "'0s'", "web: rebalance 1m 30s -> 0s"),
    ("close_when_down = true", "", "web: close_when_down true -> false"),
    ("\"reject\"", "'try'", "web: when_all_down reject -> try"),
    ("attempts = 4", "", "web: attempts 4 -> 3"),
    ("\"250ms\"", "'1s'", "web: connect_timeout 250ms -> 1s"),
    ("\"6s\"", "'0s'", "web: queue_timeout 6s -> 0s"),
    ("\"off\"", "'1h'", "web: idle_timeout off -> 1h"),
    ("\"7m\"", "'off'", "web: half_close_timeout 7m -> off"),
    ("\"v2\"\nforward_tlvs = true", "'v1'", "web: send_proxy v2 -> v1; web: forward_tlvs true -> false"),
    ("priority = 1", "priority = 2", "web: big priority 1 -> 2"),
    ("\"*:7000\"", "['*:7000-7001', 'unix:/s']", "listener *:7000-7001, unix:/s: address *:7000 -> *:7000-7001, unix:/s"),
    ("source = \"192.0.2.100\"\ntransparent = false", "transparent = true", "web: source 192.0.2.100 -> unset; web: transparent false -> true"),
    ("\"8s\"", "'1s'", "web: health.interval 8s -> 1s"),
    ("\"9s\"", "'1s'", "web: health.timeout 9s -> 1s"),
    ("rise = 6\nfall = 7", "", "web: health.rise 6 -> 2; web: health.fall 7 -> 3"),
    ("port = 8443", "", "web: health.port 8443 -> unset"),
    ("/healthz", "/up", "web: health.path /healthz -> /up"),
    ("www.", "", "web: health.host www.example.com -> example.com"),
    ("[200, 204]", "200", "web: health.status [200, 204] -> [200]"),
    ("verify = true\nca_file =", "#", "web: health.verify true -> false; web: health.ca_file /etc/lb/ca.pem -> unset"),
    ("health = { check =", "#", r#"api: health.check expect -> tcp; api: health.expect "+PONG" -> unset; api: health.send (secret) -> unset"#),
    ("PING", "AUTH hunter2", "api: health.send changed"),
    ("Bearer abcd", "Bearer dcba", "web: health.headers changed"),
    ("OPTIONS", "head", "web: health.method OPTIONS -> HEAD"),
    ("80 0b", "80 0c", "binary: health.send_hex changed"),
    ("810b", "81 0C", "binary: health.expect_hex 810b -> 810c"),
    ("NOOP", "HELP", "mail: health.steps changed"),
    ("--deep", "--quick", "script: health.command changed"),
    ("hunter2", "hunter3", "db: health.password changed"),
    ("192.0.2.1:443", "192.0.2.2:443", "web: 192.0.2.2:443 added; web: 192.0.2.1:443 removed"),
    ("big.example.com", "192.0.2.3", "web: big address big.example.com:443 -> 192.0.2.3:443"),
    ("= 2.5", "= 3", "web: big weight 2.5 -> 3"),
    ("= 100 ", "= 9 ", "web: big max_connections 100 -> 9"),
    ("backup = true", "backup = false", "web: spare.example.com:443 backup true -> false"),
];

#[test]
fn each_edit_is_described() {
    let old = valid(EVERYTHING);
    assert_eq!(changes(&old, &old), [""; 0]);
    for (before, after, description) in EDITS {
        assert_eq!(EVERYTHING.matches(before).count(), 1, "{before}");
        let new = valid(EVERYTHING.replace(before, after));
        assert_eq!(changes(&old, &new).join("; "), *description);
    }
}

#[test]
fn a_new_layout_and_a_new_order_are_changes() {
    let old = valid(file("", "", "upstreams = ['a:1', 'b:1']"));
    let new = valid(file(
        "",
        "",
        "upstreams = ['b:1', 'a:1']\nring.layout = 'nginx'",
    ));
    assert_eq!(
        changes(&old, &new),
        [
            "web: ring.layout murmur3 -> nginx",
            "web: upstreams reordered"
        ]
    );
}
