//! Each contender's configuration: one worker, consistent hashing, no health checks, no log of
//! connections.

use std::net::{Ipv4Addr, SocketAddr};

use serde::{Deserialize, Serialize};
use serde_json::{Value, json};

use crate::common::server::nginx_preamble;
use crate::common::upstream_address;

/// A listener's port, and the port of its upstreams.
#[derive(Clone, Copy, Serialize, Deserialize)]
pub struct Route {
    pub front: u16,
    pub back: u16,
}

#[derive(Clone, Copy, Serialize, Deserialize)]
pub struct Pool {
    pub key: Key,
    pub upstreams: u32,
}

#[derive(Clone, Copy, PartialEq, Serialize, Deserialize)]
pub enum Key {
    ClientAddress,
    ServerName,
}

impl Pool {
    pub const SINGLE: Self = Self {
        key: Key::ClientAddress,
        upstreams: 1,
    };

    fn addresses(self, route: &Route) -> impl Iterator<Item = SocketAddr> {
        (0..self.upstreams).map(|index| (upstream_address(index), route.back).into())
    }

    fn list(self, route: &Route, entry: impl Fn(SocketAddr) -> String) -> String {
        self.addresses(route).map(entry).collect()
    }
}

/// No one setting of HAProxy is its best on every load, so three take part.
#[derive(Clone, Copy, PartialEq, Serialize, Deserialize)]
pub enum Tuning {
    Plain,
    Smart,
    Splice,
}

pub fn ringlb(workers: u32, pool: Pool, routes: &[Route]) -> String {
    let balance = match pool.key {
        Key::ClientAddress => "client-ip",
        Key::ServerName => "sni",
    };
    let mut text = format!("workers = {workers}\n");
    for route @ Route { front, .. } in routes {
        let upstreams = pool.list(route, |address| format!("  \"{address}\",\n"));
        text += &format!(
            r#"
[[listener]]
address = "127.0.0.1:{front}"
pool = "p{front}"

[pool.p{front}]
balance = "{balance}"
health = {{ check = "none" }}
upstreams = [
{upstreams}]
"#
        );
    }
    text
}

pub fn haproxy(tuning: Tuning, pool: Pool, routes: &[Route]) -> String {
    let (tune, options) = match tuning {
        Tuning::Plain => ("", ""),
        Tuning::Smart => ("", "option tcp-smart-connect\n  option tcp-smart-accept"),
        Tuning::Splice => (
            "tune.pipesize 524288",
            "option splice-request\n  option splice-response",
        ),
    };
    let balance = match pool.key {
        Key::ClientAddress => "balance source",
        // Without the variable, HAProxy 2.6 does not keep a name on one upstream.
        Key::ServerName => {
            "tcp-request inspect-delay 5s
  tcp-request content set-var(sess.name) req.ssl_sni
  tcp-request content accept if { req.ssl_hello_type 1 }
  balance hash var(sess.name)"
        }
    };
    let mut text = format!(
        "global
  nbthread 1
  maxconn 9000
  maxpipes 200
  {tune}
defaults
  mode tcp
  timeout connect 5s
  timeout client 1h
  timeout server 1h
  {options}
"
    );
    for route @ Route { front, .. } in routes {
        let servers = pool.list(route, |at| format!("  server {} {at}\n", at.ip()));
        text += &format!(
            "listen p{front}
  bind 127.0.0.1:{front}
  {balance}
  hash-type consistent
{servers}"
        );
    }
    text
}

pub fn nginx(pool: Pool, routes: &[Route]) -> String {
    let (key, preread) = match pool.key {
        Key::ClientAddress => ("$remote_addr", "off"),
        Key::ServerName => ("$ssl_preread_server_name", "on"),
    };
    let mut text = nginx_preamble();
    for route @ Route { front, .. } in routes {
        let servers = pool.list(route, |at| format!("    server {at} max_fails=0;\n"));
        text += &format!(
            "  upstream p{front} {{
    hash {key} consistent;
{servers}  }}
  server {{
    listen 127.0.0.1:{front} backlog=4096;
    ssl_preread {preread};
    proxy_pass p{front};
    proxy_half_close on;
  }}
"
        );
    }
    text + "}\n"
}

pub fn envoy(pool: Pool, routes: &[Route]) -> String {
    let listeners = routes.iter().map(|route| envoy_listener(pool.key, route));
    let clusters = routes.iter().map(|route| {
        let endpoint = |at| json!({ "endpoint": { "address": envoy_address(at) } });
        let endpoints = Vec::from_iter(pool.addresses(route).map(endpoint));
        let name = format!("p{}", route.front);
        json!({
            "name": name,
            "connect_timeout": "5s",
            "lb_policy": "RING_HASH",
            "circuit_breakers": {
                "thresholds": [{ "max_connections": 19000, "max_pending_requests": 19000 }],
            },
            "load_assignment": {
                "cluster_name": name,
                "endpoints": [{ "lb_endpoints": endpoints }],
            },
        })
    });
    let (listeners, clusters) = (Vec::from_iter(listeners), Vec::from_iter(clusters));
    json!({ "static_resources": { "listeners": listeners, "clusters": clusters } }).to_string()
}

fn envoy_listener(key: Key, route: &Route) -> Value {
    let (mut listener_filters, mut filters) = (Vec::new(), Vec::new());
    let hash_policy = match key {
        Key::ClientAddress => json!({ "source_ip": {} }),
        Key::ServerName => {
            let inspector = envoy_filter("listener.tls_inspector.v3.TlsInspector", json!({}));
            listener_filters.push(inspector);
            let state = json!({ "on_new_connection": [{
                "object_key": "name",
                "factory_key": "envoy.hashable_string",
                "format_string": {
                    "text_format_source": { "inline_string": "%REQUESTED_SERVER_NAME%" },
                },
            }] });
            filters.push(envoy_filter("network.set_filter_state.v3.Config", state));
            json!({ "filter_state": { "key": "name" } })
        }
    };
    let name = format!("p{}", route.front);
    let proxy = json!({ "stat_prefix": name, "cluster": name, "hash_policy": [hash_policy] });
    filters.push(envoy_filter("network.tcp_proxy.v3.TcpProxy", proxy));
    json!({
        "address": envoy_address((Ipv4Addr::LOCALHOST, route.front).into()),
        "listener_filters": listener_filters,
        "filter_chains": [{ "filters": filters }],
    })
}

fn envoy_filter(kind: &str, mut config: Value) -> Value {
    config["@type"] = format!("type.googleapis.com/envoy.extensions.filters.{kind}").into();
    json!({ "name": kind, "typed_config": config })
}

fn envoy_address(address: SocketAddr) -> Value {
    json!({ "socket_address": { "address": address.ip(), "port_value": address.port() } })
}
