//! The status page, in a browser.

use std::io::{Read, Write};
use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;

use serde_json::{Value, json};

use super::browser::Browser;
use super::{NO_CHECKS, QUICK_CHECKS, with_http};
use crate::network::name_server::{Machines, NameServer};
use crate::support::*;

const SCRIPT: &str = "<script>alert(1)</script>";

fn open(lb: &Balancer) -> Browser {
    Browser::open(&format!("http://{}/", lb.admin_address()))
}

fn count(page: &mut Browser, selector: &str) -> Value {
    page.evaluate(&format!("document.querySelectorAll('{selector}').length"))
}

fn texts(page: &mut Browser, selector: &str) -> Value {
    page.evaluate(&format!(
        "[...document.querySelectorAll('{selector}')].map((e) => e.textContent)"
    ))
}

/// A file whose pool `web` has these upstreams, by name and address.
fn web_of(settings: &str, upstreams: impl Iterator<Item = (String, String)>) -> String {
    let entry = |(name, address)| format!("{{ name = '{name}', address = '{address}' }}");
    let list = Vec::from_iter(upstreams.map(entry)).join(",");
    with_http(settings, &[]).replace("[]", &format!("[{list}]"))
}

/// At each width, nothing sticks out, scrolls within the page or is cut, and no cell is hidden.
#[track_caller]
fn expect_to_fit(page: &mut Browser) {
    let misfits = "[...document.querySelectorAll('body *:not(svg *, input)')].filter((e) =>
        e.checkVisibility()
          ? e.getBoundingClientRect().right > innerWidth + 1
            || (e.tagName !== 'svg' && getComputedStyle(e).overflow !== 'visible'
                && (e.scrollWidth > e.clientWidth || e.scrollHeight > e.clientHeight))
          : e.matches('tbody td')).map((e) => e.outerHTML.slice(0, 80))";
    for width in [320, 390, 740, 1060, 1440] {
        page.resize(width);
        assert_eq!(page.evaluate(misfits), json!([]), "at {width} pixels");
    }
    assert!(page.faults.is_empty(), "{:?}", page.faults);
}

/// Answers a Redis check, as the primary while the flag is set.
pub fn redis(name: &str, is_primary: bool) -> (Backend, Arc<AtomicBool>) {
    let flag = Arc::new(AtomicBool::new(is_primary));
    let is_primary = flag.clone();
    let backend = Backend::script(move |mut stream| {
        let mut request = [0; 256];
        while let length @ 1.. = stream.read(&mut request)? {
            let asks_role = String::from_utf8_lossy(&request[..length]).contains("INFO");
            stream.write_all(match (asks_role, is_primary.load(Relaxed)) {
                (true, true) => b"$11\r\nrole:master\r\n",
                (true, false) => b"$10\r\nrole:slave\r\n",
                (false, _) => b"+PONG\r\n",
            })?;
        }
        Ok(())
    });
    (backend.called(name), flag)
}

