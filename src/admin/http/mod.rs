//! Read-only HTTP. This file bounds what a client can hold; `routes` answers it.

mod routes;

use std::collections::VecDeque;
use std::convert::Infallible;
use std::sync::Arc;
use std::time::Duration;

use hyper::server::conn::http1;
use hyper::service::service_fn;
use hyper_util::rt::{TokioIo, TokioTimer};
use tokio::net::{TcpListener, TcpStream};
use tokio::task::JoinHandle;
use tokio::time::{Instant, sleep, timeout};

use super::accept_patiently;
use crate::daemon::handle::Handle;
use routes::Routes;

const MAX_CONNECTIONS: usize = 32;
const MAX_HEADER_BYTES: usize = 16 << 10;
const HEADER_TIMEOUT: Duration = Duration::from_secs(5);
const CONNECTION_TIMEOUT: Duration = Duration::from_secs(30);

/// When every place is taken, a connection older than this gives way to a new one. Otherwise a
/// few silent clients could make `/readyz` time out, and so take the instance out of service.
const GRACE: Duration = Duration::from_millis(250);

type Open = VecDeque<(Instant, JoinHandle<()>)>;

/// Accepts until it is dropped. Requests under way go on.
pub async fn serve_http(listener: TcpListener, handle: Handle) {
    let routes = Arc::new(Routes::new(handle.clone()));
    let mut open = Open::new();
    let _may_still_accept = handle.delay_exit();
    loop {
        let (stream, _) = accept_patiently(|| listener.accept()).await;
        let (routes, exit_delay) = (routes.clone(), handle.delay_exit());
        let task = tokio::spawn(async move {
            // A client's failure is the client's to notice.
            let _ = timeout(CONNECTION_TIMEOUT, answer_one(stream, &routes)).await;
            drop(exit_delay);
        });
        open.push_back((Instant::now(), task));
        make_room(&mut open).await;
    }
}

async fn make_room(open: &mut Open) {
    loop {
        open.retain(|(_, task)| !task.is_finished());
        if open.len() <= MAX_CONNECTIONS {
            return;
        }
        let (accepted, oldest) = &open[0];
        if accepted.elapsed() >= GRACE {
            oldest.abort();
            open.pop_front();
        } else {
            sleep(GRACE / 25).await;
        }
    }
}

async fn answer_one(stream: TcpStream, routes: &Routes) -> hyper::Result<()> {
    let service = service_fn(|request: hyper::Request<_>| async move {
        let (head, _body) = request.into_parts();
        Ok::<_, Infallible>(routes.answer(&head.method, &head.uri).await)
    });
    http1::Builder::new()
        .timer(TokioTimer::new())
        .header_read_timeout(HEADER_TIMEOUT)
        .max_buf_size(MAX_HEADER_BYTES)
        .half_close(true)
        .keep_alive(false)
        .serve_connection(TokioIo::new(stream), service)
        .await
}
