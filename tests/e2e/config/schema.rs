//! `ringlb schema` agrees with the parser, and the reference lists every key of both.

use serde_json::Value;
use toml::Table;

use super::{EVERYTHING, parse, valid};
use crate::support::*;

/// Each key's path, with `*` for a pool's name, and its schema.
fn keys() -> Vec<(Vec<String>, Value)> {
    fn walk(path: &[String], schema: &Value, found: &mut Vec<(Vec<String>, Value)>) {
        let below = |name: &str| [path, &[name.to_owned()]].concat();
        for (name, property) in schema["properties"].as_object().into_iter().flatten() {
            found.push((below(name), property.clone()));
            walk(&below(name), property, found);
        }
        if let Some(last) = schema["anyOf"]
            .as_array()
            .and_then(|choices| choices.last())
        {
            walk(path, last, found);
        }
        if schema["additionalProperties"].is_object() {
            walk(&below("*"), &schema["additionalProperties"], found);
        }
    }
    let mut found = Vec::new();
    walk(&[], &ringlb(["schema"]).run().json(), &mut found);
    assert!(found.len() > 60);
    found
}

/// The tables at `path`.
fn tables<'a>(value: &'a mut toml::Value, path: &[String]) -> Vec<&'a mut Table> {
    match (value, path) {
        (toml::Value::Array(items), _) => items
            .iter_mut()
            .flat_map(|item| tables(item, path))
            .collect(),
        (toml::Value::Table(table), []) => vec![table],
        (toml::Value::Table(table), [step, rest @ ..]) => {
            let entries = table
                .iter_mut()
                .filter(|(name, _)| step == "*" || *name == step);
            entries.flat_map(|(_, value)| tables(value, rest)).collect()
        }
        _ => Vec::new(),
    }
}

/// The full example, with the key at `path` set to `value` or left out, in one place that has it.
fn edited(path: &[String], value: Option<&Value>) -> String {
    let mut document: toml::Value = toml::from_str(EVERYTHING).unwrap();
    let (key, parent) = path.split_last().unwrap();
    let mut holders = tables(&mut document, parent).into_iter();
    let Some(holder) = holders.rfind(|table| table.contains_key(key)) else {
        panic!("everything.toml lacks {path:?}");
    };
    match value {
        Some(value) => holder.insert(key.clone(), toml::Value::try_from(value).unwrap()),
        None => holder.remove(key),
    };
    toml::to_string(&document).unwrap()
}

fn complaint(path: &[String], value: &Value) -> String {
    let refusal = parse(edited(path, Some(value))).err();
    refusal
        .map(|refusal| refusal.reason().into())
        .unwrap_or_default()
}

#[test]
fn a_stated_default_is_what_leaving_the_key_out_gives() {
    for (path, schema) in keys() {
        let reason = |refusal: ringlb::config::Diagnostic| refusal.reason().to_owned();
        let left_out = parse(edited(&path, None)).map_err(reason);
        if let Some(default) = schema.get("default") {
            assert_eq!(
                parse(edited(&path, Some(default))).map_err(reason),
                left_out,
                "{path:?}"
            );
        }
    }
}

#[test]
fn ranges_and_words_are_the_parsers() {
    for (path, schema) in keys() {
        let out_of_range = format!("`{}` must be", path.last().unwrap());
        if let (Some(least), Some(most)) = (schema["minimum"].as_i64(), schema["maximum"].as_i64())
        {
            for (number, refused) in [
                (least - 1, true),
                (least, false),
                (most, false),
                (most + 1, true),
            ] {
                let complaint = complaint(&path, &number.into());
                assert_eq!(
                    complaint.starts_with(&out_of_range),
                    refused,
                    "{path:?} {number}: {complaint}"
                );
            }
        }
        let mut meanings = Vec::new();
        for word in schema["enum"].as_array().into_iter().flatten() {
            assert!(
                !complaint(&path, word).contains("is not a value"),
                "{path:?} {word}"
            );
            if let Ok(meaning) = parse(edited(&path, Some(word))) {
                assert!(
                    !meanings.contains(&meaning),
                    "{path:?} {word} means what another word does"
                );
                meanings.push(meaning);
            }
        }
    }
}

#[test]
fn the_schema_knows_every_key_of_the_full_example() {
    valid(EVERYTHING);
    let keys = keys();
    let mut document: toml::Value = toml::from_str(EVERYTHING).unwrap();
    for (path, _) in &keys {
        let parent = &path[..path.len() - 1];
        for name in tables(&mut document, parent)
            .iter()
            .flat_map(|table| table.keys())
        {
            let written = [parent, std::slice::from_ref(name)].concat();
            assert!(
                keys.iter().any(|(known, _)| *known == written),
                "{written:?}"
            );
        }
    }
}

#[test]
fn the_reference_has_every_key_and_word() {
    let reference = include_str!("../../../docs/configuration.md");
    for (path, schema) in keys() {
        let key = path.last().unwrap();
        let spellings = [
            format!("`{key}`"),
            format!(".{key}`"),
            format!("`{key}."),
            format!("[{key}"),
        ];
        assert!(
            spellings
                .iter()
                .any(|spelling| reference.contains(spelling)),
            "{path:?}"
        );
        for word in schema["enum"].as_array().into_iter().flatten() {
            assert!(reference.contains(&format!("`{word}`")), "{path:?} {word}");
        }
    }
}
