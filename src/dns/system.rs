//! The system's resolver, and the threads that calls which may block for ever are made on.

use std::collections::BTreeSet;
use std::io;
use std::net::{IpAddr, SocketAddr};
use std::sync::{Mutex, MutexGuard, PoisonError};
use std::time::Duration;

use dns_lookup::{AddrInfoHints, LookupErrorKind};
use tokio::sync::{Notify, Semaphore, oneshot};

use super::failure::Failure;
use crate::net::outbound::describe;

/// `getaddrinfo` cannot be cancelled, so these limits are the whole process's.
static THREADS: Semaphore = Semaphore::const_new(8);
/// With one call at most for each, a name that hangs leaves threads for the others.
static NAMES_IN_CALL: Mutex<BTreeSet<String>> = Mutex::new(BTreeSet::new());
static CALL_ENDED: Notify = Notify::const_new();

/// Runs `work` on a thread that nothing joins. tokio's blocking threads would not do: there are
/// only two, and status is rendered on them.
pub async fn on_own_thread<T: Send + 'static>(
    work: impl FnOnce() -> T + Send + 'static,
) -> io::Result<T> {
    let (done, outcome) = oneshot::channel();
    let thread = std::thread::Builder::new().name("ringlb-resolve".into());
    thread.spawn(move || drop(done.send(work())))?;
    outcome.await.map_err(|_| io::Error::other("it panicked"))
}

/// What `getaddrinfo` finds within `wait`. Never empty.
pub async fn addresses(host: &str, wait: Duration) -> Result<Vec<IpAddr>, Failure> {
    let call = async {
        let name = NameInCall::claim(host).await;
        let permit = THREADS.acquire().await;
        let work = move || {
            let (_permit, name) = (permit, name);
            getaddrinfo(&name.0)
        };
        let outcome = on_own_thread(work).await;
        outcome.map_err(|error| Failure::System(describe(&error)))?
    };
    let outcome = tokio::time::timeout(wait, call).await;
    outcome.map_err(|_| Failure::System("timed out".into()))?
}

fn getaddrinfo(host: &str) -> Result<Vec<IpAddr>, Failure> {
    let hints = AddrInfoHints {
        socktype: libc::SOCK_STREAM,
        ..AddrInfoHints::default()
    };
    let found = dns_lookup::getaddrinfo(Some(host), None, Some(hints));
    let found = found.map_err(|error| match error.kind() {
        LookupErrorKind::NoName => Failure::NoSuchName,
        LookupErrorKind::NoData => Failure::NoRecords,
        _ => Failure::System(error.to_string()),
    })?;
    // An answer has no place for a zone, and without it such an address cannot be dialled.
    let has_zone = |address: &SocketAddr| matches!(address, SocketAddr::V6(a) if a.scope_id() != 0);
    let addresses = found.flatten().map(|found| found.sockaddr);
    let ips: Vec<_> = addresses.filter(|a| !has_zone(a)).map(|a| a.ip()).collect();
    match ips.is_empty() {
        true => Err(Failure::NoRecords),
        false => Ok(ips),
    }
}

struct NameInCall(String);

impl NameInCall {
    fn all() -> MutexGuard<'static, BTreeSet<String>> {
        NAMES_IN_CALL.lock().unwrap_or_else(PoisonError::into_inner)
    }

    async fn claim(host: &str) -> Self {
        loop {
            let ended = CALL_ENDED.notified();
            if Self::all().insert(host.to_owned()) {
                return Self(host.to_owned());
            }
            ended.await;
        }
    }
}

impl Drop for NameInCall {
    fn drop(&mut self) {
        Self::all().remove(&self.0);
        CALL_ENDED.notify_waiters();
    }
}
