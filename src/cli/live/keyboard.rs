//! Lets `q` end a watch without Enter, and puts the terminal back however the watch ends.

use std::io::{self, IsTerminal, stdin};
use std::time::{Duration, Instant};

use rustix::event::{PollFd, PollFlags, Timespec, poll};
use rustix::termios::{self, LocalModes, OptionalActions, SpecialCodeIndex, Termios};
use tokio::signal::unix::{SignalKind, signal};

pub struct Keyboard {
    /// The terminal's modes as they were. `None` if there is none to read.
    usual: Option<Termios>,
}

impl Keyboard {
    pub fn open() -> Self {
        // In a pipe, the keys may be meant for a pager.
        let is_ours = io::stdout().is_terminal() && is_in_foreground();
        let usual = termios::tcgetattr(stdin()).ok().filter(|_| is_ours);
        let keyboard = Self {
            usual: usual.filter(|usual| restore_on_signal(usual.clone()).is_ok()),
        };
        keyboard.take_keys();
        keyboard
    }

    /// Returns when `q` is pressed, or else after `span`.
    pub fn quits_within(&self, span: Duration) -> bool {
        let end = Instant::now() + span;
        let left = || end.saturating_duration_since(Instant::now());
        // Each time, since a shell resets the modes on Ctrl-Z.
        while !left().is_zero() && self.take_keys() {
            match read_key(left()) {
                Some(b'q' | b'Q') => return true,
                Some(_) => {}
                None => break,
            }
        }
        std::thread::sleep(left());
        false
    }

    fn take_keys(&self) -> bool {
        self.usual.clone().is_some_and(|mut modes| {
            modes.local_modes -= LocalModes::ICANON | LocalModes::ECHO;
            modes.special_codes[SpecialCodeIndex::VMIN] = 1;
            set_modes(&modes)
        })
    }
}

impl Drop for Keyboard {
    fn drop(&mut self) {
        if let Some(usual) = &self.usual {
            set_modes(usual);
        }
    }
}

/// A job in the background would be stopped for touching the terminal.
fn is_in_foreground() -> bool {
    let group = termios::tcgetpgrp(stdin()).ok();
    group.is_none_or(|group| group == rustix::process::getpgrp())
}

fn set_modes(modes: &Termios) -> bool {
    is_in_foreground() && termios::tcsetattr(stdin(), OptionalActions::Now, modes).is_ok()
}

fn read_key(limit: Duration) -> Option<u8> {
    let (input, mut key) = (stdin(), [0]);
    let limit = Timespec::try_from(limit).ok()?;
    let ready = poll(&mut [PollFd::new(&input, PollFlags::IN)], Some(&limit)).ok()?;
    (ready > 0 && is_in_foreground() && rustix::io::read(&input, &mut key) == Ok(1))
        .then_some(key[0])
}

/// On a thread of its own, so that Ctrl-C also works while a frozen balancer is being asked.
fn restore_on_signal(usual: Termios) -> io::Result<()> {
    let mut builder = tokio::runtime::Builder::new_current_thread();
    let runtime = builder.enable_io().build()?;
    let context = runtime.enter();
    let mut interrupt = signal(SignalKind::interrupt())?;
    let mut terminate = signal(SignalKind::terminate())?;
    let mut quit = signal(SignalKind::quit())?;
    drop(context);
    std::thread::spawn(move || {
        let number = runtime.block_on(async {
            tokio::select! {
                _ = interrupt.recv() => libc::SIGINT,
                _ = terminate.recv() => libc::SIGTERM,
                _ = quit.recv() => libc::SIGQUIT,
            }
        });
        set_modes(&usual);
        std::process::exit(128 + number);
    });
    Ok(())
}
