//! `check = "expect"`.

use super::channel::{Channel, Closer};
use super::dial::Dialer;
use super::failure::Failure;
use crate::wire::reply::{self, excerpt};

pub async fn check(send: &[u8], expect: &[u8], dialer: Dialer<'_>) -> Result<(), Failure> {
    let mut channel = Channel::open(dialer, None).await?;
    let outcome = step(send, expect, &mut channel).await;
    let outcome = outcome.map_err(|failure| {
        failure.reword(|ending| match &channel.received[..] {
            [] => format!("expected {}, got nothing: {ending}", excerpt(expect)),
            reply => format!("expected {}, got {}", excerpt(expect), excerpt(reply)),
        })
    });
    channel.close(Closer::Probe);
    outcome
}

async fn step(send: &[u8], expect: &[u8], channel: &mut Channel) -> Result<(), Failure> {
    channel.send(send).await?;
    let mut searched = 0;
    while !reply::contains(&channel.received, expect, searched) {
        searched = channel.received.len();
        channel.receive().await?;
    }
    Ok(())
}
