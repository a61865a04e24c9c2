//! What the pools were like, and when: their members from the operator's records, and their
//! health from the log.

use std::ops::Range;
use std::time::Duration;

use ringlb::ring::{Layout, Node, Ring, Weight};

use super::Storm;
use crate::support::*;

pub type Period = Range<Duration>;

pub fn overlap(a: &Period, b: &Period) -> bool {
    a.start <= b.end && b.start <= a.end
}

/// The members of a pool that hashes, as one file or one DNS answer has them.
pub struct Membership {
    pub pool: &'static str,
    /// From before it was published until after the next one was seen in effect.
    pub during: Period,
    pub members: Vec<Member>,
}

pub struct Member {
    pub backend: usize,
    pub name: String,
    pub weight: Weight,
    pub backup: bool,
}

impl Membership {
    /// The members that `key` prefers to `upstream`. All of them, if it is not a member.
    pub fn ahead_of(&self, upstream: &str, key: &str) -> Vec<&str> {
        let nodes = self.members.iter().map(|m| Node::new(&*m.name, m.weight));
        let ring = Ring::new(Layout::Murmur3, None, nodes.collect()).unwrap();
        let mut order =
            Vec::from_iter(ring.order(key.as_bytes()).iter().map(|&i| &self.members[i]));
        order.sort_by_key(|member| member.backup);
        let names = order.into_iter().map(|member| &*member.name);
        names.take_while(|name| *name != upstream).collect()
    }
}

/// An `upstream up` or `upstream down` line.
struct HealthChange {
    at: Duration,
    pool: String,
    upstream: String,
    up: bool,
}

pub struct History<'a> {
    memberships: &'a [Membership],
    health: Vec<HealthChange>,
    /// All but those about single connections.
    lines: Vec<(Duration, Line)>,
}

impl<'a> History<'a> {
    pub fn new(storm: &Storm, lb: &Balancer, memberships: &'a [Membership]) -> Self {
        let change = |line: Line| {
            matches!(&*line.message, "upstream up" | "upstream down").then(|| HealthChange {
                at: storm.time_of(&line),
                pool: line.field("pool"),
                upstream: line.field("upstream"),
                up: line.message == "upstream up",
            })
        };
        let lines = lb.lines().into_iter();
        let lines =
            lines.filter(|line| line.json.is_object() && line.message != "connection closed");
        Self {
            lines: lines.map(|line| (storm.time_of(&line), line)).collect(),
            memberships,
            health: lb.lines().into_iter().filter_map(change).collect(),
        }
    }

    /// Those that may have been in effect at some time of `period`, oldest first.
    pub fn memberships(&self, pool: &str, period: &Period) -> Vec<&'a Membership> {
        let fits = |m: &&Membership| m.pool == pool && overlap(&m.during, period);
        self.memberships.iter().filter(fits).collect()
    }

    pub fn was_ejected(&self, pool: &str, upstream: &str, period: &Period) -> bool {
        (self.changes(pool, upstream)).any(|change| !change.up && period.contains(&change.at))
    }

    pub fn recovered(&self, pool: &str, upstream: &str, period: &Period) -> bool {
        (self.changes(pool, upstream)).any(|change| change.up && period.contains(&change.at))
    }

    /// Whether the balancer held it to be down at some time of `period`.
    pub fn was_down(&self, pool: &str, upstream: &str, period: &Period) -> bool {
        let before = self.changes(pool, upstream).filter(|c| c.at < period.start);
        before.last().is_some_and(|change| !change.up) || self.was_ejected(pool, upstream, period)
    }

    /// What happened to the pool of a `connection closed` line in the seconds before it.
    pub fn before(&self, closed: Duration, line: &Line) -> String {
        let [pool, upstream, key] = ["pool", "upstream", "key"].map(|name| line.field(name));
        let period = closed.saturating_sub(ms(8000))..closed + ms(1000);
        let mut text = format!("closed at {closed:.3?}");
        for membership in self.memberships(&pool, &period) {
            let ahead = membership.ahead_of(&upstream, &key);
            text += &format!("\n  {:.3?}: ahead of it are {ahead:?}", membership.during);
        }
        for (at, line) in self.lines.iter().filter(|(at, _)| period.contains(at)) {
            if line.has(&[("pool", &pool)]) || line.message.starts_with("upgrade") {
                let upstream = line.get("upstream").unwrap_or_default();
                text += &format!("\n  {at:.3?}: {} {upstream}", line.message);
            }
        }
        text
    }

    fn changes(&self, pool: &str, upstream: &str) -> impl Iterator<Item = &HealthChange> {
        (self.health.iter())
            .filter(move |change| change.pool == pool && change.upstream == upstream)
    }
}
