//! One worker thread: its state, and the commands that it takes.

use std::cell::RefCell;
use std::collections::HashMap;
use std::io;
use std::rc::Rc;
use std::sync::{Arc, mpsc as std_mpsc};

use std::time::Duration;

use socket2::Socket;
use tokio::runtime::{Builder, Handle, LocalOptions};
use tokio::sync::mpsc;
use tokio::task::{AbortHandle, JoinSet};

use super::hello_line::HelloLine;
use super::relay::Scratch;
use super::table::{self, Table};
use super::{Command, Letter, Parcel, Shared, accept, fault, setup};
use crate::net::raw;
use crate::pool::{Close, ListenerId};

const MEMORY_RELEASE: Duration = Duration::from_secs(5);

pub struct Worker {
    pub index: usize,
    pub shared: Arc<Shared>,
    pub scratch: RefCell<Scratch>,
    pub table: Table,
    pub hellos: HelloLine,
    /// Set while connections go to another process.
    pub outbox: RefCell<Option<mpsc::UnboundedSender<Parcel>>>,
}

impl Worker {
    pub fn is_handing_over(&self) -> bool {
        self.outbox.borrow().is_some()
    }

    pub fn hand_over(&self, parcel: Parcel) {
        if let Some(outbox) = &*self.outbox.borrow() {
            let _ = outbox.send(parcel);
        }
    }
}

pub fn spawn(
    index: usize,
    shared: Arc<Shared>,
    inbox: mpsc::UnboundedReceiver<Letter>,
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
        let worker = Rc::new(Worker {
            index,
            scratch: RefCell::new(Scratch::new(shared.budget.pipes_per_worker)),
            shared,
            table: Table::default(),
            hellos: HelloLine::default(),
            outbox: RefCell::default(),
        });
        let stop = runtime.block_on(obey(worker, inbox));
        // This drops the clients that had no upstream yet, which resets them.
        drop(runtime);
        if let Some((_, Some(reply))) = stop {
            let _ = reply.send(0);
        }
    })?;
    started.recv().map_err(io::Error::other)?
}

/// The worker's long-lived tasks. If one dies, so does the worker, for the control task to see.
#[derive(Default)]
struct Duties {
    tasks: JoinSet<()>,
    acceptors: HashMap<ListenerId, Vec<(Arc<Socket>, AbortHandle)>>,
}

/// Returns the `Stop` that ended it.
async fn obey(worker: Rc<Worker>, mut inbox: mpsc::UnboundedReceiver<Letter>) -> Option<Letter> {
    let mut duties = Duties::default();
    duties.tasks.spawn_local(table::keep_time(worker.clone()));
    duties.tasks.spawn_local(release_memory());
    loop {
        let (command, reply) = tokio::select! {
            letter = inbox.recv() => letter?,
            Some(ended) = duties.tasks.join_next() => match ended {
                Err(error) if error.is_panic() => return None,
                _ => continue,
            },
        };
        let stop = matches!(command, Command::Stop);
        carry_out(&worker, &mut duties, command).await;
        if stop {
            return Some((Command::Stop, reply));
        }
        if let Some(reply) = reply {
            let _ = reply.send(Handle::current().metrics().num_alive_tasks());
        }
    }
}

async fn carry_out(worker: &Rc<Worker>, duties: &mut Duties, command: Command) {
    match command {
        Command::Listen(id, sockets) => {
            for socket in sockets {
                let task =
                    duties
                        .tasks
                        .spawn_local(accept::run(worker.clone(), id, socket.clone()));
                duties.acceptors.entry(id).or_default().push((socket, task));
            }
        }
        Command::Unlisten(id) => {
            for (socket, task) in duties.acceptors.remove(&id).unwrap_or_default() {
                end(task).await;
                accept::take_backlog(worker, id, &socket);
            }
        }
        Command::Evict(id, since) => worker.hellos.evict_oldest(id, since),
        Command::Rebalance(pool, over, counts) => {
            let _ = counts.send(table::plan_moves(worker, &pool, over).await);
        }
        Command::Abandon(upstreams) => table::close_on(worker, &upstreams),
        Command::Yield(outbox) => {
            for (_, task) in std::mem::take(&mut duties.acceptors)
                .into_values()
                .flatten()
            {
                end(task).await;
            }
            if worker.outbox.replace(outbox).is_none() && worker.is_handing_over() {
                table::hand_over_all(worker);
            }
        }
        Command::Adopt(parcels) => {
            worker.outbox.take();
            for parcel in parcels {
                match parcel {
                    Parcel::Relay(parts) => table::resume(worker, parts.0, parts.1),
                    Parcel::Waiting(caller) => setup::resume(worker, *caller),
                }
            }
        }
        Command::Stop => table::close_where(worker, Close::Shutdown, |_| true),
        Command::Ping => fault::inject("worker"),
    }
}

async fn release_memory() {
    loop {
        tokio::time::sleep(MEMORY_RELEASE).await;
        raw::release_free_memory();
    }
}

/// Returns once the task has let go of its socket.
async fn end(task: AbortHandle) {
    task.abort();
    while !task.is_finished() {
        tokio::task::yield_now().await;
    }
}
