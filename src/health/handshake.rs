//! `check = "tls"`.

use super::channel::{Channel, Closer};
use super::dial::Dialer;
use super::failure::Failure;
use super::tls::{self, HandshakeError, Tls};

pub async fn check(tls: &Tls, dialer: Dialer<'_>) -> Result<(), Failure> {
    match tls.start(Channel::open(dialer).await?, dialer).await {
        Ok(channel) => channel.close(Closer::Probe),
        // Its clients have certificates, and the balancer needs none to pass them through.
        Err(HandshakeError::WantsCertificate) => {}
        Err(HandshakeError::NothingInCommon(failure)) if !tls.verifies() => {
            if !answers_broad_hello(tls, dialer).await.unwrap_or(false) {
                return Err(failure);
            }
        }
        Err(error) => return Err(error.into()),
    }
    Ok(())
}

/// A server whose ciphers or curves rustls lacks may still serve its clients well.
async fn answers_broad_hello(tls: &Tls, dialer: Dialer<'_>) -> Result<bool, Failure> {
    let hello = tls::broad_hello(Some(&tls.name_for(dialer).to_str()));
    let mut channel = Channel::open(dialer).await?;
    channel.send(&hello).await?;
    channel.receive_at_least(11).await?;
    // A handshake record that opens with a ServerHello of TLS 1.2 or 1.3.
    let agreed = matches!(channel.received[..], [22, 3, _, _, _, 2, _, _, _, 3, 3, ..]);
    channel.close(Closer::Probe);
    Ok(agreed)
}