#[test]
#[ignore = "needs Debian's chromium"]
fn it_follows_a_failover_a_rejected_file_and_the_end_and_names_stay_text() {
    let [a, b, script] = ["a", "b", SCRIPT].map(Backend::named);
    let lb = Balancer::start(&with_http(QUICK_CHECKS, &[&a, &b, &script]));
    let mut keys = (0..).map(client);
    let key = keys.find(|&key| who(key, lb.address()) == SCRIPT).unwrap();
    let _open = connect_from(key, lb.address());

    let mut page = open(&lb);
    page.expect_text("#verdict h2", "All is well: 3 upstreams up");
    page.expect_text("#figures", "Open1New");
    assert_eq!(count(&mut page, ".ring .slice"), 3);
    page.type_into("#key", "<img src=x onerror=alert(1)>");
    page.expect_text("#answer p", "`<img src=x onerror=alert(1)>` is no address");
    page.type_into("#key", &key.to_string());
    page.expect_text("#answer b", SCRIPT);

    script.stop();
    page.expect_text("#verdict h2", "1 of 3 upstreams down, in web");
    page.expect_text(".problem", &format!("Down: {SCRIPT}, for "));
    page.expect_text(".problem", "connection refused. Since ");
    page.expect_text(".effect", "Its clients went 50% to a, 50% to b.");
    page.expect_text("#upstreams tbody tr", "✕ down");
    page.expect_text("#events li", &format!("{SCRIPT} down in web"));
    page.expect_text("#answer b", &who(key, lb.address()));
    page.expect_text(".of-down .reading", "1 now");
    assert_eq!(count(&mut page, ".axis circle.warning"), 1);
    assert_eq!(count(&mut page, ".ring .slice"), 2);
    assert_eq!(count(&mut page, ".ring .cross"), 1);
    expect_to_fit(&mut page);

    script.start();
    page.expect_text("#verdict h2", "3 upstreams up");
    page.expect_text("#events li", "was down for ");
    lb.reload_rejected(&format!(
        "'<img src=x onerror=alert(1)>{}' = 1",
        "x".repeat(200)
    ));
    page.expect_text("#notices pre", "<img src=x");
    assert_eq!(count(&mut page, "main script, main img"), 0);
    expect_to_fit(&mut page);

    let foreign =
        "performance.getEntriesByType('resource').filter((r) => !r.name.startsWith(origin)).length";
    assert_eq!(page.evaluate(foreign), 0);
    drop(lb);
    page.expect_text("#lost", "Lost the balancer");
    assert!(page.faults.is_empty(), "{:?}", page.faults);
}

#[test]
#[ignore = "needs Debian's chromium"]
fn a_database_without_its_primary_comes_before_thirty_of_two_hundred_down() {
    let (live, doomed) = (Backend::named("live"), Backend::named("doomed"));
    let ((db1, _), (db2, promoted)) = (redis("db1", true), redis("db2", false));
    let at = |n| {
        if (100..130).contains(&n) {
            &doomed
        } else {
            &live
        }
    };
    let web = (0..200).map(|n| (format!("n{n}"), at(n).to_string()));
    let config = format!(
        "{}[pool.api]\nbalance = 'round-robin'\nupstreams = ['{live}']\n\
         [pool.zdb]\nupstreams = [{}, {}]\n\
         health = {{ check = 'redis', role = 'primary', interval = '100ms', timeout = '10s' }}",
        web_of(
            "health = { interval = '1s', timeout = '10s', fall = 1 }",
            web
        ),
        db1.upstream(""),
        db2.upstream("")
    );
    let lb = Balancer::start(&config);
    let mut page = open(&lb);
    page.expect_text("#verdict h2", "All is well");
    page.expect_text(".pool-row:last-child", "Clients go to db1, the primary.");
    page.expect_text("#pool-heading", "round-robin");
    assert!(!texts(&mut page, "#pool").to_string().contains("murmur3"));

    doomed.stop();
    db1.stop();
    page.expect_text("#verdict h2", "Pool zdb has no primary in service");
    page.expect_text(".is-outage .effect", "New clients are refused.");
    page.expect_text(".pool-row:nth-child(2) .problem", "30 of 200 upstreams");
    page.expect_text(".pool-row:nth-child(2) .effect", "over the other 170");
    page.expect_text("#events", "30 upstreams down in web");
    assert_eq!(
        texts(&mut page, ".pool-row h3"),
        json!(["zdb", "web", "api"])
    );
    assert_eq!(count(&mut page, ".pool-row:nth-child(2) .problem"), 1);
    assert_eq!(
        texts(&mut page, ".tiles .badge"),
        json!(["✕ down", "◇ standby"])
    );
    expect_to_fit(&mut page);

    page.click(".pool-row:nth-child(2)");
    page.expect_text("#picture", "170 of 200 up");
    assert_eq!(count(&mut page, ".grid .fill-down"), 30);
    expect_to_fit(&mut page);

    promoted.store(true, Relaxed);
    page.expect_text("#verdict h2", "31 of 203 upstreams down");
    page.expect_text("#pools", "All clients go to db2.");
    page.expect_text("#pool-heading", "Pool web");
}

