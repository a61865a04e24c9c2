//! `check = "redis"`, for Redis and Valkey.

use bytes::Buf;

use super::{Database, Login};
use crate::config::Role;
use crate::health::channel::{Channel, Closer};
use crate::health::dial::Dialer;
use crate::health::failure::Failure;
use crate::health::tls;
use crate::wire::redis::{self, NotRedis, Reply, info_field};

pub async fn check(check: &Database, dialer: Dialer<'_>) -> Result<(), Failure> {
    let channel = tls::open(check.tls.as_ref(), dialer).await?;
    let mut session = Session { check, channel };
    let outcome = session.examine().await;
    session.channel.close(Closer::Probe);
    outcome
}

struct Session<'a> {
    check: &'a Database,
    channel: Channel,
}

impl Session<'_> {
    async fn examine(&mut self) -> Result<(), Failure> {
        let Login {
            user,
            password,
            database,
        } = &self.check.login;
        let logs_in = user.is_some() || password.is_some();
        if logs_in {
            let mut auth = vec![&b"AUTH"[..]];
            auth.extend(user.as_deref().map(str::as_bytes));
            auth.push(password.as_deref().unwrap_or_default());
            self.demand(&auth).await?;
        }
        if let Some(number) = database {
            self.demand(&[b"SELECT", number.as_bytes()]).await?;
        }
        // The role comes first: a replica that loads or has lost its primary still answers INFO.
        if self.check.role.is_some() {
            self.examine_role().await?;
        }
        match self.ask(&[b"PING"]).await? {
            Ok(reply) if reply == b"PONG" => Ok(()),
            Ok(reply) => Err(self.check.garbled(&reply)),
            // That is all that shows without logging in.
            Err(error) if error.starts_with(b"NOAUTH") && !logs_in => Ok(()),
            Err(error) => Err(self.check.refused(&error)),
        }
    }

    async fn examine_role(&mut self) -> Result<(), Failure> {
        let info = self.demand(&[b"INFO", b"replication"]).await?;
        let role = info_field(&info, "role").ok_or_else(|| self.check.garbled(&info))?;
        self.check
            .expect_role(matches!(role, b"master" | b"primary"))?;
        match info_field(&info, "master_link_status") {
            Some(link) if link != b"up" && self.check.role == Some(Role::Replica) => {
                let explain =
                    |link| format!("its link to the primary is down: master_link_status:{link}");
                Err(self.check.refused(link).reword(explain))
            }
            _ => Ok(()),
        }
    }

    /// [`Self::ask`], with an error reply as a failure.
    async fn demand(&mut self, command: &[&[u8]]) -> Result<Vec<u8>, Failure> {
        const LOGIN_ERRORS: [&[u8]; 3] = [b"WRONGPASS", b"NOAUTH", b"ERR invalid password"];
        self.ask(command).await?.map_err(|error| {
            match LOGIN_ERRORS.iter().any(|code| error.starts_with(code)) {
                true => self.check.login_refused(&error),
                false => self.check.refused(&error),
            }
        })
    }

    /// The text of the reply, or of the error reply.
    async fn ask(&mut self, command: &[&[u8]]) -> Result<Result<Vec<u8>, Vec<u8>>, Failure> {
        // A server that is full says so and closes. Its words are worth more than a failed write.
        let sent = self.channel.send(&redis::command(command)).await;
        loop {
            let (reply, length) = match redis::parse(&self.channel.received) {
                Ok(Some((Reply::Text(text), length))) => (Ok(text.to_vec()), length),
                Ok(Some((Reply::Error(text), length))) => (Err(text.to_vec()), length),
                Err(NotRedis) => return Err(self.check.garbled(&self.channel.received)),
                Ok(None) => match self.channel.receive().await {
                    Ok(()) => continue,
                    Err(failure) => return Err(sent.err().unwrap_or(failure)),
                },
            };
            self.channel.received.advance(length);
            return Ok(reply);
        }
    }
}
