//! PostgreSQL's cancel request, which comes on a connection of its own and names no server.
//!
//! It goes to each upstream on which its client has a connection through the same listener. Only
//! the one that runs the query knows its key, and the others ignore it.

use std::future::poll_fn;
use std::task::Poll;
use std::time::Duration;

use socket2::Socket;
use tokio::sync::mpsc;

use super::client::Request;
use super::command::{Command, Lookup};
use super::peek::Preamble;
use super::pending::ClientHandle;
use super::worker::Worker;
use super::{account, dial};
use crate::config::Endpoint;
use crate::net::clock::within;
use crate::net::stream::{self, ResetOnDrop};
use crate::net::watched::Watched;
use crate::pool::{PoolId, Refusal};

/// For a connect and the server's close together, in a pool whose `connect_timeout` is off.
const LONGEST_DELIVERY: Duration = Duration::from_secs(10);

/// Closes the client's connection once the servers have closed theirs, which is how it learns that
/// the request has been dealt with.
pub async fn forward(
    worker: &Worker,
    client: &ClientHandle,
    socket: ResetOnDrop<Watched>,
    preamble: Preamble,
) {
    let upstreams = upstreams_of(worker, client).await;
    if upstreams.is_empty() {
        account::refused(&client.get(), Refusal::NoRoute);
    }
    let snapshot = worker.shared.snapshot.load_full();
    // A pool that has left the file has its connections still, but no settings of its own.
    let frontend = snapshot.frontend(client.get().admission.listener().id);
    let stand_in = frontend.and_then(|frontend| snapshot.pool(frontend.routing.any_pool()?));
    let deliveries = upstreams.iter().filter_map(|(pool, endpoint)| {
        let request = Request {
            pool: snapshot.pool(*pool).or(stand_in)?.clone(),
            just_routed: false,
            destination: preamble.addresses.map(|addresses| addresses.destination),
            tlvs: preamble.tlvs[..].into(),
            early: preamble.early[..].into(),
            postgres_tls: false,
            retry_until: None,
        };
        Some(deliver(client, &socket, request, endpoint))
    });
    join_all(deliveries).await;
    drop(socket.into_inner());
}

async fn upstreams_of(worker: &Worker, client: &ClientHandle) -> Vec<(PoolId, Endpoint)> {
    let (answers, mut answered) = mpsc::unbounded_channel();
    for index in 0..worker.shared.workers() {
        let client = client.get();
        let lookup = Lookup {
            listener: client.admission.listener().id,
            client: client.ip(),
            answers: answers.clone(),
        };
        worker.shared.send(index, Command::LookUp(lookup));
    }
    drop(answers);
    let mut upstreams = Vec::new();
    while let Some((pool, address)) = answered.recv().await {
        if !upstreams
            .iter()
            .any(|(_, known)| *known == address.endpoint)
        {
            upstreams.push((pool, address.endpoint.clone()));
        }
    }
    upstreams
}

/// It takes no place on the upstream: a full server is the one whose queries need cancelling.
async fn deliver(client: &ClientHandle, socket: &Socket, request: Request, endpoint: &Endpoint) {
    let exchange = async {
        let server = dial::connect(client, socket, &request, endpoint).await?;
        server
            .socket
            .read(|socket| stream::receive(socket, &mut [0]))
            .await
    };
    let limit = request
        .pool
        .policy
        .connect_timeout
        .or(Some(LONGEST_DELIVERY));
    if let Some(Err(error)) = within(limit, exchange).await {
        tracing::debug!(upstream = %endpoint, %error, "cancel request not delivered");
    }
}

async fn join_all(futures: impl Iterator<Item = impl Future<Output = ()>>) {
    let mut running: Vec<_> = futures.map(Box::pin).collect();
    poll_fn(|cx| {
        running.retain_mut(|future| future.as_mut().poll(cx).is_pending());
        match running.is_empty() {
            true => Poll::Ready(()),
            false => Poll::Pending,
        }
    })
    .await;
}
