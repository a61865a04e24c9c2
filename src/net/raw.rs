//! All of the crate's `unsafe`: calls that neither `rustix` nor `socket2` wraps.
#![allow(unsafe_code)]

use std::io::{self, Read};
use std::os::fd::{AsRawFd, FromRawFd, OwnedFd};
use std::os::unix::process::CommandExt;
use std::process::Command;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use socket2::Socket;

/// Leaves the choice of a port to `connect`, so that each upstream has the whole port range.
pub fn defer_port_choice(socket: &Socket) -> io::Result<()> {
    set_option(socket, libc::IPPROTO_IP, libc::IP_BIND_ADDRESS_NO_PORT, 1)
}

/// Lets the last ACK of a connect ride on the first bytes. Unlike clearing `TCP_QUICKACK`, this
/// delays no later ACK, which would stall a server that writes twice under Nagle's algorithm.
pub fn defer_handshake_ack(socket: &Socket) -> io::Result<()> {
    set_option(socket, libc::IPPROTO_TCP, libc::TCP_DEFER_ACCEPT, 1)
}

/// Caps the time between retransmissions and window probes, which otherwise doubles up to two
/// minutes. Does nothing before Linux 6.15.
pub fn limit_backoff(socket: &Socket, longest: Duration) {
    const TCP_RTO_MAX_MS: libc::c_int = 44;
    let millis = longest.as_millis().clamp(1000, 120_000) as libc::c_int;
    let _ = set_option(socket, libc::IPPROTO_TCP, TCP_RTO_MAX_MS, millis);
}

fn set_option(
    socket: &Socket,
    level: libc::c_int,
    option: libc::c_int,
    number: libc::c_int,
) -> io::Result<()> {
    let (value, length) = (
        (&raw const number).cast(),
        size_of_val(&number) as libc::socklen_t,
    );
    // SAFETY: the descriptor is open, and the pointer and length describe `number`.
    match unsafe { libc::setsockopt(socket.as_raw_fd(), level, option, value, length) } {
        0 => Ok(()),
        _ => Err(io::Error::last_os_error()),
    }
}

/// Bytes written to `socket` that its peer has not acknowledged.
pub fn unacknowledged(socket: &Socket) -> usize {
    let mut count: libc::c_int = 0;
    // SAFETY: the descriptor is open, and this request writes one `int` at most.
    unsafe { libc::ioctl(socket.as_raw_fd(), libc::TIOCOUTQ, &raw mut count) };
    usize::try_from(count).unwrap_or(0)
}

/// Gives the calling thread's free pages back to the system. By itself the allocator does so only
/// while it is busy, so a flood's memory would stay resident through the calm after it.
pub fn release_free_memory() {
    // SAFETY: it has no preconditions.
    unsafe { libmimalloc_sys::mi_collect(true) };
}

/// Keeps every descriptor from child processes, also any that this one inherited without that
/// flag. Before Linux 5.11 it does nothing.
pub fn close_all_on_exec() {
    // SAFETY: with this flag the call closes nothing, and it touches no memory.
    unsafe {
        libc::syscall(
            libc::SYS_close_range,
            3,
            libc::c_uint::MAX,
            libc::CLOSE_RANGE_CLOEXEC,
        )
    };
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

/// Starts `command` by a double fork, so that the nearest subreaper is its parent when this
/// returns. Gives its process id.
pub fn spawn_orphan(mut command: Command) -> io::Result<u32> {
    let (mut reader, writer) = io::pipe()?;
    let fork_again = move || {
        // SAFETY: the first fork left one thread, and the C library's locks free.
        match unsafe { libc::fork() } {
            -1 => Err(io::Error::last_os_error()),
            0 => Ok(()),
            orphan => {
                let _ = rustix::io::write(&writer, &orphan.to_ne_bytes());
                // SAFETY: it has no preconditions, and runs no destructor or exit handler.
                unsafe { libc::_exit(0) }
            }
        }
    };
    // SAFETY: the closure allocates nothing, and makes only calls that are safe after a fork.
    unsafe { command.pre_exec(fork_again) };
    command.spawn()?.wait()?;
    // It holds the pipe's other end.
    drop(command);
    let mut pid = [0; 4];
    reader.read_exact(&mut pid)?;
    Ok(u32::from_ne_bytes(pid))
}

/// The part of the kernel's `tcp_info` that tells how a peer or a listener is doing.
pub struct TcpInfo {
    /// Retransmissions in a row that no acknowledgement followed.
    pub retransmits: u8,
    /// Likewise, probes of a closed window or of a quiet peer.
    pub probes: u8,
    /// Counted from the handshake if nothing has been sent.
    pub since_data_sent: Duration,
    /// Since the peer's last data or acknowledgement.
    pub since_heard: Duration,
    /// For a listening socket, the clients that wait to be accepted.
    pub backlog: u32,
}

/// `None` for a Unix socket.
pub fn tcp_info(socket: &Socket) -> Option<TcpInfo> {
    // SAFETY: it holds only integers, for which zero is valid.
    let mut info: libc::tcp_info = unsafe { std::mem::zeroed() };
    let mut length = size_of_val(&info) as libc::socklen_t;
    let (fd, value) = (socket.as_raw_fd(), (&raw mut info).cast());
    // SAFETY: the descriptor is open, and the pointer and length describe `info`.
    let status = unsafe {
        libc::getsockopt(
            fd,
            libc::IPPROTO_TCP,
            libc::TCP_INFO,
            value,
            &raw mut length,
        )
    };
    let millis = |count: u32| Duration::from_millis(count.into());
    (status == 0).then(|| TcpInfo {
        retransmits: info.tcpi_retransmits,
        probes: info.tcpi_probes,
        since_data_sent: millis(info.tcpi_last_data_sent),
        since_heard: millis(info.tcpi_last_ack_recv.min(info.tcpi_last_data_recv)),
        backlog: info.tcpi_unacked,
    })
}
