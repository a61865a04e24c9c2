//! The PROXY protocol, versions 1 and 2.
//!
//! `proxy-header` reads and writes the addresses. Where a header ends is decided here, since the
//! crate waits for more after some input that can never be valid, lets a version 1 line run over
//! its limit, and reads the address block of a LOCAL header, which a receiver must ignore.

use std::net::{IpAddr, SocketAddr};

use proxy_header::{ParseConfig, Protocol, ProxiedAddress, ProxyHeader, Tlv};

use super::{MAX_PREAMBLE, may_open_with};

const V1_OPENING: &[u8] = b"PROXY ";
const V1_LONGEST: usize = 107;
pub(super) const V2_OPENING: &[u8] = b"\r\n\r\n\0\r\nQUIT\n";
pub(super) const V2_FIXED_PART: usize = 16;
const V2_LOCAL: u8 = 0x20;
pub(super) const V2_PROXY: u8 = 0x21;
/// No host name is longer, and receivers keep small buffers for a header.
const LONGEST_AUTHORITY: usize = 255;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Version {
    V1,
    V2,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Addresses {
    pub source: SocketAddr,
    pub destination: SocketAddr,
}

impl Addresses {
    fn map_ips(self, change: impl Fn(IpAddr) -> IpAddr) -> Self {
        let apply = |address: SocketAddr| SocketAddr::new(change(address.ip()), address.port());
        Self {
            source: apply(self.source),
            destination: apply(self.destination),
        }
    }

    fn unmapped(self) -> Self {
        self.map_ips(|ip| ip.to_canonical())
    }

    /// A header has one family for both: IPv4 where that will do.
    fn in_one_family(self) -> Self {
        let plain = self.unmapped();
        if plain.source.is_ipv4() == plain.destination.is_ipv4() {
            return plain;
        }
        plain.map_ips(|ip| match ip {
            IpAddr::V4(v4) => v4.to_ipv6_mapped().into(),
            IpAddr::V6(_) => ip,
        })
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Parsed {
    NeedMore,
    /// Not a header, or one over [`MAX_PREAMBLE`].
    Invalid,
    Header {
        /// The payload starts here.
        length: usize,
        /// Never IPv4-mapped. `None` for LOCAL, UNKNOWN and anything but TCP.
        addresses: Option<Addresses>,
    },
}

/// Reads the header that opens `bytes`. The work is bounded while it is incomplete.
pub fn parse(bytes: &[u8]) -> Parsed {
    if may_open_with(bytes, V1_OPENING) {
        parse_v1(bytes)
    } else if may_open_with(bytes, V2_OPENING) {
        parse_v2(bytes)
    } else {
        Parsed::Invalid
    }
}

fn parse_v1(bytes: &[u8]) -> Parsed {
    let Some(end) = bytes.iter().take(V1_LONGEST).position(|&b| b == b'\n') else {
        return match bytes.len() {
            ..V1_LONGEST => Parsed::NeedMore,
            _ => Parsed::Invalid,
        };
    };
    let line = &bytes[..=end];
    // Rust reads `+80` as a number; the protocol does not.
    if line.starts_with(b"PROXY TCP") && line.contains(&b'+') {
        return Parsed::Invalid;
    }
    read_whole(line)
}

fn parse_v2(bytes: &[u8]) -> Parsed {
    let command = match bytes.get(V2_OPENING.len()) {
        None => return Parsed::NeedMore,
        Some(&command @ (V2_LOCAL | V2_PROXY)) => command,
        Some(_) => return Parsed::Invalid,
    };
    let Some(&[.., high, low]) = bytes.first_chunk::<V2_FIXED_PART>() else {
        return Parsed::NeedMore;
    };
    let length = V2_FIXED_PART + usize::from(u16::from_be_bytes([high, low]));
    match bytes.get(..length) {
        _ if length > MAX_PREAMBLE => Parsed::Invalid,
        None => Parsed::NeedMore,
        Some(_) if command == V2_LOCAL => Parsed::Header {
            length,
            addresses: None,
        },
        Some(header) => read_whole(header),
    }
}

fn read_whole(bytes: &[u8]) -> Parsed {
    let config = ParseConfig {
        include_tlvs: false,
        ..ParseConfig::default()
    };
    let Ok((header, length)) = ProxyHeader::parse(bytes, config) else {
        return Parsed::Invalid;
    };
    let addresses = header
        .proxied_address()
        .filter(|proxied| proxied.protocol == Protocol::Stream)
        .map(|proxied| Addresses {
            source: proxied.source,
            destination: proxied.destination,
        })
        .map(Addresses::unmapped);
    Parsed::Header { length, addresses }
}

/// A header for a connection between `addresses`, or without them UNKNOWN or LOCAL.
///
/// Only version 2 carries `authority`, the server name, and only if it is UTF-8 of a host name's
/// length.
pub fn encode(version: Version, addresses: Option<Addresses>, authority: Option<&[u8]>) -> Vec<u8> {
    let mut header = match addresses.map(Addresses::in_one_family) {
        Some(ends) => {
            ProxyHeader::with_address(ProxiedAddress::stream(ends.source, ends.destination))
        }
        None => ProxyHeader::with_local(),
    };
    let mut bytes = Vec::with_capacity(V1_LONGEST);
    let written = match version {
        Version::V1 => header.encode_v1(&mut bytes),
        Version::V2 => {
            let name = authority.filter(|name| name.len() <= LONGEST_AUTHORITY);
            if let Some(Ok(name)) = name.map(str::from_utf8) {
                header.append_tlv(Tlv::Authority(name.into()));
            }
            header.encode_v2(&mut bytes)
        }
    };
    debug_assert!(written.is_ok(), "one family and a short TLV always encode");
    bytes
}
