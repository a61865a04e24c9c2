use std::io::{BufRead, BufReader, Write};
use std::process::Stdio;

use ringlb::ring::Layout;
use serde_json::{Value, json};

use super::*;

fn three() -> Folder {
    Folder::new(&pool("web", "", &["a", "b", "c"]))
}

#[test]
fn every_vector_matches_through_a_config_file() {
    for layout in Layout::ALL {
        let path = format!("{}/tests/vectors/{layout}.json", env!("CARGO_MANIFEST_DIR"));
        let vectors: Value = serde_json::from_slice(&fs::read(path).unwrap()).unwrap();
        for case in vectors["cases"].as_array().unwrap() {
            let mut settings = format!("ring.layout = '{layout}'\n");
            if let Some(points) = case["points"].as_u64() {
                settings += &format!("ring.points = {points}");
            }
            let (mut upstreams, mut command) = (Vec::new(), String::from("which -"));
            for upstream in case["upstreams"].as_array().unwrap() {
                let name = upstream["name"].as_str().unwrap();
                upstreams.push(format!("{name} weight = {}", upstream["weight"]));
                if upstream["down"] == true {
                    command += &format!(" --down {name}");
                }
            }
            let upstreams: Vec<_> = upstreams.iter().map(String::as_str).collect();
            let folder = Folder::new(&pool("web", &settings, &upstreams));
            let (mut keys, mut expected) = (String::new(), String::new());
            for (key, owner) in case["keys"].as_object().unwrap() {
                keys += &format!("{key}\n");
                expected += &format!("{key}\t{}\n", owner.as_str().unwrap());
            }
            let answer = folder.command(&command).stdin(keys).run().success();
            assert_eq!(answer, expected, "{layout}, {}", case["title"]);
        }
    }
}

#[test]
fn keys_are_normalised_and_printed_as_typed() {
    let settings = "client_prefix = { v4 = 24, v6 = 48 }";
    let folder = Folder::new(&pool("web", settings, &["a", "b", "c", "d", "e", "f"]));
    for pair in [
        ["::ffff:192.0.2.9", "192.0.2.0"],
        ["2001:DB8:0:7::1", "2001:db8::"],
        ["Shop.Example.", "shop.example"],
    ] {
        let answer = folder
            .run(&format!("which --order {}", pair.join(" ")))
            .success();
        let rows = rows(&answer);
        assert_eq!([rows[0][0], rows[1][0]], pair);
        assert_eq!(rows[0][1..], rows[1][1..]);
    }
}

#[test]
fn backups_come_last_and_own_keys_only_without_primaries() {
    for layout in ["murmur3", "nginx", "hashring"] {
        let upstreams = ["spare backup = true", "a", "b", "idle weight = 0"];
        let folder = Folder::new(&pool(
            "web",
            &format!("ring.layout = '{layout}'"),
            &upstreams,
        ));
        let ask = |line| folder.command(line).stdin(key_lines(30)).run().success();
        for row in rows(&ask("which - --order")) {
            assert!(
                matches!(row[1..], ["a", "b", "spare"] | ["b", "a", "spare"]),
                "{row:?}"
            );
        }
        assert_eq!(ask("which - --down a").matches("\tb\n").count(), 30);
        assert_eq!(
            ask("which - --down a --down b")
                .matches("\tspare\n")
                .count(),
            30
        );
    }
}

#[test]
fn an_upstream_that_is_taken_as_down_is_never_the_answer() {
    let refusal = three()
        .run("which key --down a --down b --down c")
        .failure(1);
    assert_mentions(&refusal, &["no upstream of pool web"]);
}

#[test]
fn json_holds_what_the_lines_do() {
    let folder = three();
    let text = folder.run("which --order one two").success();
    let entry = |row: &Vec<_>| json!({ "key": row[0], "upstream": row[1], "order": row[1..] });
    let keys: Vec<_> = rows(&text).iter().map(entry).collect();
    let answer = folder.run("which --order --json one two").json();
    assert_eq!(answer, json!({ "pool": "web", "keys": keys }));
    assert_eq!(folder.run("which --json -").json()["keys"], json!([]));
}

#[test]
fn how_the_keys_were_saved_changes_nothing() {
    let folder = three();
    let ask = |bytes: &[u8]| folder.command("which -").stdin(bytes).run().success();
    let clean = folder.run("which 192.0.2.1 shop.example").success();
    let untidy = "\u{feff} 192.0.2.1\t\r\n\r\n \r\n\u{a0}shop.example";
    assert_eq!(ask(untidy.as_bytes()), clean);
    assert_eq!(
        ask(&Vec::from_iter(
            untidy.encode_utf16().flat_map(u16::to_le_bytes)
        )),
        clean
    );
}

