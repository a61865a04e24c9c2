//! What a demo backend answers: its name, or the outcome of `/stop/NAME`, `/break/NAME` and
//! `/start/NAME`.

use std::io;
use std::net::SocketAddr;
use std::time::Duration;

use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::TcpStream;

use super::backends::Backends;
use crate::wire::proxy::{self, Parsed};

const LONGEST_REQUEST: usize = 64 * 1024;
/// Long enough to type a request into `nc`.
const PATIENCE: Duration = Duration::from_secs(300);

pub(super) async fn serve(mut stream: TcpStream, address: SocketAddr, backends: Backends) {
    let exchange = async {
        let Some(request) = read_request(&mut stream).await? else {
            return Ok(());
        };
        let (status, line) = match answer(&request, address, &backends).await {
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
    let _: Result<io::Result<()>, _> = tokio::time::timeout(PATIENCE, exchange).await;
}

struct Request {
    path: String,
    /// From a PROXY header, if the pool sends one.
    client: Option<SocketAddr>,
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

async fn answer(
    request: &Request,
    address: SocketAddr,
    backends: &Backends,
) -> Result<String, String> {
    let named = |prefix| request.path.strip_prefix(prefix).map(decoded);
    if let Some(name) = named("/stop/") {
        backends.stop(&name).await?;
        return Ok(format!("backend {name} is stopped"));
    }
    if let Some(name) = named("/break/") {
        backends.make_hang_up(&name)?;
        return Ok(format!("backend {name} now accepts and hangs up"));
    }
    if let Some(name) = named("/start/") {
        backends.start(&name)?;
        return Ok(format!("backend {name} is running"));
    }
    let client = request.client.map(|client| format!(" for {}", client.ip()));
    Ok(format!(
        "backend {} on {address}{}",
        backends.name(address),
        client.unwrap_or_default()
    ))
}

/// The reverse of [`encoded`].
fn decoded(text: &str) -> String {
    let name = form_urlencoded::parse(text.as_bytes()).next();
    name.map(|(name, _)| name.into_owned()).unwrap_or_default()
}

/// A backend's name as it goes into a URL.
pub(super) fn encoded(name: &str) -> String {
    form_urlencoded::byte_serialize(name.as_bytes()).collect()
}
