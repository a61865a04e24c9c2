//! No packet from a MySQL server panics a parser, or the encryption under the key that it holds.
#![no_main]

use ringlb::wire::mysql;

libfuzzer_sys::fuzz_target!(|payload: &[u8]| {
    if let Some((_, challenge)) = mysql::greeting(payload) {
        assert_eq!(challenge.nonce.len(), 20);
    }
    if let Some(challenge) = mysql::auth_switch(payload) {
        assert!(!challenge.plugin.contains(&0));
    }
    assert_eq!(
        mysql::error(payload).is_some(),
        matches!(payload, [0xff, _, _, ..])
    );
    assert!(mysql::shown_value(payload).is_none_or(|value| value.len() < payload.len()));
    if let Some(encrypted) = mysql::encrypt_password(b"hunter2", &[7; 20], payload) {
        assert!((128..=1024).contains(&encrypted.len()));
    }
});
