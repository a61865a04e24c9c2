//! Process 1 of a container inherits every orphan in it, such as those of `command` checks.

/// Collects the orphans that have exited. Call it on the main thread, which starts no process.
///
/// Linux makes orphans that thread's children, and `__WNOTHREAD` leaves alone the children of the
/// other threads, whose exit statuses are waited for elsewhere (wait(2)).
pub fn reap() {
    if std::process::id() == 1 {
        use rustix::process::{WaitOptions, wait};
        let this_thread = WaitOptions::from_bits_retain(libc::__WNOTHREAD as u32);
        while let Ok(Some(_)) = wait(WaitOptions::NOHANG | this_thread) {}
    }
}
