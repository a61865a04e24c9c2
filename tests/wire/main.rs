//! The wire parsers, on every prefix of valid input and on seeded random input.

mod body;
mod hello;
mod mysql;
mod postgres;
mod protocol;
mod proxy;
mod redis;
mod reply;
mod tlv;

use proptest::collection::vec;
use proptest::prelude::*;
use proptest::sample::Index;
use proptest::test_runner::{RngAlgorithm, TestRng, TestRunner};

/// Runs `test` on cases from a fixed seed. `PROPTEST_CASES` asks for more.
fn for_all<S: Strategy>(inputs: S, test: impl Fn(S::Value)) {
    let config = ProptestConfig {
        failure_persistence: None,
        ..ProptestConfig::default()
    };
    let config = ProptestConfig {
        cases: config.cases.max(1000),
        ..config
    };
    let seeded = TestRng::deterministic_rng(RngAlgorithm::ChaCha);
    let outcome = TestRunner::new_with_rng(config, seeded).run(&inputs, |input| {
        test(input);
        Ok(())
    });
    outcome.unwrap_or_else(|failure| panic!("{failure}"));
}

/// One of `samples` with a few bytes changed, dropped or added, which reaches far deeper into a
/// parser than noise does; and sometimes noise.
fn damaged(samples: Vec<Vec<u8>>) -> impl Strategy<Value = Vec<u8>> {
    let edits = vec((any::<Index>(), any::<u8>(), 0..8), 0..4);
    let edited = (prop::sample::select(samples), edits).prop_map(|(mut bytes, edits)| {
        for (place, byte, kind) in edits {
            let at = place.index(bytes.len());
            match kind {
                0 => bytes.insert(at, byte),
                1 => _ = bytes.remove(at),
                2 => bytes[at] = 0,
                3 => bytes[at] = bytes[at].wrapping_add(1),
                _ => bytes[at] = byte,
            }
        }
        bytes
    });
    prop_oneof![9 => edited, 1 => vec(any::<u8>(), 0..120)]
}
