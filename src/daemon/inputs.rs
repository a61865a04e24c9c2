//! How other tasks and threads report to the driver.

use tokio::sync::mpsc;
use tokio_util::task::AbortOnDropHandle;

use crate::control::{Content, LookupFailure, LookupId, ProbeId, Resolution, Verdict};
use crate::upgrade::{FollowUp, Successor};

pub enum Input {
    Saved(Content),
    Probed(ProbeId, Verdict),
    Resolved(LookupId, Result<Resolution, LookupFailure>),
    /// The new process is ready for the connections, or why not.
    Successor(Result<Successor, String>),
    /// From the old process, after the handover.
    FollowUp(FollowUp),
    Died(&'static str),
}

#[derive(Clone)]
pub struct Inputs(pub mpsc::UnboundedSender<Input>);

impl Inputs {
    pub fn send(&self, input: Input) {
        // It fails only while the process exits.
        let _ = self.0.send(input);
    }

    /// For a part of the balancer to hold while it runs.
    pub fn panic_guard(&self, part: &'static str) -> PanicGuard {
        PanicGuard {
            part,
            inputs: self.clone(),
        }
    }

    /// Runs `task` until the handle is dropped. A panic in it stops the balancer.
    pub fn spawn(
        &self,
        part: &'static str,
        task: impl Future<Output = ()> + Send + 'static,
    ) -> AbortOnDropHandle<()> {
        let (inputs, task) = (self.clone(), Box::pin(task));
        AbortOnDropHandle::new(tokio::spawn(async move {
            let _guard = inputs.panic_guard(part);
            task.await;
        }))
    }
}

/// Stops the balancer if dropped in a panic: without its parts it must not look healthy.
pub struct PanicGuard {
    part: &'static str,
    pub inputs: Inputs,
}

impl Drop for PanicGuard {
    fn drop(&mut self) {
        if std::thread::panicking() {
            self.inputs.send(Input::Died(self.part));
        }
    }
}
