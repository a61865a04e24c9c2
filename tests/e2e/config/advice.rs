//! Advice that is followed mends the mistake, and one run reports every mistake.
//!
//! The tests read the advice from the message, as an operator would.

use ringlb::config::{foreign_keys, foreign_values};

use super::{check, file, parse, valid};
use crate::support::*;

/// A valid file in which the table `table` has these settings too.
fn with(table: &str, settings: &str) -> String {
    let inline = settings.replace('\n', ", ");
    match table {
        "" => file(settings, "", ""),
        "listener" => file("", settings, ""),
        "routes" => file("", &format!("routes = [{{ {inline}, alpn = 'h2' }}]"), ""),
        "pool" => file("", "", settings),
        "upstreams" => file("", "", &format!("upstreams = [{{ {inline} }}]")),
        "health" | "ring" | "client_prefix" => file("", "", &format!("{table} = {{ {inline} }}")),
        "steps" => file(
            "",
            "",
            &format!("health = {{ check = 'expect', steps = [{{ {inline} }}] }}"),
        ),
        _ => file(&format!("{table} = {{ {inline} }}"), "", ""),
    }
}

/// The reason of each mistake.
fn mistakes(text: &str) -> Vec<String> {
    let Err(diagnostic) = parse(text) else {
        return Vec::new();
    };
    let others = diagnostic.others().iter();
    let others = others.map(|other| other.split_once(": ").unwrap().1.to_owned());
    [diagnostic.reason().to_owned()]
        .into_iter()
        .chain(others)
        .collect()
}

#[track_caller]
fn advice_on(text: &str, key: &str) -> String {
    let (all, opening) = (mistakes(text), format!("unknown key `{key}`"));
    let advice = all.iter().find_map(|reason| reason.strip_prefix(&opening));
    advice
        .unwrap_or_else(|| panic!("{all:?} in\n{text}"))
        .to_owned()
}

fn enclosed(text: &str, mark: char) -> impl Iterator<Item = &str> {
    text.split(mark).skip(1).step_by(2)
}

/// Each table that the advice sends a key to, with what else it must say there.
fn homes(advice: &str) -> Vec<(&str, String)> {
    let Some((_, places)) = advice.split_once("it belongs ") else {
        return Vec::new();
    };
    let home = |place| {
        let table = enclosed(place, '`').next().unwrap_or_default();
        let condition =
            str::split_once(place, ", with ").map(|(_, with)| with.split(" or ").next().unwrap());
        let table = table.trim_matches(['[', ']']).trim_end_matches(".NAME");
        (
            table,
            condition
                .map(|line| format!("\n{line}"))
                .unwrap_or_default(),
        )
    };
    places.split(", or ").map(home).collect()
}

/// `key` is known in that table, and counts there. Its value is no concern.
#[track_caller]
fn assert_at_home(key: &str, (table, condition): (&str, String)) {
    let text = with(table, &format!("{key} = 1{condition}"));
    for reason in mistakes(&text) {
        let is_misplaced =
            reason.starts_with("unknown key") || reason.contains("no effect with check");
        assert!(!is_misplaced, "{reason} in\n{text}");
    }
}

#[test]
fn each_of_the_peers_keys_gets_advice_that_works() {
    let mut followed = 0;
    for (table, word) in foreign_keys() {
        let word = word.replace('-', "_");
        let tables = table.map_or(vec!["", "listener", "pool", "upstreams", "health"], |t| {
            vec![t]
        });
        for table in tables {
            let advice = advice_on(&with(table, &format!("{word} = 1")), &word);
            let mut quoted = enclosed(&advice, '`');
            if advice.starts_with("; remove it: ") {
                continue;
            } else if advice.starts_with("; ringlb calls it") {
                let (key, homes) = (quoted.next().unwrap(), homes(&advice));
                if homes.is_empty() {
                    // Whatever is wrong with it under its right name was reported in the same run.
                    let [before, after] =
                        [&*word, key].map(|key| mistakes(&with(table, &format!("{key} = 1"))));
                    let is_news = |reason: &&String| !before.contains(reason);
                    assert_eq!(after.iter().find(is_news), None, "{word} in `{table}`");
                }
                homes.into_iter().for_each(|home| assert_at_home(key, home));
            } else {
                let settings: Vec<_> = quoted.filter(|text| text.contains(" = ")).collect();
                assert!(!settings.is_empty(), "{word} in `{table}`: {advice}");
                for setting in settings {
                    let address = if table == "upstreams" {
                        "\naddress = 'a:1'"
                    } else {
                        ""
                    };
                    valid(with(table, &format!("{setting}{address}")));
                }
            }
            followed += 1;
        }
    }
    assert!(followed > 200, "{followed}");
}

