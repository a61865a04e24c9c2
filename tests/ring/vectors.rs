//! Golden placements, taken from the systems that the layouts reproduce.

use std::collections::BTreeMap;

use serde::Deserialize;

use super::*;

#[derive(Deserialize)]
struct Vectors {
    cases: Vec<Case>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct Case {
    title: String,
    points: Option<u32>,
    upstreams: Vec<Upstream>,
    keys: BTreeMap<String, String>,
    #[serde(default)]
    order: BTreeMap<String, Vec<String>>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct Upstream {
    name: String,
    weight: f64,
    #[serde(default)]
    down: bool,
}

#[test]
fn every_layout_matches_its_vectors() {
    let (mut keys, mut orders) = (0, 0);
    for &layout in Layout::ALL {
        let path = format!("{}/tests/vectors/{layout}.json", env!("CARGO_MANIFEST_DIR"));
        let vectors: Vectors = serde_json::from_slice(&std::fs::read(path).unwrap()).unwrap();
        for case in vectors.cases {
            let nodes = case.upstreams.into_iter().map(|upstream| {
                let weight = Weight::from_thousandths((upstream.weight * 1000.0).round() as u32);
                Node::new(upstream.name, weight).with_down(upstream.down)
            });
            let ring = Ring::new(layout, case.points, nodes.collect()).unwrap();
            let title = case.title;
            for (key, expected) in &case.keys {
                assert_eq!(
                    owner(&ring, key),
                    Some(&**expected),
                    "{layout}, {title}: {key}"
                );
                assert_eq!(order(&ring, key)[0], expected, "{layout}, {title}: {key}");
            }
            for (key, expected) in &case.order {
                assert_eq!(&order(&ring, key), expected, "{layout}, {title}: {key}");
            }
            keys += case.keys.len();
            orders += case.order.len();
        }
    }
    assert_eq!((keys, orders), (4806, 75));
}

#[test]
fn points_are_at_the_documented_positions() {
    let checks: [(Layout, &str, &[u128]); 7] = [
        (
            Layout::Nginx,
            "127.0.0.1:23001",
            &[2396562183, 2345703863, 133024236],
        ),
        (Layout::Hashring, "a", &[3522127265, 2709250454, 3310202261]),
        (Layout::Falcon, "a", &[2754246082]),
        (Layout::Md5, "a", &[0x6a9275b7f966e45ffb33492e358c8dff]),
        (Layout::GoZero, "a", &[7724885915240627825]),
        (Layout::Conhash, "a", &[4083908847, 3889387256]),
        (Layout::Murmur2, "192.168.2.136", &[3456706561]),
    ];
    for (layout, name, expected) in checks {
        let positions = positions(layout, name);
        assert!(positions.is_sorted(), "{layout}");
        assert!(expected.iter().all(|at| positions.contains(at)), "{layout}");
    }
}

#[test]
fn nginx_splits_names_into_host_and_port() {
    let of = |name| positions(Layout::Nginx, name);
    assert_eq!(of("UNIX:/run/a.sock"), of("/run/a.sock"));
    assert_eq!(of("web:"), of("web"));
    assert_eq!(of("unix:a:80"), of("a:80:"));
    assert_ne!(of("unix:a:80"), of("a:80"));
}

#[test]
fn a_key_on_a_point_stops_there_or_passes_as_the_layout_says() {
    let names = ["a", "b", "c", "d", "e", "f", "g", "h"];
    let labels = [
        (Layout::Md5, "NAME_0", true),
        (Layout::GoZero, "NAME0", true),
        (Layout::Conhash, "NAME0", true),
        (Layout::Murmur2, "NAME:1", true),
        (Layout::Murmur3, "NAME#0", true),
        (Layout::Hashring, "NAME-0", false),
        (Layout::Falcon, "0NAME", false),
    ];
    for (layout, label, stops) in labels {
        let ring = ring_of(layout, None, &names);
        let at_home = |name: &&str| owner(&ring, &label.replace("NAME", name)) == Some(name);
        assert_eq!(names.iter().all(at_home), stops, "{layout}");
    }
}

fn positions(layout: Layout, name: &str) -> Vec<u128> {
    let ring = ring_of(layout, None, &[name]);
    ring.points().map(|point| point.position).collect()
}
