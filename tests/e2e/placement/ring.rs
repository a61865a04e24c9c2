use serde_json::json;

use super::*;

#[test]
fn it_reports_weights_points_and_shares() {
    let upstreams = ["a", "b weight = 3", "spare backup = true"];
    let config = pool("web", "ring.layout = 'nginx'", &upstreams) + &discovering("found");
    let folder = Folder::new(&config);
    let report = folder.run("ring --json").json();
    let upstreams = report["pools"][0]["upstreams"].as_array().unwrap();
    let expected = [
        ("a", 1.0, 160, 0.25),
        ("b", 3.0, 480, 0.75),
        ("spare", 1.0, 160, 0.0),
    ];
    assert_eq!(upstreams.len(), expected.len());
    for (upstream, expected) in upstreams.iter().zip(expected) {
        let fields = ["name", "weight", "points", "intended_share"].map(|name| &upstream[name]);
        assert_eq!(json!(fields), json!(expected));
        assert!((upstream["share"].as_f64().unwrap() - expected.3).abs() < 0.05);
    }
    assert_eq!(report["skipped"][0]["name"], "found");
    assert_mentions(&folder.run("ring --pool found").failure(1), &["discovers"]);
}

#[test]
fn the_table_has_a_bar_for_each_share() {
    let text = Folder::new(&pool("web", "", &["a weight = 2.5", "spare backup = true"]))
        .run("ring")
        .success();
    let expected = "\
pool web: murmur3 layout, shares of 1,000,000 sampled keys
UPSTREAM  WEIGHT  POINTS  INTENDED  ACTUAL
a            2.5     512    100.0%  100.0%  ████████████████████████████████
spare          1     512        0%      0%  backup
";
    assert_eq!(text, expected);
}

#[test]
fn points_are_listed_by_position() {
    let folder = Folder::new(&pool(
        "web",
        "ring = { layout = 'conhash', points = 2 }",
        &["a"],
    ));
    assert_eq!(
        folder.run("ring --points").success(),
        "3889387256\ta\n4083908847\ta\n"
    );
    let points = ["3889387256", "4083908847"].map(|at| json!({ "position": at, "upstream": "a" }));
    let expected = json!({ "pool": "web", "points": points });
    assert_eq!(folder.run("ring --points --json").json(), expected);
}
