//! `check = "postgres"`.

use std::io;

use bytes::BytesMut;
use fallible_iterator::FallibleIterator;
use postgres_protocol::authentication::md5_hash;
use postgres_protocol::authentication::sasl::{ChannelBinding, SCRAM_SHA_256, ScramSha256};
use postgres_protocol::message::backend::{ErrorResponseBody, Header, Message};
use postgres_protocol::message::frontend;

use super::{Database, no_tls};
use crate::health::channel::{Channel, Closer};
use crate::health::dial::Dialer;
use crate::health::failure::Failure;
use crate::wire::postgres::SSL_REQUEST;

/// Nearly every server has a user and a database of this name, so naming it logs no error.
const USUAL_NAME: &str = "postgres";
const HEADER_LENGTH: usize = 5;
/// The classes of SQLSTATE for a server that is out of resources, starting, stopping or broken.
const NOT_READY: [&[u8]; 4] = [b"53", b"57", b"58", b"XX"];
const WRONG_PASSWORD: &[u8] = b"28P01";

pub async fn check(check: &Database, dialer: Dialer<'_>) -> Result<(), Failure> {
    let mut channel = Channel::open(dialer).await?;
    if let Some(tls) = &check.tls {
        channel.send(&SSL_REQUEST).await?;
        channel.receive().await?;
        channel = match channel.received[..] {
            [b'S'] => tls.start(channel, dialer).await?,
            [b'N'] => return Err(no_tls()),
            _ => return Err(check.garbled(&channel.received)),
        };
    }
    let mut session = Session {
        check,
        channel,
        logged_in: false,
    };
    let outcome = session.examine().await;
    // Before the login is over, the server logs a goodbye as an error, and a plain close not at all.
    if session.logged_in {
        let mut goodbye = BytesMut::new();
        frontend::terminate(&mut goodbye);
        let _ = session.channel.send(&goodbye).await;
    }
    session.channel.close(Closer::Probe);
    outcome
}

struct Session<'a> {
    check: &'a Database,
    channel: Channel,
    logged_in: bool,
}

