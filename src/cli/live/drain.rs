//! `ringlb drain` and `ringlb enable`.

use std::io::ErrorKind;
use std::time::{Duration, Instant};

use super::{Failure, say, text, warn};
use crate::admin::client::Client;
use crate::admin::protocol::{Member, Request};
use crate::daemon::status::{HealthStatus, PoolStatus, Status, UpstreamStatus};
use crate::logging::printable;
use crate::proxy::Filter;

const SHORTEST_POLL: Duration = Duration::from_millis(100);
/// A count that keeps falling is shown this often.
const PROGRESS_INTERVAL: Duration = Duration::from_millis(500);

/// One upstream in the pools in which it has just been drained or enabled.
struct Watch<'a> {
    client: &'a Client,
    name: String,
    pools: Vec<String>,
    drained: bool,
    status: Status,
    /// A status of many upstreams takes a while to make, so it is asked for less often.
    pause: Duration,
}

impl<'a> Watch<'a> {
    fn after(client: &'a Client, member: Member, drained: bool) -> Result<Self, Failure> {
        let name = member.upstream.clone();
        let (pools, warning) = client.ask_with_warning(&match drained {
            true => Request::Drain(member),
            false => Request::Enable(member),
        })?;
        warning.as_deref().into_iter().for_each(warn);
        let began = Instant::now();
        Ok(Self {
            client,
            name,
            pools,
            drained,
            status: client.ask_patiently(&Request::Status)?,
            pause: SHORTEST_POLL.max(began.elapsed() * 4),
        })
    }

    fn look_again(&mut self, at_most: Duration) -> Result<(), Failure> {
        std::thread::sleep(self.pause.min(at_most));
        self.status = self.client.ask_patiently(&Request::Status)?;
        Ok(())
    }

    /// It, in each of its pools. Fails if someone has undone the command.
    fn places(&self) -> Result<Vec<(&PoolStatus, &UpstreamStatus)>, Failure> {
        let place = |name: &String| {
            let pool = self.status.pools.iter().find(|pool| pool.name == *name);
            let upstream = pool.and_then(|p| p.upstreams.iter().find(|u| u.name == self.name));
            let change = match (pool.zip(upstream), self.drained) {
                (Some(place), drained) if place.1.drained == drained => return Ok(place),
                (Some(_), true) => "was enabled again in",
                (Some(_), false) => "was drained again in",
                (None, true) => "may still have connections, but was removed from",
                (None, false) => "is not a member of",
            };
            Err(failure(&format!("{} {change} {name}", self.name)))
        };
        self.pools.iter().map(place).collect()
    }

    fn connections(&self) -> Result<u64, Failure> {
        Ok(self.places()?.iter().map(|(_, u)| u.connections_open).sum())
    }
}

/// `close_after` implies `wait`.
pub fn drain(
    client: &Client,
    member: Member,
    wait: bool,
    close_after: Option<Duration>,
) -> Result<(), Failure> {
    let (mut watch, began) = (Watch::after(client, member, true)?, Instant::now());
    let (mut left, mut shown_at) = (watch.connections()?, began);
    for (pool, _) in watch.places()? {
        warn_of_outage(pool);
    }
    let (name, place, count) = (&watch.name, watch.pools.join(", "), text::connections(left));
    progress(&format!("drained {name} in {place}: {count} left"))?;
    while (wait || close_after.is_some()) && left > 0 {
        let time_left = || close_after.map_or(Duration::MAX, |c| c.saturating_sub(began.elapsed()));
        if time_left().is_zero() {
            close_what_is_left(&watch)?;
            watch.look_again(Duration::MAX)?;
        } else {
            watch.look_again(time_left())?;
        }
        let now = watch.connections()?;
        if now != left && (now == 0 || shown_at.elapsed() >= PROGRESS_INTERVAL) {
            (left, shown_at) = (now, Instant::now());
            progress(&format!("{} left", text::connections(left)))?;
        }
    }
    Ok(())
}