#[test]
fn each_of_the_peers_values_is_translated() {
    for (key, word) in foreign_values() {
        let table = match key {
            "check" | "role" => "health",
            "layout" => "ring",
            "protocol" => "routes",
            "level" => "log",
            _ => "pool",
        };
        let setting = |word| match key {
            "role" => with(table, &format!("check = 'redis'\nrole = '{word}'")),
            _ => with(table, &format!("{key} = '{word}'")),
        };
        let is_about_it = |reason: &&String| reason.contains("is not a value");
        let all = mistakes(&setting(word));
        let advice = all
            .iter()
            .find(is_about_it)
            .unwrap()
            .split_once("ringlb calls it");
        let own = enclosed(advice.unwrap().1, '`').next().unwrap();
        assert_eq!(mistakes(&setting(own)).iter().find(is_about_it), None);
    }
}

#[test]
fn a_key_in_any_wrong_table_is_sent_to_one_that_has_it() {
    let schema = ringlb(["schema"]).run().success();
    let keys = enclosed(&schema, '"')
        .filter(|word| word.chars().all(|c| c.is_ascii_lowercase() || c == '_'));
    let mut moves = Vec::new();
    for key in std::collections::BTreeSet::from_iter(keys.filter(|key| !key.is_empty())) {
        for table in [
            "",
            "listener",
            "routes",
            "pool",
            "upstreams",
            "health",
            "admin",
        ] {
            let own = format!("unknown key `{key}`; it belongs");
            let all = mistakes(&with(table, &format!("{key} = 1")));
            for home in all
                .iter()
                .filter(|reason| reason.starts_with(&own))
                .flat_map(|reason| homes(reason))
            {
                moves.push((key, home.0.to_owned(), home.1));
            }
        }
    }
    assert!(moves.len() > 300, "{}", moves.len());
    moves.sort();
    moves.dedup();
    for (key, table, condition) in moves {
        assert_at_home(key, (&table, condition));
    }
}

#[test]
fn a_host_and_a_port_are_joined_into_the_address() {
    for (table, settings, address) in [
        ("listener", "port = 80", "*:80"),
        ("listener", "host = '::1'\nport = '80'", "[::1]:80"),
        ("listener", "bind = '127.0.0.1'\nport = 80", "127.0.0.1:80"),
        ("admin", "port = 9900", "127.0.0.1:9900"),
        ("upstreams", "host = 'db.test'\nport = 5432", "db.test:5432"),
        (
            "upstreams",
            "address = '192.0.2.9'\nport = 80",
            "192.0.2.9:80",
        ),
        ("upstreams", "host = 'db.test:5432'", "db.test:5432"),
    ] {
        let text = |settings: &str| {
            with(table, settings).replace(
                "\naddress = '127.0.0.1:7000'\npool = 'web'\n",
                match table {
                    "listener" => "\npool = 'web'\n",
                    _ => "\naddress = '127.0.0.1:7000'\npool = 'web'\n",
                },
            )
        };
        let all = mistakes(&text(settings));
        assert_eq!(
            all.len(),
            1 + usize::from(settings.contains("bind")),
            "{all:?}"
        );
        let setting = enclosed(all.last().unwrap(), '`')
            .find(|text| text.contains(" = "))
            .unwrap();
        assert_eq!(setting, format!("address = \"{address}\""));
        valid(text(setting));
    }
    assert!(advice_on(&with("listener", "port = 80"), "port").starts_with("; remove `port`"));
    assert!(advice_on(&with("routes", "port = 80"), "port").starts_with("; choose from"));
}

#[test]
fn each_spelling_that_is_advised_for_a_value_is_accepted() {
    let durations = [
        ("", "keepalive"),
        ("", "shutdown_timeout"),
        ("", "shutdown_delay"),
        ("dns", "hold"),
        ("listener", "hello_timeout"),
        ("pool", "idle_timeout"),
        ("pool", "queue_timeout"),
        ("pool", "slow_start"),
        ("health", "interval"),
    ];
    let numbers = ["'0'", "0", "0.5", "60", "'60000'", "50000000"];
    let durations = durations
        .into_iter()
        .flat_map(|(table, key)| numbers.map(|n| (table, key, n)));
    let others = [
        ("listener", "address", "8080"),
        ("listener", "address", "[]"),
        ("listener", "address", "'80-90'"),
        ("listener", "address", "'localhost:80'"),
        ("listener", "address", "'tcp://0.0.0.0:80'"),
        ("admin", "address", "'unix:/run/a.sock'"),
        ("admin", "address", "'/run/a.sock'"),
        ("upstreams", "address", "'10.0.0.0/8'"),
        ("upstreams", "address", "':80'"),
        ("upstreams", "address", "'[2001:db8::1%eth0]:80'"),
        ("pool", "send_proxy", "false"),
        ("", "workers", "'auto'"),
    ];
    for (table, key, value) in durations.chain(others) {
        let [reason] = &mistakes(&with(table, &format!("{key} = {value}")))[..] else {
            panic!("{key} = {value} is not one mistake");
        };
        let help = reason
            .split_once("; ")
            .unwrap_or_else(|| panic!("no advice: {reason}"))
            .1;
        let spellings: Vec<_> = enclosed(help, '"').collect();
        assert!(
            !spellings.is_empty() || help.starts_with("leave it out"),
            "{reason}"
        );
        for spelling in spellings {
            valid(with(table, &format!("{key} = '{spelling}'")));
        }
    }
}

