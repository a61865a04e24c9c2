//! A command in a pseudo-terminal.

use std::fs::File;
use std::io::{Read, Write};
use std::process::Child;
use std::sync::{Arc, Mutex};

use rustix::fs::{Mode, OFlags};
use rustix::pty::{self, OpenptFlags};
use rustix::termios::{self, LocalModes, Winsize};

use crate::support::command::Run;
use crate::support::*;

pub struct Terminal {
    pub child: Child,
    keyboard: File,
    device: File,
    shown: Arc<Mutex<Vec<u8>>>,
}

impl Terminal {
    pub fn run(run: Run, columns: u16) -> Self {
        let flags = OpenptFlags::RDWR | OpenptFlags::NOCTTY | OpenptFlags::CLOEXEC;
        let keyboard = File::from(pty::openpt(flags).unwrap());
        pty::unlockpt(&keyboard).unwrap();
        let name = pty::ptsname(&keyboard, Vec::new()).unwrap();
        let flags = OFlags::RDWR | OFlags::NOCTTY | OFlags::CLOEXEC;
        let device = File::from(rustix::fs::open(name, flags, Mode::empty()).unwrap());
        let size = Winsize {
            ws_row: 60,
            ws_col: columns,
            ws_xpixel: 0,
            ws_ypixel: 0,
        };
        termios::tcsetwinsize(&device, size).unwrap();

        let copy = || device.try_clone().unwrap();
        let mut command = run.env("NO_COLOR", "1").into_command();
        let child = command::spawn(command.stdin(copy()).stdout(copy()));
        let shown = Arc::new(Mutex::new(Vec::new()));
        let (mut screen, sink) = (keyboard.try_clone().unwrap(), shown.clone());
        std::thread::spawn(move || {
            let mut buffer = [0; 4096];
            while let Ok(count @ 1..) = screen.read(&mut buffer) {
                sink.lock().unwrap().extend(&buffer[..count]);
            }
        });
        Self {
            child,
            keyboard,
            device,
            shown,
        }
    }

    /// Waits for `text`, and gives all that was shown, without what moves the cursor.
    #[track_caller]
    pub fn wait_for(&self, text: &str) -> String {
        let shown = || String::from_utf8_lossy(&self.shown.lock().unwrap()).into_owned();
        let shown = eventually_some(text, || Some(shown()).filter(|all| all.contains(text)));
        let controls = ["\r", "\x1b[H", "\x1b[K", "\x1b[J"].into_iter();
        controls.fold(shown, |text, control| text.replace(control, ""))
    }

    pub fn press(&self, key: &str) {
        (&self.keyboard).write_all(key.as_bytes()).unwrap();
    }

    pub fn echoes(&self) -> bool {
        let modes = termios::tcgetattr(&self.device).unwrap().local_modes;
        modes.contains(LocalModes::ECHO | LocalModes::ICANON)
    }

    pub fn exit_code(&mut self) -> Option<i32> {
        eventually_some("it ends", || self.child.try_wait().unwrap()).code()
    }
}

impl Drop for Terminal {
    fn drop(&mut self) {
        let _ = self.child.kill();
        let _ = self.child.wait();
    }
}
