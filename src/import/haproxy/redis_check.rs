//! A `tcp-check` dialogue with Redis as ringlb's own check, which unlike a dialogue can use TLS.

use crate::import::model::{Payload, Redis, Step, Text};

/// `None` unless every step is one that the check takes too.
pub fn recognise(steps: &[Step]) -> Option<Redis> {
    let mut redis = Redis::default();
    for step in steps {
        let Some(Payload::Text(sent @ (Text::Literal(line) | Text::Template(line)))) = &step.send
        else {
            return None;
        };
        let expected = match &step.expect {
            None => None,
            Some(Payload::Text(Text::Literal(text))) => Some(text.trim().trim_start_matches('+')),
            Some(_) => return None,
        };
        // Quotes, and spaces in a variable's default, would make the words below the wrong ones.
        let line = line.trim_end();
        if line.contains(['"', '\'', '\n']) || line.contains(":-") {
            return None;
        }
        let own = |word: &str| match sent {
            Text::Literal(_) => Text::Literal(word.into()),
            Text::Template(_) => Text::Template(word.into()),
        };
        let mut words = line.split_ascii_whitespace();
        let command = words.next()?.to_ascii_uppercase();
        match (command.as_str(), &Vec::from_iter(words)[..], expected) {
            ("AUTH", [user @ .., password], None | Some("OK")) if user.len() < 2 => {
                redis.user = user.first().map(|user| own(user));
                redis.password = Some(own(password));
            }
            ("INFO", [] | ["replication" | "REPLICATION"], Some("role:master")) => {
                redis.wants_primary = true;
            }
            ("PING", [], None | Some("PONG")) | ("QUIT", [], None | Some("OK")) => {}
            _ => return None,
        }
    }
    Some(redis)
}
