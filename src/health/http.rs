//! `check = "http"` and `"https"`.

use std::net::IpAddr;

use super::channel::{Channel, Closer};
use super::dial::Dialer;
use super::failure::Failure;
use super::tls::Tls;
use crate::config::{Endpoint, HttpCheck};
use crate::wire::reply::{self, HttpStatus, excerpt};

/// What servers answer to bytes that they cannot read as a request.
const NOT_UNDERSTOOD: [u16; 5] = [400, 405, 414, 501, 505];

pub async fn check(http: &HttpCheck, tls: Option<&Tls>, dialer: Dialer<'_>) -> Result<(), Failure> {
    let default_port = if tls.is_some() { 443 } else { 80 };
    let mut channel = Channel::open(dialer, tls).await?;
    channel
        .send(request(http, dialer, default_port).as_bytes())
        .await?;
    let outcome = judge(http, &mut channel).await;
    channel.close(match outcome {
        Ok(()) | Err(Failure::Unhealthy(_)) => Closer::Server,
        Err(_) => Closer::Probe,
    });
    outcome
}

async fn judge(http: &HttpCheck, channel: &mut Channel) -> Result<(), Failure> {
    let code = loop {
        match reply::http_status(&channel.received) {
            HttpStatus::NeedMore => channel.receive().await?,
            HttpStatus::Code(code) => break code,
            HttpStatus::NotHttp => {
                let reason = format!("not HTTP: {}", excerpt(&channel.received));
                return Err(Failure::NoAnswer(reason));
            }
        }
    };
    match code {
        200..400 if http.status.is_empty() => Ok(()),
        _ if http.status.contains(&code) => Ok(()),
        _ if NOT_UNDERSTOOD.contains(&code) => Err(Failure::NoAnswer(format!("status {code}"))),
        _ => Err(Failure::Unhealthy(format!("status {code}"))),
    }
}

fn request(http: &HttpCheck, dialer: Dialer, default_port: u16) -> String {
    let host = http.host.clone();
    let host = host.unwrap_or_else(|| authority(dialer, default_port));
    let path = &http.path;
    format!(
        "GET {path} HTTP/1.1\r\nHost: {host}\r\nUser-Agent: ringlb\r\n\
         Accept: */*\r\nConnection: close\r\n\r\n"
    )
}

fn authority(dialer: Dialer, default_port: u16) -> String {
    let Endpoint::Tcp(address) = dialer.endpoint else {
        return "localhost".to_owned();
    };
    let host = match (dialer.host, address.ip()) {
        (Some(name), _) => name.trim_end_matches('.').to_owned(),
        (None, IpAddr::V4(ip)) => ip.to_string(),
        (None, IpAddr::V6(ip)) => format!("[{ip}]"),
    };
    match address.port() {
        port if port == default_port => host,
        port => format!("{host}:{port}"),
    }
}
