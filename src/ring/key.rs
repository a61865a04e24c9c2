//! The canonical text of addresses and server names.

use std::fmt;
use std::io::Write;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};

/// Holds any address and most names, and makes a key 48 bytes in all.
const INLINE: usize = 46;

/// A client address or a server name, spelled as the balancer hashes it.
///
/// ```
/// use ringlb::ring::Key;
///
/// assert_eq!(Key::parse("::FFFF:192.0.2.77", 24, 64).as_str(), "192.0.2.0");
/// assert_eq!(Key::parse("Shop.Example.", 24, 64).as_str(), "shop.example");
/// ```
#[derive(Clone, PartialEq, Eq, Hash)]
pub struct Key(Text);

/// Always UTF-8, and inline whenever it fits, so that equal texts compare equal.
#[derive(Clone, PartialEq, Eq, Hash)]
enum Text {
    Inline { length: u8, bytes: [u8; INLINE] },
    Boxed(Box<[u8]>),
}

const _: () = assert!(size_of::<Key>() <= 48);

impl Key {
    /// The key of an address, of which only the first `v4_prefix` or `v6_prefix` bits count.
    /// An IPv4-mapped address is its IPv4 address.
    pub fn address(ip: IpAddr, v4_prefix: u8, v6_prefix: u8) -> Self {
        let mut bytes = [0; INLINE];
        let length = match ip.to_canonical() {
            IpAddr::V4(ip) => {
                let host_bits = u32::MAX.checked_shr(v4_prefix.into()).unwrap_or(0);
                write_dotted((ip.to_bits() & !host_bits).to_be_bytes(), &mut bytes)
            }
            IpAddr::V6(ip) => {
                let host_bits = u128::MAX.checked_shr(v6_prefix.into()).unwrap_or(0);
                let mut rest = &mut bytes[..];
                // At most 39 bytes, so it fits.
                let _ = write!(rest, "{}", Ipv6Addr::from_bits(ip.to_bits() & !host_bits));
                INLINE - rest.len()
            }
        } as u8;
        Self(Text::Inline { length, bytes })
    }

    /// The key of a server name: ASCII lower case, without a trailing dot.
    /// Bytes that are not UTF-8 become U+FFFD.
    pub fn name(name: &[u8]) -> Self {
        let name = String::from_utf8_lossy(name.strip_suffix(b".").unwrap_or(name));
        let name = name.as_bytes();
        if name.len() > INLINE {
            return Self(Text::Boxed(name.to_ascii_lowercase().into()));
        }
        let (length, mut bytes) = (name.len() as u8, [0; INLINE]);
        bytes[..name.len()].copy_from_slice(name);
        bytes.make_ascii_lowercase();
        Self(Text::Inline { length, bytes })
    }

    /// [`Key::address`] if `text` is an IP address, and otherwise [`Key::name`].
    pub fn parse(text: &str, v4_prefix: u8, v6_prefix: u8) -> Self {
        match text.parse() {
            Ok(ip) => Self::address(ip, v4_prefix, v6_prefix),
            Err(_) => Self::name(text.as_bytes()),
        }
    }

    /// What to give to a ring.
    pub fn as_bytes(&self) -> &[u8] {
        match &self.0 {
            Text::Inline { length, bytes } => &bytes[..usize::from(*length)],
            Text::Boxed(bytes) => bytes,
        }
    }

    /// The key as text. A name may hold any character, control characters included.
    pub fn as_str(&self) -> &str {
        str::from_utf8(self.as_bytes()).expect("keys are built from text")
    }
}

impl fmt::Display for Key {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(self.as_str())
    }
}

impl fmt::Debug for Key {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("Key").field(&self.as_str()).finish()
    }
}

/// Returns the length written. This runs for every connection, and `Display` is much slower.
fn write_dotted(octets: [u8; 4], text: &mut [u8; INLINE]) -> usize {
    let mut length = 0;
    let mut push = |byte| {
        text[length] = byte;
        length += 1;
    };
    for (index, octet) in octets.into_iter().enumerate() {
        if index > 0 {
            push(b'.');
        }
        if octet >= 100 {
            push(b'0' + octet / 100);
        }
        if octet >= 10 {
            push(b'0' + octet / 10 % 10);
        }
        push(b'0' + octet % 10);
    }
    length
}

/// Distinct, scattered addresses. Consecutive ones would bias the layouts that use CRC-32.
pub(crate) fn samples(count: u32) -> impl Iterator<Item = Key> {
    (1..=count).map(|mut bits| {
        // MurmurHash3's 32-bit finaliser, which is a permutation.
        bits = (bits ^ (bits >> 16)).wrapping_mul(0x85eb_ca6b);
        bits = (bits ^ (bits >> 13)).wrapping_mul(0xc2b2_ae35);
        Key::address(Ipv4Addr::from_bits(bits ^ (bits >> 16)).into(), 32, 128)
    })
}
