//! What differs between two configs, in the words of the file.
//!
//! The line for a key follows from its declaration. This module pairs up the listeners, routes,
//! pools and upstreams of the two configs.

use foldhash::{HashMap, HashSet};

use super::key::Key;
use super::listener::Listener;
use super::pool::Pool;
use super::section::Section;
use super::setting::Shown;
use super::top::Config;
use crate::ring::without_equal_ends;

/// One line for each difference, such as `web: big weight 2 -> 3`.
pub fn changes(old: &Config, new: &Config) -> Vec<String> {
    let mut lines = Lines(Vec::new());
    lines.section("", old, new);
    let (mut old_listeners, new_listeners) = (listeners(old), listeners(new));
    follow_addresses(&mut old_listeners, &new_listeners);
    lines.members(
        "listener ",
        &old_listeners,
        &new_listeners,
        |lines, name, before, after| {
            lines.listener(&format!("listener {name}: "), (old, before), (new, after));
        },
    );
    let [old, new] = [old, new].map(|config| by_name(&config.pools, |pool| &pool.name));
    lines.members("pool ", &old, &new, |lines, name, before, after| {
        lines.pool(&format!("{name}: "), before, after);
    });
    lines.0
}

struct Lines(Vec<String>);

impl Lines {
    fn listener(&mut self, scope: &str, old: (&Config, &Listener), new: (&Config, &Listener)) {
        let [before, after] = [old, new].map(|(config, listener)| {
            let pool = listener.pool.map(|index| &config.pools[index].name);
            let mut entries = vec![("pool", pool.map_or(Shown::Unset, Shown::text))];
            entries.extend(listener.entries());
            entries
        });
        self.table(scope, &Listener::keys(), &before, &after);

        // Spelling out thousands of routes takes long, and most reloads leave them alone.
        let [before, after] = [old.0, new.0].map(|config| config.pools.iter().map(|p| &p.name));
        if old.1 == new.1 && before.eq(after) {
            return;
        }
        let [before, after] = [old, new].map(|(config, listener)| list_items(config, listener));
        self.members(scope, &before, &after, |lines, route, before, after| {
            if before != after {
                lines
                    .0
                    .push(format!("{scope}{route} pool {before} -> {after}"));
            }
        });
    }

    fn pool(&mut self, scope: &str, old: &Pool, new: &Pool) {
        self.section(scope, old, new);
        let differing = without_equal_ends(&old.upstreams, &new.upstreams);
        let [old, new] = differing.map(|upstreams| by_name(upstreams, |upstream| &upstream.name));
        self.members(scope, &old, &new, |lines, name, before, after| {
            lines.section(&format!("{scope}{name} "), before, after);
        });
        if !in_both(&old, &new).eq(in_both(&new, &old)) {
            self.0.push(format!("{scope}upstreams reordered"));
        }
    }

    fn section<T: Section + PartialEq>(&mut self, scope: &str, old: &T, new: &T) {
        if old != new {
            self.table(scope, &T::keys(), &old.entries(), &new.entries());
        }
    }

    /// A line for each of `keys` whose value differs.
    fn table(&mut self, scope: &str, keys: &[Key], old: &[(&str, Shown)], new: &[(&str, Shown)]) {
        for Key { name, kind, .. } in keys {
            let [old, new] = [old, new].map(|entries| {
                let entry = entries.iter().find(|(key, _)| key == name);
                entry.map_or(&Shown::Unset, |(_, value)| value)
            });
            if let (Shown::Table(old), Shown::Table(new)) = (old, new) {
                self.table(&format!("{scope}{name}."), kind.keys(), old, new);
            } else if old != new {
                let (old, new) = (old.to_string(), new.to_string());
                self.0.push(match old == new {
                    // Only a secret differs.
                    true => format!("{scope}{name} changed"),
                    false => format!("{scope}{name} {old} -> {new}"),
                });
            }
        }
    }

    /// A line for each member that was added or removed. Calls `compare` for those in both lists.
    fn members<T: Copy>(
        &mut self,
        scope: &str,
        old: &[(String, T)],
        new: &[(String, T)],
        mut compare: impl FnMut(&mut Self, &str, T, T),
    ) {
        let mut unmatched: HashMap<&str, T> = old
            .iter()
            .map(|(name, member)| (name.as_str(), *member))
            .collect();
        for (name, after) in new {
            match unmatched.remove(name.as_str()) {
                Some(before) => compare(self, name, before, *after),
                None => self.0.push(format!("{scope}{name} added")),
            }
        }
        let removed = old
            .iter()
            .filter(|(name, _)| unmatched.contains_key(name.as_str()));
        self.0
            .extend(removed.map(|(name, _)| format!("{scope}{name} removed")));
    }
}

fn by_name<T>(members: &[T], name: impl Fn(&T) -> &String) -> Vec<(String, &T)> {
    members
        .iter()
        .map(|member| (name(member).clone(), member))
        .collect()
}

/// The names of `these`, in order, that `those` has too.
fn in_both<'a, T>(
    these: &'a [(String, T)],
    those: &'a [(String, T)],
) -> impl Iterator<Item = &'a String> {
    let those: HashSet<&String> = those.iter().map(|(name, _)| name).collect();
    these
        .iter()
        .map(|(name, _)| name)
        .filter(move |name| those.contains(name))
}

/// Listeners by address. Several may have port 0, and those are told apart by their order.
fn listeners(config: &Config) -> Vec<(String, &Listener)> {
    let mut counts = HashMap::default();
    let named = config.listeners.iter().map(|listener| {
        let address = listener.address.to_string();
        match counts
            .entry(address.clone())
            .and_modify(|count| *count += 1)
            .or_insert(1)
        {
            1 => (address, listener),
            count => (format!("{address} #{count}"), listener),
        }
    });
    named.collect()
}

/// Gives a listener whose list or range has changed its new name, so that the two are compared.
fn follow_addresses(old: &mut [(String, &Listener)], new: &[(String, &Listener)]) {
    let names =
        |all: &[(String, &Listener)]| HashSet::<_>::from_iter(all.iter().map(|l| l.0.clone()));
    let (old_names, new_names) = (names(old), names(new));
    let mut leaving = HashMap::default();
    for (index, (name, listener)) in old.iter().enumerate() {
        if !new_names.contains(name) {
            leaving.extend(listener.address.each().map(|address| (address, index)));
        }
    }
    let mut taken = HashSet::default();
    for (name, listener) in new.iter().filter(|(name, _)| !old_names.contains(name)) {
        let mut former = listener.address.each().filter_map(|a| leaving.get(&a));
        if let Some(&index) = former.find(|&&index| taken.insert(index)) {
            old[index].0 = name.clone();
        }
    }
}

/// A listener's routes, each with its pool, and the networks of its lists.
fn list_items<'a>(config: &'a Config, listener: &Listener) -> Vec<(String, &'a str)> {
    let routes = listener.routes.iter().map(|route| {
        (
            format!("route {route}"),
            route
                .pool
                .map_or("rejection", |pool| &config.pools[pool].name),
        )
    });
    let networks = listener
        .network_lists()
        .into_iter()
        .flat_map(|(key, networks)| {
            let mut seen = HashSet::default();
            let distinct = networks.iter().filter(move |network| seen.insert(*network));
            distinct.map(move |network| (format!("{key} {network}"), ""))
        });
    routes.chain(networks).collect()
}