#[test]
fn a_wrong_header_is_one_mistake_and_the_advised_one_mends_it() {
    let good = file("", "", "");
    for (right, wrong, advised) in [
        ("[pool.web]", "[[pool.web]]", "[pool.web]"),
        ("[pool.web]", "[[pool]]\nname = 'web'", "[pool.web]"),
        ("[pool.web]", "[backend.web]", "`pool`"),
        ("[pool.web]", "[pools.web]", "`pool`"),
        ("[[listener]]", "[listener.main]", "[[listener]]"),
        ("[[listener]]", "[[frontend]]", "`listener`"),
    ] {
        let all = mistakes(&good.replace(right, wrong));
        assert!(
            matches!(&all[..], [one] if one.contains(advised)),
            "{wrong}: {all:?}"
        );
    }
}

#[test]
fn a_mistake_brings_no_false_ones_with_it() {
    let dotted = file("", "", "").replace("web", "db.eu.example");
    let header = "[pool.\"db.eu.example\"]";
    valid(dotted.replace("[pool.db.eu.example]", header));
    for (text, advice) in [
        (dotted, header),
        (with("upstreams", "weight = 2"), "has no `address`"),
        (
            with("pool", "balance = 'sni'\nip_hash = true"),
            "`balance` is set already",
        ),
        (with("pool", "attempts = 2\nretries = 1"), "remove it"),
        (
            with("pool", "balance = 'frist'\nfailback = false"),
            "did you mean `first`",
        ),
        (
            with("health", "check = 'htpp'\npath = '/'"),
            "did you mean `http`",
        ),
    ] {
        let all = mistakes(&text);
        assert!(matches!(&all[..], [one] if one.contains(advice)), "{all:?}");
    }
}

const FROM_HAPROXY: &str = r#"[[frontend]]
bind = "127.0.0.1:0"
maxconn = 100
default_backend = "web"

[backend.web]
balance = "leastconn"
retries = 3
servers = [{ target = "192.0.2.1:80", max_conns = 5 }]
"#;

#[test]
fn a_file_of_haproxys_words_is_mended_in_one_pass() {
    let error = check(FROM_HAPROXY).failure(1);
    assert!(error.ends_with("\nfound 10 mistakes\n"), "{error}");
    let mut text = FROM_HAPROXY.to_owned();
    for message in error.split("error: ").skip(1) {
        let word = enclosed(message, '`').next().unwrap();
        let (_, advice) = message.split_once("ringlb calls it").unwrap();
        text = text.replacen(word, enclosed(advice, '`').next().unwrap(), 1);
    }
    check(text).success();
}

#[test]
fn mistakes_of_every_kind_are_reported_together_in_the_files_order() {
    let text = "workers = 0\n\
        [[listener]]\naddress = ':80'\npool = 'wbe'\n\
        [[listener]]\nbind *:80\npool = 'web'\n\
        [pool.web]\nbalance = leastconn\nload_factor = 2\nidle_timeout = 5\n\
        upstreams = ['a:1', 'a:1']\nhealth.path = '/'\n\
        [pool.other]\nupstreams = ['b', 'c:0']\n";
    let expected = [
        "`workers` must be",
        "did you mean `web`",
        "ringlb calls it `address`",
        "write a setting as",
        "duplicate address",
        "go in quotes",
        "ringlb calls it `least-connections`",
        "does not hash",
        "needs a unit",
        "duplicate upstream",
        "no effect with check",
        "has no port",
        "port 0",
    ];
    let all = mistakes(text);
    assert_eq!(all.len(), expected.len(), "{all:#?}");
    for (reason, part) in all.iter().zip(expected) {
        assert!(reason.contains(part), "{part} in {all:#?}");
    }
}

#[test]
fn a_flood_of_mistakes_is_cut_short() {
    let keys = String::from_iter((0..5000).map(|n| format!("key{n} = 1\n")));
    let error = check(file(&keys, "", "")).failure(1);
    assert!(
        error.ends_with("stopped after 50 mistakes\n"),
        "{error:.1000}"
    );
}

#[test]
fn a_reload_reports_them_all_and_its_fields_describe_the_first() {
    let backend = Backend::named("a");
    let lb = Balancer::start(&one_pool("", &[&backend]));
    let line = lb.reload_rejected(&one_pool("retries = 3\nbalance = 'source'", &[&backend]));
    assert!(line.field("at").ends_with("lb.toml:6:1"));
    assert!(line.field("reason").starts_with("unknown key `retries`"));
    assert!(
        line.field("others")
            .contains("lb.toml:7:11: `source` is not")
    );
    let error = lb.run(["reload"]).failure(1);
    assert!(
        error.contains("`attempts`") && error.contains("`client-ip`"),
        "{error}"
    );
    assert_eq!(
        lb.status()["reloads"]["rejection"]["reason"],
        line.field("reason")
    );
}