fn warn_of_outage(pool: &PoolStatus) {
    let enabled = || pool.upstreams.iter().filter(|u| u.is_enabled());
    let name = &pool.name;
    if enabled().next().is_none() {
        warn(&format!(
            "no upstream of {name} is left in service, so its new clients are refused"
        ));
    } else if !enabled().any(|upstream| upstream.health == HealthStatus::Up) {
        warn(&format!(
            "no healthy upstream of {name} is left in service, so its new clients will fail"
        ));
    }
}

fn close_what_is_left(watch: &Watch) -> Result<(), Failure> {
    let mut closed = 0;
    for pool in &watch.pools {
        let filter = Filter {
            pool: Some(pool.clone()),
            upstream: Some(watch.name.clone()),
            ..Filter::default()
        };
        closed += watch.client.close(filter)?.found;
    }
    match closed {
        0 => Ok(()),
        _ => progress(&format!("closed {}", text::connections(closed))),
    }
}

pub fn enable(client: &Client, member: Member, wait: bool) -> Result<(), Failure> {
    let watch = Watch::after(client, member.clone(), false)?;
    progress(&format!(
        "enabled {} in {}",
        watch.name,
        watch.pools.join(", ")
    ))?;
    if wait {
        return wait_until_up(watch, member);
    }
    for (pool, upstream) in watch.places().unwrap_or_default() {
        if let Some(obstacle) = obstacle(pool, upstream) {
            let waits = upstream.is_enabled() && upstream.health != HealthStatus::Standby;
            let advice = if waits { "; `--wait` waits for it" } else { "" };
            warn(&format!("{obstacle}{advice}"));
        }
    }
    Ok(())
}

/// A server that was restarted a moment ago may still count as up, so it must pass a new check.
fn wait_until_up(mut watch: Watch, member: Member) -> Result<(), Failure> {
    let passed = Vec::from_iter(watch.places()?.iter().map(|(_, u)| u.checks_passed));
    // A balancer of 0.1.0 does not know the request, and its present verdict has to do.
    let checked: Vec<String> = (watch.client.ask(&Request::Check(member))).unwrap_or_default();
    let mut shown = None;
    loop {
        let places = watch.places()?;
        if let Some((pool, upstream)) = places.iter().find(|(_, u)| !u.is_enabled()) {
            return Err(failure(&obstacle(pool, upstream).unwrap_or_default()));
        }
        let awaited = places
            .iter()
            .zip(&passed)
            .find(|((pool, upstream), passed)| {
                let is_sound = matches!(upstream.health, HealthStatus::Up | HealthStatus::Standby);
                !is_sound || (checked.contains(&pool.name) && upstream.checks_passed == **passed)
            });
        let Some(((pool, upstream), _)) = awaited else {
            let standby = places.iter().find_map(|(pool, u)| obstacle(pool, u));
            return progress(&standby.unwrap_or(format!("{} is up", watch.name)));
        };
        if let Some(obstacle) = obstacle(pool, upstream).filter(|now| shown.as_ref() != Some(now)) {
            progress(shown.insert(obstacle))?;
        }
        watch.look_again(Duration::MAX)?;
    }
}

/// Why an upstream that is not drained gets no clients.
fn obstacle(pool: &PoolStatus, upstream: &UpstreamStatus) -> Option<String> {
    let why = match upstream.health {
        _ if !upstream.is_enabled() => "its weight is 0".into(),
        HealthStatus::Up => return None,
        HealthStatus::Standby => "it is on standby".into(),
        HealthStatus::Pending => "it has not been checked yet".into(),
        HealthStatus::Down => format!("it is down ({})", upstream.reason.as_deref().unwrap_or("")),
    };
    Some(format!(
        "{} takes no clients of {}: {why}",
        upstream.name, pool.name
    ))
}

/// A closed pipe must not end the wait: success tells a script that it can go on.
fn progress(line: &str) -> Result<(), Failure> {
    match say(line) {
        Err(Failure::Output(error)) if error.kind() == ErrorKind::BrokenPipe => Ok(()),
        outcome => outcome,
    }
}

fn failure(message: &str) -> Failure {
    Failure::Message(printable(message).into())
}
