//! Probes of an upstream that fails its clients although it accepts their connections.

use std::io;
use std::time::Duration;

use socket2::SockRef;
use tokio::io::{AsyncReadExt, AsyncWriteExt, Interest};
use tokio::time::{Instant, timeout_at};
use tokio_util::either::Either;

use super::channel::{Channel, Closer};
use super::dial::{Connection, Dialer};
use super::failure::{Deadline, Failure};
use super::tls;
use crate::control::ServiceTest;
use crate::wire::postgres::SSL_REQUEST;

const HANGS_UP: &str = "it accepts connections and hangs up";
const SILENT: &str = "it accepts connections and does not answer";
const REFUSES_TLS: &str = "it accepts connections and refuses TLS";

/// What a busy server or a forwarder may take to hang up, besides the time on the network.
const REACTION_TIME: Duration = Duration::from_millis(200);

type Outcome<T = ()> = Result<T, &'static str>;

pub async fn run(test: &ServiceTest, dialer: Dialer<'_>) -> Result<(), Failure> {
    match (attempt(test, dialer).await, test) {
        // The client's hello may be one that no sound server answers.
        (Err(Failure::NoAnswer(_)), &ServiceTest::AnswersHello { postgres, .. }) => {
            let hello = tls::broad_hello(dialer.host).into();
            let deadline = Deadline::after(dialer.deadline.timeout);
            let own = ServiceTest::AnswersHello { hello, postgres };
            attempt(&own, Dialer { deadline, ..dialer }).await
        }
        (outcome, _) => outcome,
    }
}

async fn attempt(test: &ServiceTest, dialer: Dialer<'_>) -> Result<(), Failure> {
    let (started, deadline) = (Instant::now(), dialer.deadline);
    let connection = dialer.open().await.map_err(|failure| match failure {
        Failure::NoAnswer(_) => Failure::NoAnswer(HANGS_UP.into()),
        other => other,
    })?;
    let mut probe = Probe {
        connection,
        deadline: deadline.at,
        reaction_time: (REACTION_TIME + 2 * started.elapsed()).min(deadline.timeout / 2),
    };
    let outcome = match test {
        ServiceTest::StaysOpen { wait } => probe
            .stays_open(deadline.timeout.min(*wait))
            .await
            .map(drop),
        ServiceTest::Responds => probe.responds().await,
        ServiceTest::Greets => probe.ask(&[]).await.map(drop),
        ServiceTest::AnswersHello { hello, postgres } => probe.answers(hello, *postgres).await,
    };
    Channel::new(probe.connection, deadline).close(Closer::Probe);
    outcome.map_err(|reason| Failure::NoAnswer(reason.into()))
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
    async fn stays_open(&mut self, wait: Duration) -> Outcome<Unprompted> {
        let until = self.deadline.min(Instant::now() + wait);
        match timeout_at(until, self.connection.read(&mut [0])).await {
            Err(_) => Ok(Unprompted::Waited),
            Ok(Err(_)) => Err(HANGS_UP),
            Ok(Ok(0)) => {
                let until = until.max(Instant::now() + self.reaction_time);
                match timeout_at(until, fully_closed(&self.connection)).await {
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
    async fn ask(&mut self, request: &[u8]) -> Outcome<u8> {
        let exchange = async {
            self.connection.write_all(request).await?;
            self.connection.read_u8().await
        };
        let answer = timeout_at(self.deadline, exchange).await;
        answer.map_err(|_| SILENT)?.map_err(|_| HANGS_UP)
    }
}

/// After the peer's FIN, returns once it is plain that the peer has closed and not only half-closed.
async fn fully_closed(connection: &Connection) {
    match connection {
        // A closed socket answers any data with a reset. Urgent data is the one kind that a
        // server which still reads does not get to see.
        Either::Left(tcp) => {
            if SockRef::from(tcp).send_out_of_band(b"\n").is_ok() {
                let _ = tcp.ready(Interest::ERROR).await;
            }
        }
        Either::Right(unix) => {
            let is_open = |ready: tokio::io::Ready| !ready.is_write_closed();
            while unix.ready(Interest::WRITABLE).await.is_ok_and(is_open) {
                // Clears the readiness, so that the next wait lasts until something changes.
                let blocked = || Err::<(), _>(io::ErrorKind::WouldBlock.into());
                let _ = unix.try_io(Interest::WRITABLE, blocked);
            }
        }
    }
}
