//! Starting the balancer, alone or in another process's place, and cleaning up after it.

use std::num::NonZeroUsize;
use std::panic::{self, AssertUnwindSafe};
use std::sync::Arc;
use std::time::{Duration, Instant};

use tokio::signal::unix::{SignalKind, signal};
use tokio::sync::{Semaphore, mpsc};
use tokio_util::task::TaskTracker;
use tracing::{debug, error, info};

use super::balancer::{Balancer, ControlSocket, FixedSettings, Inputs};
use super::handle::{Handle, Request};
use super::lifecycle::Life;
use super::narrator::Narrator;
use super::reload::Prepared;
use super::sockets::{Bound, Sockets};
use super::status::Phase;
use super::systemd::Systemd;
use super::upgrade::{Inheritance, Predecessor, Upgrade};
use super::{Error, Event, Options, Vital, socket_path};
use crate::config::{self, Config};
use crate::logging;
use crate::net::files::{self, Budget};
use crate::net::{clock, outbound, raw};
use crate::proxy::Command;
use crate::watch::{self, Watcher};

/// How long replies to commands may hold up the exit.
const LAST_REPLIES: Duration = Duration::from_secs(1);

/// Runs the balancer until it has stopped or been replaced.
pub fn run(options: Options) -> Result<(), Error> {
    // Before any thread exists, and before any descriptor is opened.
    let activated = raw::activated_descriptors();
    let files = files::raise_limit();
    let mut sockets = Sockets::default();
    for descriptor in activated {
        sockets.add_activated(descriptor.into());
    }
    let mut builder = tokio::runtime::Builder::new_multi_thread();
    builder
        .worker_threads(1)
        .max_blocking_threads(2)
        .thread_name("ringlb-control");
    let runtime = builder.enable_all().build().map_err(cannot_start)?;

    let outcome = panic::catch_unwind(AssertUnwindSafe(|| {
        runtime.block_on(live(options, sockets, files))
    }));
    runtime.shutdown_background();
    let outcome = outcome.unwrap_or_else(|_| Err(fatal(Error::Died("control task"))));
    logging::flush();
    outcome
}

fn cannot_start(error: std::io::Error) -> Error {
    Error::Start(format!("cannot start: {}", outbound::describe(&error)))
}

fn fatal(error: Error) -> Error {
    if !matches!(error, Error::Reported) {
        error!(reason = %error, "cannot go on");
    }
    Error::Reported
}

async fn live(options: Options, sockets: Sockets, files: usize) -> Result<(), Error> {
    let began = Instant::now();
    let predecessor = Predecessor::meet().map_err(cannot_start)?;
    let (predecessor, mut inheritance) = predecessor.unzip();
    let assembled = assemble(options, sockets, files, inheritance.as_mut());
    let (mut balancer, mut inputs, prepared, content) = match (assembled, &predecessor) {
        (Ok(parts), _) => parts,
        (Err(error), None) => return Err(error),
        (Err(error), Some(predecessor)) => return Err(predecessor.decline(&error)),
    };
    match predecessor.zip(inheritance) {
        Some((predecessor, inheritance)) => {
            balancer
                .take_over(predecessor, inheritance, prepared, began)
                .await?
        }
        None => balancer.apply(prepared, began).await?,
    }
    socket_path::note_location(&balancer.options.config, &balancer.control_socket.path);
    let vital = Vital("file watch", balancer.events.clone());
    let on_save = move |content| {
        let vital = &vital;
        let _ = vital.1.send(Event::Saved(content));
    };
    balancer.watcher = Some(Watcher::start(
        balancer.options.config.clone(),
        content,
        on_save,
    ));

    let outcome = balancer.run(&mut inputs).await;
    balancer.finish(outcome.is_ok(), inputs.requests).await;
    outcome.map_err(fatal)
}

