//! Probes of an upstream that fails its clients although it accepts their connections.

use std::time::Duration;

use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::time::{Instant, timeout, timeout_at};

use super::dial::{self, Connection, Dialer};
use super::{ServiceTest, Target, Verdict, tls};
use crate::wire::postgres::SSL_REQUEST;

const HANGS_UP: &str = "it accepts connections and hangs up";
const SILENT: &str = "it accepts connections and does not answer";
const REFUSES_TLS: &str = "it accepts connections and refuses TLS";

/// What a busy server or a forwarder may take to hang up, besides the time on the network.
const REACTION_TIME: Duration = Duration::from_millis(200);

type Outcome = Result<(), &'static str>;

pub async fn run(dialer: Dialer, limit: Duration, target: &Target, test: &ServiceTest) -> Verdict {
    let verdict = attempt(dialer, limit, target, test).await;
    let (Verdict::Failed(_), &ServiceTest::AnswersHello { postgres, .. }) = (&verdict, test) else {
        return verdict;
    };
    // The client's hello may be one that no sound server answers.
    match tls::client_hello(target) {
        Ok(hello) => {
            let hello = hello.into();
            let own = ServiceTest::AnswersHello { hello, postgres };
            attempt(dialer, limit, target, &own).await
        }
        Err(reason) => Verdict::Inconclusive(reason),
    }
}

async fn attempt(dialer: Dialer, limit: Duration, target: &Target, test: &ServiceTest) -> Verdict {
    let started = Instant::now();
    let connection = match timeout(limit, dialer.open(&target.endpoint)).await {
        Ok(Ok(connection)) => connection,
        Ok(Err(error)) if dial::was_accepted(&error) => return Verdict::Failed(HANGS_UP.into()),
        Ok(Err(error)) => return dial::unreachable(&error),
        Err(_) => return Verdict::Failed(dial::timed_out(limit)),
    };
    let mut probe = Probe {
        connection,
        deadline: started + limit,
        reaction_time: (REACTION_TIME + 2 * started.elapsed()).min(limit / 2),
    };
    let outcome = match test {
        ServiceTest::StaysOpen { wait } => probe.stays_open(limit.min(*wait)).await.map(drop),
        ServiceTest::Responds => probe.responds().await,
        ServiceTest::Greets => probe.ask(&[]).await.map(drop),
        ServiceTest::AnswersHello { hello, postgres } => probe.answers(hello, *postgres).await,
    };
    tokio::spawn(dial::take_leave(probe.connection));
    outcome.map_or_else(
        |reason| Verdict::Failed(reason.into()),
        |()| Verdict::Passed,
    )
}

/// What a server that did not hang up did with a silent client.
enum Unprompted {
    Acted,
    Waited,
}

struct Probe {
    connection: Connection,
    deadline: Instant,
    reaction_time: Duration,
}

impl Probe {
    async fn stays_open(&mut self, wait: Duration) -> Result<Unprompted, &'static str> {
        let until = self.deadline.min(Instant::now() + wait);
        match timeout_at(until, self.connection.read(&mut [0])).await {
            Err(_) => Ok(Unprompted::Waited),
            Ok(Err(_)) => Err(HANGS_UP),
            Ok(Ok(0)) => {
                let until = until.max(Instant::now() + self.reaction_time);
                match timeout_at(until, dial::fully_closed(&self.connection)).await {
                    Ok(()) => Err(HANGS_UP),
                    Err(_) => Ok(Unprompted::Acted),
                }
            }
            Ok(Ok(_)) => Ok(Unprompted::Acted),
        }
    }

    async fn responds(&mut self) -> Outcome {
        if let Unprompted::Acted = self.stays_open(self.reaction_time).await? {
            return Ok(());
        }
        self.connection.shutdown().await.map_err(|_| HANGS_UP)?;
        // A byte, a FIN and a reset all show that the process runs.
        let answer = timeout_at(self.deadline, self.connection.read(&mut [0])).await;
        answer.map(drop).map_err(|_| SILENT)
    }

    async fn answers(&mut self, hello: &[u8], postgres: bool) -> Outcome {
        if postgres && self.ask(&SSL_REQUEST).await? != b'S' {
            return Err(REFUSES_TLS);
        }
        self.ask(hello).await.map(drop)
    }

    /// The first byte of the answer to `request`.
    async fn ask(&mut self, request: &[u8]) -> Result<u8, &'static str> {
        let exchange = async {
            self.connection.write_all(request).await?;
            self.connection.read_u8().await
        };
        let answer = timeout_at(self.deadline, exchange).await;
        answer.map_err(|_| SILENT)?.map_err(|_| HANGS_UP)
    }
}
