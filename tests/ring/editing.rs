//! Changing a ring, and measuring the change.

use super::*;

#[test]
fn shares_follow_the_weights() {
    let nodes = vec![node("a", 1), node("b", 2), node("c", 5), node("d", 0)];
    let shares = Ring::new(Layout::Murmur3, None, nodes)
        .unwrap()
        .shares(20_000);
    for (share, intended) in shares.into_iter().zip([0.125, 0.25, 0.625, 0.0]) {
        assert!(
            (share - intended).abs() <= intended * 0.06,
            "{share} for {intended}"
        );
    }
}

#[test]
fn a_diff_matches_nodes_by_name() {
    let old = ring_of(Layout::Murmur3, None, &["a", "b", "c", "d"]);
    let mut new = old.clone();
    new.remove("a").unwrap();
    let diff = old.diff(&new, 4000);
    assert_eq!(diff.keys(), 4000);
    assert_eq!(diff.moved_share(), old.shares(4000)[0]);
    assert_eq!(diff.least_share(), 0.25);
    assert_eq!(diff.moves().len(), 3);
    assert!(diff.moves().all(|moved| moved.from == Some("a")));
    assert!(diff.moves().is_sorted_by(|a, b| a.keys >= b.keys));

    new.add(node("a", 1)).unwrap();
    let diff = old.diff(&new, 4000);
    assert_eq!((diff.moved(), diff.least_share()), (0, 0.0));
}

#[test]
fn an_empty_ring_places_nothing() {
    for &layout in Layout::ALL {
        let (empty, one) = (ring_of(layout, None, &[]), ring_of(layout, None, &["a"]));
        assert_eq!((empty.owner(b"key"), empty.order(b"key")), (None, vec![]));
        assert_eq!(empty.diff(&empty, 10).moved(), 0);
        let diff = one.diff(&empty, 10);
        let moves: Vec<_> = diff.moves().map(|m| (m.from, m.to, m.keys)).collect();
        assert_eq!(moves, [(Some("a"), None, 10)]);
        assert_eq!(empty.diff(&one, 10).moved(), 10);
    }
}

#[test]
fn a_node_that_got_no_point_owns_nothing() {
    let nodes = vec![node("heavy", 1000), node("light", 1)];
    let ring = Ring::new(Layout::Hashring, None, nodes).unwrap();
    assert_eq!(order(&ring, "key"), ["heavy"]);
    assert_eq!(ring.find(b"key", |node| node == 1), None);
}

#[test]
fn a_refused_edit_changes_nothing() {
    let mut ring = ring_of(Layout::Falcon, None, &["a", "b"]);
    let before = ring.nodes().to_vec();
    assert_eq!(ring.add(node("a", 1)).unwrap_err().node(), Some(2));
    assert_eq!(
        ring.reweight("b", Weight::whole(2)).unwrap_err().node(),
        Some(1)
    );
    assert_eq!(
        ring.remove("c").unwrap_err().to_string(),
        "no node is named \"c\""
    );
    assert_eq!(ring.nodes(), before);
}

#[test]
fn a_callers_hash_serves_keys_and_outlasts_edits() {
    let caseless = |bytes: &[u8]| u64::from(crc32fast::hash(&bytes.to_ascii_lowercase()));
    let mut ring = Ring::with_hasher(caseless, None, vec![node("a", 1)]).unwrap();
    ring.add(node("b", 1)).unwrap();
    for i in 0..100 {
        assert_eq!(
            owner(&ring, &format!("key{i}")),
            owner(&ring, &format!("KEY{i}"))
        );
    }
    assert!((ring.shares(4000)[0] - 0.5).abs() < 0.04);
}

#[test]
fn a_large_ring_places_keys_like_a_fresh_one_after_every_edit() {
    let mut random = fastrand::Rng::with_seed(1);
    let node = |number: usize, weight| Node::new(format!("n{number}"), Weight::whole(weight));
    let mut nodes = Vec::from_iter((0..300).map(|number| node(number, 1)));
    let mut ring = Ring::new(Layout::Murmur3, Some(4), nodes.clone()).unwrap();
    for step in 0..80 {
        let index = random.usize(..nodes.len());
        // Some that join have left before, and some far outweigh the rest.
        let joiner = node(random.usize(..900), random.choice([0, 1, 3, 5000]).unwrap());
        match step % 4 {
            0 => drop(nodes.remove(index)),
            1 => nodes[index] = nodes[index].clone().with_down(true),
            _ if nodes.iter().any(|node| node.name() == joiner.name()) => nodes.swap(0, index),
            _ => nodes.insert(index, joiner),
        }
        ring = ring.with_nodes(nodes.clone()).unwrap();
        let fresh = Ring::new(Layout::Murmur3, Some(4), nodes.clone()).unwrap();
        assert!(ring.points().eq(fresh.points()));
        assert_eq!(ring.shares(200), fresh.shares(200));
        let key = step.to_string().into_bytes();
        let order = ring.order(&key);
        assert_eq!(order, fresh.order(&key));
        for wanted in [[index, index], [index, (index + 7) % nodes.len()]] {
            let first = order.iter().copied().find(|node| wanted.contains(node));
            assert_eq!(ring.find(&key, |node| wanted.contains(&node)), first);
        }
    }
}
