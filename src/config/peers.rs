//! What ringlb has for the words of HAProxy, nginx and Envoy, and for other likely guesses.

use super::suggest::folded;
use Meaning::{Instead, Like, Needless, Renamed};

/// What to do about a key that ringlb does not have.
#[derive(Clone, Copy)]
pub(super) enum Meaning {
    /// ringlb's key for it, which may belong in another table.
    Renamed(&'static str),
    /// The same, with a difference to know of.
    Like(&'static str, &'static str),
    /// Advice with settings, in backquotes, that work in its place.
    Instead(&'static str),
    /// Why it can be removed.
    Needless(&'static str),
}

/// The names of the tables in which a row holds. The top level's is empty.
type Tables = &'static [&'static str];
const ANYWHERE: Tables = &[];
const TOP: Tables = &[""];
const LISTENER: Tables = &["listener"];
const ROUTE: Tables = &["routes"];
const POOL: Tables = &["pool"];
const UPSTREAM: Tables = &["upstreams"];
const HEALTH: Tables = &["health"];

/// The first row that fits counts.
#[rustfmt::skip]
const KEYS: &[(Tables, &str, Meaning)] = &[
    (TOP, "frontend frontends listen", Renamed("listener")),
    (TOP, "backend backends upstream cluster clusters", Renamed("pool")),
    (TOP, "stats", Renamed("admin")),
    (TOP, "resolvers", Renamed("dns")),
    (TOP, "logging", Renamed("log")),
    (TOP, "defaults default", Needless("nothing is inherited, so write its settings in each pool or listener")),
    (TOP, "global stream events", Needless("its settings go at the top of the file, or in a listener or pool")),
    (TOP, "user group daemon pidfile pid chroot", Needless("the service manager sets that")),
    (TOP, "ulimit-n worker-rlimit-nofile", Needless("ringlb raises its limit on open files as far as it may")),

    (LISTENER, "bind listen addr", Renamed("address")),
    (LISTENER, "default-backend backend proxy-pass upstream cluster default-pool", Renamed("pool")),
    (LISTENER, "use-backend acl map rules filter-chains", Instead("choose pools with routes, as in `routes = [{ sni = \"example.com\", pool = \"web\" }]`")),
    (LISTENER, "accept-proxy proxy-protocol set-real-ip-from", Instead("list who sends a PROXY header, as in `accept_proxy_from = [\"10.0.0.0/8\"]`")),
    (LISTENER, "inspect-delay preread-timeout", Renamed("hello_timeout")),
    (LISTENER, "limit-conn", Renamed("max_connections_per_client")),
    (LISTENER, "timeout", Instead("write `hello_timeout = \"5s\"` for the wait for a ClientHello; the other timeouts are a pool's")),
    (LISTENER, "name", Needless("a listener is known by its address")),
    (LISTENER, "protocol", Needless("a listener passes on any protocol over TCP, and a route's `protocol` tells them apart")),
    (LISTENER, "ssl-preread", Needless("the ClientHello is read whenever a route or pool needs it")),
    (LISTENER, "ssl tls crt cert certificate ssl-certificate ssl-certificate-key", Needless("ringlb passes TLS through, and certificates stay on the upstreams")),
    (LISTENER, "reuseport backlog", Needless("ringlb sets that itself")),

    (ROUTE, "host hosts hostname server-name server-names name domain domains req-ssl-sni", Renamed("sni")),
    (ROUTE, "src source", Renamed("from")),
    (ROUTE, "backend use-backend upstream proxy-pass cluster", Renamed("pool")),

    (POOL, "address host port", Instead("each server has its own host and port, as in `upstreams = [\"192.0.2.1:443\"]`")),
    (POOL, "timeout", Instead("write `connect_timeout = \"2s\"` for a connect, or `idle_timeout = \"1h\"` for silence; a check has its own in `health`")),
    (POOL, "name", Needless("a pool's name is in its header, as in [pool.web]")),
    (POOL, "ip-hash sticky stick stick-table", Instead("write `balance = \"client-ip\"`")),
    (POOL, "least-conn leastconn", Instead("write `balance = \"least-connections\"`")),
    (POOL, "roundrobin round-robin", Instead("write `balance = \"round-robin\"`")),
    (POOL, "hash", Instead("write `balance = \"client-ip\"` to hash the client's address, or `balance = \"sni\"` for the server name")),
    (POOL, "hash-type consistent", Needless("ringlb's hashing is always consistent")),
    (POOL, "hash-balance-factor", Instead("write a factor and not a percentage, as in `load_factor = 1.25`")),
    (POOL, "proxy-protocol", Instead("write `send_proxy = \"v1\"`")),
    (POOL, "send-proxy-v2", Instead("write `send_proxy = \"v2\"`")),
    (POOL, "httpchk option-httpchk", Instead("write `health = { check = \"http\", path = \"/healthz\" }`")),
    (POOL, "redispatch proxy-next-upstream", Needless("a client goes on to the next upstream by default")),
    (POOL, "default-server", Needless("nothing is inherited, so write its settings in `health` or on each upstream")),
    (POOL, "zone", Needless("all workers share a pool's state")),
    (POOL, "method", Renamed("balance")),

    (UPSTREAM, "server addr url target", Renamed("address")),
    (UPSTREAM, "check", Needless("every upstream is checked, as its pool's `health` says")),
    (UPSTREAM, "down disabled", Instead("write `weight = 0` to give it no clients")),
    (UPSTREAM, "check-port", Renamed("health_port")),
    (UPSTREAM, "resolve resolvers", Needless("a host name always follows DNS")),

    (HEALTH, "type kind protocol mode", Renamed("check")),
    (HEALTH, "uri url", Renamed("path")),
    (HEALTH, "retries", Renamed("fall")),
    (HEALTH, "username", Renamed("user")),
    (HEALTH, "expected-statuses", Renamed("status")),
    (&["admin"], "bind listen", Renamed("address")),
    (&["admin"], "path", Renamed("socket")),
    (&["dns"], "nameserver nameservers resolver resolvers server", Renamed("servers")),

    (ANYWHERE, "backends backend servers server hosts endpoints members nodes targets", Renamed("upstreams")),
    (ANYWHERE, "maxconn max-conns max-conn worker-connections", Renamed("max_connections")),
    (ANYWHERE, "retries", Like("attempts", "which counts the first try too")),
    (ANYWHERE, "tries proxy-next-upstream-tries max-connect-attempts", Renamed("attempts")),
    (ANYWHERE, "algorithm strategy policy lb-policy", Renamed("balance")),
    (ANYWHERE, "timeout-connect proxy-connect-timeout", Renamed("connect_timeout")),
    (ANYWHERE, "timeout-client timeout-server timeout-tunnel proxy-timeout", Like("idle_timeout", "which covers both sides")),
    (ANYWHERE, "timeout-client-fin timeout-server-fin", Renamed("half_close_timeout")),
    (ANYWHERE, "timeout-queue", Renamed("queue_timeout")),
    (ANYWHERE, "slowstart", Renamed("slow_start")),
    (POOL, "proxy-bind", Renamed("source")),
    (ANYWHERE, "healthcheck health-check health-checks", Renamed("health")),
    (ANYWHERE, "inter check-interval", Renamed("interval")),
    (ANYWHERE, "max-fails fails unhealthy-threshold", Renamed("fall")),
    (ANYWHERE, "passes healthy-threshold", Renamed("rise")),
    (ANYWHERE, "fail-timeout", Needless("an upstream returns once it passes its checks")),
    (ANYWHERE, "nbthread nbproc worker-processes threads concurrency", Renamed("workers")),
    (ANYWHERE, "hard-stop-after worker-shutdown-timeout", Renamed("shutdown_timeout")),
    (ANYWHERE, "mode", Needless("ringlb always works as `mode tcp` does")),
];

/// A key, other programs' values for it, and ringlb's.
#[rustfmt::skip]
const WORDS: &[(&str, &str, &str)] = &[
    ("balance", "leastconn least-conn least-request", "least-connections"),
    ("balance", "roundrobin static-rr rr wrr random", "round-robin"),
    ("balance", "source src ip ip-hash iphash hash consistent consistent-hash ring-hash maglev sticky", "client-ip"),
    ("balance", "server-name req-ssl-sni req.ssl-sni", "sni"),
    ("balance", "failover active-passive", "first"),
    ("check", "true on tcp-check connect", "tcp"),
    ("check", "false off disabled", "none"),
    ("check", "httpchk http-check", "http"),
    ("check", "ssl ssl-hello-chk", "tls"),
    ("check", "mysql-check mariadb", "mysql"),
    ("check", "pgsql pgsql-check postgresql", "postgres"),
    ("check", "redis-check", "redis"),
    ("check", "external external-check exec script", "command"),
    ("send_proxy", "true on 1 send-proxy", "v1"),
    ("send_proxy", "2 send-proxy-v2", "v2"),
    ("layout", "ketama", "nginx"),
    ("protocol", "ssl https", "tls"),
    ("role", "master leader", "primary"),
    ("role", "slave standby secondary", "replica"),
    ("level", "notice", "info"),
    ("level", "err crit alert emerg", "error"),
];

/// The words that open a section of an HAProxy or nginx config.
const SECTIONS: &str =
    "global defaults frontend backend listen stream upstream events http worker-processes";

/// What `word` stands for as a key of the table `table`.
pub(super) fn key(table: &str, word: &str) -> Option<Meaning> {
    let (word, mut rows) = (plain(word), KEYS.iter());
    let row = rows.find(|(tables, words, _)| {
        (tables.is_empty() || tables.contains(&table)) && is_among(&word, words)
    });
    row.map(|(.., meaning)| *meaning)
}

/// ringlb's word for `word`, as a value of the key `key`.
pub(super) fn value(key: &str, word: &str) -> Option<&'static str> {
    let (word, mut rows) = (plain(word), WORDS.iter());
    let row = rows.find(|(name, words, _)| *name == key && is_among(&word, words));
    row.map(|(.., own)| *own)
}

/// Whether `word` stands for one of ringlb's keys. None of those holds a secret, but a URL may.
pub(super) fn is_key(word: &str) -> bool {
    let word = plain(word);
    let mut renamed = KEYS
        .iter()
        .filter(|row| matches!(row.2, Renamed(_) | Like(..)));
    word != "url" && renamed.any(|(_, words, _)| is_among(&word, words))
}

pub(super) fn opens_section(word: &str) -> bool {
    is_among(&plain(word), SECTIONS)
}

fn is_among(word: &str, words: &str) -> bool {
    words.contains(word) && words.split(' ').any(|known| known == word)
}

fn plain(word: &str) -> String {
    folded(word).replace(' ', "-")
}

/// Each table with a key that has a row, for the test that follows every piece of advice.
pub fn foreign_keys() -> impl Iterator<Item = (Option<&'static str>, &'static str)> {
    KEYS.iter().flat_map(|(tables, words, _)| {
        let table = tables.first().copied();
        words.split(' ').map(move |word| (table, word))
    })
}

/// The same for values, each with its key.
pub fn foreign_values() -> impl Iterator<Item = (&'static str, &'static str)> {
    let rows = WORDS.iter();
    rows.flat_map(|(key, words, _)| words.split(' ').map(move |word| (*key, word)))
}
