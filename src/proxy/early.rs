//! A client's first bytes, and the memory that all of them may take together.

use std::ops::Deref;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicUsize};

/// For the whole process: unfinished hellos, bytes that wait for an upstream, and bytes kept for a
/// retry. Each worker may pass it by one read.
const BUDGET: usize = 32 << 20;

static USED: AtomicUsize = AtomicUsize::new(0);
static WARNED: AtomicBool = AtomicBool::new(false);

/// Whether more bytes may be kept. Logs the first refusal, and another only after use has halved.
pub fn has_room() -> bool {
    let used = USED.load(Relaxed);
    if used >= BUDGET && !WARNED.swap(true, Relaxed) {
        let effect = "new connections work, but are not retried once they have sent a byte";
        tracing::warn!(budget_bytes = BUDGET, effect, "retry memory is full");
    } else if used < BUDGET / 2 && WARNED.load(Relaxed) {
        WARNED.store(false, Relaxed);
    }
    used < BUDGET
}

/// Bytes that count against the budget for as long as they exist.
#[derive(Default)]
pub struct EarlyBytes(Vec<u8>);

impl EarlyBytes {
    /// Ask [`has_room`] before taking bytes that could have been left in the socket.
    pub fn extend(&mut self, bytes: &[u8]) {
        if !bytes.is_empty() {
            let before = self.0.capacity();
            self.0.reserve_exact(bytes.len());
            self.0.extend_from_slice(bytes);
            USED.fetch_add(self.0.capacity() - before, Relaxed);
        }
    }
}

impl From<&[u8]> for EarlyBytes {
    fn from(bytes: &[u8]) -> Self {
        let mut early = Self::default();
        early.extend(bytes);
        early
    }
}

impl Deref for EarlyBytes {
    type Target = [u8];

    fn deref(&self) -> &[u8] {
        &self.0
    }
}

impl Drop for EarlyBytes {
    fn drop(&mut self) {
        if self.0.capacity() > 0 {
            USED.fetch_sub(self.0.capacity(), Relaxed);
        }
    }
}