#[test]
fn a_line_that_is_no_key_is_named_and_controls_stay_text() {
    let folder = three();
    let ask = |bytes: &[u8]| folder.command("which -").stdin(bytes).run();
    assert_mentions(&ask(b"a\ncaf\xe9\n").failure(1), &["stdin:2", "UTF-8"]);
    assert_mentions(
        &ask(&[b'a'; 200_000]).failure(1),
        &["stdin:1", "1024 bytes"],
    );
    assert_eq!(rows(&ask(b"a\tb\x1b[2J").success())[0][0], r"a\tb\u{1b}[2J");
}

#[test]
fn it_says_why_it_cannot_answer() {
    let config = pool("web", "", &["alpha"])
        + &pool("turns", "balance = 'round-robin'", &["a"])
        + &discovering("found");
    let folder = Folder::new(&config);
    for (line, code, words) in [
        ("which key", 2, ["--pool", "found, turns, web"]),
        ("which key --pool wbe", 1, ["`wbe`", "web"]),
        (
            "which key --pool web --down alpah",
            1,
            ["`alpah`", "did you mean `alpha`"],
        ),
        ("which key --pool turns", 1, ["pool turns", "round-robin"]),
        ("which key --pool found", 1, ["app.test:443", "--live"]),
        ("which key --live", 1, ["no running balancer", "lb.toml"]),
    ] {
        assert_mentions(&folder.run(line).failure(code), &words);
    }
}

#[test]
fn a_discovered_backup_matters_only_once_it_is_reached() {
    let upstreams = "upstreams = ['192.0.2.1:443', { discover = 'app.test:443', backup = true }]";
    let folder = Folder::new(&pool("web", upstreams, &[]));
    assert_eq!(folder.run("which key").success(), "key\t192.0.2.1:443\n");
    for line in ["which key --order", "which key --down 192.0.2.1:443"] {
        assert_mentions(&folder.run(line).failure(1), &["discovers"]);
    }
}

#[test]
fn a_pipe_is_answered_line_by_line_and_may_close() {
    let folder = three();
    let mut command = folder.command("which -").into_command();
    command
        .stdin(Stdio::piped())
        .stdout(Stdio::piped())
        .stderr(Stdio::piped());
    let mut child = command.spawn().unwrap();
    let (mut input, output) = (child.stdin.take().unwrap(), child.stdout.take().unwrap());
    input.write_all(b"first\n").unwrap();
    let reader = std::thread::spawn(|| BufReader::new(output).lines().next());
    eventually("the first key is answered", || reader.is_finished());
    assert!(
        reader
            .join()
            .unwrap()
            .unwrap()
            .unwrap()
            .starts_with("first\t")
    );

    eventually("it notices the closed pipe", || {
        input.write_all(b"more\n").is_err()
    });
    let ended = child.wait_with_output().unwrap();
    assert_eq!((ended.status.code(), ended.stderr), (Some(0), vec![]));
}

#[test]
fn a_key_that_no_client_could_have_gets_a_warning_and_still_an_answer() {
    let folder = three();
    let run = |command, keys: &str| folder.command(command).stdin(keys).run();
    for (key, advice) in [
        ("203.0.113.999", "four numbers"),
        ("203.0.113.07", "leading zeros"),
        ("42 203.0.113.7", "one key on each line"),
        ("203.0.113.7,web", "one key on each line"),
        ("# note", "no comments"),
        ("\"203.0.113.7\"", "letters, digits"),
        ("bücher.example", "xn--"),
        ("*.example", "letters, digits"),
    ] {
        let output = run("which -", key);
        assert!(output.stderr.contains(advice), "{key}: {}", output.stderr);
        assert!(output.success().starts_with(&format!("{key}\t")));
    }
    assert!(
        run("plan lb.toml --keys -", "# note")
            .stderr
            .contains("`# note`")
    );
    let numbers = String::from_iter((0..100).map(|n| format!("{n}\n")));
    assert_eq!(run("which -", &numbers).stderr.lines().count(), 6);
    assert_eq!(
        run("which -", "::ffff:192.0.2.1\n_a.Example.\nxn--p1ai").stderr,
        ""
    );
}
