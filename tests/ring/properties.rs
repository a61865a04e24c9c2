//! What holds for any list of nodes.

use proptest::collection::{btree_map, vec};
use proptest::prelude::*;
use proptest::sample::{Index, select};

use super::*;

/// Often equal, sometimes 0, and sometimes millions of times apart.
fn weight() -> impl Strategy<Value = Weight> {
    prop_oneof![3 => Just(1000), 1 => Just(0), 1 => Just(1), 1 => Just(65_535_000), 3 => 1..5000_u32]
        .prop_map(Weight::from_thousandths)
}

fn nodes() -> impl Strategy<Value = Vec<Node>> {
    btree_map("[a-d1]{1,3}", (weight(), prop::bool::weighted(0.2)), 1..16).prop_map(|nodes| {
        let node = |(name, (weight, down))| Node::new(name, weight).with_down(down);
        nodes.into_iter().map(node).collect()
    })
}

fn keys() -> impl Strategy<Value = Vec<String>> {
    // The empty key puts all its probes in one place.
    vec("[a-z0-9]{0,6}", 16)
}

fn default_ring(points: u32, nodes: &[Node]) -> Ring {
    Ring::new(Layout::Murmur3, Some(points), nodes.to_vec()).unwrap()
}

fn eligible(node: &Node) -> bool {
    !node.is_down() && node.weight() > Weight::ZERO
}

/// The default layout's failover order, computed as docs/placement.md words it.
fn defined_order<'a>(points: u32, nodes: &'a [Node], key: &str) -> Vec<&'a str> {
    let hash = |text: &str| murmur3::murmur3_x64_128_of_slice(text.as_bytes(), 0);
    let (h1, h2) = (hash(key) as u64, (hash(key) >> 64) as u64);
    let score = |node: &'a Node| {
        let distances = (0..points).flat_map(|i| {
            let point = hash(&format!("{}#{i}", node.name())) as u64;
            (0..16).map(move |j| point.wrapping_sub(h1.wrapping_add(h2.wrapping_mul(j))))
        });
        let distance = u128::from(distances.min().unwrap());
        (
            distance,
            u128::from(node.weight().thousandths()),
            node.name(),
        )
    };
    let mut scores: Vec<_> = nodes
        .iter()
        .filter(|node| eligible(node))
        .map(score)
        .collect();
    scores.sort_by(|a, b| (a.0 * b.1, a.2).cmp(&(b.0 * a.1, b.2)));
    scores.into_iter().map(|score| score.2).collect()
}

proptest! {
    #![proptest_config(ProptestConfig { cases: 128, failure_persistence: None, ..Default::default() })]

    #[test]
    fn the_fast_look_up_equals_the_definition(points in 1..24_u32, nodes in nodes(), keys in keys()) {
        let ring = default_ring(points, &nodes);
        for key in &keys {
            let expected = defined_order(points, &nodes, key);
            prop_assert_eq!(owner(&ring, key), expected.first().copied());
            prop_assert_eq!(order(&ring, key), expected);
        }
    }

    #[test]
    fn no_key_moves_between_two_unchanged_nodes(
        nodes in nodes(), keys in keys(), changed: Index, weight in weight(), down: bool, leaves: bool,
    ) {
        let before = default_ring(32, &nodes);
        let mut after = before.clone();
        let name = changed.get(&nodes).name();
        if leaves {
            after.remove(name).unwrap();
        } else {
            after.reweight(name, weight).unwrap();
            after.set_down(name, down).unwrap();
        }
        for key in &keys {
            let (from, to) = (owner(&before, key), owner(&after, key));
            prop_assert!(from == to || from == Some(name) || to == Some(name));
            let others = |ring| order(ring, key).into_iter().filter(|&other| other != name);
            prop_assert!(others(&before).eq(others(&after)));
        }
    }

    #[test]
    fn list_order_does_not_matter(
        (nodes, shuffled) in nodes().prop_flat_map(|nodes| (Just(nodes.clone()), Just(nodes).prop_shuffle())),
        keys in keys(),
    ) {
        let (one, other) = (default_ring(32, &nodes), default_ring(32, &shuffled));
        for key in &keys {
            prop_assert_eq!(order(&one, key), order(&other, key));
        }
    }

    #[test]
    fn find_takes_the_first_acceptable_node_of_the_order(
        layout in select(Layout::ALL), nodes in nodes(), keys in keys(), accepted: u16,
    ) {
        let ring = Ring::new(layout, few_points(layout), fit(layout, &nodes)).unwrap();
        let accept = |node: usize| accepted >> node & 1 == 1;
        for key in keys.iter().map(String::as_bytes) {
            let order = ring.order(key);
            prop_assert!(order.iter().all(|&node| eligible(&ring.nodes()[node])));
            prop_assert_eq!(ring.find(key, accept), order.into_iter().find(|&node| accept(node)));
        }
    }

    #[test]
    fn a_derived_ring_equals_a_fresh_one(
        layout in select(Layout::ALL), nodes in nodes(), keys in keys(),
        changed: Index, weight in weight(), down: bool,
    ) {
        let points = few_points(layout);
        let old = Ring::new(layout, points, fit(layout, &nodes)).unwrap();
        let mut nodes = nodes;
        let node = changed.get_mut(&mut nodes);
        *node = Node::new(node.name(), weight).with_down(down);
        let derived = old.with_nodes(fit(layout, &nodes)).unwrap();
        let fresh = Ring::new(layout, points, fit(layout, &nodes)).unwrap();
        for key in &keys {
            prop_assert_eq!(owner(&derived, key), owner(&fresh, key));
            prop_assert_eq!(order(&derived, key), order(&fresh, key));
        }
    }

    #[test]
    fn a_ring_derived_from_other_nodes_has_the_points_of_a_fresh_one(
        old in nodes(), new in nodes().prop_shuffle(), keys in keys(),
    ) {
        let (derived, fresh) = (default_ring(8, &old).with_nodes(new.clone()).unwrap(), default_ring(8, &new));
        prop_assert!(derived.points().eq(fresh.points()));
        for key in &keys {
            prop_assert_eq!(owner(&derived, key), owner(&fresh, key));
        }
    }
}

