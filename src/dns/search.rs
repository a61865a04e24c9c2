//! The search list: which full name a name stands for.

use std::sync::Arc;
use std::time::Duration;

use hickory_proto::rr::{Name, RecordType};
use tokio::time::timeout;

use super::failure::Failure;
use super::files::Sources;
use super::servers::Records;

/// Clients may be waiting for a first look-up, so it gives up sooner than the next.
pub const FIRST_WAIT: Duration = Duration::from_secs(2);
/// As in the C library.
const USUAL_WAIT: Duration = Duration::from_secs(5);
/// How long the names before the one that answered last time may hold it up.
const EARLIER_NAMES_WAIT: Duration = Duration::from_secs(1);

/// What one look-up goes by.
#[derive(Clone)]
pub struct Search {
    pub sources: Arc<Sources>,
    /// The full name that answered last time.
    pub found_as: Option<String>,
    pub is_first: bool,
}

impl Search {
    pub async fn records(&self, name: &Name, kind: RecordType) -> Result<Records, Failure> {
        let usual = match self.is_first {
            true => FIRST_WAIT,
            false => USUAL_WAIT,
        };
        let wait = self.sources.conf.timeout.unwrap_or(usual);
        self.sources.servers.records(name, kind, wait).await
    }

    /// Whether one of the names that `host` may stand for answered last time.
    pub fn is_settled(&self, host: &str) -> bool {
        let names = self.sources.conf.candidates(host);
        names.iter().any(|name| self.answered_last(name))
    }

    fn answered_last(&self, name: &Name) -> bool {
        let last = self.found_as.as_ref();
        last.is_some_and(|last| last.eq_ignore_ascii_case(&name.to_ascii()))
    }

    /// Asks for each name that `host` may stand for, until one has records.
    ///
    /// It never goes past the name that answered last time, even once that is gone: a later domain
    /// may hold another service of the same name.
    pub async fn run<T, F: Future<Output = Result<T, Failure>>>(
        &self,
        host: &str,
        ask: impl Fn(Name) -> F,
    ) -> Result<(Name, T), Failure> {
        let names = self.sources.conf.candidates(host);
        let Some(last) = names.iter().position(|name| self.answered_last(name)) else {
            return first_of(&names, host, &ask).await;
        };
        match timeout(EARLIER_NAMES_WAIT, first_of(&names[..last], host, &ask)).await {
            Ok(Ok(found)) => Ok(found),
            _ => Ok((names[last].clone(), ask(names[last].clone()).await?)),
        }
    }
}

/// As in glibc's `res_search`, a silent search domain ends the list, and the name as written is
/// still asked.
async fn first_of<T, F: Future<Output = Result<T, Failure>>>(
    names: &[Name],
    host: &str,
    ask: &impl Fn(Name) -> F,
) -> Result<(Name, T), Failure> {
    let (mut worst, mut list_ended) = (Failure::BadName, false);
    let labels = host.split_terminator('.').count();
    for name in names {
        let is_as_written = name.iter().count() == labels;
        if list_ended && !is_as_written {
            continue;
        }
        match ask(name.clone()).await {
            Ok(answer) => return Ok((name.clone(), answer)),
            Err(Failure::Blocked) => return Err(Failure::Blocked),
            Err(failure) => {
                list_ended |= failure.is_silence() && !is_as_written;
                worst = worst.max(failure);
            }
        }
    }
    Err(worst)
}
