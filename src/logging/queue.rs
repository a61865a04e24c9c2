//! Lines on their way to the writer thread. The lock is never held across a write.

use std::mem;
use std::os::fd::{AsFd, BorrowedFd};
use std::sync::{Condvar, Mutex, MutexGuard, PoisonError};
use std::time::Duration;

use rustix::event::{PollFd, PollFlags, poll};
use rustix::io::Errno;

/// Room for 10,000 long lines. It is allocated only while lines wait.
const CAPACITY_BYTES: usize = 4 << 20;

/// A pipe keeps a write of this size whole, which matters while two processes share the log.
const ATOMIC_WRITE_BYTES: usize = 4096;

#[derive(Default)]
pub(super) struct Queue {
    state: Mutex<State>,
    filled: Condvar,
    emptied: Condvar,
}

#[derive(Default)]
struct State {
    waiting: Vec<u8>,
    writing: bool,
    dropped: u64,
}

impl Queue {
    pub fn push(&self, line: &[u8]) {
        let mut state = self.lock();
        if state.waiting.len() + line.len() > CAPACITY_BYTES {
            state.dropped += 1;
            return;
        }
        let writer_sleeps = state.waiting.is_empty() && !state.writing;
        state.waiting.extend_from_slice(line);
        drop(state);
        if writer_sleeps {
            self.filled.notify_one();
        }
    }

    pub fn dropped(&self) -> u64 {
        self.lock().dropped
    }

    pub fn wait_until_written(&self, timeout: Duration) {
        let busy = |state: &mut State| state.writing || !state.waiting.is_empty();
        drop(self.emptied.wait_timeout_while(self.lock(), timeout, busy));
    }

    /// `report` is told how many lines were dropped, once there is room to say so.
    pub fn write_forever(&self, output: impl AsFd, report: impl Fn(u64)) -> ! {
        let mut reported = 0;
        let mut output_works = true;
        loop {
            let lines = self.take();
            let dropped = self.dropped();
            // Reporting to a broken output would only drop another line, and so on for ever.
            if output_works && dropped > reported {
                report(dropped - mem::replace(&mut reported, dropped));
            }
            let unwritten = write_lines(output.as_fd(), &lines);
            output_works = unwritten.is_empty();
            let lost = unwritten.iter().filter(|&&byte| byte == b'\n').count();
            self.lock().dropped += lost as u64;
        }
    }

    fn take(&self) -> Vec<u8> {
        let mut state = self.lock();
        if state.waiting.is_empty() {
            state.writing = false;
            self.emptied.notify_all();
        }
        let woken = self.filled.wait_while(state, |s| s.waiting.is_empty());
        let mut state = woken.unwrap_or_else(PoisonError::into_inner);
        state.writing = true;
        mem::take(&mut state.waiting)
    }

    fn lock(&self) -> MutexGuard<'_, State> {
        self.state.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

/// Returns what an error left unwritten.
fn write_lines<'a>(output: BorrowedFd<'_>, mut lines: &'a [u8]) -> &'a [u8] {
    while !lines.is_empty() {
        let window = &lines[..lines.len().min(ATOMIC_WRITE_BYTES)];
        let last_newline = window.iter().rposition(|&byte| byte == b'\n');
        let whole = last_newline.map_or(window, |end| &window[..=end]);
        match rustix::io::write(output, whole) {
            Err(Errno::INTR) => {}
            // Whoever shares the descriptor may have made it non-blocking.
            Err(Errno::AGAIN) => drop(poll(&mut [PollFd::new(&output, PollFlags::OUT)], None)),
            Ok(0) | Err(_) => break,
            Ok(written) => lines = &lines[written..],
        }
    }
    lines
}

#[cfg(test)]
mod tests {
    use std::io::{BufRead, BufReader};
    use std::sync::Arc;

    use super::*;

    #[test]
    fn every_line_is_written_or_reported_as_dropped() {
        const PUSHED: u64 = 30_000;
        let (reader, writer) = std::io::pipe().unwrap();
        let queue = Arc::new(Queue::default());
        let shared = queue.clone();
        std::thread::spawn(move || {
            shared.write_forever(writer, |count| shared.push(format!("{count}\n").as_bytes()))
        });
        let line = "x".repeat(399) + "\n";
        for pushed in 0..PUSHED {
            assert!(pushed > 10_000 || queue.dropped() == 0);
            queue.push(line.as_bytes());
        }
        assert!(queue.dropped() > 0);

        let (mut written, mut reported) = (0, 0);
        let mut lines = BufReader::new(reader).lines();
        while written + reported < PUSHED {
            match lines.next().unwrap().unwrap().parse::<u64>() {
                Ok(count) => reported += count,
                Err(_) => written += 1,
            }
        }
        assert_eq!(reported, queue.dropped());
    }
}
