//! What a MySQL or MariaDB server sends to a health check.
//!
//! `mysql_common` has parsers for the greeting and the key too, but they can panic on bad input.

use mysql_common::constants::CapabilityFlags;
use mysql_common::crypto::rsa::{GetRandom, Pkcs1OaepPadding, PublicKey};
use mysql_common::io::ParseBuf;
use num_bigint::BigUint;
use rustls::pki_types::SubjectPublicKeyInfoDer;
use rustls::pki_types::pem::PemObject;

pub const HEADER_LENGTH: usize = 4;

/// The length of a packet's payload, and its sequence number.
pub fn header([low, middle, high, sequence]: [u8; HEADER_LENGTH]) -> (usize, u8) {
    (
        u32::from_le_bytes([low, middle, high, 0]) as usize,
        sequence,
    )
}

pub fn packet(sequence: u8, payload: &[u8]) -> Vec<u8> {
    let [low, middle, high, _] = (payload.len() as u32).to_le_bytes();
    [&[low, middle, high, sequence], payload].concat()
}

/// How the server asks for proof of a password.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Challenge {
    pub plugin: Vec<u8>,
    pub nonce: Vec<u8>,
}

pub fn greeting(payload: &[u8]) -> Option<(CapabilityFlags, Challenge)> {
    let (_version, rest) = until_zero(payload.strip_prefix(&[10])?)?;
    let mut rest = ParseBuf(rest);
    let _connection_id = rest.checked_eat(4)?;
    let nonce_start = rest.checked_eat(8)?;
    let _filler = rest.checked_eat(1)?;
    let low = u32::from(rest.checked_eat_u16_le()?);
    let _collation_and_status = rest.checked_eat(3)?;
    let high = u32::from(rest.checked_eat_u16_le()?);
    let nonce_length = usize::from(rest.checked_eat_u8()?);
    let _reserved = rest.checked_eat(10)?;
    let nonce_end = rest.checked_eat(nonce_length.saturating_sub(8).max(13))?;
    let challenge = Challenge {
        plugin: rest.0.split(|&byte| byte == 0).next()?.to_vec(),
        nonce: [nonce_start, &nonce_end[..12]].concat(),
    };
    Some((
        CapabilityFlags::from_bits_truncate(high << 16 | low),
        challenge,
    ))
}

/// A request to go on with another plugin.
pub fn auth_switch(payload: &[u8]) -> Option<Challenge> {
    let (plugin, data) = until_zero(payload.strip_prefix(&[0xfe])?)?;
    Some(Challenge {
        plugin: plugin.to_vec(),
        nonce: data.strip_suffix(&[0]).unwrap_or(data).to_vec(),
    })
}

/// The code and the message of an error packet.
pub fn error(payload: &[u8]) -> Option<(u16, &[u8])> {
    match payload {
        // The SQL state is left out in place of a greeting.
        [0xff, low, high, b'#', _, _, _, _, _, message @ ..] | [0xff, low, high, message @ ..] => {
            Some((u16::from_le_bytes([*low, *high]), message))
        }
        _ => None,
    }
}

/// Whether the packet ends a result's columns or its rows.
pub fn is_eof(payload: &[u8]) -> bool {
    payload.starts_with(&[0xfe]) && payload.len() < 9
}

/// The value in a row of `SHOW STATUS` or `SHOW VARIABLES`.
pub fn shown_value(row: &[u8]) -> Option<&[u8]> {
    let mut row = ParseBuf(row);
    let _name = row.checked_eat_lenenc_str()?;
    row.checked_eat_lenenc_str()
}

/// The password for a connection without TLS, under the server's RSA key.
pub fn encrypt_password(password: &[u8], nonce: &[u8], key: &[u8]) -> Option<Vec<u8>> {
    const PADDING: usize = 42;
    let key = public_key(key).filter(|key| password.len() + PADDING < key.num_octets())?;
    let mixed = password.iter().chain(&[0]).zip(nonce.iter().cycle());
    let mixed = Vec::from_iter(mixed.map(|(byte, mask)| byte ^ mask));
    key.encrypt_block(mixed, Pkcs1OaepPadding::new(GetRandom))
        .ok()
}

/// An RSA key in PEM, of a size that is safe and quick to use.
fn public_key(pem: &[u8]) -> Option<PublicKey> {
    const INTEGER: u8 = 0x02;
    const BIT_STRING: u8 = 0x03;
    const SEQUENCE: u8 = 0x30;
    let der = SubjectPublicKeyInfoDer::from_pem_slice(pem).ok()?;
    let (info, _) = der_value(SEQUENCE, &der)?;
    let (_algorithm, rest) = der_value(SEQUENCE, info)?;
    let (bits, _) = der_value(BIT_STRING, rest)?;
    let (key, _) = der_value(SEQUENCE, bits.strip_prefix(&[0])?)?;
    let (modulus, rest) = der_value(INTEGER, key)?;
    let (exponent, _) = der_value(INTEGER, rest)?;
    let [modulus, exponent] = [modulus, exponent].map(BigUint::from_bytes_be);
    let bits = modulus.bits();
    let is_usual = (1024..=8192).contains(&bits) && bits.is_multiple_of(8) && exponent.bits() <= 32;
    is_usual.then(|| PublicKey::new(modulus, exponent))
}

/// The content of the DER value that opens `bytes`, and what follows it.
fn der_value(tag: u8, bytes: &[u8]) -> Option<(&[u8], &[u8])> {
    let (length, rest) = match bytes.strip_prefix(&[tag])? {
        [length @ ..=0x7f, rest @ ..] | [0x81, length, rest @ ..] => (u16::from(*length), rest),
        [0x82, high, low, rest @ ..] => (u16::from_be_bytes([*high, *low]), rest),
        _ => return None,
    };
    rest.split_at_checked(length.into())
}

fn until_zero(bytes: &[u8]) -> Option<(&[u8], &[u8])> {
    let end = bytes.iter().position(|&byte| byte == 0)?;
    Some((&bytes[..end], &bytes[end + 1..]))
}
