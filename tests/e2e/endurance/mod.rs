//! Storms, floods, panics and large pools. `docs/guarantees.md` says what each shows.

mod decoders;
mod floods;
mod large;
#[cfg(debug_assertions)]
mod panics;
mod storm;
mod waiting;

use std::fmt;

use serde_json::Value;

use crate::support::command::Run;
use crate::support::*;

const MIB: u64 = 1 << 20;

/// Runs this executable again, for the ignored test whose thread this is.
fn this_test() -> impl Fn() -> Run + Sync {
    let name = std::thread::current().name().unwrap().to_owned();
    // Unlike its path, this still leads to it after a rebuild.
    let executable = format!("/proc/{}/exe", std::process::id());
    move || tool(&executable, ["--exact", &name, "--ignored", "--nocapture"])
}

/// The items of a list in a status.
fn each(list: &Value) -> impl Iterator<Item = &Value> {
    list.as_array().unwrap().iter()
}

/// How many clients all listeners have refused for `reason`.
fn refused(status: &Value, reason: &str) -> u64 {
    let count = |listener: &Value| listener["refused"][reason].as_u64().unwrap();
    each(&status["listeners"]).map(count).sum()
}

/// What a balancer holds.
#[derive(Clone, Copy)]
struct Footprint {
    descriptors: usize,
    tasks: u64,
    memory: u64,
    /// The sum of every gauge of open or queued connections.
    gauges: u128,
}

impl Footprint {
    fn of(lb: &Balancer) -> Self {
        let descriptors = lb.descriptors();
        let status = lb.status();
        let pools = || each(&status["pools"]);
        let holders = each(&status["listeners"])
            .chain(pools())
            .chain(pools().flat_map(|pool| each(&pool["upstreams"])));
        let gauges = holders
            .map(|holder| &holder["connections_open"])
            .chain(pools().map(|pool| &pool["queued"]));
        Self {
            descriptors,
            tasks: status["tasks"].as_u64().unwrap(),
            memory: lb.resident_bytes(),
            gauges: gauges.map(|n| u128::from(n.as_u64().unwrap())).sum(),
        }
    }

    /// The least of several looks, since a probe or a look-up may be under way in any one.
    fn at_rest(lb: &Balancer) -> Self {
        let looks = (0..5).map(|_| Self::of(lb));
        looks
            .min_by_key(|look| (look.descriptors, look.tasks))
            .unwrap()
    }

    /// Waits until `lb` holds no more than this again. The allocator may keep `spare_memory`.
    #[track_caller]
    fn expect_again(self, lb: &Balancer, spare_memory: u64) -> Self {
        let mut now = self;
        let returned = poll(PATIENCE, || {
            now = Self::of(lb);
            let is_back = now.descriptors <= self.descriptors
                && now.tasks <= self.tasks
                && now.memory <= self.memory + spare_memory
                && now.gauges == 0;
            is_back.then_some(now)
        });
        let Some(returned) = returned else {
            panic!("it holds {now}, and began with {self}")
        };
        returned
    }
}

impl fmt::Display for Footprint {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(
            f,
            "{} descriptors, {} tasks, {:.1} MiB and gauges at {}",
            self.descriptors,
            self.tasks,
            self.memory as f64 / MIB as f64,
            self.gauges
        )
    }
}
