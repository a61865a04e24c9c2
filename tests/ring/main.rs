//! The ring, through the library's public API.

mod editing;
mod keys;
mod properties;
mod refusals;
mod vectors;

use ringlb::ring::{Layout, Node, Ring, Weight};

fn node(name: &str, weight: u16) -> Node {
    Node::new(name, Weight::whole(weight))
}

/// A ring of nodes at the layout's default weight.
fn ring_of(layout: Layout, points: Option<u32>, names: &[&str]) -> Ring {
    let nodes = names
        .iter()
        .map(|&name| Node::new(name, layout.default_weight()));
    Ring::new(layout, points, nodes.collect()).unwrap()
}

fn owner<'a>(ring: &'a Ring, key: &str) -> Option<&'a str> {
    ring.owner(key.as_bytes())
        .map(|index| ring.nodes()[index].name())
}

fn order<'a>(ring: &'a Ring, key: &str) -> Vec<&'a str> {
    let name = |index: usize| ring.nodes()[index].name();
    ring.order(key.as_bytes()).into_iter().map(name).collect()
}
