//! Any HAProxy config gives a valid `lb.toml` or a plain error. Its seeds keep the search in that parser.
#![no_main]

#[path = "../../tests/e2e/import/invariants.rs"]
mod invariants;

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| {
    invariants::assert_sound(bytes);
});
