//! `check = "mysql"`, for MySQL and MariaDB.
//!
//! A server blocks a host whose clients leave in the middle of the handshake too often, but not one
//! whose logins it refuses. So a check always sees its login through, even one that must fail.

use mysql_common::auth::plugins::caching_sha2_password::scramble_sha256;
use mysql_common::auth::plugins::mysql_native_password::scramble_native;
use mysql_common::constants::{CapabilityFlags, Command};
use mysql_common::packets::{AuthPlugin, HandshakeResponse, SslRequest};
use mysql_common::proto::MySerialize;

use super::{Database, Login, no_tls};
use crate::config::Endpoint;
use crate::health::channel::{Channel, Closer};
use crate::health::dial::Dialer;
use crate::health::failure::Failure;
use crate::health::tls::HandshakeError;
use crate::wire::mysql::{self, Challenge, HEADER_LENGTH};

const CAPABILITIES: CapabilityFlags = CapabilityFlags::CLIENT_LONG_PASSWORD
    .union(CapabilityFlags::CLIENT_PROTOCOL_41)
    .union(CapabilityFlags::CLIENT_SECURE_CONNECTION)
    .union(CapabilityFlags::CLIENT_TRANSACTIONS)
    .union(CapabilityFlags::CLIENT_PLUGIN_AUTH);
const MAX_PACKET: u32 = 1 << 16;
const UTF8MB4: u8 = 45;
const ACCESS_DENIED: [u16; 2] = [1045, 1698];

/// Amazon Aurora marks its replicas with the second.
const READ_ONLY: &str =
    "SHOW GLOBAL VARIABLES WHERE Variable_name IN ('read_only', 'innodb_read_only')";
const GALERA_STATE: &str = "SHOW GLOBAL STATUS LIKE 'wsrep_local_state_comment'";

pub async fn check(check: &Database, dialer: Dialer<'_>) -> Result<(), Failure> {
    let mut session = Session {
        check,
        channel: Channel::open(dialer).await?,
        sequence: 0,
        capabilities: CAPABILITIES,
        is_private: matches!(dialer.endpoint, Endpoint::Unix(_)),
    };
    let greeting = session.receive().await?;
    let (offered, challenge) =
        mysql::greeting(&greeting).ok_or_else(|| check.garbled(&greeting))?;
    if check.login.database.is_some() {
        session.capabilities |= CapabilityFlags::CLIENT_CONNECT_WITH_DB;
    }
    let mut unsafe_to_log_in = None;
    match &check.tls {
        None => {}
        Some(_) if !offered.contains(CapabilityFlags::CLIENT_SSL) => {
            unsafe_to_log_in = Some(no_tls())
        }
        Some(tls) => {
            session.capabilities |= CapabilityFlags::CLIENT_SSL;
            session.is_private = true;
            let request = SslRequest::new(session.capabilities, MAX_PACKET, UTF8MB4);
            session.send(&serialized(request)).await?;
            (session.channel, unsafe_to_log_in) = match tls.start(session.channel, dialer).await {
                Ok(channel) => (channel, None),
                Err(HandshakeError::Untrusted(failure, channel)) => (channel, Some(failure)),
                Err(error) => return Err(error.into()),
            };
        }
    }
    let nobody = Login {
        database: check.login.database.as_ref().map(|_| String::new()),
        ..Login::default()
    };
    let login = if unsafe_to_log_in.is_some() {
        &nobody
    } else {
        &check.login
    };
    let mut outcome = session.log_in(login, challenge).await;
    if outcome.is_ok() {
        outcome = session.examine().await;
        let _ = session.command(Command::COM_QUIT, "").await;
    }
    session.channel.close(Closer::Server);
    unsafe_to_log_in.map_or(outcome, Err)
}

struct Session<'a> {
    check: &'a Database,
    channel: Channel,
    /// The number of the next packet.
    sequence: u8,
    capabilities: CapabilityFlags,
    /// Nobody can listen in, so the password may be sent as it is.
    is_private: bool,
}

