//! Debian's clients and servers on either side.

use std::fs;

use tempfile::TempDir;

use super::*;

/// One nginx with two TLS servers, `a` and `b`. Each answers with its own name and the client's
/// server name, under a certificate for `*.example.test` that `cert.pem` holds.
struct TlsServers {
    _nginx: Program,
    lb: Balancer,
    folder: TempDir,
    _ports: [Port; 2],
}

impl TlsServers {
    fn start() -> Self {
        let folder = tempfile::tempdir().unwrap();
        let identity = rcgen::generate_simple_self_signed(["*.example.test".into()]).unwrap();
        fs::write(folder.path().join("cert.pem"), identity.cert.pem()).unwrap();
        fs::write(
            folder.path().join("key.pem"),
            identity.signing_key.serialize_pem(),
        )
        .unwrap();
        let [a, b] = [Port::reserve(), Port::reserve()];
        let config = format!(
            "daemon off; master_process off; pid nginx.pid; events {{}}
             http {{
               access_log off;
               client_body_temp_path .; proxy_temp_path .; fastcgi_temp_path .;
               uwsgi_temp_path .; scgi_temp_path .;
               ssl_certificate cert.pem; ssl_certificate_key key.pem;
               ssl_protocols TLSv1.2 TLSv1.3;
               server {{ listen {a} ssl; return 200 'a $ssl_server_name'; }}
               server {{ listen {b} ssl; return 200 'b $ssl_server_name'; }}
             }}"
        );
        fs::write(folder.path().join("nginx.conf"), config).unwrap();
        let nginx = tool("nginx", ["-e", "stderr", "-c", "nginx.conf", "-p"]).arg(folder.path());
        let nginx = Program::start(nginx)
            .listening_on(a.address())
            .listening_on(b.address());
        let lb = Balancer::start(&format!(
            "listener = [{{ address = '127.0.0.1:0', pool = 'tls' }}]
             [pool.tls]
             balance = 'sni'
             upstreams = [{{ address = '{a}', name = 'a' }}, {{ address = '{b}', name = 'b' }}]"
        ));
        Self {
            _nginx: nginx,
            lb,
            folder,
            _ports: [a, b],
        }
    }

    /// Server names, each with the answer that its owner gives.
    fn sites(&self) -> Vec<(String, String)> {
        let names: Vec<_> = (0..10).map(|n| format!("site{n}.example.test")).collect();
        let owners = self.lb.which(&[], &names);
        assert!(count(&owners, "a") > 0 && count(&owners, "b") > 0);
        names
            .into_iter()
            .zip(owners)
            .map(|(name, owner)| (name.clone(), format!("{owner} {name}")))
            .collect()
    }
}

#[test]
#[ignore = "needs curl and nginx"]
fn curl_reaches_nginx_by_its_server_name() {
    let servers = TlsServers::start();
    let port = servers.lb.address().port();
    for (name, answer) in servers.sites() {
        let (resolve, url) = (
            format!("{name}:{port}:127.0.0.1"),
            format!("https://{name}:{port}/"),
        );
        let curl = tool(
            "curl",
            [
                "-q",
                "-sS",
                "--noproxy",
                "*",
                "--cacert",
                "cert.pem",
                "--resolve",
                &resolve,
                &url,
            ],
        );
        assert_eq!(curl.cwd(&servers.folder).run().success(), answer);
    }
}

#[test]
#[ignore = "needs openssl and nginx"]
fn openssl_reaches_nginx_by_its_server_name() {
    let servers = TlsServers::start();
    let address = servers.lb.address().to_string();
    for ((name, answer), version) in servers
        .sites()
        .into_iter()
        .zip(["-tls1_2", "-tls1_3"].iter().cycle())
    {
        let args = [
            "s_client",
            "-quiet",
            "-verify_return_error",
            "-CAfile",
            "cert.pem",
            version,
        ];
        let openssl = tool(
            "openssl",
            args.into_iter()
                .chain(["-connect", &address, "-servername", &name]),
        );
        let page = openssl
            .cwd(&servers.folder)
            .stdin("GET / HTTP/1.0\r\n\r\n")
            .run()
            .success();
        assert!(page.ends_with(&answer), "{page}");
    }
}

#[test]
#[ignore = "needs redis-server and redis-tools"]
fn redis_cli_finds_its_data_again() {
    let folder = tempfile::tempdir().unwrap();
    let ports = [Port::reserve(), Port::reserve()];
    let _servers = ports.each_ref().map(|port| {
        let args = [
            "--bind",
            "127.0.0.1",
            "--save",
            "",
            "--port",
            &port.number().to_string(),
        ];
        Program::start(tool("redis-server", args).cwd(&folder)).listening_on(port.address())
    });
    let lb = Balancer::start(&format!(
        "listener = [{{ address = '127.0.0.1:0', pool = 'redis' }}]
         pool.redis.upstreams = ['{}', '{}']",
        ports[0], ports[1]
    ));
    let port = lb.address().port().to_string();
    let redis_cli = |words: &[&str]| {
        tool(
            "redis-cli",
            ["-h", "127.0.0.1", "-p", &port].iter().chain(words),
        )
    };
    let value = "0123456789".repeat(500_000);
    assert_eq!(
        redis_cli(&["-x", "set", "large"])
            .stdin(&value)
            .run()
            .success(),
        "OK\n"
    );
    assert!(redis_cli(&["get", "large"]).run().success().trim_end() == value);

    let report = redis_cli(&["--pipe"])
        .stdin("INCR hits\r\n".repeat(10_000))
        .run()
        .success();
    assert!(report.contains("errors: 0, replies: 10000"), "{report}");
    assert_eq!(redis_cli(&["get", "hits"]).run().success(), "10000\n");
}
