//! Seeded lists of rules, with every kind of client that they could tell apart.

use fastrand::Rng;

use super::lab::*;

const LISTENERS: usize = 30;
const NETWORKS: [&str; 6] = [
    "127.1.0.0/16",
    "127.1.1.0/24",
    "127.1.1.1",
    "127.1.2.0/24",
    "0.0.0.0/0",
    "::1",
];
const SOURCES: [&str; 6] = [
    "127.0.0.1",
    "127.1.0.1",
    "127.1.1.1",
    "127.1.1.2",
    "127.1.2.1",
    "::1",
];
const DOMAINS: [&str; 3] = ["a.test", "b.a.test", "c.test"];
const SERVER_NAMES: [&str; 6] = [
    "a.test",
    "b.a.test",
    "x.a.test",
    "x.b.a.test",
    "c.test",
    "other.test",
];

fn pick(random: &mut Rng, choices: &[&'static str]) -> &'static str {
    random.choice(choices).unwrap()
}

fn ask_everyone(lab: &Lab) {
    let mut outcomes = std::collections::BTreeSet::new();
    let hellos = SERVER_NAMES.map(|name| (name, hello(name)));
    for port in 0..LISTENERS {
        for source in SOURCES {
            for (kind, opening) in hellos.iter().chain([&("ssh", SSH.into())]) {
                let backend = lab.ask(port, source, opening);
                lab.record(format!("listener {port}, from {source}, {kind}: {backend}"));
                outcomes.insert(backend);
            }
        }
    }
    assert_eq!(String::from_iter(outcomes), "-abcd");
}

fn haproxy_condition(random: &mut Rng, reads_bytes: bool) -> String {
    let mut condition = pick(random, &["if", "if", "if", "unless"]).to_owned();
    for position in 0..random.usize(1..4) {
        let test = match random.usize(..if reads_bytes { 5 } else { 2 }) {
            0 => format!("src {}", pick(random, &NETWORKS)),
            1 => format!(
                "src {} {}",
                pick(random, &NETWORKS),
                pick(random, &NETWORKS)
            ),
            2 => format!("req.ssl_sni -i {}", pick(random, &DOMAINS)),
            3 => format!("req.ssl_sni -i -m end .{}", pick(random, &DOMAINS)),
            _ => "req.ssl_hello_type 1".into(),
        };
        let or = if position > 0 && random.bool() {
            " ||"
        } else {
            ""
        };
        condition += &format!("{or} {}{{ {test} }}", pick(random, &["", "", "", "!"]));
    }
    condition
}

#[test]
#[ignore = "needs haproxy"]
fn random_acls_serve_and_refuse_the_same_clients() {
    let random = &mut Rng::with_seed(1);
    let mut config: String = NAMES
        .map(|name| format!("backend {name}\nserver {name} @{name}\n"))
        .concat();
    for port in 0..LISTENERS {
        config += &format!("frontend f{port}\nbind 127.0.0.1:@{port},::1:@{port}\n");
        // These keep one client served, and make HAProxy wait for the first bytes of all.
        config += "tcp-request inspect-delay 10s\n\
                   tcp-request content capture req.ssl_sni len 99 if { req.len gt 0 }\nacl keep src 127.0.0.1\n";
        for level in ["connection", "content"] {
            for _ in 0..random.usize(..3) {
                let condition = haproxy_condition(random, level == "content");
                let action = pick(random, &["accept", "reject"]);
                let keep = if action == "reject" {
                    format!("tcp-request {level} accept if keep\n")
                } else {
                    String::new()
                };
                config += &format!("{keep}tcp-request {level} {action} {condition}\n");
            }
        }
        for _ in 0..random.usize(..5) {
            config += &format!(
                "use_backend {} {}\n",
                pick(random, &NAMES),
                haproxy_condition(random, true)
            );
        }
        config += pick(random, &["default_backend a\n", "use_backend b if keep\n"]);
    }
    Lab::new(LISTENERS).compare(Original::HAProxy, &config, ask_everyone);
}

#[test]
#[ignore = "needs nginx and libnginx-mod-stream"]
fn random_maps_and_access_rules_serve_and_refuse_the_same_clients() {
    let random = &mut Rng::with_seed(1);
    let mut config: String = NAMES
        .map(|name| format!("upstream {name} {{ server @{name}; }}\n"))
        .concat();
    for port in 0..LISTENERS {
        config += &format!("map $ssl_preread_server_name $to{port} {{ hostnames; other.test a;\n");
        for domain in DOMAINS {
            let regex = domain.replace('.', r"\.");
            for key in [
                domain.into(),
                format!("*.{domain}"),
                format!(r"~\.{regex}$"),
                format!("~^{regex}$"),
            ] {
                if random.usize(..3) == 0 {
                    config += &format!("{key} {};\n", pick(random, &["a", "b", "c", "d", "''"]));
                }
            }
        }
        config += pick(random, &["default d; }\n", "}\n"]);
        config += &format!(
            "server {{ listen 127.0.0.1:@{port}; listen [::1]:@{port}; ssl_preread on; proxy_pass $to{port};\n"
        );
        config += "allow 127.0.0.1;\n";
        for _ in 0..random.usize(..6) {
            config += &format!(
                "{} {};\n",
                pick(random, &["allow", "deny"]),
                pick(random, &NETWORKS)
            );
        }
        config += pick(random, &["deny all; }\n", "}\n"]);
    }
    Lab::new(LISTENERS).compare(Original::Nginx, &config, ask_everyone);
}