fn few_points(layout: Layout) -> Option<u32> {
    layout.default_points().map(|_| 12)
}

/// The nodes, with weights that the layout takes.
fn fit(layout: Layout, nodes: &[Node]) -> Vec<Node> {
    let fit = |node: &Node| {
        let weight = match layout {
            Layout::Murmur3 => node.weight(),
            Layout::Falcon | Layout::Md5 => Weight::whole((node.weight() > Weight::ZERO).into()),
            _ => Weight::whole((node.weight().thousandths() % 3) as u16),
        };
        Node::new(node.name(), weight).with_down(node.is_down())
    };
    nodes.iter().map(fit).collect()
}

#[test]
fn equal_scores_go_to_the_name_that_sorts_first() {
    let nodes = vec![node("b", 1), node("a", 1), node("B", 1)];
    let ring = Ring::with_hasher(|_| 7, Some(2), nodes).unwrap();
    assert_eq!(owner(&ring, "key"), Some("B"));
    assert_eq!(order(&ring, "key"), ["B", "a", "b"]);
}

#[test]
fn heavy_nodes_among_many_light_ones_own_what_the_definition_says() {
    for (heavy, weight) in [(1, 10_000), (1, 300), (3, 100), (70, 500)] {
        let weight = |i: u16| if i < heavy { weight - i } else { 1 };
        let nodes = Vec::from_iter((0..500).map(|i| node(&format!("n{i}"), weight(i))));
        let ring = default_ring(2, &nodes);
        for key in (0..60).map(|n| format!("key {n}")) {
            let expected = defined_order(2, &nodes, &key);
            assert_eq!(owner(&ring, &key), Some(expected[0]));
            let second = ring.find(key.as_bytes(), |node| nodes[node].name() != expected[0]);
            assert_eq!(second.map(|node| nodes[node].name()), Some(expected[1]));
        }
    }
}

#[test]
fn a_search_among_refusing_nodes_does_not_walk_the_whole_ring() {
    let mut nodes: Vec<_> = (0..50).map(|i| node(&format!("n{i}"), 10_000)).collect();
    nodes.insert(0, Node::new("light", Weight::from_thousandths(2)));
    nodes.insert(0, Node::new("lighter", Weight::from_thousandths(1)));
    let ring = default_ring(512, &nodes);
    for acceptable in [0, 2] {
        let mut asked = 0;
        let found = ring.find(b"key", |node| {
            asked += 1;
            node < acceptable
        });
        assert_eq!(found.is_some(), acceptable > 0);
        assert!(asked < 100, "asked {asked} times");
    }
}
