use std::collections::BTreeSet;
use std::net::SocketAddr;

use super::*;

const CLIENTS: usize = 3000;

#[test]
#[ignore = "needs nginx and libnginx-mod-stream"]
fn clients_reach_the_same_backend_through_nginx_and_ringlb() {
    let backends = ["a", "b", "c", "d"].map(Backend::named);
    // Neither is given names, so both hash the addresses.
    let (mut servers, mut upstreams) = (String::new(), String::new());
    for (backend, weight) in backends.iter().zip([1, 2, 3, 1]) {
        let address = backend.address();
        servers += &format!("server {address} weight={weight};\n");
        upstreams += &format!("{{ address = '{address}', weight = {weight} }},\n");
    }
    let settings =
        format!("ring.layout = 'nginx'\nhealth.timeout = '10s'\nupstreams = [{upstreams}]");
    let lb = Balancer::start(&pool("web", &settings, &[]));

    let port = Port::reserve();
    let conf = format!(
        "load_module /usr/lib/nginx/modules/ngx_stream_module.so;
         daemon off; master_process off; pid nginx.pid; events {{ worker_connections 4096; }}
         stream {{
             upstream web {{ hash $remote_addr consistent; {servers} }}
             server {{ listen {port}; proxy_pass web; }}
         }}"
    );
    fs::write(lb.dir().join("nginx.conf"), conf).unwrap();
    let nginx = tool("nginx", ["-e", "stderr", "-c", "nginx.conf", "-p"]).arg(lb.dir());
    let _nginx = Program::start(nginx).listening_on(port.address());

    assert_eq!(compare(lb.address(), port.address()), "abcd");
    backends[1].stop();
    assert_eq!(compare(lb.address(), port.address()), "acd");
}

/// Asserts that the two agree on every client, and returns the backends that were reached.
fn compare(ringlb: SocketAddr, nginx: SocketAddr) -> String {
    let agreed = |source| {
        let backend = who(source, ringlb);
        assert_eq!(backend, who(source, nginx), "for {source}");
        backend
    };
    let reached: BTreeSet<_> = (0..CLIENTS).map(|n| client(n * 997)).map(agreed).collect();
    reached.into_iter().collect()
}
