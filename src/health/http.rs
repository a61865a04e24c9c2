//! `check = "http"` and `"https"`.

use std::net::IpAddr;

use super::channel::{Channel, Closer};
use super::dial::Dialer;
use super::failure::Failure;
use super::secrets::Secrets;
use super::tls::{self, Tls};
use crate::config::{Endpoint, HttpCheck};
use crate::wire::body::Body;
use crate::wire::reply::{self, HttpStatus, excerpt};

/// What servers answer to bytes that they cannot read as a request.
const NOT_UNDERSTOOD: [u16; 5] = [400, 405, 414, 501, 505];
/// The most of a response that is searched for `expect`.
const MAX_PAGE: usize = 1 << 20;

pub struct Http {
    settings: HttpCheck,
    tls: Option<Tls>,
    secrets: Secrets,
}

impl Http {
    pub fn new(settings: &HttpCheck, tls: Option<Tls>) -> Self {
        let (settings, mut secrets) = (settings.clone(), Secrets::default());
        for (_, value) in &settings.headers.0 {
            secrets.add_with_words(value.as_bytes());
        }
        Self {
            settings,
            tls,
            secrets,
        }
    }

    pub async fn check(&self, dialer: Dialer<'_>) -> Result<(), Failure> {
        let mut channel = tls::open(self.tls.as_ref(), dialer).await?;
        channel.send(self.request(dialer).as_bytes()).await?;
        let mut outcome = self.judge_status(&mut channel).await;
        if let (Ok(()), Some(wanted)) = (&outcome, &self.settings.expect) {
            outcome = self.judge_body(wanted.as_bytes(), &mut channel).await;
        }
        channel.close(Closer::Server);
        outcome
    }

    fn request(&self, dialer: Dialer) -> String {
        let HttpCheck {
            method,
            path,
            headers,
            ..
        } = &self.settings;
        let host = self.settings.host.clone();
        let host = host.unwrap_or_else(|| self.authority(dialer));
        let mut all = vec![
            ("Host", host.as_str()),
            ("User-Agent", "ringlb"),
            ("Accept", "*/*"),
            ("Connection", "close"),
        ];
        if matches!(method.as_str(), "POST" | "PUT" | "PATCH") {
            all.push(("Content-Length", "0"));
        }
        all.retain(|(usual, _)| !headers.has(usual));
        all.extend(headers.0.iter().map(|(name, value)| (&**name, &**value)));
        let lines = String::from_iter(
            all.iter()
                .map(|(name, value)| format!("{name}: {value}\r\n")),
        );
        format!("{method} {path} HTTP/1.1\r\n{lines}\r\n")
    }

    fn authority(&self, dialer: Dialer) -> String {
        let (Endpoint::Tcp(address) | Endpoint::Scoped(address, _)) = dialer.endpoint else {
            return "localhost".to_owned();
        };
        let host = match (dialer.host, address.ip()) {
            (Some(name), _) => name.trim_end_matches('.').to_owned(),
            (None, IpAddr::V4(ip)) => ip.to_string(),
            (None, IpAddr::V6(ip)) => format!("[{ip}]"),
        };
        match (address.port(), &self.tls) {
            (80, None) | (443, Some(_)) => host,
            (port, _) => format!("{host}:{port}"),
        }
    }

    async fn judge_status(&self, channel: &mut Channel) -> Result<(), Failure> {
        let code = loop {
            match reply::http_status(&channel.received) {
                HttpStatus::NeedMore => channel.receive().await?,
                HttpStatus::Code(code) => break code,
                HttpStatus::NotHttp => {
                    let reason = format!("not HTTP: {}", self.secrets.excerpt(&channel.received));
                    return Err(Failure::NoAnswer(reason));
                }
            }
        };
        match code {
            200..400 if self.settings.status.is_empty() => Ok(()),
            _ if self.settings.status.contains(&code) => Ok(()),
            _ if NOT_UNDERSTOOD.contains(&code) => Err(Failure::NoAnswer(format!("status {code}"))),
            _ => Err(Failure::Unhealthy(format!("status {code}"))),
        }
    }

    async fn judge_body(&self, wanted: &[u8], channel: &mut Channel) -> Result<(), Failure> {
        let head = loop {
            match reply::http_head(&channel.received) {
                Some(head) => break head,
                None => channel.receive().await?,
            }
        };
        let mut body = Body::after(&channel.received.split_to(head.end)[head]);
        channel.limit = MAX_PAGE;
        let mut content = Vec::new();
        let ending = loop {
            let searched = content.len();
            body.decode(&channel.received.split(), &mut content);
            if reply::find_end(&content, wanted, searched).is_some() {
                return Ok(());
            } else if body.has_ended() {
                break String::new();
            }
            match channel.receive().await {
                Ok(()) => {}
                Err(_) if body == Body::UntilClose && channel.has_ended => break String::new(),
                Err(failure) => break format!(": {failure}"),
            }
        };
        let (wanted, got) = (excerpt(wanted), self.secrets.excerpt(&content));
        Err(Failure::Unhealthy(format!(
            "expected {wanted} in the body, got {got}{ending}"
        )))
    }
}
