//! Takes the clients that were accepted together through set-up side by side.
//!
//! One client's set-up runs more code, ours and the kernel's, than a CPU's nearest caches hold. So
//! each step is done for all of them before the next. A client gets a task only if it has to wait,
//! as it does for a distant upstream.

use std::cell::Cell;
use std::future::poll_fn;
use std::pin::Pin;
use std::task::{Context, Poll, Waker};

pub type Steps = Pin<Box<dyn Future<Output = ()>>>;

#[derive(Default)]
pub struct Batch(Cell<Mode>);

/// How the client that is being polled takes its steps.
#[derive(Clone, Copy, Default, PartialEq, Eq)]
enum Mode {
    /// No other client is being set up.
    #[default]
    Alone,
    /// It pauses after each step.
    InBatch,
    /// It has paused, and waits for nothing.
    StepDone,
}

impl Batch {
    /// Returns once each client is set up, or waits in a task of its own.
    pub fn run(&self, mut clients: Vec<Steps>) {
        let mut cx = Context::from_waker(Waker::noop());
        while !clients.is_empty() {
            let mode = match clients.len() {
                1 => Mode::Alone,
                _ => Mode::InBatch,
            };
            let step = |mut steps: Steps| {
                self.0.set(mode);
                let polled = steps.as_mut().poll(&mut cx);
                match (polled, self.0.take()) {
                    (Poll::Ready(()), _) => {}
                    (Poll::Pending, Mode::StepDone) => return Some(steps),
                    // The task's first poll replaces the waker that does nothing.
                    (Poll::Pending, _) => drop(tokio::task::spawn_local(steps)),
                }
                None
            };
            clients = clients.into_iter().filter_map(step).collect();
        }
    }

    /// Lets the rest of the batch catch up. Nothing else runs meanwhile.
    pub fn next_step(&self) -> impl Future<Output = ()> {
        let mut waits = self.0.get() == Mode::InBatch;
        poll_fn(move |_| {
            if !std::mem::take(&mut waits) {
                return Poll::Ready(());
            }
            self.0.set(Mode::StepDone);
            Poll::Pending
        })
    }
}

#[cfg(test)]
mod tests {
    use std::cell::RefCell;
    use std::rc::Rc;

    use tokio::sync::oneshot;
    use tokio::task::LocalSet;

    use super::*;

    #[tokio::test]
    async fn clients_keep_step_and_one_that_waits_holds_up_no_other() {
        let (batch, done) = (Rc::new(Batch::default()), Rc::new(RefCell::new(Vec::new())));
        let client = |name: char, wait: Option<oneshot::Receiver<()>>| -> Steps {
            let (batch, done) = (batch.clone(), done.clone());
            Box::pin(async move {
                done.borrow_mut().push(format!("{name}1"));
                batch.next_step().await;
                if let Some(wait) = wait {
                    wait.await.unwrap();
                }
                done.borrow_mut().push(format!("{name}2"));
                batch.next_step().await;
                done.borrow_mut().push(format!("{name}3"));
            })
        };
        let (tasks, (release, wait)) = (LocalSet::new(), oneshot::channel());
        let clients = vec![
            client('a', None),
            client('b', Some(wait)),
            client('c', None),
        ];
        tasks.run_until(async { batch.run(clients) }).await;
        assert_eq!(done.take().join(" "), "a1 b1 c1 a2 c2 a3 c3");
        release.send(()).unwrap();
        tasks.await;
        assert_eq!(done.take().join(" "), "b2 b3");
    }
}
