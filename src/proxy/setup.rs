//! Takes one client through the steps between its accept and its relay.

use std::net::SocketAddr;
use std::pin::pin;
use std::rc::Rc;
use std::sync::Arc;

use socket2::Socket;

use super::batch::Steps;
use super::client::{Client, Request, RoutedClient};
use super::connect::{self, NoUpstream, Upstream};
use super::connection::{ConnectionInfo, DetachedConnection};
use super::history::History;
use super::peek::{Preamble, Reader};
use super::pending::{ClientHandle, PendingClient};
use super::relay::DetachedRelay;
use super::worker::Worker;
use super::{account, admit, cancel, drive, fault, rebalance};
use crate::config::StartTls;
use crate::net::clock::{self, within};
use crate::net::stream::ResetOnDrop;
use crate::net::watched::Watched;
use crate::pool::{Admission, Frontend, ListenerId, Refusal, Route, Snapshot};

/// The set-up of a client that has just been accepted.
pub fn begin(
    worker: &Rc<Worker>,
    snapshot: Arc<Snapshot>,
    admission: Admission,
    socket: Socket,
    peer: Option<SocketAddr>,
) -> Steps {
    let client = worker.pending.insert(Client {
        id: worker.shared.next_id(),
        admission,
        address: peer,
        is_tcp: peer.is_some(),
        server_name: None,
        arrived: clock::now(),
    });
    let socket = ResetOnDrop::new(Watched::new(socket));
    Box::pin(worker.clone().contain(async move |worker| {
        fault::inject("setup");
        let signal = client.close_signal();
        let peeked = {
            let steps = pin!(admit_and_peek(worker, snapshot, &client, socket));
            signal.unless_closed(steps).await
        };
        let (socket, request) = match peeked.unwrap_or(Err(Refusal::Operator)) {
            Ok(Some(routed)) => routed,
            Ok(None) => return,
            Err(refusal) => return account::refused(&client.get(), refusal),
        };
        let pending = PendingClient {
            client,
            socket,
            request,
        };
        worker.batch.next_step().await;
        pick_and_dial(worker, pending).await;
    }))
}

/// Carries on with a client that another worker or process routed.
pub fn resume(worker: &Rc<Worker>, routed: RoutedClient) {
    let pending = PendingClient {
        client: worker.pending.insert(routed.client),
        socket: ResetOnDrop::new(Watched::new(routed.socket.into_inner())),
        request: routed.request,
    };
    pending.client.mark_admitted();
    worker.spawn(async move |worker| pick_and_dial(worker, pending).await);
}

/// Carries on with a relay that another worker or process began.
pub fn resume_relay(worker: &Worker, detached: DetachedRelay, info: ConnectionInfo) {
    if let Some(key) = drive::resume(worker, detached.resume(), info) {
        rebalance::leave_if_ejected(worker, key);
    }
}

/// Admits the client and finds its pool. `None` if it only brought a cancel request.
async fn admit_and_peek(
    worker: &Worker,
    mut snapshot: Arc<Snapshot>,
    client: &ClientHandle,
    socket: ResetOnDrop<Watched>,
) -> Result<Option<(ResetOnDrop<Watched>, Request)>, Refusal> {
    let id = client.get().admission.listener().id;
    // The client may have connected after a change that came in the middle of its batch.
    refresh(worker, &mut snapshot, id);
    let frontend = snapshot.frontend(id).ok_or(Refusal::NoRoute)?;
    let mut preamble = Preamble::default();
    if !frontend.trusts(client.get().ip()) {
        preamble.past_proxy_header = true;
        admit::admit(worker, frontend, client)?;
    }
    preamble.read_arrived(worker, &socket)?;

    if !preamble.past_proxy_header || frontend.waits_for(client.get().ip()) {
        let reader = Reader::new(worker, &frontend.state, &socket, &mut preamble);
        match within(
            frontend.hello_timeout,
            read_preamble(worker, frontend, client, reader),
        )
        .await
        {
            Some(outcome) => outcome?,
            None if preamble.is_silent() || preamble.is_not_tls => {}
            None => return Err(Refusal::HelloTimeout),
        }
        if preamble.is_cancel {
            Box::pin(cancel::forward(worker, client, socket, preamble)).await;
            return Ok(None);
        }
        // Health and routes may have changed during the wait.
        refresh(worker, &mut snapshot, id);
    }

    let frontend = snapshot.frontend(id).ok_or(Refusal::NoRoute)?;
    let key = preamble.route_key(client.get().ip(), preamble.server_name.as_deref());
    let route = snapshot.route(frontend, key);
    client.get().server_name = preamble.server_name;
    let (Route::Now(pool) | Route::Later(pool)) = route.ok_or(match preamble.hung_up {
        true => Refusal::ClientLeft,
        false => Refusal::NoRoute,
    })?;
    let request = Request {
        pool: pool.clone(),
        just_routed: matches!(route, Some(Route::Now(_))),
        destination: preamble.addresses.map(|addresses| addresses.destination),
        tlvs: preamble.tlvs,
        early: preamble.early,
        postgres_tls: preamble.postgres_tls,
        retry_until: None,
    };
    Ok(Some((socket, request)))
}