#[test]
#[ignore = "needs Debian's chromium"]
fn among_two_thousand_upstreams_the_troubled_come_first_and_a_filter_finds_any() {
    let name = |n| format!("n{n}.a-long-name-without-an-end.eu-central-1.compute.example");
    let upstreams = (0..2000).map(|n| (name(n), format!("unix:{n}.sock")));
    let others = (0..50).map(|n| format!("[pool.p{n}]\n{NO_CHECKS}\nupstreams = ['unix:p']\n"));
    let lb = Balancer::start(&(web_of(NO_CHECKS, upstreams) + &String::from_iter(others)));
    lb.run(["drain", &name(1750)]).success();

    let mut page = open(&lb);
    page.expect_text(".pool-row", "Drained: n1750.");
    page.expect_text("#upstreams tbody tr", "n1750.");
    assert_eq!(count(&mut page, ".grid rect"), 2000);
    page.expect_text("#upstreams .paging", "Show 100 more of 1990");
    expect_to_fit(&mut page);
    page.click("#upstreams [data-more]");
    assert_eq!(count(&mut page, "#upstreams tbody tr"), 110);
    page.click(".grid rect:nth-child(8)");
    page.expect_text("#upstreams tbody tr", "n7.");
    page.type_into("#find-pool", "p42");
    assert_eq!(texts(&mut page, ".pool-row h3"), json!(["p42"]));
    page.type_into("#filter", "N1234.");
    page.expect_text("#upstreams tbody tr", "n1234.");

    // An update leaves the pool, the filter and its focus alone.
    lb.run(["enable", &name(1750)]).success();
    page.expect_text("#verdict h2", "2050 upstreams up");
    assert_eq!(count(&mut page, "#upstreams tbody tr"), 1);
    assert_eq!(page.evaluate("document.activeElement.value"), "N1234.");
    assert!(page.faults.is_empty(), "{:?}", page.faults);
}

#[test]
#[ignore = "needs Debian's chromium"]
fn behind_a_password_it_shows_each_address_and_outlasts_an_upgrade() {
    let (dns, machines) = (NameServer::start(), Machines::at(&["127.0.0.2"]));
    dns.set("two.test", &["127.0.0.2", "127.0.0.3"]);
    let port = machines.port();
    let web = web_of("", [("a".into(), format!("two.test.:{port}"))].into_iter());
    let launch = Balancer::with(&format!(
        "dns.servers = ['{}']\n{web}password_file = 'password'",
        dns.address()
    ));
    std::fs::write(launch.dir().join("password"), "made-up\n").unwrap();
    let lb = launch.start();

    let mut page = Browser::open(&format!("http://me:made-up@{}/", lb.admin_address()));
    page.expect_text("#verdict h2", "An address is down in web");
    let verdicts = [
        format!("✕ 127.0.0.3:{port} down: connection refused"),
        format!("✓ 127.0.0.2:{port} up"),
    ];
    assert_eq!(texts(&mut page, ".address"), json!(verdicts));
    expect_to_fit(&mut page);

    lb.run(["upgrade"]).success();
    lb.run(["drain", "a"]).success();
    page.expect_text("#verdict h2", "Pool web has no upstream in service");
    assert!(page.faults.is_empty(), "{:?}", page.faults);
}

#[test]
#[ignore = "needs Debian's chromium"]
fn it_shows_unsaved_state_and_an_upgrade_is_one_event() {
    let (a, b) = (Backend::named("a"), Backend::named("b"));
    let config = with_http(QUICK_CHECKS, &[&a, &b]);
    let lb = Balancer::start(&config);
    b.stop();
    lb.wait_log("upstream down");
    crate::upgrade::upgrade(&lb);
    b.start();
    let mut page = open(&lb);
    page.expect_text("#events li", "b up in web");
    assert_eq!(
        texts(&mut page, "#events b"),
        json!(["b up in web", "Took over", "b down in web", "Ready"])
    );

    lb.reload(&format!("state_dir = 'lb.toml/state'\n{config}"));
    page.expect_text("#verdict h2", "Trouble with state_dir");
    page.expect_text("#notices p", "State is not being saved");
    expect_to_fit(&mut page);
}
