//! A worker's thread: its runtime, its long-lived tasks, and the commands that it carries out.

use std::collections::HashMap;
use std::io;
use std::rc::Rc;
use std::sync::{Arc, mpsc as std_mpsc};
use std::time::Duration;

use socket2::Socket;
use tokio::runtime::{Builder, Runtime};
use tokio::sync::{mpsc, oneshot};
use tokio::task::{AbortHandle, JoinSet, LocalSet};

use super::command::{Command, Message};
use super::connection::DetachedConnection;
use super::shared::{Failures, Shared};
use super::worker::Worker;
use super::{
    accept, admit, dead_peers, drive, event_loop, fault, listing, rebalance, setup, timer,
};
use crate::net::files::Budget;
use crate::net::poller::{Poller, next_turn};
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
        let (runtime, poller) = match prepare(index) {
            Ok(prepared) => prepared,
            Err(error) => return drop(report.send(Err(error))),
        };
        let _ = report.send(Ok(()));
        let worker = Rc::new(Worker::new(index, shared, poller));
        let stop = runtime.block_on(async {
            // Dropping it drops the clients that had no upstream yet, which resets them.
            let tasks = LocalSet::new();
            let commands = serve_commands(worker.clone(), receiver);
            event_loop::run(&worker, &tasks, commands)
        });
        if let Ok(Some(Some(done))) = stop {
            let _ = done.send(0);
        }
    })?;
    started.recv().map_err(io::Error::other)?
}

/// The runtime's own thread only keeps time. It sleeps until a timer is due, and then wakes the
/// worker, whose wait therefore needs no timeout.
fn prepare(index: usize) -> io::Result<(Runtime, Rc<Poller>)> {
    let mut builder = Builder::new_multi_thread();
    builder.worker_threads(1).enable_time();
    builder.thread_name(format!("ringlb-timer-{index}"));
    Ok((builder.build()?, Poller::install()?))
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
            // The loop and each task hold the worker once.
            let _ = done.send(Rc::strong_count(&worker) - 1);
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
            let acceptors = tasks.acceptors.remove(&id).unwrap_or_default();
            stop_accepting(worker, &acceptors).await;
            for (socket, _) in acceptors {
                accept::take_backlog(worker, id, &socket);
            }
        }
        Command::Evict(id, overdue_at) => worker.hellos.evict_oldest(id, overdue_at),
        Command::Review(pools, counts) => rebalance::review_all(worker, &pools, &counts).await,
        Command::CountClients => admit::count_open_connections(worker),
        Command::Detach(handover) => {
            let acceptors = std::mem::take(&mut tasks.acceptors).into_values();
            stop_accepting(worker, &Vec::from_iter(acceptors.flatten())).await;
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
        Command::Ping => {}
        Command::Tick => {
            fault::inject("worker");
            worker.buffers.borrow_mut().pipes.release_unused();
        }
    }
}

async fn answer_lookups(worker: Rc<Worker>) {
    worker.lookups.answer_forever(&worker.table).await;
}

async fn release_memory(worker: Rc<Worker>) {
    loop {
        tokio::time::sleep(MEMORY_RELEASE).await;
        worker.pending.shrink();
        worker.poller.shrink();
        raw::release_free_memory();
    }
}

/// Returns once the tasks have let go of their sockets.
async fn stop_accepting(worker: &Worker, acceptors: &[(Arc<Socket>, AbortHandle)]) {
    for (socket, task) in acceptors {
        task.abort();
        worker.poller.remove(socket);
    }
    while !acceptors.iter().all(|(_, task)| task.is_finished()) {
        next_turn().await;
    }
}
