//! Every key of `lb.toml`, with its type, default and meaning. The parser and the JSON Schema
//! both read these tables, so they cannot disagree.

use Kind::{Decimal, Duration, Flag, List, Named, Table, Text, TextOr, Timeout, Whole, Words};

use crate::ring::Layout;

pub(super) struct Key {
    pub name: &'static str,
    pub kind: Kind,
    /// Read as if the file held this text.
    pub default: Option<&'static str>,
    pub required: bool,
    pub about: &'static str,
}

#[derive(Clone, Copy)]
pub(super) enum Kind {
    Text,
    Flag,
    /// From the first number to the second.
    Whole(u32, u32),
    /// The same, with up to three decimals.
    Decimal(u32, u32),
    Duration,
    /// A duration or `"off"`.
    Timeout,
    Words(&'static [&'static str]),
    Layout,
    /// A list, or one item alone.
    List(&'static Kind),
    Table(&'static [Key]),
    /// Text, or a table.
    TextOr(&'static [Key]),
    /// Tables under names of the operator's choice.
    Named(&'static [Key]),
}

impl Kind {
    /// The words that a value of this kind is one of.
    pub fn words(self) -> Vec<&'static str> {
        match self {
            Words(words) => words.to_vec(),
            Self::Layout => Layout::ALL.iter().map(|layout| layout.name()).collect(),
            _ => Vec::new(),
        }
    }

    /// The keys of the tables that a value of this kind holds.
    pub fn keys(self) -> &'static [Key] {
        match self {
            Table(keys) | TextOr(keys) | Named(keys) => keys,
            List(item) => item.keys(),
            _ => &[],
        }
    }
}

const fn optional(name: &'static str, kind: Kind, about: &'static str) -> Key {
    Key {
        name,
        kind,
        default: None,
        required: false,
        about,
    }
}

const fn required(name: &'static str, kind: Kind, about: &'static str) -> Key {
    Key {
        required: true,
        ..optional(name, kind, about)
    }
}

const fn preset(name: &'static str, kind: Kind, default: &'static str, about: &'static str) -> Key {
    Key {
        default: Some(default),
        ..optional(name, kind, about)
    }
}

const COUNT: Kind = Whole(1, u32::MAX);
const TEXTS: Kind = List(&Text);

#[rustfmt::skip]
pub(super) const TOP: &[Key] = &[
    optional("workers", Whole(1, 1024), "Threads that carry traffic. One for each available CPU unless set."),
    preset("shutdown_timeout", Timeout, "30s", "How long a drain on SIGTERM may take."),
    preset("shutdown_delay", Timeout, "0s", "Before a drain, keep accepting this long while /readyz fails."),
    preset("keepalive", Timeout, "60s", "Quiet time before TCP keepalive probes, on both sides."),
    optional("log", Table(LOG), "What is logged, and how."),
    optional("admin", Table(ADMIN), "The status page, metrics and the control socket."),
    optional("dns", Table(DNS), "How upstream names are resolved."),
    required("listener", List(&Table(LISTENER)), "Where clients connect."),
    required("pool", Named(POOL), "Groups of upstreams, by name."),
];

#[rustfmt::skip]
const LOG: &[Key] = &[
    preset("level", Words(&["off", "error", "warn", "info", "debug", "trace"]), "info", "The least severe level that is logged. RUST_LOG overrides it."),
    preset("format", Words(&["text", "json"]), "text", "Lines for people, or one JSON object a line."),
    preset("connections", Flag, "false", "Log a line for each finished connection."),
];

#[rustfmt::skip]
const ADMIN: &[Key] = &[
    optional("address", Text, "IP:port for read-only HTTP: the status page, /metrics, /healthz and /readyz."),
    optional("socket", Text, "Path of the Unix socket for commands. Named after the config file unless set."),
];

#[rustfmt::skip]
const DNS: &[Key] = &[
    optional("servers", TEXTS, "Name servers, as IP or IP:port, instead of those in resolv.conf."),
];

#[rustfmt::skip]
const LISTENER: &[Key] = &[
    required("address", Text, "IP:port, *:port for all of IPv4 and IPv6, or unix:PATH."),
    preset("freebind", Flag, "false", "Bind an address that the machine does not hold yet."),
    optional("pool", Text, "The pool that takes what no route does."),
    optional("routes", List(&Table(ROUTE)), "Pools chosen by TLS server name and ALPN protocol."),
    preset("hello_timeout", Timeout, "5s", "The whole wait for a PROXY header and a ClientHello."),
    optional("starttls", Words(&["postgres"]), "Negotiate this protocol's switch to TLS, so that the ClientHello is seen."),
    optional("accept_proxy_from", TEXTS, "Networks that must open with a PROXY v1 or v2 header."),
    optional("allow", TEXTS, "Client networks that may connect. All unless set."),
    optional("deny", TEXTS, "Client networks that may not connect. Wins over allow."),
    optional("max_connections", COUNT, "Beyond this, clients wait in the backlog. Fits the file limit unless set."),
    optional("max_connections_per_client", COUNT, "Connections that one client may have open."),
    optional("max_rate_per_client", COUNT, "Connections that one client may open in a second."),
];

#[rustfmt::skip]
const ROUTE: &[Key] = &[
    optional("sni", TEXTS, "Server names: exact, or *.example.com for every name below it."),
    optional("alpn", TEXTS, "Protocols, such as h2, of which the client must offer one."),
    required("pool", Text, "The pool that takes these clients."),
];

#[rustfmt::skip]
const POOL: &[Key] = &[
    preset("balance", Words(&["client-ip", "sni", "round-robin", "least-connections"]), "client-ip", "What chooses a client's upstream."),
    required("upstreams", List(&TextOr(UPSTREAM)), "The servers: addresses, or tables."),
    optional("ring", Table(RING), "How keys are placed."),
    optional("client_prefix", Table(CLIENT_PREFIX), "Hash a client's network instead of its address."),
    optional("load_factor", Decimal(1, 1000), "Pass over an upstream that holds more than this times its fair share of connections."),
    preset("slow_start", Timeout, "off", "Ramp the weight of an upstream that joins or recovers over this time."),
    preset("rebalance", Timeout, "off", "Close the connections whose key has a new owner, spread over this time."),
    preset("close_when_down", Flag, "false", "Close an upstream's connections when it is ejected."),
    preset("when_all_down", Words(&["try", "reject"]), "try", "With no upstream up, try them in ring order anyway, or reject the client."),
    preset("attempts", Whole(1, 1000), "3", "Connects that may time out for one client."),
    preset("connect_timeout", Timeout, "2s", "Time for each connect."),
    preset("queue_timeout", Timeout, "5s", "Wait for a place when every upstream is at its max_connections."),
    preset("idle_timeout", Timeout, "1h", "Close a connection after this long with no byte in either direction."),
    preset("half_close_timeout", Timeout, "5m", "The same, once one side has finished."),
    optional("send_proxy", Words(&["v1", "v2"]), "Open each connection and check with a PROXY header."),
    optional("source", Text, "Connect to upstreams from this IP address."),
    preset("transparent", Flag, "false", "Connect to upstreams from the client's address."),
    optional("health", Table(HEALTH), "How upstreams are checked."),
];

#[rustfmt::skip]
const RING: &[Key] = &[
    preset("layout", Kind::Layout, "murmur3", "ringlb's own layout, or that of another system."),
    optional("points", COUNT, "Points for each upstream. The default depends on the layout."),
];

#[rustfmt::skip]
const CLIENT_PREFIX: &[Key] = &[
    preset("v4", Whole(0, 32), "32", "Leading bits of an IPv4 address that are hashed."),
    preset("v6", Whole(0, 128), "128", "Leading bits of an IPv6 address that are hashed."),
];

#[rustfmt::skip]
const HEALTH: &[Key] = &[
    preset("check", Words(&["tcp", "none", "http", "https", "tls", "expect"]), "tcp", "The kind of probe."),
    preset("interval", Duration, "2s", "Time between probes of one upstream."),
    preset("timeout", Duration, "1s", "Time for one probe."),
    preset("rise", COUNT, "2", "Passed probes in a row that bring an upstream back."),
    preset("fall", COUNT, "3", "Failures in a row that eject an upstream."),
    optional("port", Whole(1, 65535), "Probe this port instead of the upstream's."),
    preset("path", Text, "/", "http, https: the path to GET."),
    optional("host", Text, "http, https, tls: the Host header and the TLS server name."),
    optional("status", List(&Whole(100, 599)), "http, https: the status codes that pass. Any 2xx or 3xx unless set."),
    preset("verify", Flag, "false", "https, tls: verify the upstream's certificate."),
    optional("ca_file", Text, "https, tls: PEM certificates to trust instead of the system's."),
    optional("send", Text, "expect: text to send after connecting."),
    optional("expect", Text, "expect: text that the answer must hold."),
];

#[rustfmt::skip]
const UPSTREAM: &[Key] = &[
    optional("address", Text, "IP:port, host:port or unix:PATH."),
    optional("discover", Text, "host:port for a member for each A and AAAA record, or _service._tcp.host for each SRV target."),
    optional("name", Text, "Identity on the ring and in logs. The address as written unless set."),
    optional("weight", Decimal(0, 10_000), "Share of the keys, relative to the others. 0 drains. 1 unless set (100 in the go-zero layout)."),
    preset("backup", Flag, "false", "Use only while no other upstream is up."),
    optional("max_connections", COUNT, "Beyond this, keys go on down their failover order."),
];
