//! Watches a client, an upstream that has sent a bare FIN, and the next upstream, all at once.
//!
//! The client's bytes go to both upstreams for as long as `retry` allows sending them twice.

use std::future::poll_fn;
use std::io;
use std::task::{Context, Poll, ready};
use std::time::Duration;

use rustix::io::Errno;

use super::dial::Connected;
use super::early;
use super::first_byte::Sent;
use super::pending::PendingClient;
use super::relay::SocketFailure;
use super::worker::Worker;
use crate::net::clock::{self, within};
use crate::net::stream;
use crate::net::watched::Watched;
use crate::pool::EarlyEnd;
use crate::wire::MAX_PREAMBLE;

/// How long an upgrade may have to wait for a trial.
const HANDOVER_POLL: Duration = Duration::from_millis(100);

#[derive(Clone, Copy)]
pub enum Event {
    /// The next upstream has sent a byte, which is still in its socket.
    Spoke,
    /// The next upstream has ended too.
    Ended(EarlyEnd),
    /// The FIN was a hang-up.
    FormerFailed(SocketFailure),
    /// The client has sent what only one upstream may get. It is still in its socket.
    Unrepeatable,
    ClientEnded,
    ClientFailed,
    TimeUp,
    HandOver,
}

pub async fn watch(
    worker: &Worker,
    pending: &mut PendingClient,
    former: &mut Connected,
    mut next: Option<&mut Connected>,
    limit: Duration,
) -> Event {
    let deadline = clock::now().plus(limit);
    let mut poll = |cx: &mut Context<'_>| loop {
        if poll_failure(former, cx).is_ready() {
            return Poll::Ready(Event::FormerFailed(SocketFailure::AfterEnd));
        }
        if let Some(Poll::Ready(event)) = next.as_deref_mut().map(|next| poll_reply(next, cx)) {
            return Poll::Ready(event);
        }
        let known = pending.request.early.len();
        if let Err(event) = ready!(poll_client(worker, pending, cx)) {
            return Poll::Ready(event);
        }
        for upstream in next.as_deref_mut().into_iter().chain([&mut *former]) {
            upstream.unsent.extend(&pending.request.early[known..]);
        }
    };
    while !worker.is_handing_over() {
        let left = deadline.since(clock::now());
        match within(Some(left.min(HANDOVER_POLL)), poll_fn(&mut poll)).await {
            Some(event) => return event,
            None if left <= HANDOVER_POLL => return Event::TimeUp,
            None => {}
        }
    }
    Event::HandOver
}

/// Ends once the client has sent what only one upstream may get, which stays in its socket.
///
/// It looks through a copy of the socket, since the search for an upstream has the client.
pub fn unrepeatable_bytes(pending: &PendingClient) -> impl Future<Output = Option<()>> + use<> {
    let (socket, retry) = (
        pending.socket.try_clone(),
        pending.request.pool.policy.retry,
    );
    let known = pending.request.early.to_vec();
    async move {
        let (socket, mut more) = (socket.ok()?, [0; 16]);
        loop {
            tokio::time::sleep(HANDOVER_POLL).await;
            // A peek would take a reset's error, which the relay has yet to find.
            if !stream::has_unread(&socket) {
                continue;
            }
            let count = stream::peek(&socket, &mut more).ok()?;
            if !Sent::of(&[&known, &more[..count]].concat()).may_repeat(retry) {
                return Some(());
            }
        }
    }
}

/// Sends what the upstream is owed, and is ready once it can take no more.
fn poll_failure(upstream: &mut Connected, cx: &mut Context<'_>) -> Poll<()> {
    while !upstream.unsent.is_empty() {
        match stream::send(&upstream.socket, &upstream.unsent) {
            Ok(count) => _ = upstream.unsent.drain(..count),
            Err(Errno::AGAIN) => break,
            Err(error) => {
                upstream.failure.get_or_insert(SocketFailure::of(error));
                return Poll::Ready(());
            }
        }
    }
    upstream.socket.poll_abandoned(cx)
}

fn poll_reply(upstream: &mut Connected, cx: &mut Context<'_>) -> Poll<Event> {
    // A failure shows in the read too, but only after the bytes that came before it.
    let _ = poll_failure(upstream, cx);
    Poll::Ready(match ready!(poll_peek(&upstream.socket, &mut [0], cx)) {
        Ok(0) => Event::Ended(EarlyEnd::HungUp),
        Ok(_) => Event::Spoke,
        Err(_) => Event::Ended(EarlyEnd::Reset),
    })
}

/// Adds the client's next bytes to its request.
fn poll_client(
    worker: &Worker,
    pending: &mut PendingClient,
    cx: &mut Context<'_>,
) -> Poll<Result<(), Event>> {
    let buffer = &mut worker.buffers.borrow_mut().buffer;
    let count = match ready!(poll_peek(&pending.socket, buffer, cx)) {
        Ok(0) => return Poll::Ready(Err(Event::ClientEnded)),
        Ok(count) => count,
        Err(_) => return Poll::Ready(Err(Event::ClientFailed)),
    };
    let (request, more) = (&mut pending.request, &mut buffer[..count]);
    let all = [&request.early, &*more].concat();
    let repeatable =
        all.len() <= MAX_PREAMBLE && Sent::of(&all).may_repeat(request.pool.policy.retry);
    if !repeatable || !early::has_room() {
        return Poll::Ready(Err(Event::Unrepeatable));
    }
    let read = stream::receive(&pending.socket, more);
    let kept = read.map(|count| request.early.extend(&more[..count]));
    Poll::Ready(kept.map_err(|_| Event::ClientFailed))
}

fn poll_peek(socket: &Watched, into: &mut [u8], cx: &mut Context<'_>) -> Poll<io::Result<usize>> {
    socket.poll_read(cx, |socket| stream::peek(socket, into))
}
