use ringlb::wire::mysql::{Challenge, auth_switch, encrypt_password, error, greeting, shown_value};

use crate::{damaged, for_all};

const GREETING: &[u8] = b"\x0a9.6.0\0\x01\0\0\0abcdefgh\0\xff\xff\x2d\x02\0\xff\xdf\x15\
    \0\0\0\0\0\0\0\0\0\0ijklmnopqrst\0sha\0";
const SWITCH: &[u8] = b"\xfesha\0abcdefghijklmnopqrst\0";
const KEY: &[u8] = include_bytes!("rsa-public-key.pem");

#[test]
fn each_packet_gives_its_fields() {
    let challenge = Challenge {
        plugin: b"sha".into(),
        nonce: b"abcdefghijklmnopqrst".into(),
    };
    assert_eq!(greeting(GREETING).unwrap().1, challenge);
    assert_eq!(auth_switch(SWITCH), Some(challenge));
    assert_eq!(
        error(b"\xff\x15\x04#28000Denied"),
        Some((1045, &b"Denied"[..]))
    );
    assert_eq!(
        error(b"\xff\x10\x04Too many"),
        Some((1040, &b"Too many"[..]))
    );
    assert_eq!(shown_value(b"\x09read_only\x03OFF"), Some(&b"OFF"[..]));
    for end in 0..GREETING.len() - b"sha\0".len() {
        assert_eq!(greeting(&GREETING[..end]), None);
    }
}

#[test]
fn a_password_is_encrypted_if_the_key_has_room_for_it() {
    let encrypted =
        |length| encrypt_password(&vec![b'x'; length], &[7; 20], KEY).map(|bytes| bytes.len());
    assert_eq!([213, 214, 215].map(encrypted), [Some(256), None, None]);
}

#[test]
fn damage_gives_a_refusal_or_a_result_of_the_right_size() {
    let samples = [GREETING, SWITCH, KEY, b"\x01a\xfc\x01\x00b"].map(Vec::from);
    for_all(damaged(samples.into()), |bytes| {
        assert!(greeting(&bytes).is_none_or(|(_, challenge)| challenge.nonce.len() == 20));
        assert!(auth_switch(&bytes).is_none_or(|challenge| !challenge.plugin.contains(&0)));
        assert!(shown_value(&bytes).is_none_or(|value| value.len() < bytes.len()));
        assert!(encrypt_password(b"x", &[7; 20], &bytes).is_none_or(|bytes| bytes.len() >= 128));
    });
}
