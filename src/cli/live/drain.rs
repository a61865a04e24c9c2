//! `ringlb drain` and `ringlb enable`.

use std::io::ErrorKind;
use std::time::Duration;

use super::{Failure, say, text, warn};
use crate::admin::client::Client;
use crate::admin::protocol::{Member, Request};
use crate::daemon::status::Status;
use crate::logging::printable;

const POLL_INTERVAL: Duration = Duration::from_millis(500);

pub fn enable(client: &Client, member: Member) -> Result<(), Failure> {
    let pools: Vec<String> = client.ask(&Request::Enable(member.clone()))?;
    say(&format!(
        "enabled {} in {}",
        member.upstream,
        pools.join(", ")
    ))
}

pub fn drain(client: &Client, member: Member, wait: bool) -> Result<(), Failure> {
    let pools: Vec<String> = client.ask(&Request::Drain(member.clone()))?;
    let name = &member.upstream;
    let status: Status = client.ask(&Request::Status)?;
    for pool in status
        .pools
        .iter()
        .filter(|pool| pools.contains(&pool.name))
    {
        if !pool.upstreams.iter().any(|u| u.is_enabled()) {
            warn(&format!(
                "no upstream of {} is left in service, so its new clients are refused",
                pool.name
            ));
        }
    }
    let mut left = connections_left(&status, &pools, name)?;
    let (place, count) = (pools.join(", "), text::connections(left));
    progress(&format!("drained {name} in {place}: {count} left"))?;
    while wait && left > 0 {
        std::thread::sleep(POLL_INTERVAL);
        let status = client.ask(&Request::Status)?;
        let before = std::mem::replace(&mut left, connections_left(&status, &pools, name)?);
        if left != before {
            progress(&format!("{} left", text::connections(left)))?;
        }
    }
    Ok(())
}

/// A closed pipe must not end the wait: success tells a script that the upstream can be stopped.
fn progress(line: &str) -> Result<(), Failure> {
    match say(line) {
        Err(Failure::Output(error)) if error.kind() == ErrorKind::BrokenPipe => Ok(()),
        outcome => outcome,
    }
}

fn connections_left(status: &Status, pools: &[String], name: &str) -> Result<u64, Failure> {
    let in_pool = |pool: &String| {
        let found = status.pools.iter().find(|found| found.name == *pool);
        let change = match found.and_then(|pool| pool.upstreams.iter().find(|u| u.name == name)) {
            Some(upstream) if upstream.drained => return Ok(upstream.connections_open),
            Some(_) => "was enabled again in",
            None => "may still have connections, but was removed from",
        };
        let message = format!("{name} {change} {pool}");
        Err(Failure::Message(printable(&message).into()))
    };
    pools.iter().map(in_pool).sum()
}
