//! Metrics against known traffic, and the alert rules.

use std::fs;

use super::web::{expect_metrics, get, scrape};
use super::{NO_CHECKS, QUICK_CHECKS, shipped, with_http};
use crate::support::*;

#[test]
fn connections_and_bytes_are_counted_while_open_and_after() {
    let a = Backend::named("a");
    let lb = Balancer::start(&with_http(NO_CHECKS, &[&a]));
    let on_listener = |name| format!("listener_connections_{name}{{listener='{}'}}", lb.address());
    let expect = |open, sent| {
        let greetings = 3 * "a\n".len() as u32;
        let expected = [
            (&*on_listener("open"), open),
            (&on_listener("total"), 3),
            ("pool_connections_open{pool='web'}", open),
            ("pool_connect_duration_seconds_count{pool='web'}", 3),
            (
                "pool_connect_duration_seconds_bucket{pool='web',le='+Inf'}",
                3,
            ),
            ("upstream_connections_open{pool='web',upstream='a'}", open),
            ("upstream_connections_total{pool='web',upstream='a'}", 3),
            ("upstream_sent_bytes_total{pool='web',upstream='a'}", sent),
            (
                "upstream_received_bytes_total{pool='web',upstream='a'}",
                sent + greetings,
            ),
        ];
        expect_metrics(&lb, &expected);
    };
    let streams = [(); 3].map(|()| connect(lb.address()));
    for stream in &streams {
        assert_eq!(stream.line(), "a");
        stream.ping();
    }
    expect(3, 12);

    // Large enough to take the bulk path.
    let block = vec![7; 100_000];
    for _ in 0..20 {
        streams[0].send(&block);
        streams[0].expect_bytes(&block);
    }
    expect(3, 2_000_012);

    streams[2].reset();
    drop(streams);
    expect(0, 2_000_012);
    expect_metrics(
        &lb,
        &[
            ("pool_closes_total{pool='web',reason='finished'}", 2),
            ("pool_closes_total{pool='web',reason='client-reset'}", 1),
            ("pool_closes_total{pool='web',reason='idle-timeout'}", 0),
        ],
    );
}

#[test]
fn retries_and_refusals_are_counted() {
    let (a, b) = (Backend::named("a"), Backend::refusing("b"));
    let deny = format!("deny = ['{}']\npool =", client(99));
    let lb = Balancer::start(&with_http(NO_CHECKS, &[&a, &b]).replacen("pool =", &deny, 1));
    let owners = lb.which(&[], (0..20).map(client));
    let retried = owners.iter().filter(|owner| *owner == "b").count() as u32;
    assert!(retried > 0);
    for n in 0..20 {
        assert_eq!(who(client(n), lb.address()), "a");
    }
    connect_from(client(99), lb.address()).expect_closed();

    let denied = format!(
        "listener_refusals_total{{listener='{}',reason='denied'}}",
        lb.address()
    );
    expect_metrics(
        &lb,
        &[
            (&denied, 1),
            ("pool_retries_total{pool='web'}", retried),
            (
                "upstream_connect_failures_total{pool='web',upstream='b'}",
                retried,
            ),
            ("upstream_connections_total{pool='web',upstream='a'}", 20),
            ("upstream_connections_total{pool='web',upstream='b'}", 0),
        ],
    );
}

