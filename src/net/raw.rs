//! All of the crate's `unsafe`: calls that neither `rustix` nor `socket2` wraps.
#![allow(unsafe_code)]

use std::io;
use std::os::fd::{AsRawFd, FromRawFd, OwnedFd};
use std::sync::atomic::{AtomicBool, Ordering};

use socket2::Socket;

/// Leaves the choice of a port to `connect`, so that each upstream has the whole port range.
#[cfg(target_os = "linux")]
pub fn defer_port_choice(socket: &Socket) -> io::Result<()> {
    let on: libc::c_int = 1;
    // SAFETY: the descriptor is open, and the pointer and length describe `on`.
    let result = unsafe {
        libc::setsockopt(
            socket.as_raw_fd(),
            libc::IPPROTO_IP,
            libc::IP_BIND_ADDRESS_NO_PORT,
            (&raw const on).cast(),
            size_of_val(&on) as libc::socklen_t,
        )
    };
    match result {
        0 => Ok(()),
        _ => Err(io::Error::last_os_error()),
    }
}

/// Bytes written to `socket` that its peer has not acknowledged; 0 where the system cannot say.
pub fn unacknowledged(socket: &Socket) -> usize {
    let mut count: libc::c_int = 0;
    // SAFETY: the descriptor is open, and this request writes one `int` at most.
    unsafe { libc::ioctl(socket.as_raw_fd(), libc::TIOCOUTQ, &raw mut count) };
    usize::try_from(count).unwrap_or(0)
}

/// The descriptors that a service manager passed to this process. Only the first call gets them.
pub fn activated_descriptors() -> Vec<OwnedFd> {
    static TAKEN: AtomicBool = AtomicBool::new(false);
    if TAKEN.swap(true, Ordering::Relaxed) {
        return Vec::new();
    }
    let numbers = sd_notify::listen_fds().into_iter().flatten();
    // SAFETY: `listen_fds` found each open and meant for this process, and `TAKEN` gives each
    // one owner.
    numbers
        .map(|number| unsafe { OwnedFd::from_raw_fd(number) })
        .collect()
}
