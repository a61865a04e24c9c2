//! TLS checks against `openssl s_server`, which has keys and ciphers that rustls lacks.
//! Debian's build does not always serve Ed448.

use tempfile::TempDir;

use super::*;

const P256: &str = "ec -pkeyopt ec_paramgen_curve:P-256";
const P521: &str = "ec -pkeyopt ec_paramgen_curve:P-521";

struct Server {
    _program: Program,
    port: Port,
    folder: TempDir,
}

impl Server {
    /// It has a self-signed certificate for `app.test`, with this kind of key.
    fn start(key: &str, options: &str) -> Self {
        let (folder, port) = (tempfile::tempdir().unwrap(), Port::reserve());
        let openssl =
            |words: String| tool(from_conda("openssl"), words.split_whitespace()).cwd(&folder);
        let subject = "-subj /CN=app.test -addext subjectAltName=DNS:app.test";
        openssl(format!(
            "req -x509 -nodes {subject} -keyout key -out crt -newkey {key}"
        ))
        .run()
        .success();
        let serve = openssl(format!(
            "s_server -www -accept {port} -cert crt -key key {options}"
        ));
        let _program = Program::start(serve).listening_on(port.address());
        Self {
            _program,
            port,
            folder,
        }
    }

    fn verdict(&self, check: &str) -> String {
        let ca_file = self.folder.path().join("crt");
        let check = check.replace("VERIFY", &format!("verify = true, ca_file = {ca_file:?}"));
        let health = format!("health = {{ host = 'app.test', timeout = '15s', {check} }}");
        let upstream = format!("{{ address = '{}', name = 'a' }}", self.port);
        verdict(&Balancer::start(&pool_of(&health, &upstream)), "a")
    }
}

#[test]
#[ignore = "needs conda-forge's openssl"]
fn any_kind_of_key_passes_without_verify() {
    for key in [P521, "ed448", "ed25519", "rsa-pss", "rsa:1024"] {
        for version in ["-tls1_2", "-tls1_3"] {
            let server = Server::start(key, &format!("{version} -cipher DEFAULT:@SECLEVEL=0"));
            assert_eq!(server.verdict("check = 'tls'"), "up", "{key} {version}");
            let https = server.verdict("check = 'https'");
            match (key, version) {
                (P521 | "ed448" | "rsa-pss", "-tls1_2") => {
                    assert!(https.contains("kind of key"), "{https}")
                }
                _ => assert_eq!(https, "up", "{key} {version}"),
            }
        }
    }
}

#[test]
#[ignore = "needs conda-forge's openssl"]
fn any_cipher_or_curve_passes_a_tls_check_without_verify() {
    for options in [
        "-tls1_2 -cipher ECDHE-RSA-AES256-SHA384",
        "-tls1_2 -cipher DHE-RSA-AES128-GCM-SHA256",
        "-tls1_2 -cipher AES128-SHA",
        "-tls1_3 -groups P-521",
    ] {
        let server = Server::start("rsa:2048", options);
        assert_eq!(server.verdict("check = 'tls'"), "up", "{options}");
        let reason = server.verdict("check = 'tls', VERIFY");
        assert!(reason.contains("may share no cipher"), "{reason}");
    }
}

#[test]
#[ignore = "needs conda-forge's openssl"]
fn a_server_that_can_serve_nobody_or_only_old_clients_fails() {
    let mismatched = Server::start(P256, "-tls1_2 -cipher ECDHE-RSA-AES128-GCM-SHA256");
    let reason = mismatched.verdict("check = 'tls'");
    assert!(
        reason.starts_with("TLS handshake: the server refused it"),
        "{reason}"
    );
    let old = Server::start(P256, "-tls1_1 -cipher DEFAULT:@SECLEVEL=0");
    assert_eq!(
        old.verdict("check = 'tls'"),
        "TLS handshake: the server takes neither TLS 1.2 nor 1.3"
    );
}

#[test]
#[ignore = "needs conda-forge's openssl"]
fn a_demand_for_a_client_certificate_passes_a_tls_check_in_both_versions() {
    for version in ["-tls1_2", "-tls1_3"] {
        let server = Server::start(P256, &format!("{version} -Verify 1"));
        assert_eq!(server.verdict("check = 'tls'"), "up", "{version}");
        assert_eq!(server.verdict("check = 'tls', VERIFY"), "up", "{version}");
        let reason = server.verdict("check = 'tls', verify = true");
        assert_eq!(
            reason,
            "TLS handshake: certificate is self-signed or a CA's"
        );
        let reason = server.verdict("check = 'https'");
        assert_eq!(
            reason, "the server demands a client certificate",
            "{version}"
        );
    }
}

#[test]
#[ignore = "needs conda-forge's openssl"]
fn what_verify_cannot_judge_is_said_in_plain_words() {
    for key in [P521, "ed448", "rsa-pss", "rsa:1024"] {
        let reason =
            Server::start(key, "-cipher DEFAULT:@SECLEVEL=0").verdict("check = 'tls', VERIFY");
        let about_the_key = reason.starts_with("TLS handshake: ") && reason.contains(" key");
        assert!(about_the_key && !reason.contains('('), "{key}: {reason}");
    }
}