impl Session<'_> {
    async fn examine(&mut self) -> Result<(), Failure> {
        if self.check.role.is_some() {
            let switches = self.show(READ_ONLY).await?;
            let is_writable = !switches.is_empty() && switches.iter().all(|value| value == b"OFF");
            self.check.expect_role(is_writable)?;
        }
        match self.show(GALERA_STATE).await?.first() {
            Some(state) if state != b"Synced" => {
                let explain = |state| format!("the Galera node is not synced: {state}");
                Err(self.check.refused(state).reword(explain))
            }
            _ => Ok(()),
        }
    }

    async fn log_in(&mut self, login: &Login, mut challenge: Challenge) -> Result<(), Failure> {
        let password = login.password.as_deref().unwrap_or_default();
        // The server asks again if the account has another plugin.
        if challenge.plugin != AuthPlugin::CachingSha2Password.as_bytes() {
            challenge.plugin = AuthPlugin::MysqlNativePassword.as_bytes().to_vec();
        }
        let response = HandshakeResponse::new(
            self.prove(password, &challenge),
            (8, 0, 0),
            login.user.as_deref().map(str::as_bytes),
            login.database.as_deref().map(str::as_bytes),
            Some(AuthPlugin::from_bytes(&challenge.plugin)),
            self.capabilities,
            None,
            MAX_PACKET,
        );
        self.send(&serialized(response)).await?;
        loop {
            let packet = self.receive().await?;
            let garbled = || self.check.garbled(&packet);
            let answer = match &packet[..] {
                [0, ..] => return Ok(()),
                // caching_sha2_password: the proof matched the cache, or else the password is needed.
                [1, 3] => continue,
                [1, 4] if self.is_private => [password, &[0]].concat(),
                [1, 4] => vec![2],
                [1, key @ ..] => {
                    mysql::encrypt_password(password, &challenge.nonce, key).ok_or_else(garbled)?
                }
                _ => {
                    challenge = mysql::auth_switch(&packet).ok_or_else(garbled)?;
                    match self.prove(password, &challenge) {
                        Some(proof) => proof,
                        None => return Err(self.give_up(&challenge.plugin).await),
                    }
                }
            };
            self.send(&answer).await?;
        }
    }

    /// The first answer to a challenge, or `None` if its plugin is not supported.
    fn prove(&self, password: &[u8], challenge: &Challenge) -> Option<Vec<u8>> {
        let nonce = &challenge.nonce[..];
        let uses_tls = self.capabilities.contains(CapabilityFlags::CLIENT_SSL);
        let plain = [password, &[0]].concat();
        Some(match AuthPlugin::from_bytes(&challenge.plugin) {
            AuthPlugin::MysqlNativePassword => {
                scramble_native(nonce, password).map_or(vec![], Vec::from)
            }
            AuthPlugin::CachingSha2Password => {
                scramble_sha256(nonce.try_into().ok()?, password).map_or(vec![], Vec::from)
            }
            AuthPlugin::Sha256Password if uses_tls || password.is_empty() => plain,
            // A request for the server's key.
            AuthPlugin::Sha256Password => vec![1],
            AuthPlugin::MysqlClearPassword if self.is_private => plain,
            _ => return None,
        })
    }

    /// Answers with what MariaDB's ed25519 takes for a wrong signature, and others for a wrong password.
    async fn give_up(&mut self, plugin: &[u8]) -> Failure {
        let _ = self.send(&[0; 64]).await;
        self.check.refused(plugin).reword(|plugin| {
            format!(
                "the server asks for the login plugin {plugin}, which checks lack; the user may not exist, \
                 or needs caching_sha2_password or mysql_native_password"
            )
        })
    }

    /// The values that a `SHOW` statement gives.
    async fn show(&mut self, statement: &str) -> Result<Vec<Vec<u8>>, Failure> {
        self.command(Command::COM_QUERY, statement).await?;
        let mut values = Vec::new();
        // Some proxies answer with a bare OK.
        if self.receive().await?.starts_with(&[0]) {
            return Ok(values);
        }
        while !mysql::is_eof(&self.receive().await?) {}
        loop {
            let row = self.receive().await?;
            if mysql::is_eof(&row) {
                return Ok(values);
            }
            let value = mysql::shown_value(&row).ok_or_else(|| self.check.garbled(&row))?;
            values.push(value.to_vec());
        }
    }

    async fn command(&mut self, command: Command, text: &str) -> Result<(), Failure> {
        self.sequence = 0;
        self.send(&[&[command as u8], text.as_bytes()].concat())
            .await
    }

    async fn send(&mut self, payload: &[u8]) -> Result<(), Failure> {
        let packet = mysql::packet(self.sequence, payload);
        self.sequence = self.sequence.wrapping_add(1);
        self.channel.send(&packet).await
    }

    /// The next packet's payload. An error packet is a failure.
    async fn receive(&mut self) -> Result<Vec<u8>, Failure> {
        self.channel.receive_at_least(HEADER_LENGTH).await?;
        let (length, sequence) = mysql::header(std::array::from_fn(|n| self.channel.received[n]));
        self.check
            .receive(&mut self.channel, HEADER_LENGTH + length)
            .await?;
        self.sequence = sequence.wrapping_add(1);
        let packet = self.channel.received.split_to(HEADER_LENGTH + length);
        let payload = &packet[HEADER_LENGTH..];
        match mysql::error(payload) {
            Some((code, message)) if ACCESS_DENIED.contains(&code) => {
                Err(self.check.login_refused(message))
            }
            Some((_, message)) => Err(self.check.refused(message)),
            None => Ok(payload.to_vec()),
        }
    }
}

fn serialized(packet: impl MySerialize) -> Vec<u8> {
    let mut bytes = Vec::new();
    packet.serialize(&mut bytes);
    bytes
}
