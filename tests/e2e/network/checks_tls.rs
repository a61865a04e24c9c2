use std::io::Write;
use std::sync::Arc;

use rcgen::{BasicConstraints, CertificateParams, CertifiedIssuer, DnType, IsCa, KeyPair};
use rustls::pki_types::PrivateKeyDer;
use rustls::{ServerConfig, ServerConnection, StreamOwned, SupportedProtocolVersion, version};
use tempfile::NamedTempFile;

use super::checks::{expect_verdicts, request};
use super::*;

type Authority = CertifiedIssuer<'static, KeyPair>;

fn for_app() -> CertificateParams {
    CertificateParams::new(["app.test".to_owned()]).unwrap()
}

fn expired() -> CertificateParams {
    let mut params = for_app();
    params.not_after = rcgen::date_time_ymd(2001, 1, 1);
    params
}

/// A self-signed CA, and a `ca_file` that holds it.
fn authority(name: &str, mut params: CertificateParams) -> (Authority, NamedTempFile) {
    params.is_ca = IsCa::Ca(BasicConstraints::Unconstrained);
    params.distinguished_name.push(DnType::CommonName, name);
    let authority = CertifiedIssuer::self_signed(params, KeyPair::generate().unwrap()).unwrap();
    let file = NamedTempFile::new().unwrap();
    std::fs::write(&file, authority.pem()).unwrap();
    (authority, file)
}

/// Answers 200 to a request for `/` that came with the name `app.test`, and 404 to any other.
fn https(
    certificate: &rcgen::Certificate,
    key: &KeyPair,
    version: &'static SupportedProtocolVersion,
) -> Backend {
    let key = PrivateKeyDer::Pkcs8(key.serialize_der().into());
    #[allow(deprecated, reason = "the ring provider has no post-quantum keys")]
    let builder = ServerConfig::builder_with_protocol_versions(&[version]).with_no_client_auth();
    let config = Arc::new(
        builder
            .with_single_cert(vec![certificate.der().clone()], key)
            .unwrap(),
    );
    Backend::script(move |stream| {
        let mut tls = StreamOwned::new(ServerConnection::new(config.clone()).unwrap(), stream);
        let for_root = request(&mut tls)?
            .first()
            .is_some_and(|line| line.starts_with("GET / "));
        let status = if for_root && tls.conn.server_name() == Some("app.test") {
            200
        } else {
            404
        };
        write!(tls, "HTTP/1.1 {status} X\r\n\r\n")?;
        tls.flush()
    })
}

fn issued(
    params: CertificateParams,
    by: &Authority,
    version: &'static SupportedProtocolVersion,
) -> Backend {
    let key = KeyPair::generate().unwrap();
    https(&params.signed_by(&key, by).unwrap(), &key, version)
}

fn verifying(kind: &str, host: &str, ca_file: &NamedTempFile) -> String {
    format!(
        "check = '{kind}', host = '{host}', verify = true, ca_file = {:?}",
        ca_file.path()
    )
}

#[test]
fn without_verify_any_certificate_will_do() {
    let (ca, _) = authority("ca", for_app());
    let (old, new) = (
        issued(expired(), &ca, &version::TLS12),
        issued(expired(), &ca, &version::TLS13),
    );
    let plain = Backend::script(|mut stream| {
        stream.write_all(b"HTTP/1.1 400 Bad Request\r\n\r\n")?;
        std::io::copy(&mut stream, &mut std::io::sink()).map(drop)
    });
    expect_verdicts(&[
        ("check = 'tls'", &old, "up"),
        ("check = 'tls', host = 'other.test'", &new, "up"),
        (
            "check = 'tls'",
            &plain,
            "TLS handshake: the reply is not TLS",
        ),
        ("check = 'https', host = 'app.test'", &old, "up"),
        ("check = 'https', host = 'app.test'", &new, "up"),
        (
            "check = 'https', host = 'app.test', path = '/gone'",
            &new,
            "status 404",
        ),
        ("check = 'https', host = 'other.test'", &new, "status 404"),
    ]);
}

