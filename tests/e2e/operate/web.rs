//! A client for the balancer's HTTP endpoints.

use std::collections::BTreeMap;

use crate::support::*;

pub struct Response {
    pub code: u16,
    head: String,
    pub body: String,
}

impl Response {
    #[track_caller]
    pub fn header(&self, name: &str) -> &str {
        let mut headers = self.head.lines().filter_map(|line| line.split_once(": "));
        let found = headers.find(|header| header.0.eq_ignore_ascii_case(name));
        found.expect("no such header").1
    }

    #[track_caller]
    pub fn json(&self) -> serde_json::Value {
        assert_eq!(self.header("content-type"), "application/json");
        serde_json::from_str(&self.body).unwrap()
    }
}

#[track_caller]
pub fn get(lb: &Balancer, path: &str) -> Response {
    request(lb, "GET", path)
}

#[track_caller]
pub fn request(lb: &Balancer, method: &str, path: &str) -> Response {
    exchange(lb, &format!("{method} {path} HTTP/1.1\r\nHost: localhost"))
}

/// `head` is the request without its last two line ends.
#[track_caller]
pub fn exchange(lb: &Balancer, head: &str) -> Response {
    let stream = connect(lb.admin_address());
    stream.send(format!("{head}\r\n\r\n"));
    let text = String::from_utf8(stream.rest()).unwrap();
    let (head, body) = text.split_once("\r\n\r\n").expect("no whole response");
    Response {
        code: head.split(' ').nth(1).unwrap().parse().unwrap(),
        head: head.into(),
        body: body.into(),
    }
}

/// Every sample, by its series as written.
#[track_caller]
pub fn scrape(lb: &Balancer) -> BTreeMap<String, f64> {
    let text = get(lb, "/metrics").body;
    let samples = text.lines().filter(|line| !line.starts_with('#'));
    let pairs = samples.map(|line| line.rsplit_once(' ').unwrap());
    pairs
        .map(|(series, value)| (series.into(), value.parse().unwrap()))
        .collect()
}

/// Waits until one scrape has all of these values. Series leave out `ringlb_`, and use `'`.
#[track_caller]
pub fn expect_metrics(lb: &Balancer, expected: &[(&str, u32)]) {
    let differences = || {
        let samples = scrape(lb);
        let differs = |&(series, value): &(&str, u32)| {
            let found = samples.get(&format!("ringlb_{}", series.replace('\'', "\"")));
            (found != Some(&value.into())).then(|| format!("{series} is {found:?}, not {value}"))
        };
        Vec::from_iter(expected.iter().filter_map(differs))
    };
    if poll(PATIENCE, || differences().is_empty().then_some(())).is_none() {
        panic!("{:#?}", differences());
    }
}
