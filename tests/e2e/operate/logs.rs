//! The log's forms, levels and limits.

use super::web::{expect_metrics, scrape};
use super::{NO_CHECKS, QUICK_CHECKS, with_http};
use crate::support::*;

fn logging(settings: &str, pool: &str) -> String {
    format!("{pool}\n[log]\n{settings}\n")
}

/// Lines of three levels: `upstream down`, `ready` and `config rejected`.
fn three_levels(prepare: impl FnOnce(launch::Launch) -> launch::Launch) -> [String; 3] {
    let a = Backend::refusing("a");
    let config = logging("format = 'text'", &one_pool(QUICK_CHECKS, &[&a]));
    let lb = prepare(Balancer::with(&config)).spawn();
    let (down, ready) = (lb.wait_log("upstream down"), lb.wait_log("ready"));
    [down, ready, lb.reload_rejected("[[broken")].map(|line| line.text)
}

#[test]
fn text_has_a_time_a_level_and_no_colour() {
    // An inherited variable that names some other stream must change nothing.
    let lines = three_levels(|launch| launch.env("JOURNAL_STREAM", "1:1"));
    let starts = [
        "WARN  upstream down    pool=web upstream=a reason=\"connection refused\"",
        "INFO  ready",
        "ERROR config rejected  at=",
    ];
    for (line, start) in lines.iter().zip(starts) {
        let (time, rest) = line.split_once(' ').unwrap();
        humantime::parse_rfc3339(time).unwrap();
        assert!(rest.starts_with(start) && !line.contains('\x1b'), "{line}");
    }
}

#[test]
fn under_journald_lines_have_a_priority_and_no_time() {
    let script = r#"export JOURNAL_STREAM=$(stat -L -c %d:%i /dev/stderr); exec "$@""#;
    let lines = three_levels(|launch| launch.wrapper(["sh", "-c", script, "sh"]));
    let starts = [
        "<4>WARN  upstream down",
        "<6>INFO  ready",
        "<3>ERROR config rejected",
    ];
    for (line, start) in lines.iter().zip(starts) {
        assert!(line.starts_with(start), "{line}");
    }
}

#[test]
fn a_name_from_a_client_stays_text_in_both_formats() {
    let a = Backend::named("a");
    let pool = one_pool("balance = 'sni'", &[&a]);
    let lb = Balancer::start(&pool);
    for format in ["json", "text"] {
        lb.reload(&logging(
            &format!("format = '{format}'\nconnections = true"),
            &pool,
        ));
        let stream = connect(lb.address());
        stream.send(Hello::named("x\"\nforged \x1b[2J\u{9b}\u{202e}.test").bytes());
        stream.finish();
        let received = stream.rest().len();

        let line = lb.wait_log("connection closed");
        assert!(line.text.contains("forged"), "{}", line.text);
        assert!(
            line.text.chars().all(|c| c == ' ' || c.is_ascii_graphic()),
            "{}",
            line.text
        );
        match format {
            "json" => assert_eq!(line.json["bytes_received"], received),
            _ => assert!(line.text.contains(&format!(" bytes_received={received} "))),
        }
    }
    assert!(
        !lb.status()["events"]
            .to_string()
            .contains("connection closed")
    );
}

#[test]
fn a_reload_changes_the_level_and_status_keeps_what_the_log_leaves_out() {
    let a = Backend::named("a");
    let pool = one_pool(NO_CHECKS, &[&a]);
    let lb = Balancer::start(&pool);
    lb.save(&logging("level = 'error'", &pool));
    lb.run(["reload"]).success();
    lb.run(["drain", "a"]).success();
    assert!(
        lb.status()["events"]
            .to_string()
            .contains("upstream drained")
    );

    lb.save(&pool);
    lb.run(["reload"]).success();
    lb.run(["enable", "a"]).success();
    lb.wait_log("upstream enabled");
    assert!(lb.logged("upstream drained").is_empty());
}

#[test]
fn rust_log_overrides_the_level() {
    let a = Backend::refusing("a");
    let pool = one_pool(QUICK_CHECKS, &[&a]);
    Balancer::with(&logging("level = 'error'", &pool))
        .env("RUST_LOG", "info")
        .start();

    let quiet = Balancer::with(&pool).env("RUST_LOG", "warn").spawn();
    quiet.wait_log("upstream down");
    assert!(quiet.logged("listening").is_empty());
}

#[test]
fn an_unread_log_drops_counts_and_reports_lines_while_traffic_flows() {
    let a = Backend::named("a");
    let pool = with_http("balance = 'sni'\nhealth.check = 'none'", &[&a]);
    let lb = Balancer::start(&logging("connections = true", &pool));
    // Each of these bytes takes six in the log, so few connections fill the queue.
    let hello = Hello::named([1; 250]).bytes();
    let dropped = || scrape(&lb)["ringlb_dropped_log_lines_total"] as u32;

    lb.pause_log();
    let mut served = 0;
    while dropped() == 0 {
        assert!(served < 30_000, "no line was dropped");
        for _ in 0..500 {
            let stream = connect(lb.address());
            stream.send(&hello);
            assert_eq!(stream.line(), "a");
            served += 1;
        }
    }
    expect_metrics(&lb, &[("pool_connections_open{pool='web'}", 0)]);

    lb.resume_log();
    lb.wait_log("log lines dropped");
    eventually("every line is written or counted", || {
        let reports = lb.logged("log lines dropped");
        let reported: u32 = reports
            .iter()
            .map(|line| line.field("count").parse::<u32>().unwrap())
            .sum();
        reported == dropped() && lb.logged("connection closed").len() as u32 + reported == served
    });
}