/// All that can fail at start. Returns the file's content too.
fn assemble(
    options: Options,
    mut sockets: Sockets,
    files: usize,
    mut inheritance: Option<&mut Inheritance>,
) -> Result<(Balancer, Inputs, Prepared, Vec<u8>), Error> {
    let (events, event_queue) = mpsc::unbounded_channel();
    let (requests, request_queue) = mpsc::unbounded_channel();
    let listen = |kind| signal(kind).map_err(cannot_start);
    let inputs = Inputs {
        events: event_queue,
        requests: request_queue,
        hangup: listen(SignalKind::hangup())?,
        upgrade: listen(SignalKind::user_defined2())?,
        terminate: listen(SignalKind::terminate())?,
        interrupt: listen(SignalKind::interrupt())?,
    };
    let content = watch::read(&options.config).map_err(Error::Config)?;
    let config = config::parse(&content, &options.config).map_err(Error::Config)?;
    logging::init(&config.log);
    // The default hook writes to stderr itself, where a full pipe would stop a worker.
    panic::set_hook(Box::new(|panic| error!(reason = %panic, "panic")));

    let available = || std::thread::available_parallelism().ok();
    let workers = config
        .workers
        .or_else(available)
        .map_or(1, NonZeroUsize::get);
    let shared =
        crate::proxy::start_workers(workers, Budget::new(files, workers)).map_err(cannot_start)?;
    let inherited_socket = inheritance
        .as_mut()
        .and_then(|inheritance| inheritance.unpack(&mut sockets, &shared));
    let control_socket = control_socket(&options, &config, inherited_socket)?;

    let first_round = config.pools.iter().map(|pool| pool.health.timeout).max();
    let mut balancer = Balancer {
        life: Life::Starting {
            until: clock::now().plus(first_round.unwrap_or_default()),
        },
        at_start: FixedSettings {
            workers: config.workers,
            socket: config.admin.socket.clone(),
        },
        config: config.clone(),
        options,
        rosters: Default::default(),
        frontends: Vec::new(),
        lookups: Default::default(),
        probe_permits: Arc::new(Semaphore::new(shared.budget.probes)),
        shared,
        sockets,
        accepting: Default::default(),
        control_socket,
        command_server: None,
        http_servers: Default::default(),
        narrator: Narrator::start(&events).map_err(cannot_start)?,
        events,
        handle: Handle {
            requests,
            replies_owed: TaskTracker::new(),
        },
        systemd: Systemd::new(),
        watcher: None,
        reload_owed: false,
        reloads: Default::default(),
        started_at: clock::unix_seconds(),
        upgrade: Upgrade::new(inheritance.is_some()),
    };
    let pools = match &inheritance {
        Some(inheritance) => inheritance.restore(&mut balancer, &config),
        None => &[],
    };
    let prepared = balancer
        .prepare(config, &content, pools)
        .map_err(|diagnostic| {
            if inheritance.is_none() {
                let _ = std::fs::remove_file(&balancer.control_socket.path);
            }
            Error::Config(diagnostic)
        })?;
    Ok((balancer, inputs, prepared, content))
}

/// Keeps the inherited socket, unless the file now names another place.
fn control_socket(
    options: &Options,
    config: &Config,
    inherited: Option<ControlSocket>,
) -> Result<ControlSocket, Error> {
    let chosen = options.socket.as_deref().or(config.admin.socket.as_deref());
    let fits = |socket: &ControlSocket| {
        chosen.is_none_or(|path| {
            socket_path::absolute_unresolved(path) == socket_path::absolute_unresolved(&socket.path)
        })
    };
    if let Some(socket) = inherited.filter(fits) {
        return Ok(socket);
    }
    let (listener, path) = socket_path::bind(&options.config, chosen)
        .map_err(|error| Error::Start(error.to_string()))?;
    debug!(path = %path.display(), "control socket open");
    Ok(ControlSocket { listener, path })
}

/// While the service goes on in another process, a late `/readyz` must not have a standby take
/// over. Any other request is declined by dropping it.
async fn answer_late(mut requests: mpsc::UnboundedReceiver<Request>, service_goes_on: bool) {
    while let Some(request) = requests.recv().await {
        if service_goes_on && let Request::Phase(reply) = request {
            let _ = reply.send(Ok(Phase::Running));
        }
    }
}

impl Balancer {
    async fn finish(mut self, in_order: bool, requests: mpsc::UnboundedReceiver<Request>) {
        let goes_on = matches!(self.life, Life::Replaced(_));
        tokio::spawn(answer_late(requests, goes_on));
        self.stop_serving_admin();
        let cut = self.shared.gate.open();
        let _ = self.shared.command(|_| Command::Stop).await;
        self.watcher = None;
        match std::mem::replace(&mut self.life, Life::Running) {
            Life::Replaced(replaced) => self.take_leave(*replaced),
            _ => {
                self.sockets.bound.drain(..).for_each(Bound::close);
                let _ = std::fs::remove_file(&self.control_socket.path);
                socket_path::forget_location(&self.options.config);
                if in_order {
                    self.narrator
                        .say(move || info!(connections_cut = cut, "stopped"));
                }
            }
        }
        drop(self.upgrade);
        self.narrator.finish();
        self.handle.replies_owed.close();
        let _ = tokio::time::timeout(LAST_REPLIES, self.handle.replies_owed.wait()).await;
    }
}
