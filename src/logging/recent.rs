//! The latest changes of state, for `status` and the page.

use std::collections::VecDeque;
use std::sync::{Mutex, MutexGuard, PoisonError};

use super::Event;

const KEPT: usize = 50;

/// These come again for as long as their cause lasts, and would push everything else out.
const RECURRING: [&str; 3] = ["clients refused", "connect failed", "out of resources"];

/// Events go over HTTP too, so what tells of a client stays in the log.
const LOG_ONLY: [&str; 3] = ["client", "server_name", "key"];

#[derive(Default)]
pub(super) struct Recent(Mutex<VecDeque<Event>>);

impl Recent {
    pub fn offer(&self, mut event: Event) {
        if event.message == "connection closed" {
            return;
        }
        event
            .fields
            .retain(|(name, _)| !LOG_ONLY.contains(&&**name));
        let mut events = self.lock();
        if RECURRING.contains(&event.message.as_str()) {
            events.retain(|earlier| !same_cause(earlier, &event));
        }
        if events.len() == KEPT {
            events.pop_front();
        }
        events.push_back(event);
    }

    pub fn list(&self) -> Vec<Event> {
        self.lock().iter().cloned().collect()
    }

    fn lock(&self) -> MutexGuard<'_, VecDeque<Event>> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

fn same_cause(a: &Event, b: &Event) -> bool {
    let mut pairs = a.fields.iter().zip(&b.fields);
    a.message == b.message && pairs.all(|(a, b)| a == b || a.0 == "count")
}

#[cfg(test)]
mod tests {
    use tracing::Level;

    use super::*;

    #[test]
    fn traffic_does_not_push_out_a_failover() {
        let recent = Recent::default();
        recent.offer(Event::new(Level::WARN, "upstream down"));
        for count in 0..2 * KEPT {
            recent.offer(Event::new(Level::INFO, "connection closed"));
            let mut refused = Event::new(Level::WARN, "clients refused");
            refused.add("count", count);
            recent.offer(refused);
        }
        let messages: Vec<_> = recent.list().into_iter().map(|e| e.message).collect();
        assert_eq!(messages, ["upstream down", "clients refused"]);
    }
}
