//! Starting the balancer, alone or in another process's place, and cleaning up after it.

use std::num::NonZeroUsize;
use std::panic::{self, AssertUnwindSafe};
use std::sync::Arc;
use std::time::Duration;

use tokio::signal::unix::{SignalKind, signal};
use tokio::sync::mpsc;
use tokio::time::Instant;
use tokio_util::task::TaskTracker;
use tracing::{debug, error, info, warn};

use super::driver::{Driver, Pace};
use super::event_log::EventLog;
use super::event_loop::Sources;
use super::hand_over::HandOver;
use super::handle::{Handle, Request};
use super::inputs::{Input, Inputs};
use super::listeners::{ControlSocket, Listeners};
use super::options::{Error, Options};
use super::prepare::{self, Prepared};
use super::probes::Probes;
use super::report::Timings;
use super::socket_path::{self, BindError};
use super::sockets::{Bound, Sockets};
use super::systemd::{self, Systemd};
use super::take_over::{self, TakeOver};
use crate::config::{self, Config};
use crate::control::{Controller, Phase, Process};
use crate::logging;
use crate::net::files::{self, Budget};
use crate::net::{clock, outbound, raw};
use crate::proxy::{self, Command};
use crate::state::Store;
use crate::upgrade::{Inheritance, Predecessor};
use crate::watch::{self, Watcher};

/// How long replies to commands may hold up the exit.
const LAST_REPLIES: Duration = Duration::from_secs(1);

/// Runs the balancer until it has stopped or been replaced.
pub fn run(options: Options) -> Result<(), Error> {
    if let Some(outcome) = systemd::run_helper_if_asked() {
        return outcome.map_err(cannot_start);
    }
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
    // Waits until the tasks are dropped, since that is what kills a check's command.
    runtime.shutdown_timeout(std::time::Duration::from_secs(1));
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
    let (predecessor, mut inheritance) = Predecessor::meet().map_err(cannot_start)?.unzip();
    let assembled = assemble(options, sockets, files, inheritance.as_mut());
    let (mut driver, mut sources, bound) = match (assembled, &predecessor) {
        (Ok(parts), _) => parts,
        (Err(error), None) => return Err(error),
        (Err(error), Some(predecessor)) => {
            predecessor.decline(error.reason());
            return Err(Error::Reported);
        }
    };
    match predecessor.zip(inheritance) {
        Some((old, inheritance)) => driver.take_over = TakeOver::new(old, inheritance, bound),
        None => {
            driver.listeners.replace(bound, &driver.log).await?;
            socket_path::note_location(&driver.options.config, driver.listeners.control_path());
        }
    }
    let outcome = driver.run(&mut sources).await;
    finish(driver, outcome.is_ok(), sources.requests).await;
    outcome.map_err(fatal)
}

