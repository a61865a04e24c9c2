//! A backend's health check.

use std::path::Path;
use std::time::Duration;

use super::http_check::Exchange;
use super::keywords::refuse;
use super::lexer::Line;
use super::redis_check;
use super::sections::{Global, Proxy};
use super::server::Probe;
use super::tcp_check::{Connect, Dialogue};
use crate::import::findings::{Findings, Result};
use crate::import::model::{Check, Payload, Redis, Step, Text, Tls, is_among};

pub const OPTIONS: &str = "httpchk tcp-check mysql-check pgsql-check redis-check smtpchk ldap-check ssl-hello-chk external-check";

/// An anonymous LDAPv3 bind, and the start of the result that says "success".
const LDAP_BIND: &[u8] = b"\x30\x0c\x02\x01\x01\x60\x07\x02\x01\x03\x04\x00\x80\x00";
const LDAP_SUCCESS: &[u8] = b"\x0a\x01\x00";
/// The end of a MySQL packet's header, and protocol 10 where an error would have 0xff.
const MYSQL_GREETING: &[u8] = b"\0\0\0\x0a";

/// Gives a command what HAProxy gives it. Text from the file reaches it only as arguments.
const COMMAND_SHIM: &str = "export HAPROXY_PROXY_NAME=\"$RINGLB_POOL\" HAPROXY_SERVER_NAME=\"$RINGLB_UPSTREAM\" \
    HAPROXY_SERVER_ADDR=\"$RINGLB_HOST\" HAPROXY_SERVER_PORT=\"$RINGLB_PORT\"; exec \"$@\" \"$RINGLB_HOST\" \"$RINGLB_PORT\"";

pub struct Plan<'a> {
    pub check: Check,
    pub connect: Option<Connect<'a>>,
}

/// `bound` is the address and port of a `listen` section's first `bind`.
pub fn plan<'a>(
    proxy: &Proxy<'a>,
    bound: Option<&(String, u16)>,
    global: &Global,
    findings: &mut Findings,
) -> Plan<'a> {
    let is_option =
        |line: &&Line| matches!(line.values()[..], ["option", name, ..] if is_among(name, OPTIONS));
    let mut plan = Plan {
        check: Check::Tcp,
        connect: None,
    };
    let option = proxy.lines().rfind(is_option);
    let kind = option.map(|line| line.words[1].value.as_str());
    for (keyword, needs) in [("tcp-check", "tcp-check"), ("http-check", "httpchk")] {
        if let Some(line) = proxy
            .own
            .iter()
            .find(|line| line.keyword() == keyword)
            .filter(|_| kind != Some(needs))
        {
            findings.note(
                &line.place,
                format!("`{keyword}` is dropped: HAProxy ignores it without `option {needs}`"),
            );
        }
    }
    // A section that says anything about its check inherits no rule for it.
    let rules = |keyword: &'static str| {
        let is_rule = move |line: &&Line| line.keyword() == keyword;
        let own = proxy
            .own
            .iter()
            .any(|line| is_rule(&line) || is_option(&line));
        let skipped = if own {
            proxy.line_count() - proxy.own.len()
        } else {
            0
        };
        proxy.lines().skip(skipped).filter(is_rule)
    };
    let Some(option) = option else { return plan };
    match kind {
        Some("httpchk") => {
            let mut exchange = Exchange::new();
            let is_inherited = !proxy.own.iter().any(|line| std::ptr::eq(line, option));
            let sends = |line: &Line| matches!(line.values()[..], ["http-check", "send", ..]);
            if !(is_inherited && proxy.own.iter().any(sends)) {
                let outcome = exchange.start(option, findings);
                findings.check(&option.place, outcome);
            }
            for line in rules("http-check") {
                let outcome = exchange.add(line, findings);
                findings.check(&line.place, outcome);
            }
            plan.connect = exchange.connect.take();
            plan.check = Check::Http(exchange.finish(&option.place, findings), None);
        }
        Some("tcp-check") => {
            let mut dialogue = Dialogue::default();
            for line in rules("tcp-check") {
                let outcome = dialogue.add(line, findings);
                findings.check(&line.place, outcome);
            }
            plan.connect = dialogue.connect;
            if dialogue.steps.iter().any(|step| step.expect.is_some()) {
                plan.check = Check::Expect(dialogue.steps);
            } else if !dialogue.steps.is_empty() && findings.blockers.is_empty() {
                findings.note(
                    &option.place,
                    "this check expects nothing, so ringlb only connects and sends nothing",
                );
            }
        }
        Some("external-check") => {
            let check = command(proxy, bound, global, findings);
            plan.check = findings.check(&option.place, check).unwrap_or(Check::Tcp);
        }
        _ => {
            let check = built_in(option, findings);
            plan.check = findings.check(&option.place, check).unwrap_or(Check::Tcp);
        }
    }
    plan
}

