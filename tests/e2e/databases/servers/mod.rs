//! Database servers on loopback, each with its data in a temporary folder.

pub mod mysql;
pub mod postgres;
pub mod redis;

use std::fs;
use std::os::unix::fs::PermissionsExt;

use tempfile::TempDir;

/// That of each server's user `probe`, who has no privileges beyond a check's needs.
pub const PASSWORD: &str = "s3cret pass";

/// A folder that any user may write to. It holds `server.key` and a self-signed `server.crt` for
/// `NAME.db.test`.
fn folder_with_certificate(name: &str) -> TempDir {
    let folder = tempfile::tempdir().unwrap();
    fs::set_permissions(&folder, fs::Permissions::from_mode(0o777)).unwrap();
    let identity = rcgen::generate_simple_self_signed([format!("{name}.db.test")]).unwrap();
    fs::write(folder.path().join("server.crt"), identity.cert.pem()).unwrap();
    fs::write(
        folder.path().join("server.key"),
        identity.signing_key.serialize_pem(),
    )
    .unwrap();
    folder
}

/// The settings of a check over TLS that trusts the certificate in `folder`, for this name.
pub fn verifying(folder: &TempDir, name: &str) -> String {
    let ca_file = folder.path().join("server.crt");
    format!("tls = true, verify = true, host = '{name}.db.test', ca_file = {ca_file:?}")
}
