//! The decoders of control and handover messages, on the fuzzer's seeds and on damaged copies.

use std::fs;

use fastrand::Rng;
use ringlb::decoders::{control_request, handover_message};
use serde_json::{Value, json};

/// Decodes a message, and gives what it would be sent on as.
type Reencode = fn(&[u8]) -> Option<Value>;

const DECODERS: [(&str, Reencode); 2] = [
    ("control", |bytes| Some(json!(control_request(bytes).ok()?))),
    ("handover", |bytes| {
        Some(json!(handover_message(bytes).ok()?))
    }),
];

fn seeds(target: &str) -> Vec<Value> {
    let folder = format!("{}/.fuzz/seeds/{target}", env!("CARGO_MANIFEST_DIR"));
    let mut paths: Vec<_> = fs::read_dir(folder)
        .unwrap()
        .map(|entry| entry.unwrap().path())
        .collect();
    paths.sort();
    let read = |path| serde_json::from_slice(&fs::read(path).unwrap()).unwrap();
    paths.iter().map(read).collect()
}

fn text(value: &Value) -> Vec<u8> {
    value.to_string().into()
}

/// Replaces one value, at any depth.
fn damage(value: &mut Value, random: &mut Rng) {
    let inner: Vec<_> = match value {
        Value::Array(items) => items.iter_mut().collect(),
        Value::Object(fields) => fields.values_mut().collect(),
        _ => Vec::new(),
    };
    if let Some(inner) = random.choice(inner).filter(|_| random.u8(..8) > 0) {
        return damage(inner, random);
    }
    let awkward = json!([
        null,
        true,
        0,
        -1,
        0.5,
        u64::MAX,
        1e30,
        "",
        "\n\0é",
        "[::1%9]:0",
        [],
        [[]],
        {}
    ]);
    *value = random.choice(awkward.as_array().unwrap()).unwrap().clone();
}

#[test]
fn every_seed_is_read_whole_even_with_a_field_from_a_later_release() {
    for (target, reencode) in DECODERS {
        for mut seed in seeds(target) {
            let (bytes, meaning) = (text(&seed), reencode(&text(&seed)));
            assert!(meaning.is_some(), "{seed}");
            assert!(
                (0..bytes.len()).all(|end| reencode(&bytes[..end]).is_none()),
                "{seed}"
            );
            seed["later"] = json!({ "nested": [1] });
            assert_eq!(reencode(&text(&seed)), meaning);
        }
    }
}

#[test]
fn a_damaged_message_is_refused_or_means_the_same_when_sent_on() {
    let random = &mut Rng::with_seed(1);
    for (target, reencode) in DECODERS {
        let (seeds, mut accepted) = (seeds(target), 0);
        for round in 0..2000 {
            let mut message = random.choice(&seeds).unwrap().clone();
            if round % 2 == 0 {
                damage(&mut message, random);
            }
            let mut bytes = text(&message);
            if round % 2 == 1 {
                let at = random.usize(..bytes.len());
                bytes[at] = random.u8(..);
            }
            if let Some(meaning) = reencode(&bytes) {
                assert_eq!(reencode(&text(&meaning)), Some(meaning));
                accepted += 1;
            }
        }
        assert!((50..1950).contains(&accepted), "{accepted} of {target}");
    }
}

#[test]
fn deep_nesting_is_refused_without_a_crash() {
    for (_, reencode) in DECODERS {
        let opening = r#"{"command":"which","type":"offer","keys":"#;
        assert_eq!(
            reencode((opening.to_owned() + &"[".repeat(500_000)).as_bytes()),
            None
        );
    }
}
