//! Settings that a layout cannot honour.

use super::*;

#[track_caller]
fn assert_refused(layout: Layout, points: Option<u32>, second: Node, at: Option<usize>, why: &str) {
    let nodes = vec![node("first", 1), second];
    let error = layout.validate(points, &nodes).unwrap_err();
    assert!(error.to_string().contains(why), "{error}");
    assert_eq!(error.node(), at);
    assert_eq!(Ring::new(layout, points, nodes).unwrap_err(), error);
}

#[test]
fn weights_that_a_layout_cannot_express() {
    for &layout in &Layout::ALL[1..] {
        let half = Node::new("a", Weight::from_thousandths(500));
        assert_refused(layout, None, half, Some(1), "whole weights, not 0.5");
    }
    assert_refused(Layout::Falcon, None, node("a", 2), Some(1), "above 1,");
    assert_refused(
        Layout::Md5,
        None,
        node("a", 2).with_down(true),
        Some(1),
        "above 1,",
    );
    assert_refused(Layout::GoZero, None, node("a", 101), Some(1), "above 100,");
    let heavy = Node::new("a", Weight::from_thousandths(65_535_001));
    assert_refused(Layout::Murmur3, None, heavy, Some(1), "65535.001");
}

#[test]
fn points_that_are_fixed_absent_or_too_many() {
    assert_refused(Layout::Nginx, Some(160), node("a", 1), None, "fixed");
    assert_refused(Layout::Hashring, Some(40), node("a", 1), None, "fixed");
    assert_refused(Layout::Murmur3, Some(0), node("a", 1), None, "at least 1");
    assert_refused(
        Layout::Murmur3,
        Some(8_000_001),
        node("a", 1),
        None,
        "16 million",
    );
    assert_refused(
        Layout::Conhash,
        Some(1000),
        node("a", 4000),
        None,
        "4 million",
    );
    assert_refused(
        Layout::Murmur2,
        Some(u32::MAX),
        node("a", 65_535),
        None,
        "4 million",
    );
    let long = node(&"a".repeat(2000), 1);
    assert_refused(
        Layout::Murmur3,
        Some(1_000_000),
        long,
        None,
        "too long to hash",
    );
}

#[test]
fn a_name_listed_twice() {
    assert_refused(Layout::Murmur3, None, node("first", 2), Some(1), "twice");
}

#[test]
fn names_that_murmur2_cannot_label() {
    for (length, labels) in [(28, 999), (29, 99), (30, 9), (31, 1), (200, 1)] {
        let long = node(&"a".repeat(length), 1);
        let ring = Ring::new(Layout::Murmur2, Some(labels), vec![long.clone()]).unwrap();
        assert_eq!(ring.points().len(), labels as usize);
        let why = format!("only {labels} of");
        assert_refused(Layout::Murmur2, Some(labels + 1), long, Some(1), &why);
    }
    // These two have one label between them.
    let twins = ["x", "y"].map(|end| node(&("a".repeat(32) + end), 1));
    let error = Layout::Murmur2.validate(Some(1), &twins).unwrap_err();
    assert_eq!(error.node(), Some(1));
}

#[test]
fn validate_counts_the_points() {
    let nodes = [node("a", 1), node("b", 1).with_down(true), node("c", 0)];
    let count = |layout: &Layout| layout.validate(None, &nodes).unwrap();
    let counts: Vec<_> = Layout::ALL.iter().map(count).collect();
    assert_eq!(counts, [1536, 320, 240, 40, 6, 2, 200, 600]);
}
