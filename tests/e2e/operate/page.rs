//! The status page, in a browser.

use super::browser::Browser;
use super::{NO_CHECKS, QUICK_CHECKS, with_http};
use crate::support::*;

const SCRIPT: &str = "<script>alert(1)</script>";

fn open(lb: &Balancer) -> Browser {
    Browser::open(&format!("http://{}/", lb.admin_address()))
}

fn count(page: &mut Browser, selector: &str) -> serde_json::Value {
    page.evaluate(&format!("document.querySelectorAll('{selector}').length"))
}

#[test]
#[ignore = "needs Debian's chromium"]
fn it_follows_a_failover_a_rejected_file_and_the_end_and_names_stay_text() {
    let [a, b, script] = ["a", "b", SCRIPT].map(Backend::named);
    let lb = Balancer::start(&with_http(QUICK_CHECKS, &[&a, &b, &script]));
    let key = (0..)
        .map(client)
        .find(|&key| who(key, lb.address()) == SCRIPT)
        .unwrap();
    let _open = connect_from(key, lb.address());

    let mut page = open(&lb);
    page.expect_text("#notices", "3 upstreams up");
    page.expect_text(".figures", "Open1New");
    assert_eq!(count(&mut page, ".ring .slice"), 3);
    page.type_into("#key", &key.to_string());
    page.expect_text("#answer b", SCRIPT);

    script.stop();
    page.expect_text("#notices", "1 of 3 upstreams down");
    page.expect_text("#notices li", &format!("down {SCRIPT} in web"));
    page.expect_text("#notices li", "connection refused. Its clients went to ");
    page.expect_text(".pool tbody tr", "✕ down");
    page.expect_text("#events tr", SCRIPT);
    page.expect_text("#answer b", &who(key, lb.address()));
    assert_eq!(count(&mut page, ".ring .slice"), 2);
    assert_eq!(count(&mut page, ".ring .cross"), 1);

    script.start();
    page.expect_text("#notices", "3 upstreams up");
    lb.reload_rejected("'<img src=x onerror=alert(1)>' = 1");
    page.expect_text("#notices pre", "<img src=x");
    assert_eq!(count(&mut page, "main script, main img"), 0);

    let foreign =
        "performance.getEntriesByType('resource').filter((r) => !r.name.startsWith(origin)).length";
    assert_eq!(page.evaluate(foreign), 0);
    drop(lb);
    page.expect_text("#lost", "Lost the balancer");
    assert!(page.faults.is_empty(), "{:?}", page.faults);
}

#[test]
#[ignore = "needs Debian's chromium"]
fn among_three_hundred_upstreams_the_troubled_come_first_and_a_filter_finds_any() {
    let upstreams =
        Vec::from_iter((0..300).map(|n| format!("{{ name = 'n{n}', address = 'unix:{n}.sock' }}")));
    let lb = Balancer::start(
        &with_http(NO_CHECKS, &[]).replace("[]", &format!("[{}]", upstreams.join(","))),
    );
    lb.run(["drain", "n250"]).success();

    let mut page = open(&lb);
    page.expect_text(".pool tbody tr", "n250");
    assert_eq!(count(&mut page, ".pool tbody tr"), 300);
    page.type_into(".pool input", "N123");
    page.expect_text(".pool tbody tr", "n123");

    // An update leaves the filter and its focus alone.
    lb.run(["enable", "n250"]).success();
    page.expect_text("#notices", "300 upstreams up");
    assert_eq!(count(&mut page, ".pool tbody tr"), 1);
    assert_eq!(page.evaluate("document.activeElement.value"), "N123");
    assert!(page.faults.is_empty(), "{:?}", page.faults);
}