#[test]
fn verify_names_the_certificates_fault() {
    let ((ca, ours), (_, theirs)) = (authority("ours", for_app()), authority("theirs", for_app()));
    let sound = issued(for_app(), &ca, &version::TLS13);
    let fault = |what| format!("TLS handshake: certificate {what}");
    expect_verdicts(&[
        (&verifying("tls", "app.test", &ours), &sound, "up"),
        (
            &verifying("https", "app.test", &ours),
            &issued(for_app(), &ca, &version::TLS12),
            "up",
        ),
        (
            &verifying("tls", "other.test", &ours),
            &sound,
            &fault("is not valid for other.test"),
        ),
        (
            &verifying("https", "app.test", &theirs),
            &sound,
            &fault("has an unknown issuer"),
        ),
        (
            &verifying("tls", "app.test", &ours),
            &issued(expired(), &ca, &version::TLS13),
            &fault("has expired"),
        ),
    ]);
}

#[test]
fn a_self_signed_certificate_in_ca_file_is_trusted_within_its_name_and_dates() {
    let (current, stale) = (
        authority("current", for_app()),
        authority("stale", expired()),
    );
    let serve = |ca: &Authority| https(ca.as_ref(), ca.key(), &version::TLS13);
    let server = serve(&current.0);
    let fault = |what| format!("TLS handshake: certificate {what}");
    expect_verdicts(&[
        (&verifying("tls", "app.test", &current.1), &server, "up"),
        (
            &verifying("tls", "b.test", &current.1),
            &server,
            &fault("is not valid for b.test"),
        ),
        (
            &verifying("tls", "app.test", &stale.1),
            &server,
            &fault("is self-signed or a CA's"),
        ),
        (
            &verifying("tls", "app.test", &stale.1),
            &serve(&stale.0),
            &fault("has expired"),
        ),
    ]);
}

#[test]
fn without_ca_file_the_systems_certificates_count() {
    let (ca, file) = authority("ca", for_app());
    let backend = issued(for_app(), &ca, &version::TLS13).called("a");
    let health = "health = { check = 'tls', host = 'app.test', verify = true, timeout = '15s' }";
    let launch = Balancer::with(&one_pool(health, &[&backend]));
    let lb = launch.env("SSL_CERT_FILE", file.path()).start();
    assert_eq!(verdict(&lb, "a"), "up");
}

#[test]
fn a_reload_of_the_same_file_reads_the_systems_certificates_again() {
    let ((ca, added), (_, system)) = (authority("ca", for_app()), authority("other", for_app()));
    let backend = issued(for_app(), &ca, &version::TLS13).called("a");
    let health = "health = { check = 'tls', host = 'app.test', verify = true, interval = '50ms' }";
    let launch = Balancer::with(&one_pool(health, &[&backend]));
    let lb = launch.env("SSL_CERT_FILE", system.path()).start();
    assert_ne!(verdict(&lb, "a"), "up");
    std::fs::copy(added.path(), system.path()).unwrap();
    lb.run(["reload"]).success();
    eventually("it is up", || verdict(&lb, "a") == "up");
}

#[test]
fn an_unusable_ca_file_is_refused_by_name() {
    let backend = Backend::named("a");
    let lb = Balancer::start(&one_pool("", &[&backend]));
    std::fs::write(lb.dir().join("text.pem"), "no certificate").unwrap();
    for (file, why) in [
        ("missing.pem", "no such file"),
        ("text.pem", "no PEM certificate"),
    ] {
        let health = format!("health = {{ check = 'tls', verify = true, ca_file = '{file}' }}");
        let reason = lb
            .reload_rejected(&one_pool(&health, &[&backend]))
            .field("reason");
        assert!(reason.contains(file) && reason.contains(why), "{reason}");
    }
}