/// Moves on to the latest snapshot, unless the listener has left it.
fn refresh(worker: &Worker, snapshot: &mut Arc<Snapshot>, listener: ListenerId) {
    let latest = worker.shared.snapshot.load();
    if !Arc::ptr_eq(&latest, snapshot) && latest.frontend(listener).is_some() {
        *snapshot = latest.clone();
    }
}

async fn read_preamble(
    worker: &Worker,
    frontend: &Frontend,
    client: &ClientHandle,
    mut reader: Reader<'_>,
) -> Result<(), Refusal> {
    if !reader.preamble.past_proxy_header {
        reader.proxy_header(frontend.keeps_tlvs).await?;
        if let Some(addresses) = reader.preamble.addresses {
            client.get().address = Some(addresses.source);
        }
        admit::admit(worker, frontend, client)?;
        if !frontend.waits_for(client.get().ip()) {
            return Ok(());
        }
    }
    if frontend.is_postgres {
        reader
            .postgres(frontend.starttls == Some(StartTls::Postgres))
            .await?;
    }
    if frontend.needs_hello && !reader.preamble.is_cancel {
        reader.hello().await?;
        for routing in frontend.routings() {
            reader.protocol(&routing.protocols).await?;
        }
    }
    Ok(())
}

/// Tries upstreams until one connects, and then puts the connection in the worker's table.
async fn pick_and_dial(worker: &Worker, mut pending: PendingClient) {
    let (mut history, signal) = (History::default(), pending.client.close_signal());
    let found = {
        let steps = pin!(find_upstream(worker, &mut pending, &mut history));
        signal.unless_closed(steps).await
    };
    match found.unwrap_or(Err(NoUpstream::Refused(Refusal::Operator))) {
        Ok(upstream) => {
            worker.batch.next_step().await;
            connect::start_relay(worker, pending, upstream, history);
        }
        Err(NoUpstream::HandOver) => {
            worker.hand_over(DetachedConnection::Waiting(Box::new(pending.detach())));
        }
        Err(NoUpstream::Refused(refusal)) => {
            let client = pending.client.get();
            account::unserved(&worker.shared, &client, pending.request, history, refusal);
        }
    }
}

/// Goes through the pool again for as long as `retry_for` allows.
async fn find_upstream(
    worker: &Worker,
    pending: &mut PendingClient,
    history: &mut History,
) -> Result<Upstream, NoUpstream> {
    loop {
        let refusal = match connect::next_upstream(worker, pending, history).await {
            Err(NoUpstream::Refused(refusal)) => refusal,
            outcome => return outcome,
        };
        let pause = connect::next_round(&mut pending.request, history, refusal);
        let pause = pause.ok_or(NoUpstream::Refused(refusal))?;
        let left = within(Some(pause), pending.socket.abandoned());
        if left.await.is_some() {
            return Err(NoUpstream::Refused(Refusal::ClientLeft));
        }
    }
}
