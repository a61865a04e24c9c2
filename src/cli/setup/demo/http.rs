//! As much HTTP as a demo backend needs.

use std::io;
use std::net::SocketAddr;
use std::time::Duration;

use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::TcpStream;

use crate::wire::proxy::{self, Parsed};

const LONGEST_REQUEST: usize = 64 * 1024;
/// Long enough to type a request into `nc`.
const TIMEOUT: Duration = Duration::from_secs(300);

/// `answer` gives the one line of the response.
pub(super) async fn serve<F>(mut stream: TcpStream, answer: impl FnOnce(Request) -> F)
where
    F: Future<Output = Result<String, String>>,
{
    let exchange = async {
        let Some(request) = read_request(&mut stream).await? else {
            return Ok(());
        };
        let (status, line) = match answer(request).await {
            Ok(line) => ("200 OK", line),
            Err(line) => ("409 Conflict", line),
        };
        // Closing gives each request a connection, and so a choice of backend, of its own.
        let response = format!(
            "HTTP/1.1 {status}\r\nContent-Type: text/plain; charset=utf-8\r\nContent-Length: {}\r\n\
             Cache-Control: no-store\r\nConnection: close\r\n\r\n{line}\n",
            line.len() + 1
        );
        stream.write_all(response.as_bytes()).await?;
        stream.shutdown().await?;
        // Closing with a request's body unread would send a reset.
        tokio::io::copy(&mut stream, &mut tokio::io::sink())
            .await
            .map(drop)
    };
    let _: Result<io::Result<()>, _> = tokio::time::timeout(TIMEOUT, exchange).await;
}

pub(super) struct Request {
    pub path: String,
    /// From a PROXY header, if the pool sends one.
    pub client: Option<SocketAddr>,
}

/// `None` for a connection that asks nothing, such as a TCP check.
async fn read_request(stream: &mut TcpStream) -> io::Result<Option<Request>> {
    let mut bytes = Vec::with_capacity(1024);
    while bytes.len() < LONGEST_REQUEST && stream.read_buf(&mut bytes).await? > 0 {
        let (head, client) = match proxy::parse(&bytes) {
            Parsed::NeedMore => continue,
            Parsed::Invalid => (&bytes[..], None),
            Parsed::Header { length, addresses } => {
                (&bytes[length..], addresses.map(|both| both.source))
            }
        };
        let head = String::from_utf8_lossy(head);
        if head.contains("\n\r\n") || head.contains("\n\n") {
            let path = head.split_whitespace().nth(1).unwrap_or("/").into();
            return Ok(Some(Request { path, client }));
        }
    }
    Ok(None)
}

/// The reverse of [`encoded`].
pub(super) fn decoded(text: &str) -> String {
    let name = form_urlencoded::parse(text.as_bytes()).next();
    name.map(|(name, _)| name.into_owned()).unwrap_or_default()
}

/// A backend's name as it goes into a URL.
pub(super) fn encoded(name: &str) -> String {
    form_urlencoded::byte_serialize(name.as_bytes()).collect()
}