/// All that can fail at start. Returns the listeners of the file too.
fn assemble(
    mut options: Options,
    mut sockets: Sockets,
    files: usize,
    mut inheritance: Option<&mut Inheritance>,
) -> Result<(Driver, Sources, Vec<Bound>), Error> {
    let (began, is_successor) = (Instant::now(), inheritance.is_some());
    let (inputs, input_queue) = mpsc::unbounded_channel();
    let (requests, request_queue) = mpsc::unbounded_channel();
    let (failures, failure_queue) = mpsc::unbounded_channel();
    let listen = |kind| signal(kind).map_err(cannot_start);
    let sources = Sources {
        inputs: input_queue,
        requests: request_queue,
        failures: failure_queue,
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
    let budget = Budget::new(files, workers);
    sockets.budget = Some(budget);
    let shared = proxy::start_workers(workers, budget, failures).map_err(cannot_start)?;
    let inherited = inheritance
        .as_mut()
        .and_then(|i| take_over::inherit_sockets(i, &mut sockets));
    let control_socket = control_socket(&options, &config, inherited)?;

    let state = inheritance.as_ref().and_then(|i| i.offer.state.as_ref());
    let known = state.into_iter().flat_map(|state| state.addresses());
    let prepared = Prepared::new(config, &content, &mut options, &sockets, known);
    let prepared = prepared.map_err(|diagnostic| {
        if !is_successor && let Some(socket) = &control_socket {
            let _ = std::fs::remove_file(&socket.path);
        }
        Error::Config(diagnostic)
    })?;
    let process = Process {
        connections: shared.gate.clone(),
        workers,
        probe_slots: budget.probes,
        started_at: clock::unix_seconds(),
        is_successor,
    };
    let inputs = Inputs(inputs);
    let path = socket_path::absolute_unresolved(&options.config);
    let store = Store::start(&path, is_successor, inputs.panic_guard("state store"));
    let store = store.map_err(cannot_start)?;
    // What an old process hands over is newer than what it has saved.
    let folder = (prepared.load.config.state_dir.as_ref()).filter(|_| state.is_none());
    let saved = folder.and_then(|folder| store.read(folder, &prepared.load.listeners));
    let mut controller = Controller::new(process, prepared.load, state, clock::now())
        .map_err(|unusable| Error::Config(prepare::refuse(&content, &options.config, unusable)))?;
    if let Some(saved) = &saved {
        controller.restore(saved);
    }
    let mut probes = Probes::default();
    probes.add_checkers(controller.load_id(), prepared.checkers);

    let guard = inputs.panic_guard("file watch");
    let on_save = move |content| {
        let guard = &guard;
        guard.inputs.send(Input::Saved(content));
    };
    let driver = Driver {
        watcher: Some(Watcher::start(options.config.clone(), content, on_save)),
        listeners: Listeners::new(sockets, control_socket, shared.clone(), options.servers),
        log: EventLog::start(&inputs).map_err(cannot_start)?,
        handle: Handle {
            store: store.clone(),
            requests,
            shared: shared.clone(),
            replies_owed: TaskTracker::new(),
            http_access: Arc::new(prepared.http_access.into()),
        },
        store,
        options,
        controller,
        shared,
        probes,
        lookups: Default::default(),
        own: prepared.own,
        inputs,
        replies: Default::default(),
        systemd: Systemd::new(is_successor),
        hand_over: HandOver::new(!is_successor),
        take_over: TakeOver::default(),
        timings: Timings::new(began),
        pace: Pace::new(!is_successor),
    };
    Ok((driver, sources, prepared.bound))
}

/// Keeps the inherited socket, unless the file now names another place.
fn control_socket(
    options: &Options,
    config: &Config,
    inherited: Option<ControlSocket>,
) -> Result<Option<ControlSocket>, Error> {
    let chosen = options.socket.as_deref().or(config.admin.socket.as_deref());
    let fits = |socket: &ControlSocket| {
        chosen.is_none_or(|path| {
            socket_path::absolute_unresolved(path) == socket_path::absolute_unresolved(&socket.path)
        })
    };
    if let Some(socket) = inherited.filter(fits) {
        return Ok(Some(socket));
    }
    match socket_path::bind(&options.config, chosen) {
        Ok((listener, path)) => {
            debug!(path = %path.display(), "control socket open");
            Ok(Some(ControlSocket { listener, path }))
        }
        // A read-only root has no place for it, and signals and HTTP still work.
        Err(error @ (BindError::NoFolder(_) | BindError::Io(..))) if chosen.is_none() => {
            let help = "commands need admin.socket or --socket, in a folder that can be written";
            warn!(reason = %error, help, "no control socket");
            Ok(None)
        }
        Err(error) => Err(Error::Start(error.to_string())),
    }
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

async fn finish(mut driver: Driver, in_order: bool, requests: mpsc::UnboundedReceiver<Request>) {
    let goes_on = driver.hand_over.is_committed();
    tokio::spawn(answer_late(requests, goes_on));
    driver.listeners.pause();
    let cut = driver.shared.gate.open();
    let _ = driver.shared.command(|_| Command::Stop).await;
    driver.watcher = None;
    if goes_on {
        driver.hand_over.take_leave(&driver.shared, &driver.log);
    } else if !driver.take_over.is_pending() {
        driver.listeners.close_all();
        socket_path::forget_location(&driver.options.config);
        if in_order {
            driver
                .log
                .write(move || info!(connections_cut = cut, "stopped"));
        }
    }
    drop((driver.hand_over, driver.replies));
    driver.log.finish();
    driver.store.finish();
    let replies_owed = driver.handle.replies_owed;
    replies_owed.close();
    let replies = tokio::time::timeout(LAST_REPLIES, replies_owed.wait());
    let _ = tokio::join!(replies, driver.probes.finish());
}
