//! The TLVs of a PROXY version 2 header, for passing them on.

use std::ops::Range;

use crc::{CRC_32_ISCSI, Crc};

use super::proxy::{self, Addresses, V2_FIXED_PART, V2_OPENING, V2_PROXY, Version};

const AUTHORITY: u8 = 0x02;
const CHECKSUM: u8 = 0x03;
const CRC32C: Crc<u32> = Crc::<u32>::new(&CRC_32_ISCSI);
/// Leaves room in a header for IPv6 addresses and a server name.
const MOST_BYTES: usize = u16::MAX as usize - 36 - 258;

/// The TLVs of a whole header that [`proxy::parse`] accepted. Version 1 and LOCAL have none.
///
/// `None` if they are malformed or their checksum is wrong, which a new checksum would hide.
pub fn of_header(header: &[u8]) -> Option<&[u8]> {
    let addresses = match header.strip_prefix(V2_OPENING) {
        Some([V2_PROXY, family, ..]) => match family >> 4 {
            1 => 12,
            2 => 36,
            3 => 216,
            _ => 0,
        },
        _ => return Some(&[]),
    };
    let start = V2_FIXED_PART + addresses;
    let tlvs = header.get(start..).filter(|all| all.len() <= MOST_BYTES)?;
    let entries = entries(header, start)?;
    let mut checksums = entries.into_iter().filter(|(kind, _)| *kind == CHECKSUM);
    match (checksums.next(), checksums.next()) {
        (None, _) => Some(tlvs),
        (Some((_, at)), None) => (header[at.clone()] == checksum(header, at)).then_some(tlvs),
        (Some(_), Some(_)) => None,
    }
}

/// A version 2 header with `tlvs`, which came from [`of_header`], and their checksum made anew.
/// `authority` is added only if they have none.
pub fn encode(addresses: Option<Addresses>, authority: Option<&[u8]>, tlvs: &[u8]) -> Vec<u8> {
    let entries = entries(tlvs, 0).unwrap_or_default();
    let find = |wanted| entries.iter().find(|(kind, _)| *kind == wanted);
    let authority = authority.filter(|_| find(AUTHORITY).is_none());
    let mut header = proxy::encode(Version::V2, addresses, authority);
    let start = header.len();
    header.extend_from_slice(tlvs);
    let length = (header.len() - V2_FIXED_PART) as u16;
    header[V2_FIXED_PART - 2..V2_FIXED_PART].copy_from_slice(&length.to_be_bytes());
    if let Some((_, at)) = find(CHECKSUM).filter(|(_, at)| at.len() == 4) {
        let at = start + at.start..start + at.end;
        let sum = checksum(&header, at.clone());
        header[at].copy_from_slice(&sum);
    }
    header
}

/// The type of each TLV from `start` on, and where its value is.
fn entries(bytes: &[u8], mut start: usize) -> Option<Vec<(u8, Range<usize>)>> {
    let mut entries = Vec::new();
    while start != bytes.len() {
        let &[kind, high, low] = bytes.get(start..)?.first_chunk()?;
        let value = start + 3;
        start = value + usize::from(u16::from_be_bytes([high, low]));
        entries.push((kind, value..start));
    }
    Some(entries)
}

/// Of the whole header, with zeros in the checksum's own place.
fn checksum(header: &[u8], own: Range<usize>) -> [u8; 4] {
    let mut digest = CRC32C.digest();
    for part in [&header[..own.start], &[0; 4], &header[own.end..]] {
        digest.update(part);
    }
    digest.finalize().to_be_bytes()
}
