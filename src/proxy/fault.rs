//! Panics: containing them, and causing them for tests.

use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::atomic::Ordering::Relaxed;

use super::shared::Shared;

/// Runs one step of one connection. After a panic, the caller must end that connection.
pub(super) fn contain<T>(shared: &Shared, step: impl FnOnce() -> T) -> Option<T> {
    let panic = match catch_unwind(AssertUnwindSafe(step)) {
        Ok(outcome) => return Some(outcome),
        Err(panic) => panic,
    };
    shared.panics.fetch_add(1, Relaxed);
    let text = panic.downcast_ref::<String>().map(String::as_str);
    let reason = text.or(panic.downcast_ref::<&str>().copied());
    tracing::error!(reason = reason.unwrap_or("unknown"), "connection panicked");
    None
}

/// In a debug build, panics once if the folder `$RINGLB_PANIC_AT` has a file named `site`.
#[inline]
pub fn inject(site: &str) {
    if cfg!(debug_assertions) {
        use std::{env, fs, path::PathBuf, sync::LazyLock};
        static FOLDER: LazyLock<Option<PathBuf>> =
            LazyLock::new(|| env::var_os("RINGLB_PANIC_AT").map(Into::into));
        let asked = FOLDER
            .as_ref()
            .is_some_and(|f| fs::remove_file(f.join(site)).is_ok());
        assert!(!asked, "injected at {site}");
    }
}
