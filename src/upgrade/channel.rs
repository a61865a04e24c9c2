//! Frames over the Unix socket between the two processes: a message, descriptors and raw bytes.

use std::io::{self, IoSlice, IoSliceMut, Read, Write};
use std::mem::MaybeUninit;
use std::os::fd::{BorrowedFd, OwnedFd};
use std::os::unix::net::UnixStream;
use std::time::Duration;

use rustix::io::{FdFlags, fcntl_setfd, retry_on_intr};
use rustix::net::{self, RecvAncillaryBuffer, RecvAncillaryMessage, RecvFlags, ReturnFlags};
use rustix::net::{SendAncillaryBuffer, SendAncillaryMessage, SendFlags};

use super::format::{self, Message};

/// Linux passes 253 descriptors at most in one call.
const DESCRIPTORS_AT_ONCE: usize = 250;
const CONTROL_BYTES: usize = rustix::cmsg_space!(ScmRights(DESCRIPTORS_AT_ONCE));

pub struct Channel(pub UnixStream);

pub struct Frame {
    pub message: Message,
    pub descriptors: Vec<OwnedFd>,
    pub bytes: Vec<u8>,
}

pub fn invalid(what: &str) -> io::Error {
    io::Error::new(io::ErrorKind::InvalidData, what)
}

pub fn out_of_turn() -> io::Error {
    invalid("a message came out of turn")
}

impl Channel {
    /// How long any one read or write may wait.
    pub fn set_timeout(&self, timeout: Option<Duration>) -> io::Result<()> {
        self.0.set_read_timeout(timeout)?;
        self.0.set_write_timeout(timeout)
    }

    pub fn say(&self, message: &Message) -> io::Result<()> {
        self.send(message, &[], &[])
    }

    pub fn send(
        &self,
        message: &Message,
        descriptors: &[BorrowedFd],
        bytes: &[&[u8]],
    ) -> io::Result<()> {
        let json = serde_json::to_vec(message)?;
        let mut header = Vec::new();
        for count in [
            descriptors.len(),
            json.len(),
            bytes.iter().map(|part| part.len()).sum(),
        ] {
            header.extend(
                u32::try_from(count)
                    .map_err(io::Error::other)?
                    .to_be_bytes(),
            );
        }
        (&self.0).write_all(&header)?;
        for group in descriptors.chunks(DESCRIPTORS_AT_ONCE) {
            let mut space = [MaybeUninit::uninit(); CONTROL_BYTES];
            let mut control = SendAncillaryBuffer::new(&mut space);
            control.push(SendAncillaryMessage::ScmRights(group));
            retry_on_intr(|| {
                net::sendmsg(
                    &self.0,
                    &[IoSlice::new(&[0])],
                    &mut control,
                    SendFlags::empty(),
                )
            })?;
        }
        (&self.0).write_all(&json)?;
        bytes.iter().try_for_each(|part| (&self.0).write_all(part))
    }

    pub fn receive(&self) -> io::Result<Frame> {
        let mut header = [[0; 4]; 3];
        (&self.0).read_exact(header.as_flattened_mut())?;
        let [descriptor_count, json_length, byte_count] = header.map(u32::from_be_bytes);
        let mut descriptors = Vec::new();
        while descriptors.len() < descriptor_count as usize {
            self.receive_descriptors(&mut descriptors)?;
        }
        Ok(Frame {
            message: format::decode(&self.read(json_length)?)?,
            descriptors,
            bytes: self.read(byte_count)?,
        })
    }

    /// Memory grows with what arrives, not with what the header claims.
    fn read(&self, length: u32) -> io::Result<Vec<u8>> {
        let mut bytes = Vec::new();
        match (&self.0).take(length.into()).read_to_end(&mut bytes)? == length as usize {
            true => Ok(bytes),
            false => Err(io::ErrorKind::UnexpectedEof.into()),
        }
    }

    fn receive_descriptors(&self, descriptors: &mut Vec<OwnedFd>) -> io::Result<()> {
        let mut space = [MaybeUninit::uninit(); CONTROL_BYTES];
        let mut control = RecvAncillaryBuffer::new(&mut space);
        let got = retry_on_intr(|| {
            net::recvmsg(
                &self.0,
                &mut [IoSliceMut::new(&mut [0])],
                &mut control,
                RecvFlags::empty(),
            )
        })?;
        if got.bytes == 0 {
            return Err(io::ErrorKind::UnexpectedEof.into());
        }
        if got.flags.contains(ReturnFlags::CTRUNC) {
            return Err(invalid("the file limit has no room for the connections"));
        }
        let Some(RecvAncillaryMessage::ScmRights(group)) = control.drain().next() else {
            return Err(invalid("descriptors are missing"));
        };
        for descriptor in group {
            fcntl_setfd(&descriptor, FdFlags::CLOEXEC)?;
            descriptors.push(descriptor);
        }
        Ok(())
    }
}
