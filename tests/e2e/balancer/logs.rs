//! What the log says about traffic, and that it never holds traffic up.

use super::*;

#[test]
fn text_logs_tell_the_story_of_a_failover_without_colour() {
    let [a, b, c] = three();
    let lb = Balancer::start(&format!(
        "log.format = 'text'\n{}",
        one_pool(CHECKED_OFTEN, &[&a, &b, &c])
    ));
    b.stop();
    let down = wait_health(&lb, "b", "down").text;
    let fields = r#"pool=web upstream=b reason="connection refused" healthy=2/3 moved=""#;
    assert!(down.contains("WARN") && down.contains(fields), "{down}");
    b.start();
    assert!(wait_health(&lb, "b", "up").text.contains("INFO"));
    assert!(lb.lines().iter().all(|line| !line.text.contains('\x1b')));
}

#[test]
fn every_json_line_is_an_object_with_time_level_and_message() {
    let (a, b) = (Backend::named("a"), Backend::refusing("b"));
    let lb = Balancer::start(&one_pool("", &[&a, &b]));
    lb.reload_rejected("nonsense");
    lb.signal(Signal::TERM);
    assert_eq!(lb.wait_exit(), Some(0));
    for line in lb.lines() {
        assert!(
            ["time", "level", "message"]
                .iter()
                .all(|name| line.json[name].is_string()),
            "{}",
            line.text
        );
    }
    assert_eq!(lb.lines().last().unwrap().message, "stopped");
}

#[test]
fn probes_and_connections_are_not_logged_by_default() {
    let a = Backend::named("a");
    let lb = Balancer::start(&one_pool(CHECKED_OFTEN, &[&a]));
    reached(&lb);
    eventually("it has probed five times", || lb.checks_passed("a") > 5);
    assert_eq!(lb.lines().last().unwrap().message, "ready");
}

#[test]
fn log_connections_gives_a_line_for_each() {
    let relay = Relay::new("");
    let (client, server) = relay.open();
    transfer(&client, &server, 1, 3 * MIB);
    transfer(&server, &client, 2, 499);
    client.finish();
    server.finish();
    let line = relay.wait_closed("finished");
    assert_eq!(line.field("listener"), relay.lb.address().to_string());
    assert_eq!(
        line.field("client"),
        client.local_addr().unwrap().to_string()
    );
    assert_eq!(line.field("upstream"), relay.backend.to_string());
    assert!(
        line.has(&[("pool", "web"), ("key", "127.0.0.1")]),
        "{}",
        line.text
    );
    assert_eq!(line.json["bytes_sent"], 3 * MIB);
    assert_eq!(line.json["bytes_received"], 500);
    assert!(line.get("duration").is_some());
}

#[test]
fn a_reload_changes_the_format_and_turns_connection_lines_on() {
    let a = Backend::named("a");
    let pool = one_pool("", &[&a]);
    let lb = Balancer::start(&pool);
    lb.reload(&format!(
        "log = {{ format = 'text', connections = true }}\n{pool}"
    ));
    who(client(0), lb.address());
    let line = lb.wait_log("connection closed");
    assert!(
        line.json.is_null() && line.text.contains(" upstream=a "),
        "{}",
        line.text
    );
}

#[test]
fn a_hostile_server_name_stays_text() {
    const NAME: &[u8] = b"x\nERROR forged\r\"\x1b[2J\x07<b>\xff\xc2\x9b\\";
    let a = Backend::named("a");
    for format in ["text", "json"] {
        let pool = one_pool("balance = 'sni'", &[&a]);
        let lb = Balancer::start(&format!(
            "log = {{ format = '{format}', connections = true }}\n{pool}"
        ));
        let stream = connect(lb.address());
        stream.send(Hello::named(NAME).bytes());
        assert_eq!(stream.line(), "a");
        stream.finish();
        let line = lb.wait_log("connection closed");
        assert!(
            line.text.contains("forged") && line.has(&[("reason", "finished")]),
            "{}",
            line.text
        );
        assert!(!line.text.chars().any(char::is_control), "{:?}", line.text);
        assert_eq!(line.json.is_object(), format == "json");
    }
}

#[test]
fn a_flood_of_refusals_becomes_a_count() {
    let lb = Balancer::start(&one_pool(UNCHECKED, &[&Backend::refusing("a")]));
    let start = std::time::Instant::now();
    (0..100).for_each(|n| connect_from(client(n), lb.address()).expect_closed());
    let summaries = || lb.logged("clients refused");
    let counted = || {
        summaries()
            .iter()
            .map(|line| line.json["count"].as_u64().unwrap())
            .sum::<u64>()
    };
    eventually("all are counted", || counted() == 100);
    assert!(summaries().len() as u64 <= 2 + start.elapsed().as_secs() / 5);
}

#[test]
fn traffic_flows_while_nobody_reads_the_log_and_dropped_lines_are_counted() {
    let a = Backend::named("a");
    let config = |settings| {
        let pool = one_pool(&format!("balance = 'sni'\n{settings}"), &[&a]);
        format!("log.connections = true\n{pool}")
    };
    let lb = Balancer::start(&config(""));
    let address = lb.address();
    let visit = |name: &[u8]| {
        let stream = connect(address);
        stream.send(Hello::named(name).bytes());
        assert_eq!(stream.line(), "a");
        stream.reset();
    };
    lb.pause_log();
    let mut batches = 0..100;
    while lb.status()["dropped_log_lines"] == 0 {
        batches.next().expect("the log's queue has no bound");
        // Escaped, this name makes a long line, and few of those fill the queue.
        (0..250).for_each(|_| visit(&[1; 250]));
    }
    lb.save(&config("attempts = 2"));
    lb.run(["reload"]).success();

    lb.resume_log();
    eventually("lines are written again", || {
        visit(b"again");
        let last = lb.logged("connection closed").pop();
        last.is_some_and(|line| line.has(&[("key", "again")]))
    });
}

#[test]
fn it_stops_although_nobody_reads_the_log() {
    let a = Backend::named("a");
    let lb = Balancer::start(&format!("log.connections = true\n{}", one_pool("", &[&a])));
    lb.pause_log();
    // More lines than the pipe holds.
    (0..8).for_each(|_| drop(reached(&lb)));
    lb.signal(Signal::TERM);
    assert_eq!(lb.wait_exit(), Some(0));
}
