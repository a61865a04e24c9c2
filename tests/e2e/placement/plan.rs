use std::fmt::Write;

use serde_json::json;

use super::*;

fn change(old: &str, new: &str) -> Folder {
    Folder::new(old)
        .with("new.toml", new)
        .with("keys", key_lines(2500))
}

#[test]
fn the_list_is_exactly_the_keys_on_which_the_two_files_differ() {
    let old = pool("web", "", &["a", "b", "c"]);
    for new in [
        pool("web", "", &["c weight = 2", "b", "d"]),
        pool("web", "client_prefix.v4 = 24", &["a", "b", "c"]),
        pool("web", "ring.layout = 'falcon'", &["a", "b", "c"]),
        pool("web", "ring.points = 7", &["a", "b", "c"]),
        pool("web", "", &["a", "b", "c backup = true"]),
    ] {
        let folder = change(&old, &new);
        let which = |line| folder.command(line).stdin(key_lines(2500)).run().success();
        let (before, after) = (which("which -"), which("which - -c new.toml"));
        let pairs = rows(&before).into_iter().zip(rows(&after));
        let moved = pairs.filter(|(old, new)| old != new);
        let moved: Vec<_> = moved.map(|(old, new)| [old[0], old[1], new[1]]).collect();
        assert!(moved.len() > 100);
        assert_eq!(
            rows(&folder.run("plan new.toml --keys keys --list").success()),
            moved
        );

        let report = folder.run("plan new.toml --keys keys --list --json").json();
        let entry = |[key, from, to]: &[&str; 3]| json!({ "pool": "web", "key": key, "from": from, "to": to });
        assert_eq!(
            report["list"],
            json!(Vec::from_iter(moved.iter().map(entry)))
        );
        let web = &report["pools"][0];
        assert_eq!(
            json!([web["name"], web["keys"], web["moved"]]),
            json!(["web", 2500, moved.len()])
        );
        for step in web["moves"].as_array().unwrap() {
            let taking = moved
                .iter()
                .filter(|[_, from, to]| step["from"] == *from && step["to"] == *to);
            assert_eq!(step["keys"], taking.count());
        }
    }
}

#[test]
fn it_says_what_changed_and_what_the_weights_predict() {
    let folder = change(
        &pool("web", "", &["a", "b"]),
        &pool("web", "", &["a", "b weight = 3"]),
    );
    let text = folder
        .command("plan new.toml --keys -")
        .stdin(key_lines(2500))
        .run()
        .success();
    assert_mentions(
        &text,
        &[
            "b weight 1 -> 3",
            "of 2,500)",
            "the weights predict about 25.0%",
            "\na     b ",
        ],
    );
}

#[test]
fn without_keys_it_samples_a_million() {
    let folder = change(
        &pool("web", "", &["a"]),
        &pool("web", "client_prefix.v6 = 64", &["b"]),
    );
    let web = &folder.run("plan new.toml --json").json()["pools"][0];
    assert_eq!(web["keys"], 1_000_000);
    assert_eq!(
        web["moves"],
        json!([{ "from": "a", "to": "b", "keys": 1_000_000 }])
    );
    assert_mentions(web["note"].as_str().unwrap(), &["IPv6"]);
}

#[test]
fn pools_that_cannot_be_compared_are_named() {
    let both = discovering("found") + &pool("same", "", &["a", "b"]);
    let old = both.clone()
        + &pool("web", "", &["a"])
        + &pool("gone", "", &["a"])
        + &pool("tls", "", &["a"]);
    let new = both + &pool("web", "", &["b"]) + &pool("tls", "balance = 'sni'", &["a"]);
    let folder = change(&old, &new).with("keys", "k\n");
    let listed = folder.run("plan new.toml --keys keys --list");
    assert_mentions(
        &listed.stderr,
        &[
            "found discovers",
            "gone is removed",
            "tls changes from client-ip to sni",
            "same: 0%",
        ],
    );
    assert_eq!(listed.success(), "k\ta\tb\tweb\n");
    assert_eq!(
        folder
            .run("plan new.toml --keys keys --list --pool web")
            .success(),
        "k\ta\tb\n"
    );
    assert_mentions(
        &folder.run("plan new.toml --pool found").failure(1),
        &["discovers"],
    );
}

#[test]
fn a_bad_missing_or_empty_file_is_named() {
    let config = pool("web", "", &["a"]);
    let folder = change(&config, &pool("web", "", &["a wieght = 2"]));
    assert_mentions(
        &folder.run("plan new.toml").failure(1),
        &["new.toml:", "wieght"],
    );
    assert_mentions(
        &folder.run("plan lb.toml --keys absent").failure(1),
        &["cannot read absent"],
    );
    assert_mentions(&folder.run("plan lb.toml --keys -").success(), &["empty"]);
}

#[test]
#[ignore = "slow: forty million keys"]
fn the_published_hashring_migrations_are_reproduced() {
    let all = [241, 242, 243, 244, 245].map(|host| format!("192.168.0.{host}:11212"));
    let all = all.each_ref().map(String::as_str);
    let first = |count| pool("web", "ring.layout = 'hashring'", &all[..count]);
    let mut keys = String::new();
    (0..10_000_000).for_each(|n| writeln!(keys, "10.10.10.10_{n}").unwrap());
    for (from, to, moved) in [
        (5, 4, 1839416),
        (5, 2, 5737265),
        (3, 2, 3072919),
        (4, 3, 2491462),
    ] {
        let folder = change(&first(from), &first(to));
        let plan = folder.command("plan new.toml --keys - --json").stdin(&keys);
        let web = &plan.limit(30 * PATIENCE).run().json()["pools"][0];
        assert_eq!(
            json!([web["keys"], web["moved"]]),
            json!([10_000_000, moved])
        );
    }
}
