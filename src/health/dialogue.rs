//! What a check says once it is connected, and what it makes of the reply.

use tokio::io::{self, AsyncReadExt, AsyncWriteExt};

use super::dial::Stream;
use super::tls;
use crate::config::{Endpoint, HttpCheck};
use crate::wire::reply::{self, HttpStatus, MAX_REPLY, excerpt};

const READ_SIZE: usize = 512;

pub enum Dialogue {
    None,
    Http(HttpCheck),
    Expect { send: String, expect: String },
}

/// The reply so far, or `None` before the dialogue. It outlives a timeout, to be quoted.
pub type Heard = Option<Vec<u8>>;

impl Dialogue {
    /// Fails with the reason for the log.
    pub async fn hold(
        &self,
        stream: &mut impl Stream,
        endpoint: &Endpoint,
        host: Option<&str>,
        heard: &mut Heard,
    ) -> Result<(), String> {
        let request = match self {
            Self::None => return Ok(()),
            Self::Http(http) => &http_request(http, endpoint, host),
            Self::Expect { send, .. } => send,
        };
        let ending = match self.ask(stream, request, heard.insert(Vec::new())).await {
            Ok(Some(outcome)) => return outcome,
            Ok(None) => format!("gave up after {} KiB", MAX_REPLY / 1024),
            Err(error) => tls::describe(&error),
        };
        Err(self.unfinished(heard, ending))
    }

    /// Reads until the reply settles the check, or to `None` at the limit.
    async fn ask(
        &self,
        stream: &mut impl Stream,
        request: &str,
        reply: &mut Vec<u8>,
    ) -> io::Result<Option<Result<(), String>>> {
        stream.write_all(request.as_bytes()).await?;
        stream.flush().await?;
        let mut stream = stream.take(MAX_REPLY as u64);
        let mut judged = 0;
        loop {
            let outcome = self.judge(reply, judged);
            if outcome.is_some() || stream.limit() == 0 {
                return Ok(outcome);
            }
            judged = reply.len();
            reply.reserve(READ_SIZE);
            if stream.read_buf(reply).await? == 0 {
                return Err(io::ErrorKind::UnexpectedEof.into());
            }
        }
    }

    fn judge(&self, reply: &[u8], judged: usize) -> Option<Result<(), String>> {
        match self {
            Self::None => Some(Ok(())),
            Self::Expect { expect, .. } => {
                reply::contains(reply, expect.as_bytes(), judged).then_some(Ok(()))
            }
            Self::Http(http) => match reply::http_status(reply) {
                HttpStatus::NeedMore => None,
                HttpStatus::NotHttp => Some(Err(format!("not HTTP: {}", excerpt(reply)))),
                HttpStatus::Code(200..400) if http.status.is_empty() => Some(Ok(())),
                HttpStatus::Code(code) if http.status.contains(&code) => Some(Ok(())),
                HttpStatus::Code(code) => Some(Err(format!("status {code}"))),
            },
        }
    }

    /// The reason for a check that came to `ending` before any reply settled it.
    pub fn unfinished(&self, heard: &Heard, ending: String) -> String {
        let wanted = match self {
            Self::Expect { expect, .. } => excerpt(expect.as_bytes()),
            Self::None | Self::Http(_) => return ending,
        };
        match heard.as_deref() {
            None => ending,
            Some([]) => format!("expected {wanted}, got nothing: {ending}"),
            Some(reply) => format!("expected {wanted}, got {}", excerpt(reply)),
        }
    }
}

fn http_request(http: &HttpCheck, endpoint: &Endpoint, host: Option<&str>) -> String {
    let authority = match (&http.host, host, endpoint) {
        (Some(chosen), ..) => chosen.clone(),
        (None, Some(host), Endpoint::Tcp(address)) => {
            let host = host.trim_end_matches('.');
            match address.port() {
                80 | 443 => host.to_owned(),
                port => format!("{host}:{port}"),
            }
        }
        (None, None, Endpoint::Tcp(address)) => address.to_string(),
        (None, _, Endpoint::Unix(_)) => "localhost".to_owned(),
    };
    let path = &http.path;
    format!(
        "GET {path} HTTP/1.1\r\nHost: {authority}\r\nUser-Agent: ringlb\r\n\
         Accept: */*\r\nConnection: close\r\n\r\n"
    )
}
