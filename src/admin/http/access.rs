//! Applies `admin.hosts` and `admin.password_file` to a request.

use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use hyper::header::{AUTHORIZATION, HOST};
use hyper::http::request::Parts;

use crate::daemon::http_access::HttpAccess;

/// Probes have no way to log in, and learn nothing but the phase.
const OPEN_PATHS: [&str; 2] = ["/healthz", "/readyz"];

pub enum Denial {
    UnknownHost,
    Password,
}

pub fn check(request: &Parts, access: &HttpAccess) -> Result<(), Denial> {
    let headers = request.headers.get_all(HOST).into_iter();
    let mut hosts = headers
        .map(|host| host.to_str().ok())
        .chain(request.uri.host().map(Some));
    if !hosts.all(|host| access.answers_to(host.unwrap_or("?"))) {
        return Err(Denial::UnknownHost);
    }
    let is_open = OPEN_PATHS.contains(&request.uri.path());
    match is_open || access.accepts(password(request).as_deref()) {
        true => Ok(()),
        false => Err(Denial::Password),
    }
}

/// From Basic credentials (RFC 7617). The user name may be anything.
fn password(request: &Parts) -> Option<Vec<u8>> {
    let header = request.headers.get(AUTHORIZATION)?.to_str().ok()?;
    let (scheme, encoded) = header.split_once(' ')?;
    let encoded = scheme.eq_ignore_ascii_case("basic").then_some(encoded)?;
    let mut credentials = STANDARD.decode(encoded.trim()).ok()?;
    let colon = credentials.iter().position(|&byte| byte == b':')?;
    Some(credentials.split_off(colon + 1))
}
