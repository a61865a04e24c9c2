//! Finding the pool of a client that has waited, by the latest snapshot.

use std::sync::Arc;

use super::peek::Preamble;
use super::pending::PendingClient;
use super::worker::Worker;
use crate::pool::{Pool, Refusal, Route};

pub struct Routed {
    pub pool: Arc<Pool>,
    /// `false` while the pool still has the members of an earlier file.
    pub is_in_effect: bool,
}

/// A client whose listener has left the file stays with its pool, as long as that can serve it.
pub fn latest(worker: &Worker, pending: &PendingClient) -> Result<Routed, Refusal> {
    let (snapshot, request) = (worker.shared.snapshot.load(), &pending.request);
    let mut client = pending.client.get();
    let Some(frontend) = snapshot.frontend(client.admission.listener().id) else {
        let pool = snapshot.pool(request.pool.state.id);
        return Ok(Routed {
            pool: pool.unwrap_or(&request.pool).clone(),
            is_in_effect: true,
        });
    };
    let mut preamble = Preamble::default();
    if frontend.needs_hello {
        preamble = Preamble::recall(worker, &request.early, &pending.socket);
        client.server_name = client.server_name.take().or(preamble.server_name.take());
    }
    let key = preamble.route_key(client.ip(), client.server_name.as_deref());
    let route = snapshot.route(frontend, key);
    let (Route::Now(pool) | Route::Later(pool)) = route.ok_or(Refusal::NoRoute)?;
    Ok(Routed {
        pool: pool.clone(),
        is_in_effect: matches!(route, Some(Route::Now(_))),
    })
}

/// Returns once the client no longer belongs in its pool, or in this process.
pub async fn changed(worker: &Worker, pending: &PendingClient) {
    let stays =
        |now: Routed| now.is_in_effect && now.pool.state.id == pending.request.pool.state.id;
    loop {
        // Made before the snapshot is read, so that none is missed in between.
        let rerouted = worker.shared.rerouted.notified();
        if worker.is_handing_over() || !latest(worker, pending).is_ok_and(stays) {
            return;
        }
        rerouted.await;
    }
}
