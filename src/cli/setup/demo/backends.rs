//! The demo's backends. Any of them stops, breaks or starts another when asked, so the demo needs no
//! terminal and no port beyond those in its file.

use std::collections::BTreeMap;
use std::io;
use std::net::SocketAddr;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::Duration;

use tokio::net::TcpListener;
use tokio::runtime::Handle;
use tokio::task::JoinHandle;

use super::http::{self, Request, decoded};

#[derive(Clone)]
pub(super) struct Backends {
    runtime: Handle,
    /// One that leaves the file stays: the file that dropped it may yet be rejected.
    all: Arc<Mutex<BTreeMap<SocketAddr, Backend>>>,
}

struct Backend {
    name: String,
    /// The task that owns the listener; `None` while stopped.
    accepting: Option<JoinHandle<()>>,
    /// It accepts and hangs up, as a dead container's published port does.
    broken: bool,
}

impl Backends {
    pub fn new(runtime: Handle) -> Self {
        Self {
            runtime,
            all: Arc::default(),
        }
    }

    /// Starts a backend on a new address. One that is known only takes the name.
    pub fn provide(&self, address: SocketAddr, name: &str) -> Result<(), String> {
        let mut all = self.lock();
        if let Some(known) = all.get_mut(&address) {
            known.name = name.into();
            return Ok(());
        }
        let accepting = self.listen(address).map_err(|error| {
    format!("cannot start the demo's backend {name} on {address}: {error}; choose another port in the file")
})?;
        all.insert(
            address,
            Backend {
                name: name.into(),
                accepting: Some(accepting),
                broken: false,
            },
        );
        Ok(())
    }

    pub fn name(&self, address: SocketAddr) -> String {
        let all = self.lock();
        all.get(&address)
            .map(|backend| backend.name.clone())
            .unwrap_or_default()
    }

    pub fn make_hang_up(&self, name: &str) -> Result<(), String> {
        let mut all = self.lock();
        dispensable(&all, name)?;
        for backend in all.values_mut().filter(|backend| backend.name == name) {
            backend.broken = true;
        }
        Ok(())
    }

    fn is_broken(&self, address: SocketAddr) -> bool {
        self.lock()
            .get(&address)
            .is_some_and(|backend| backend.broken)
    }

    /// Returns once its port refuses connections.
    pub async fn stop(&self, name: &str) -> Result<(), String> {
        let tasks: Vec<JoinHandle<()>> = {
            let mut all = self.lock();
            dispensable(&all, name)?;
            let named = all.values_mut().filter(|backend| backend.name == name);
            named
                .filter_map(|backend| backend.accepting.take())
                .collect()
        };
        for task in tasks {
            task.abort();
            let _ = task.await;
        }
        Ok(())
    }

    pub fn start(&self, name: &str) -> Result<(), String> {
        let mut all = self.lock();
        known(&all, name)?;
        for (address, backend) in all.iter_mut() {
            backend.broken &= backend.name != name;
            if backend.name == name && backend.accepting.is_none() {
                let task = self.listen(*address);
                backend.accepting =
                    Some(task.map_err(|error| format!("cannot listen on {address}: {error}"))?);
            }
        }
        Ok(())
    }

    fn listen(&self, address: SocketAddr) -> io::Result<JoinHandle<()>> {
        let listener = std::net::TcpListener::bind(address)?;
        listener.set_nonblocking(true)?;
        let _runtime = self.runtime.enter();
        let listener = TcpListener::from_std(listener)?;
        let backends = self.clone();
        Ok(self.runtime.spawn(async move {
            loop {
                match listener.accept().await {
                    Ok(_) if backends.is_broken(address) => {}
                    Ok((stream, _)) => {
                        let backends = backends.clone();
                        let answer = move |request| answer(request, address, backends);
                        tokio::spawn(http::serve(stream, answer));
                    }
                    // Out of descriptors, most likely, and trying again at once would spin.
                    Err(_) => tokio::time::sleep(Duration::from_millis(100)).await,
                }
            }
        }))
    }

    fn lock(&self) -> MutexGuard<'_, BTreeMap<SocketAddr, Backend>> {
        self.all.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

/// The backend's name, or the outcome of `/stop/NAME`, `/break/NAME` or `/start/NAME`.
async fn answer(
    request: Request,
    address: SocketAddr,
    backends: Backends,
) -> Result<String, String> {
    let named = |prefix| request.path.strip_prefix(prefix).map(decoded);
    if let Some(name) = named("/stop/") {
        backends.stop(&name).await?;
        return Ok(format!("backend {name} is stopped"));
    }
    if let Some(name) = named("/break/") {
        backends.make_hang_up(&name)?;
        return Ok(format!("backend {name} now accepts and hangs up"));
    }
    if let Some(name) = named("/start/") {
        backends.start(&name)?;
        return Ok(format!("backend {name} is running"));
    }
    let client = request.client.map(|client| format!(" for {}", client.ip()));
    Ok(format!(
        "backend {} on {address}{}",
        backends.name(address),
        client.unwrap_or_default()
    ))
}

fn dispensable(all: &BTreeMap<SocketAddr, Backend>, name: &str) -> Result<(), String> {
    known(all, name)?;
    let answers = |other: &Backend| other.accepting.is_some() && !other.broken;
    match all
        .values()
        .any(|other| other.name != name && answers(other))
    {
        true => Ok(()),
        false => Err(format!(
            "{name} is the last backend, and one has to be there to hear /start"
        )),
    }
}

fn known(all: &BTreeMap<SocketAddr, Backend>, name: &str) -> Result<(), String> {
    let names: Vec<&str> = all.values().map(|backend| backend.name.as_str()).collect();
    if names.contains(&name) {
        return Ok(());
    }
    Err(format!(
        "no backend has that name; there are {}",
        names.join(", ")
    ))
}
