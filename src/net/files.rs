//! The limit on open files, and how it is shared out.

use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};

/// Linux's default ceiling, for a hard limit that says "unlimited".
const MOST_FILES: u64 = 1 << 20;

/// The soft limit, which another program can lower at any time.
pub fn limit() -> usize {
    getrlimit(Resource::Nofile).current.unwrap_or(MOST_FILES) as usize
}

/// Raises the soft limit as far as allowed, and returns it.
pub fn raise_limit() -> usize {
    let Rlimit { current, maximum } = getrlimit(Resource::Nofile);
    let had = current.unwrap_or(MOST_FILES);
    let raised = Some(maximum.unwrap_or(MOST_FILES)).filter(|&files| {
        let current = Some(files);
        files > had && setrlimit(Resource::Nofile, Rlimit { current, maximum }).is_ok()
    });
    let limit = raised.unwrap_or(had).min(i32::MAX as u64);

    // Once there are threads, each growth of the kernel's descriptor table stalls the caller for
    // milliseconds. Growing it now is free.
    let _ = rustix::io::fcntl_dupfd_cloexec(std::io::stderr(), limit.min(1 << 15) as i32 - 1);
    limit as usize
}

/// How many of each thing may be open at once.
#[derive(Clone, Copy)]
pub struct Budget {
    pub files: usize,
    pub workers: usize,
    pub connections: usize,
    pub probes: usize,
    pub pipes_per_worker: usize,
}

impl Budget {
    pub fn new(files: usize, workers: usize) -> Self {
        let probes = (files / 16).clamp(4, 4096);
        let pipes_per_worker = (files / 32 / workers).min(32);
        // Listeners, runtimes, DNS, the admin sockets and the file watch.
        let fixed = 96 + 8 * workers;
        let reserve = fixed + probes + 2 * pipes_per_worker * workers;
        Self {
            files,
            workers,
            connections: ((files - reserve.min(files / 2)) / 2).max(1),
            probes,
            pipes_per_worker,
        }
    }

    /// How many connections fit beside this many more listening sockets.
    pub fn connections_beside(&self, sockets: usize) -> usize {
        self.connections.saturating_sub(sockets.div_ceil(2)).max(1)
    }

    /// The most listening sockets that leave room to serve a few clients.
    pub fn most_listening_sockets(&self) -> usize {
        const FEWEST_CONNECTIONS: usize = 32;
        2 * self.connections.saturating_sub(FEWEST_CONNECTIONS)
    }
}
