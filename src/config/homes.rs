//! Where a key belongs that was written in the wrong table.

use super::key::{Key, Kind};

/// These mean something else in each program, so they are looked for only close by.
const COMMON_WORDS: [&str; 15] = [
    "address", "command", "from", "host", "method", "name", "password", "path", "port", "protocol",
    "source", "status", "timeout", "tls", "user",
];

struct Home<'k> {
    /// The keys that lead to the table from the top.
    path: Vec<&'k Key>,
    keys: &'k [Key],
    key: &'k Key,
}

/// Completes "it belongs ...", for a key `name` that was written in the table at `here`.
pub(super) fn describe(name: &str, top: &[Key], here: &[&str]) -> Option<String> {
    let mut homes = Vec::new();
    find(name, top, &mut Vec::new(), &mut homes);
    if homes.len() > 1 {
        homes.retain(|home| !home.path.is_empty());
    }
    let shared = |home: &Home| {
        let steps = home.path.iter().zip(here);
        steps.take_while(|(key, name)| key.name == **name).count()
    };
    if COMMON_WORDS.contains(&name) {
        homes.retain(|home| {
            let (shared, depth) = (shared(home), home.path.len());
            shared == depth || (shared, depth) == (here.len(), here.len() + 1)
        });
    }
    let distance = |home: &Home| (here.len() - shared(home), home.path.len());
    let nearest = homes.iter().map(distance).min()?;
    homes.retain(|home| distance(home) == nearest);
    let places: Vec<_> = homes.iter().map(Home::describe).collect();
    Some(places.join(", or "))
}

fn find<'k>(name: &str, keys: &'k [Key], path: &mut Vec<&'k Key>, homes: &mut Vec<Home<'k>>) {
    for key in keys {
        if key.name == name {
            let path = path.clone();
            homes.push(Home { path, keys, key });
        }
        path.push(key);
        find(name, key.kind.keys(), path, homes);
        path.pop();
    }
}

impl Home<'_> {
    fn describe(&self) -> String {
        let place = match self.path[..] {
            [] => "at the top of the file, above every [table]".into(),
            [Key { name, kind, .. }] => match kind {
                Kind::List(_) => format!("in a `[[{name}]]`"),
                Kind::Map(_) => format!("in a `[{name}.NAME]`"),
                _ => format!("in `[{name}]`"),
            },
            [outer, .., Key { name, kind, .. }] => match kind {
                Kind::List(_) => format!("in one of a {}'s `{name}`", outer.name),
                _ => format!("in a {}'s `{name}`", outer.name),
            },
        };
        place + &self.condition().unwrap_or_default()
    }

    /// What else its table must say for the key to count.
    fn condition(&self) -> Option<String> {
        let (other, words) = self.key.only_with.as_ref()?;
        let default = self.keys.iter().find(|key| key.name == *other)?.default;
        let holds = default.is_some_and(|word| words.contains(&word));
        (!holds).then(|| format!(", with {other} = \"{}\"", words.join("\" or \"")))
    }
}
