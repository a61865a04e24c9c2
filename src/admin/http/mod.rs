//! Read-only HTTP. This file serves a connection, `room` bounds their number, `access` turns
//! strangers away, and `routes` answers.

mod access;
mod history;
mod room;
mod routes;

use std::convert::Infallible;
use std::io::{self, Cursor};
use std::sync::Arc;
use std::time::Duration;

use hyper::server::conn::http1;
use hyper::service::service_fn;
use hyper_util::rt::{TokioIo, TokioTimer};
use tokio::io::AsyncReadExt;
use tokio::net::{TcpListener, TcpStream};
use tokio::time::{Instant, timeout, timeout_at};
use tokio_util::task::AbortOnDropHandle;

use super::accept_patiently;
use crate::daemon::handle::Handle;
use crate::wire::proxy::{self, Parsed};
use history::History;
use room::{Room, Visit};
use routes::Routes;

const MAX_HEADER_BYTES: usize = 16 << 10;
const HEADER_TIMEOUT: Duration = Duration::from_secs(5);
const CONNECTION_TIMEOUT: Duration = Duration::from_secs(30);

/// Accepts until it is dropped. Requests under way go on.
pub async fn serve_http(listener: TcpListener, handle: Handle) {
    let history = Arc::new(History::default());
    let routes = Arc::new(Routes::new(handle.clone(), history.clone()));
    let _sampler = AbortOnDropHandle::new(tokio::spawn(history.record(handle.clone())));
    let mut room = Room::default();
    let _may_still_accept = handle.delay_exit();
    loop {
        let (stream, _) = accept_patiently(|| listener.accept()).await;
        let (routes, exit_delay) = (routes.clone(), handle.delay_exit());
        let visit = Arc::new(Visit::new(&stream, MAX_HEADER_BYTES));
        let shared = visit.clone();
        let task = tokio::spawn(async move {
            // A client's failure is the client's to notice.
            let _ = timeout(CONNECTION_TIMEOUT, answer_one(stream, &routes, &shared)).await;
            drop(exit_delay);
        });
        room.admit(visit, task).await;
    }
}

async fn answer_one(mut stream: TcpStream, routes: &Routes, visit: &Visit) -> io::Result<()> {
    let deadline = Instant::now() + HEADER_TIMEOUT;
    let opening = timeout_at(deadline, read_past_proxy_header(&mut stream)).await??;
    let (reader, writer) = stream.split();
    let stream = tokio::io::join(Cursor::new(opening).chain(reader), writer);
    let service = service_fn(|request: hyper::Request<_>| async move {
        visit.note_request();
        let (head, _body) = request.into_parts();
        Ok::<_, Infallible>(routes.answer(&head).await)
    });
    http1::Builder::new()
        .timer(TokioTimer::new())
        .header_read_timeout(deadline.saturating_duration_since(Instant::now()))
        .max_buf_size(MAX_HEADER_BYTES)
        .half_close(true)
        .keep_alive(false)
        .serve_connection(TokioIo::new(stream), service)
        .await
        .map_err(io::Error::other)
}

/// Returns what was read beyond the PROXY header, if there is one. AWS's Network Load Balancer
/// puts one on its health checks too. Its addresses are not used, so anyone may send it.
async fn read_past_proxy_header(stream: &mut TcpStream) -> io::Result<Vec<u8>> {
    let mut bytes = Vec::with_capacity(1024);
    while stream.read_buf(&mut bytes).await? > 0 {
        match proxy::parse(&bytes) {
            Parsed::NeedMore => {}
            Parsed::Invalid => break,
            Parsed::Header { length, .. } => return Ok(bytes.split_off(length)),
        }
    }
    Ok(bytes)
}
