//! The body of an HTTP/1 response, read piece by piece.

/// What comes next in the body.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Body {
    UntilClose,
    /// This many more bytes, from a `Content-Length`.
    Sized(u64),
    ChunkSize(u64),
    /// The rest of the line that gave a chunk this size.
    ChunkExtension(u64),
    Chunk(u64),
    /// The line end after a chunk.
    ChunkEnd,
}

impl Body {
    const ENDED: Self = Self::Sized(0);

    /// The body that follows `head`, which is a status line and its headers.
    pub fn after(head: &[u8]) -> Self {
        let head = String::from_utf8_lossy(head).to_ascii_lowercase();
        let header = |name| head.lines().find_map(|line| line.strip_prefix(name));
        let length = header("content-length:").and_then(|value| value.trim().parse().ok());
        match header("transfer-encoding:") {
            Some(coding) if coding.contains("chunked") => Self::ChunkSize(0),
            _ => length.map_or(Self::UntilClose, Self::Sized),
        }
    }

    pub fn has_ended(self) -> bool {
        self == Self::ENDED
    }

    /// Takes the next `bytes` of the response, and adds the content among them to `content`.
    pub fn decode(&mut self, bytes: &[u8], content: &mut Vec<u8>) {
        for &byte in bytes {
            if matches!(self, Self::UntilClose | Self::Sized(1..) | Self::Chunk(_)) {
                content.push(byte);
            }
            *self = self.step(byte);
        }
    }

    fn step(self, byte: u8) -> Self {
        match (self, byte) {
            (Self::Sized(left), _) => Self::Sized(left.saturating_sub(1)),
            (Self::ChunkSize(0) | Self::ChunkExtension(0), b'\n') => Self::ENDED,
            (Self::ChunkSize(size) | Self::ChunkExtension(size), b'\n') => Self::Chunk(size),
            (Self::ChunkSize(size), _) => match char::from(byte).to_digit(16) {
                Some(digit) => {
                    Self::ChunkSize(size.saturating_mul(16).saturating_add(digit.into()))
                }
                None => Self::ChunkExtension(size),
            },
            (Self::Chunk(..=1), _) => Self::ChunkEnd,
            (Self::Chunk(left), _) => Self::Chunk(left - 1),
            (Self::ChunkEnd, b'\n') => Self::ChunkSize(0),
            (Self::UntilClose | Self::ChunkExtension(_) | Self::ChunkEnd, _) => self,
        }
    }
}
