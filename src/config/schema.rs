//! The JSON Schema of `lb.toml`, for editors. It describes the plain spelling of each value; the
//! parser also takes `"2"` for 2 and words in any letter case.

use serde_json::{Map, Value, json};

use super::key::{Key, Kind};
use super::section::Section;
use super::top::Config;

pub fn schema() -> Value {
    let mut schema = table(&Config::keys());
    schema["$schema"] = "http://json-schema.org/draft-07/schema#".into();
    schema["title"] = "ringlb configuration".into();
    schema
}

fn table(keys: &[Key]) -> Value {
    let properties: Map<String, Value> = keys
        .iter()
        .map(|key| (key.name.into(), property(key)))
        .collect();
    let required: Vec<&str> = keys
        .iter()
        .filter(|key| key.required)
        .map(|key| key.name)
        .collect();
    json!({ "type": "object", "properties": properties, "required": required, "additionalProperties": false })
}

fn property(key: &Key) -> Value {
    let mut property = shape(&key.kind);
    property["description"] = key.description.as_str().into();
    if let Some(default) = key.default {
        // Numbers and flags are JSON as they stand.
        property["default"] = default.parse().unwrap_or_else(|_| default.into());
    }
    property
}

fn shape(kind: &Kind) -> Value {
    const DURATION: &str = r"([0-9]+(\.[0-9]+)? *[a-zµ]+ *)+";
    match kind {
        Kind::Text => json!({ "type": "string" }),
        Kind::Flag => json!({ "type": "boolean" }),
        Kind::Whole(least, most) => json!({ "type": "integer", "minimum": least, "maximum": most }),
        Kind::Decimal(least, most) => {
            json!({ "type": "number", "minimum": least, "maximum": most })
        }
        Kind::Duration => json!({ "type": "string", "pattern": format!("^{DURATION}$") }),
        Kind::Timeout => json!({ "type": "string", "pattern": format!("^(off|{DURATION})$") }),
        Kind::Words(words) => json!({ "type": "string", "enum": words }),
        Kind::List(item) => {
            json!({ "anyOf": [{ "type": "array", "items": shape(item) }, shape(item)] })
        }
        Kind::Table(keys) => table(keys),
        Kind::TextOr(keys) => json!({ "anyOf": [shape(&Kind::Text), table(keys)] }),
        Kind::Map(item) => json!({ "type": "object", "additionalProperties": shape(item) }),
    }
}
