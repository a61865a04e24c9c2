//! A worker's thread: its runtime, its long-lived tasks, and the commands that it carries out.

use std::collections::HashMap;
use std::io;
use std::rc::Rc;
use std::sync::{Arc, mpsc as std_mpsc};
use std::time::Duration;

use socket2::Socket;
use tokio::runtime::{Builder, Handle, LocalOptions};
use tokio::sync::{mpsc, oneshot};
use tokio::task::{AbortHandle, JoinSet};

use super::command::{Command, Message};
use super::connection::DetachedConnection;
use super::shared::{Failures, Shared};
use super::worker::Worker;
use super::{accept, admit, dead_peers, drive, fault, listing, rebalance, setup, timer};
use crate::net::files::Budget;
use crate::net::raw;
use crate::pool::{Close, ListenerId};

const MEMORY_RELEASE: Duration = Duration::from_secs(5);

pub fn start_workers(
    workers: usize,
    budget: Budget,
    failures: Failures,
) -> io::Result<Arc<Shared>> {
    let (senders, receivers): (_, Vec<_>) = (0..workers).map(|_| mpsc::unbounded_channel()).unzip();
    let shared = Arc::new(Shared::new(senders, budget, failures));
    for (index, receiver) in receivers.into_iter().enumerate() {
        spawn(index, shared.clone(), receiver)?;
    }
    Ok(shared)
}

fn spawn(
    index: usize,
    shared: Arc<Shared>,
    receiver: mpsc::UnboundedReceiver<Message>,
) -> io::Result<()> {
    let (report, started) = std_mpsc::channel();
    let thread = std::thread::Builder::new().name(format!("ringlb-worker-{index}"));
    thread.spawn(move || {
        let mut builder = Builder::new_current_thread();
        // Looking for new events in the middle of a batch seldom finds any.
        builder.event_interval(256);
        let runtime = match builder.enable_all().build_local(LocalOptions::default()) {
            Ok(runtime) => runtime,
            Err(error) => {
                let _ = report.send(Err(error));
                return;
            }
        };
        let _ = report.send(Ok(()));
        let worker = Rc::new(Worker::new(index, shared));
        let stop = runtime.block_on(serve_commands(worker, receiver));
        // This drops the clients that had no upstream yet, which resets them.
        drop(runtime);
        if let Some(done) = stop {
            let _ = done.send(0);
        }
    })?;
    started.recv().map_err(io::Error::other)?
}

/// The worker's long-lived tasks. If one dies, so does the worker, for the control task to see.
#[derive(Default)]
struct Tasks {
    running: JoinSet<()>,
    acceptors: HashMap<ListenerId, Vec<(Arc<Socket>, AbortHandle)>>,
}

/// Returns where to report that a `Stop` has been carried out.
async fn serve_commands(
    worker: Rc<Worker>,
    mut receiver: mpsc::UnboundedReceiver<Message>,
) -> Option<oneshot::Sender<usize>> {
    let mut tasks = Tasks::default();
    tasks.running.spawn_local(timer::run(worker.clone()));
    tasks.running.spawn_local(dead_peers::run(worker.clone()));
    tasks.running.spawn_local(answer_lookups(worker.clone()));
    tasks.running.spawn_local(release_memory(worker.clone()));
    loop {
        let Message { command, done } = tokio::select! {
            message = receiver.recv() => message?,
            Some(ended) = tasks.running.join_next() => match ended {
                Err(error) if error.is_panic() => return None,
                _ => continue,
            },
        };
        let stop = matches!(command, Command::Stop);
        execute(&worker, &mut tasks, command).await;
        if stop {
            return done;
        }
        if let Some(done) = done {
            let _ = done.send(Handle::current().metrics().num_alive_tasks());
        }
    }
}

async fn execute(worker: &Rc<Worker>, tasks: &mut Tasks, command: Command) {
    match command {
        Command::Listen(id, sockets) => {
            for socket in sockets {
                let task =
                    tasks
                        .running
                        .spawn_local(accept::run(worker.clone(), id, socket.clone()));
                tasks.acceptors.entry(id).or_default().push((socket, task));
            }
        }
        Command::Unlisten(id) => {
            for (socket, task) in tasks.acceptors.remove(&id).unwrap_or_default() {
                abort(task).await;
                accept::take_backlog(worker, id, &socket);
            }
        }
        Command::Evict(id, overdue_at) => worker.hellos.evict_oldest(id, overdue_at),
        Command::Review(pools, counts) => rebalance::review_all(worker, &pools, &counts).await,
        Command::CountClients => admit::count_open_connections(worker),
        Command::Detach(handover) => {
            for (_, task) in std::mem::take(&mut tasks.acceptors).into_values().flatten() {
                abort(task).await;
            }
            if worker.handover.replace(handover).is_none() && worker.is_handing_over() {
                drive::hand_over_all(worker);
            }
        }
        Command::Adopt(connections) => {
            worker.handover.take();
            for connection in connections {
                match connection {
                    DetachedConnection::Relay(parts) => {
                        setup::resume_relay(worker, parts.0, parts.1)
                    }
                    DetachedConnection::Waiting(routed) => setup::resume(worker, *routed),
                }
            }
        }
        Command::LookUp(lookup) => worker.lookups.add(lookup),
        Command::List(asked) => {
            _ = (tasks.running).spawn_local(listing::run(worker.clone(), asked))
        }
        Command::Stop => worker.close_where(Close::Shutdown, |_| true),
        Command::Ping => fault::inject("worker"),
    }
}

async fn answer_lookups(worker: Rc<Worker>) {
    worker.lookups.answer_forever(&worker.table).await;
}

async fn release_memory(worker: Rc<Worker>) {
    loop {
        tokio::time::sleep(MEMORY_RELEASE).await;
        worker.pending.shrink();
        raw::release_free_memory();
    }
}

/// Returns once the task has let go of its socket.
async fn abort(task: AbortHandle) {
    task.abort();
    while !task.is_finished() {
        tokio::task::yield_now().await;
    }
}
