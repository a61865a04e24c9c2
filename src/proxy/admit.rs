//! The admit step: `allow`, `deny` and the per-client limits.

use super::client::Client;
use super::pending::ClientHandle;
use super::worker::Worker;
use crate::net::clock;
use crate::pool::{Frontend, Refusal};

/// Call it once the client's address is final, which is after a trusted PROXY header.
pub fn admit(worker: &Worker, frontend: &Frontend, handle: &ClientHandle) -> Result<(), Refusal> {
    // A reload since the accept may have added a limit, which has to count this client too.
    let latest = worker.shared.snapshot.load();
    let frontend = latest.frontend(frontend.state.id).map_or(frontend, |f| f);
    handle.mark_admitted();
    let mut client = handle.get();
    let ip = client.ip();
    frontend.admit(&mut client.admission, ip, clock::now())
}

/// Makes a `max_connections_per_client` that a reload added count the clients admitted before it.
pub fn count_open_connections(worker: &Worker) {
    let snapshot = worker.shared.snapshot.load_full();
    let count = |client: &mut Client| {
        let frontend = snapshot.frontend(client.admission.listener().id);
        if frontend.is_some_and(|frontend| frontend.max_connections_per_client.is_some()) {
            let ip = client.ip();
            client.admission.count_as(ip);
        }
    };
    worker.pending.for_each_admitted(count);
    worker
        .table
        .for_each(|connection| count(&mut connection.info.client));
}
