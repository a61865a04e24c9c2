//! The frames of `docs/formats.md`, written from that page and not from the balancer's code.

use std::io::{IoSlice, IoSliceMut, Read, Write};
use std::mem::MaybeUninit;
use std::os::fd::{AsFd, BorrowedFd, OwnedFd};
use std::os::unix::net::UnixStream;
use std::path::Path;
use std::process::{Child, Stdio};
use std::sync::Arc;

use rustix::net::{RecvAncillaryBuffer, RecvAncillaryMessage, RecvFlags, recvmsg};
use rustix::net::{SendAncillaryBuffer, SendAncillaryMessage, SendFlags, sendmsg};
use serde_json::Value;

use crate::support::log::Log;
use crate::support::*;

const SPACE: usize = rustix::cmsg_space!(ScmRights(250));

pub struct Wire(pub UnixStream);

pub struct Frame {
    pub json: Value,
    pub descriptors: Vec<OwnedFd>,
    pub bytes: Vec<u8>,
}

impl Wire {
    pub fn new(stream: UnixStream) -> Self {
        stream.set_read_timeout(Some(PATIENCE)).unwrap();
        Self(stream)
    }

    pub fn say(&self, json: &str) {
        self.send(json, &[], b"");
    }

    pub fn send(&self, json: &str, descriptors: &[BorrowedFd], bytes: &[u8]) {
        let counts = [descriptors.len(), json.len(), bytes.len()];
        let header = counts.map(|count| (count as u32).to_be_bytes());
        (&self.0).write_all(header.as_flattened()).unwrap();
        for group in descriptors.chunks(250) {
            let mut space = [MaybeUninit::uninit(); SPACE];
            let mut rights = SendAncillaryBuffer::new(&mut space);
            rights.push(SendAncillaryMessage::ScmRights(group));
            sendmsg(
                &self.0,
                &[IoSlice::new(b"\0")],
                &mut rights,
                SendFlags::empty(),
            )
            .unwrap();
        }
        (&self.0)
            .write_all(&[json.as_bytes(), bytes].concat())
            .unwrap();
    }

    pub fn pass_on(&self, frame: Frame) {
        let descriptors: Vec<_> = frame.descriptors.iter().map(AsFd::as_fd).collect();
        self.send(&frame.json.to_string(), &descriptors, &frame.bytes);
    }

    /// The next frame, which must be of this type.
    #[track_caller]
    pub fn expect(&self, kind: &str) -> Frame {
        let [count, json_length, length] =
            [(); 3].map(|()| u32::from_be_bytes(self.read(4).try_into().unwrap()) as usize);
        let mut descriptors = Vec::new();
        while descriptors.len() < count {
            let (mut space, mut byte) = ([MaybeUninit::uninit(); SPACE], [0]);
            let mut rights = RecvAncillaryBuffer::new(&mut space);
            let into = &mut [IoSliceMut::new(&mut byte)];
            recvmsg(&self.0, into, &mut rights, RecvFlags::CMSG_CLOEXEC).unwrap();
            match rights.drain().next() {
                Some(RecvAncillaryMessage::ScmRights(group)) => descriptors.extend(group),
                _ => panic!("a frame lacks its descriptors"),
            }
        }
        let json: Value = serde_json::from_slice(&self.read(json_length)).unwrap();
        assert_eq!(json["type"], kind, "{json}");
        Frame {
            json,
            descriptors,
            bytes: self.read(length),
        }
    }

    #[track_caller]
    pub fn expect_end(&self) {
        assert_eq!((&self.0).read(&mut [0]).unwrap(), 0);
    }

    fn read(&self, length: usize) -> Vec<u8> {
        let mut bytes = vec![0; length];
        (&self.0).read_exact(&mut bytes).expect("no whole frame");
        bytes
    }
}

/// The real binary, started as an old process starts it, with the test at the other end.
pub struct NewProcess {
    pub wire: Wire,
    pub log: Arc<Log>,
    pub child: Child,
}

impl NewProcess {
    pub fn start(config: &Path) -> Self {
        let (ours, theirs) = UnixStream::pair().unwrap();
        let run = ringlb(["run", "--config"]).arg(config);
        let mut command = run.env("RINGLB_HANDOVER", "1").into_command();
        command.stdin(OwnedFd::from(theirs)).stderr(Stdio::piped());
        let mut child = command::spawn(&mut command);
        let log = Log::collect(child.stderr.take().unwrap());
        Self {
            wire: Wire::new(ours),
            log,
            child,
        }
    }

    #[track_caller]
    pub fn wait_log(&self, message: &str) -> Line {
        let line = self.log.take(|line| line.message == message);
        line.unwrap_or_else(|| panic!("no `{message}` in {:#?}", self.log.select(|_| true)))
    }
}

impl Drop for NewProcess {
    fn drop(&mut self) {
        // Two signals end it at once, and it still removes its control socket.
        if let Ok(None) = self.child.try_wait() {
            for signal in [Signal::TERM, Signal::INT] {
                let _ = program::send_signal(self.child.id(), signal);
            }
            poll(ms(1000), || self.child.try_wait().ok().flatten());
        }
        let _ = self.child.kill();
        let _ = self.child.wait();
    }
}
