//! A pool's `health` table.

use super::{Table, Value, bare, list, one_or_more, seconds, text};
use crate::import::model::{Check, Health, Payload, Step, Tls};

pub fn table(health: &Health) -> Table {
    let mut table = Table::default();
    let kind = match &health.check {
        Check::Tcp => "tcp",
        Check::Tls(_) => "tls",
        Check::Http(_, None) => "http",
        Check::Http(_, Some(_)) => "https",
        Check::Expect(_) => "expect",
        Check::Mysql { .. } => "mysql",
        Check::Postgres => "postgres",
        Check::Redis(_) => "redis",
        Check::Command(_) => "command",
    };
    table.set("check", text(kind));
    table.set_some("port", health.port.map(bare));
    match &health.check {
        Check::Tcp | Check::Postgres => {}
        Check::Redis(redis) => {
            table.set_if(redis.wants_primary, "role", text("primary"));
            table.set_some("user", redis.user.clone().map(text));
            table.set_some("password", redis.password.clone().map(text));
            if let Some(settings) = &redis.tls {
                table.set("tls", bare(true));
                tls(&mut table, settings);
            }
        }
        Check::Tls(settings) => tls(&mut table, settings),
        Check::Http(http, settings) => {
            table.set_if(http.method != "GET", "method", text(&http.method));
            table.set_if(http.path != "/".into(), "path", text(http.path.clone()));
            let headers =
                (http.headers.iter()).map(|(name, value)| (name.clone(), text(value.clone())));
            let headers = Value::Table(Table(headers.collect()));
            table.set_if(!http.headers.is_empty(), "headers", headers);
            table.set_if(
                !http.status.is_empty(),
                "status",
                one_or_more(http.status.iter().map(bare)),
            );
            table.set_some("expect", http.expect.clone().map(text));
            settings
                .iter()
                .for_each(|settings| tls(&mut table, settings));
        }
        Check::Expect(steps) => match steps.as_slice() {
            [only] => table.0.extend(step(only).0),
            _ => table.set("steps", list(steps.iter().map(step).map(Value::Table))),
        },
        Check::Mysql { user } => table.set("user", text(user.clone())),
        Check::Command(words) => table.set("command", list(words.iter().cloned().map(text))),
    }
    table.set_if(!health.send_proxy, "send_proxy", bare(false));
    table.set_time("interval", health.interval, seconds(2));
    table.set_time("timeout", health.timeout, seconds(1));
    table.set_if(health.rise != 2, "rise", bare(health.rise));
    table.set_if(health.fall != 3, "fall", bare(health.fall));
    table
}

fn tls(table: &mut Table, tls: &Tls) {
    table.set_some("host", tls.host.as_ref().map(text));
    table.set_if(tls.verify, "verify", bare(true));
    table.set_some("ca_file", tls.ca_file.as_ref().map(text));
}

fn step(step: &Step) -> Table {
    let mut table = Table::default();
    for (key, payload) in [("send", &step.send), ("expect", &step.expect)] {
        match payload {
            Some(Payload::Text(payload)) => table.set(key, text(payload.clone())),
            Some(Payload::Bytes(bytes)) => {
                let pairs = Vec::from_iter(bytes.iter().map(|byte| format!("{byte:02x}")));
                table.set(&format!("{key}_hex"), text(pairs.join(" ")));
            }
            None => {}
        }
    }
    table
}