fn built_in(line: &Line, findings: &mut Findings) -> Result<Check> {
    let words = line.values();
    line.settle(|at| at == 3 && words[1] == "mysql-check", findings)?;
    let bytes = |bytes: &[u8]| Some(Payload::Bytes(bytes.into()));
    let text = |text: &str| Some(Payload::Text(text.into()));
    let step = |send, expect| Step { send, expect };
    Ok(match words[1..] {
        ["redis-check"] => Check::Redis(Redis::default()),
        ["ssl-hello-chk"] => {
            findings.note(&line.place, "as in HAProxy, any TLS answer passes, even an alert; check = \"tls\" wants a handshake");
            ssl_hello()
        }
        ["mysql-check", "user", _, ..] => Check::Mysql {
            user: line.words[3].text(),
        },
        ["mysql-check"] => {
            findings.note(&line.place, "MySQL blocks a host that keeps leaving at the greeting; prefer check = \"mysql\" with a `user`");
            Check::Expect(vec![step(None, bytes(MYSQL_GREETING))])
        }
        ["pgsql-check", ..] => {
            findings.note(&line.place, "like HAProxy, ringlb does not log in, but it names the user `postgres`; set `user` and `password` for a full check");
            Check::Postgres
        }
        ["ldap-check"] => Check::Expect(vec![step(bytes(LDAP_BIND), bytes(LDAP_SUCCESS))]),
        ["smtpchk", ref hello @ ..] => {
            let hello = match hello {
                [verb @ ("HELO" | "EHLO"), domain] => format!("{verb} {domain}\r\n"),
                _ => "HELO localhost\r\n".into(),
            };
            let quit = step(text("QUIT\r\n"), None);
            Check::Expect(vec![
                step(None, text("220 ")),
                step(text(&hello), text("250")),
                quit,
            ])
        }
        _ => return refuse(&words),
    })
}

/// A server that refuses clients without a server name passes this, and would fail a handshake.
fn ssl_hello() -> Check {
    let record = b"\x16\x03\x00\x00\x2d\x01\x00\x00\x29\x03\x00";
    let (random, one_cipher) = ([0; 32], b"\x00\x00\x02\x00\x2f\x01\x00");
    Check::Expect(vec![Step {
        send: Some(Payload::Bytes([&record[..], &random, one_cipher].concat())),
        // The major version in every record's header, which no text protocol sends.
        expect: Some(Payload::Bytes(vec![3])),
    }])
}

fn command(
    proxy: &Proxy,
    bound: Option<&(String, u16)>,
    global: &Global,
    findings: &mut Findings,
) -> Result<Check> {
    let setting = |name| {
        let is_wanted =
            |line: &&Line| matches!(line.values()[..], ["external-check", own, _] if own == name);
        proxy.lines().rfind(is_wanted)
    };
    let program = setting("command").ok_or("there is no `external-check command`")?;
    program.settle(|at| at == 2, findings)?;
    let mut words: Vec<Text> = ["/bin/sh", "-c", COMMAND_SHIM, "check"]
        .map(Text::from)
        .into();
    if let Some(path) = setting("path") {
        path.settle(|_| false, findings)?;
        words.extend([
            "/usr/bin/env".into(),
            format!("PATH={}", path.words[2].value).into(),
        ]);
    }
    words.push(program.words[2].text());
    words.extend(match bound {
        Some((host, port)) => [host.into(), port.to_string().into()],
        None => ["NOT_USED".into(), "NOT_USED".into()],
    });
    let outside = if global.chroot.is_empty() {
        ""
    } else {
        ", outside HAProxy's chroot"
    };
    findings.note(
        &program.place,
        format!("the command runs as ringlb's user{outside}, and of the HAPROXY_ variables gets PROXY_NAME, SERVER_NAME, SERVER_ADDR and SERVER_PORT"),
    );
    Ok(Check::Command(words))
}

/// The same check over TLS.
pub fn over_tls(check: Check, probe: &Probe, sni: Option<&str>, global: &Global) -> Result<Check> {
    let verify = probe.verify.unwrap_or(!global.skips_verification);
    let ca_file = probe.ca_file.filter(|file| verify && *file != "@system-ca");
    let tls = Tls {
        host: sni.or(probe.sni).or(probe.verify_host).map(Into::into),
        verify,
        ca_file: ca_file.map(|file| {
            Path::new(global.ca_base)
                .join(file)
                .to_string_lossy()
                .into()
        }),
    };
    let impossible = "ringlb cannot hold this dialogue over TLS";
    match check {
        _ if probe.has_certificate => Err("ringlb's checks show no client certificate".into()),
        _ if check == Check::Tcp || check == ssl_hello() => Ok(Check::Tls(tls)),
        Check::Redis(redis) => Ok(Check::Redis(Redis {
            tls: Some(tls),
            ..redis
        })),
        Check::Expect(steps) => {
            let redis = redis_check::recognise(&steps).ok_or(impossible)?;
            Ok(Check::Redis(Redis {
                tls: Some(tls),
                ..redis
            }))
        }
        Check::Http(http, _) => Ok(Check::Http(http, Some(tls))),
        Check::Command(_) => Ok(check),
        _ => Err(impossible.into()),
    }
}

/// Without `timeout check`, the interval is the limit. With it, that is added to the connect's.
pub fn timeout(
    check: &Check,
    interval: Duration,
    connect: Option<Duration>,
    read: Option<Duration>,
) -> Duration {
    let connect = connect.map_or(interval, |connect| connect.min(interval));
    match (read, check) {
        (None, _) | (_, Check::Command(_)) => interval,
        (Some(_), Check::Tcp) => connect,
        (Some(read), _) => connect + read,
    }
}
