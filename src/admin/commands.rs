//! The balancer's end of the control socket.

use std::io;
use std::sync::Arc;
use std::time::Duration;

use serde::Serialize;
use tokio::io::{AsyncBufReadExt, AsyncReadExt, AsyncWriteExt, BufReader};
use tokio::net::{UnixListener, UnixStream};
use tokio::sync::Semaphore;
use tokio::time::timeout;

use super::protocol::{
    self, MAX_REQUEST_BYTES, Member, Request, encode_reply, encode_with_warning,
};
use super::{Report, accept_patiently, connections, events};
use crate::daemon::handle::Handle;
use crate::state::Stored;

const MAX_CONNECTIONS: usize = 16;

/// For reading the request, and again for writing the reply. The work between has no limit.
const TRANSFER_TIMEOUT: Duration = Duration::from_secs(5);

/// Accepts until it is dropped. Requests under way go on.
pub async fn serve_commands(listener: UnixListener, handle: Handle) {
    let places = Arc::new(Semaphore::new(MAX_CONNECTIONS));
    let _may_still_accept = handle.delay_exit();
    while let Ok(place) = places.clone().acquire_owned().await {
        let (stream, _) = accept_patiently(|| listener.accept()).await;
        let held = (place, handle.delay_exit());
        let handle = handle.clone();
        tokio::spawn(async move {
            if let Err(error) = converse(stream, &handle).await {
                tracing::debug!(reason = %error, "command abandoned");
            }
            drop(held);
        });
    }
}

async fn converse(mut stream: UnixStream, handle: &Handle) -> io::Result<()> {
    let reply = if is_owner_or_root(&stream) {
        let mut line = Vec::new();
        let mut reader = BufReader::new((&mut stream).take(MAX_REQUEST_BYTES as u64 + 1));
        if timeout(TRANSFER_TIMEOUT, reader.read_until(b'\n', &mut line)).await?? == 0 {
            return Ok(());
        }
        match protocol::decode(&line) {
            Ok(request) => carry_out(request, handle).await,
            Err(reason) => refusal(&reason),
        }
    } else {
        refusal("permission denied: only the balancer's own user and root may send commands")
    };
    timeout(TRANSFER_TIMEOUT, stream.write_all(&reply)).await?
}

/// The socket's mode says the same, but a mode can be changed, and not every system heeds it.
fn is_owner_or_root(stream: &UnixStream) -> bool {
    let owner = rustix::process::geteuid().as_raw();
    let peer = stream.peer_cred();
    peer.is_ok_and(|peer| peer.uid() == owner || peer.uid() == 0)
}

fn refusal(reason: &str) -> Vec<u8> {
    encode_reply::<()>(Err(reason))
}

async fn carry_out(request: Request, handle: &Handle) -> Vec<u8> {
    match request {
        Request::Status => encode_reply(Report::gather(handle).await),
        Request::Which(which) => encode_reply(handle.which(which).await),
        Request::Reload => encode_reply(handle.reload().await),
        Request::Upgrade => encode_reply(handle.upgrade().await),
        Request::Drain(member) => set_drained(handle, member, true).await,
        Request::Enable(member) => set_drained(handle, member, false).await,
        Request::Check(Member { pool, upstream }) => {
            encode_reply(handle.check_now(pool, upstream).await)
        }
        Request::Events(query) => encode_long(events::answer(&query, handle)).await,
        Request::Connections { filter } => {
            encode_long(connections::list(handle, filter).await).await
        }
        Request::Groups { filter, by } => {
            encode_long(connections::group(handle, filter, by).await).await
        }
        Request::Close { filter } => encode_reply(connections::close(handle, filter).await),
    }
}

/// Answers only once the change would outlast a crash, or else says that it would not.
async fn set_drained(handle: &Handle, member: Member, drained: bool) -> Vec<u8> {
    let outcome = (handle.set_drained(member.pool, member.upstream, drained)).await;
    if outcome.is_err() {
        return encode_reply(outcome);
    }
    let warning = match (handle.stored().await, drained) {
        (Stored::Yes, _) | (Stored::NoFolder, false) => None,
        (Stored::NoFolder, true) => {
            Some("a restart will end this drain; set `state_dir` in the config to keep it".into())
        }
        (Stored::Failed(why), true) => Some(format!("a restart will end this drain: {why}")),
        (Stored::Failed(why), false) => Some(format!("this change is not saved: {why}")),
    };
    encode_with_warning(outcome, warning)
}

/// On another thread, since this one also runs the health checks.
async fn encode_long(result: impl Serialize + Send + 'static) -> Vec<u8> {
    let encode = move || encode_reply(Ok::<_, &str>(result));
    let encoded = tokio::task::spawn_blocking(encode).await;
    encoded.unwrap_or_else(|error| refusal(&error.to_string()))
}
