//! `check = "expect"`.

use bytes::Buf;

use super::channel::{Channel, Closer};
use super::dial::Dialer;
use super::failure::Failure;
use super::secrets::Secrets;
use crate::config::{ExpectCheck, Step};
use crate::wire::reply::{self, excerpt};

pub struct Expect {
    steps: Vec<Step>,
    secrets: Secrets,
}

impl Expect {
    pub fn new(check: &ExpectCheck) -> Self {
        let (steps, mut secrets) = (check.all_steps().to_vec(), Secrets::default());
        for step in &steps {
            secrets.add_with_words(step.request());
        }
        Self { steps, secrets }
    }

    pub async fn check(&self, dialer: Dialer<'_>) -> Result<(), Failure> {
        let mut channel = Channel::open(dialer).await?;
        let outcome = self.converse(&mut channel).await;
        channel.close(Closer::Probe);
        outcome
    }

    async fn converse(&self, channel: &mut Channel) -> Result<(), Failure> {
        for (number, step) in (1..).zip(&self.steps) {
            let Err(failure) = exchange(step, channel).await else {
                continue;
            };
            let wanted = excerpt(step.reply());
            let failure = failure.reword(|ending| match channel.received.trim_ascii_start() {
                _ if step.reply().is_empty() => ending,
                [] => format!("expected {wanted}, got nothing: {ending}"),
                reply => format!("expected {wanted}, got {}", self.secrets.excerpt(reply)),
            });
            return Err(match self.steps.len() {
                1 => failure,
                _ => failure.reword(|reason| format!("step {number}: {reason}")),
            });
        }
        Ok(())
    }
}

/// What follows the expected bytes is left for the next step.
async fn exchange(step: &Step, channel: &mut Channel) -> Result<(), Failure> {
    channel.send(step.request()).await?;
    let mut searched = 0;
    loop {
        if let Some(end) = reply::find_end(&channel.received, step.reply(), searched) {
            channel.received.advance(end);
            return Ok(());
        }
        searched = channel.received.len();
        channel.receive().await?;
    }
}