impl Session<'_> {
    async fn examine(&mut self) -> Result<(), Failure> {
        let login = &self.check.login;
        let parameters = [
            ("user", login.user.as_deref().unwrap_or(USUAL_NAME)),
            ("database", login.database.as_deref().unwrap_or(USUAL_NAME)),
            ("application_name", "ringlb"),
        ];
        self.send(|bytes| frontend::startup_message(parameters, bytes))
            .await?;
        let Some(user) = &login.user else {
            return self.examine_without_login().await;
        };
        self.log_in(user).await?;
        if self.check.role.is_some() {
            let in_recovery = self.is_in_recovery().await?;
            self.check.expect_role(!in_recovery)?;
        }
        Ok(())
    }

    /// A server gets as far as asking who is there only if it is ready, as `pg_isready` also finds.
    async fn examine_without_login(&mut self) -> Result<(), Failure> {
        loop {
            match self.next_message().await? {
                Message::AuthenticationOk
                | Message::ParameterStatus(_)
                | Message::BackendKeyData(_) => {}
                Message::ErrorResponse(error) => {
                    let code = field(&error, b'C');
                    return match NOT_READY.iter().any(|class| code.starts_with(class)) {
                        true => Err(self.check.refused(&field(&error, b'M'))),
                        false => Ok(()),
                    };
                }
                _ => return Ok(()),
            }
        }
    }

    async fn log_in(&mut self, user: &str) -> Result<(), Failure> {
        while !self.logged_in {
            match self.answer().await? {
                Message::AuthenticationCleartextPassword => {
                    let password = self.password()?;
                    self.send(|bytes| frontend::password_message(&password, bytes))
                        .await?;
                }
                Message::AuthenticationMd5Password(request) => {
                    let hash = md5_hash(user.as_bytes(), &self.password()?, request.salt());
                    self.send(|bytes| frontend::password_message(hash.as_bytes(), bytes))
                        .await?;
                }
                Message::AuthenticationSasl(_) => self.scram().await?,
                Message::AuthenticationOk
                | Message::ParameterStatus(_)
                | Message::BackendKeyData(_)
                | Message::ReadyForQuery(_) => {}
                _ => {
                    let reason =
                        "the server asks for a kind of login that checks lack; use scram-sha-256";
                    return Err(Failure::Unhealthy(reason.into()));
                }
            }
        }
        Ok(())
    }

    async fn scram(&mut self) -> Result<(), Failure> {
        let failed = |error: io::Error| {
            Failure::Unhealthy(format!(
                "the SCRAM login failed: {}",
                self.check.secrets.message(error.to_string().as_bytes())
            ))
        };
        let out_of_turn = || failed(io::Error::other("the server left out a step"));
        let mut scram = ScramSha256::new(&self.password()?, ChannelBinding::unsupported());
        self.send(|bytes| frontend::sasl_initial_response(SCRAM_SHA_256, scram.message(), bytes))
            .await?;
        let Message::AuthenticationSaslContinue(challenge) = self.answer().await? else {
            return Err(out_of_turn());
        };
        // Hashing the password takes milliseconds, which other checks should not have to wait.
        let hashing =
            tokio::task::spawn_blocking(move || scram.update(challenge.data()).map(|()| scram));
        let hashed = self
            .channel
            .deadline
            .run(hashing)
            .await
            .map_err(Failure::Unhealthy)?;
        let mut scram = hashed
            .map_err(|error| Failure::Local(error.to_string()))?
            .map_err(failed)?;
        self.send(|bytes| frontend::sasl_response(scram.message(), bytes))
            .await?;
        match self.answer().await? {
            Message::AuthenticationSaslFinal(proof) => scram.finish(proof.data()).map_err(failed),
            _ => Err(out_of_turn()),
        }
    }

    fn password(&self) -> Result<Vec<u8>, Failure> {
        let missing = || Failure::Unhealthy("missing password: the server asks for one".into());
        self.check.login.password.clone().ok_or_else(missing)
    }

    async fn is_in_recovery(&mut self) -> Result<bool, Failure> {
        self.send(|bytes| frontend::query("SELECT pg_catalog.pg_is_in_recovery()", bytes))
            .await?;
        let mut value = Vec::new();
        loop {
            match self.answer().await? {
                Message::DataRow(row) => value = row.buffer().to_vec(),
                Message::ReadyForQuery(_) => break,
                _ => {}
            }
        }
        match value[..] {
            [0, 0, 0, 1, flag @ (b't' | b'f')] => Ok(flag == b't'),
            _ => Err(self.check.garbled(&value)),
        }
    }

    async fn send(
        &mut self,
        write: impl FnOnce(&mut BytesMut) -> io::Result<()>,
    ) -> Result<(), Failure> {
        let mut bytes = BytesMut::new();
        write(&mut bytes).map_err(|error| Failure::Local(error.to_string()))?;
        self.channel.send(&bytes).await
    }

    /// [`Self::next_message`], with an error as a failure.
    async fn answer(&mut self) -> Result<Message, Failure> {
        match self.next_message().await? {
            Message::ErrorResponse(error) => Err(match &field(&error, b'C')[..] {
                WRONG_PASSWORD => self.check.login_refused(&field(&error, b'M')),
                _ => self.check.refused(&field(&error, b'M')),
            }),
            message => Ok(message),
        }
    }

    async fn next_message(&mut self) -> Result<Message, Failure> {
        loop {
            self.channel.receive_at_least(HEADER_LENGTH).await?;
            // The length is checked here, since the parser would set aside any amount of memory.
            let header = Header::parse(&self.channel.received).ok().flatten();
            let length = header.map_or(usize::MAX, |header| header.len() as usize + 1);
            self.check.receive(&mut self.channel, length).await?;
            let bytes = self.channel.received.split_to(length);
            match Message::parse(&mut bytes.clone()) {
                Ok(Some(Message::NoticeResponse(_))) => {}
                Ok(Some(message)) => {
                    self.logged_in |= matches!(message, Message::ReadyForQuery(_));
                    return Ok(message);
                }
                Ok(None) | Err(_) => return Err(self.check.garbled(&bytes)),
            }
        }
    }
}

/// `C` is the code of an error, and `M` its message.
fn field(error: &ErrorResponseBody, kind: u8) -> Vec<u8> {
    let found = error.fields().find(|field| Ok(field.type_() == kind));
    found
        .ok()
        .flatten()
        .map(|field| field.value_bytes().to_vec())
        .unwrap_or_default()
}