#[test]
fn health_drains_weights_and_shares_show() {
    let [a, b, c] = ["a", "b", "c"].map(Backend::named);
    let config = with_http(QUICK_CHECKS, &[&a, &b, &c]);
    let lb = Balancer::start(&config.replace(&a.upstream(""), &a.upstream("weight = 3")));
    b.stop();
    lb.run(["drain", "c"]).success();
    expect_metrics(
        &lb,
        &[
            ("ready", 1),
            ("upstream_up{pool='web',upstream='a'}", 1),
            ("upstream_up{pool='web',upstream='b'}", 0),
            ("upstream_drained{pool='web',upstream='a'}", 0),
            ("upstream_drained{pool='web',upstream='c'}", 1),
            ("upstream_weight{pool='web',upstream='a'}", 3),
            ("upstream_effective_weight{pool='web',upstream='a'}", 3),
            ("upstream_share_ratio{pool='web',upstream='a'}", 1),
            ("upstream_share_ratio{pool='web',upstream='b'}", 0),
            (
                "upstream_checks_total{pool='web',upstream='a',result='failed'}",
                0,
            ),
        ],
    );
    let samples = scrape(&lb);
    for result in ["passed", "failed"] {
        let series =
            format!(r#"ringlb_upstream_checks_total{{pool="web",upstream="b",result="{result}"}}"#);
        assert!(samples[&series] >= 1.0, "{series}");
    }
}

#[test]
fn a_reload_keeps_totals_and_takes_away_the_series_of_what_it_removed() {
    let (a, gone) = (Backend::named("a"), Backend::named("gone"));
    let lb = Balancer::start(&with_http(NO_CHECKS, &[&a, &gone]));
    let served = (0..10)
        .filter(|&n| who(client(n), lb.address()) == "a")
        .count() as u32;
    let before = scrape(&lb);
    let mentions = |text: &str| scrape(&lb).keys().any(|series| series.contains(text));
    let fingerprint = || {
        lb.status()["pools"][0]["fingerprint"]
            .as_str()
            .unwrap()
            .to_owned()
    };
    let old_fingerprint = fingerprint();
    assert!(mentions("gone") && mentions(&old_fingerprint));

    lb.reload_rejected("[[broken");
    expect_metrics(
        &lb,
        &[
            ("config_rejected", 1),
            ("reloads_total{outcome='applied'}", 0),
        ],
    );
    lb.reload(&with_http(NO_CHECKS, &[&a]));
    expect_metrics(
        &lb,
        &[
            ("config_rejected", 0),
            ("reloads_total{outcome='applied'}", 1),
            ("reloads_total{outcome='rejected'}", 1),
            (
                "upstream_connections_total{pool='web',upstream='a'}",
                served,
            ),
        ],
    );
    assert!(!mentions("gone") && !mentions(&old_fingerprint) && mentions(&fingerprint()));
    let loaded = "ringlb_config_load_timestamp_seconds";
    assert!(scrape(&lb)[loaded] > before[loaded]);
    assert!(scrape(&lb)["ringlb_config_load_duration_seconds"] > 0.0);
}

#[test]
fn clients_add_no_series() {
    let a = Backend::named("a");
    let lb = Balancer::start(&with_http("balance = 'sni'", &[&a]));
    let series = || Vec::from_iter(scrape(&lb).into_keys());
    let before = series();
    for n in 0..5 {
        let stream = connect_from(client(n), lb.address());
        stream.send(Hello::named(format!("\"}}\n{n}.test")).bytes());
        assert_eq!(stream.line(), "a");
    }
    assert_eq!(series(), before);
}

#[test]
fn the_manual_and_the_alert_rules_name_the_metrics_that_exist() {
    let a = Backend::named("a");
    let text = get(&Balancer::start(&with_http(NO_CHECKS, &[&a])), "/metrics").body;
    let families = text
        .lines()
        .filter_map(|line| line.strip_prefix("# TYPE ")?.split(' ').next());
    let families = Vec::from_iter(families);
    let read = |file| fs::read_to_string(shipped(file)).unwrap();

    let manual = read("docs/metrics.md");
    let rows = manual
        .lines()
        .filter_map(|line| line.strip_prefix("| `")?.split('`').next());
    assert_eq!(
        Vec::from_iter(rows.filter(|name| name.starts_with("ringlb_"))),
        families
    );
    let rules = read("packaging/alerts.yml");
    for word in rules.split(|c: char| !c.is_alphanumeric() && c != '_') {
        assert!(
            !word.starts_with("ringlb_") || families.contains(&word),
            "{word}"
        );
    }
}

#[test]
#[ignore = "needs promtool, from Debian's prometheus"]
fn promtool_accepts_the_metrics() {
    let a = Backend::named("a");
    let odd = format!(r#"{{ name = '"}}\<b>é', address = '{}' }}"#, a.address());
    let lb = Balancer::start(&with_http(NO_CHECKS, &[&a]).replace(&a.upstream(""), &odd));
    who(client(0), lb.address());
    let text = get(&lb, "/metrics").body;
    assert!(text.contains(r#"upstream="\"}\\<b>é""#), "{text}");
    tool("promtool", ["check", "metrics"])
        .stdin(text)
        .run()
        .success();
}

#[test]
#[ignore = "needs promtool, from Debian's prometheus"]
fn promtool_accepts_the_rules_and_they_fire_when_they_should() {
    for (verb, file) in [
        ("check", "packaging/alerts.yml"),
        ("test", "tests/e2e/operate/alerts.test.yml"),
    ] {
        tool("promtool", [verb, "rules"])
            .arg(shipped(file))
            .run()
            .success();
    }
}
