//! Drives the real controller and the real pick against a model of clients, backends and DNS, with
//! no socket and no sleep, and checks the rules of [`rule::Rule`] after every step.
//!
//! `RINGLB_SCHEDULES` sets how many schedules run, and `RINGLB_SEED` the first one's seed.

mod client;
mod client_rules;
mod clients;
mod crash;
mod file;
mod health_rules;
mod operator;
mod process;
mod rule;
mod run;
mod schedule;
mod state_rules;
mod view;
mod world;

use std::panic::catch_unwind;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;

use self::rule::{Rule, Violation};
use self::schedule::Step;

const SCHEDULES: u64 = 2000;

#[test]
fn every_schedule_keeps_the_rules() {
    let number = |name| std::env::var(name).ok().map(|text| text.parse().unwrap());
    let first = number("RINGLB_SEED").unwrap_or(0);
    let end = first + number("RINGLB_SCHEDULES").unwrap_or(SCHEDULES);
    let next = AtomicU64::new(first);
    let search = || {
        let mut seeds =
            std::iter::repeat_with(|| next.fetch_add(1, Relaxed)).take_while(|&s| s < end);
        let failed = seeds.find(|&seed| outcome(seed, &schedule::generate(seed)).is_err());
        failed.inspect(|_| next.store(end, Relaxed))
    };
    let threads = std::thread::available_parallelism().map_or(1, usize::from);
    let failed = std::thread::scope(|scope| {
        let searches = Vec::from_iter((0..threads).map(|_| scope.spawn(search)));
        searches
            .into_iter()
            .filter_map(|search| search.join().unwrap())
            .min()
    });
    if let Some(seed) = failed {
        panic!("{}", report(seed));
    }
}

/// Each of these meets a fault that only a long run would find.
#[test]
fn rare_schedules_keep_the_rules() {
    for seed in [78_900, 387_086] {
        let outcome = outcome(seed, &schedule::generate(seed));
        assert!(outcome.is_ok(), "{}", report(seed));
    }
}

fn outcome(seed: u64, steps: &[Step]) -> Result<(), Violation> {
    catch_unwind(|| operator::run(seed, steps)).unwrap_or_else(|_| {
        Err(Violation {
            rule: Rule::NoPanic,
            text: "see above".into(),
        })
    })
}

/// Leaves out every step without which the same rule is still broken.
fn report(seed: u64) -> String {
    let mut steps = schedule::generate(seed);
    let mut violation = outcome(seed, &steps).unwrap_err();
    let mut index = steps.len();
    while index > 0 {
        index -= 1;
        let fewer = [&steps[..index], &steps[index + 1..]].concat();
        if let Some(same) = outcome(seed, &fewer)
            .err()
            .filter(|v| v.rule == violation.rule)
        {
            (index, steps, violation) = (fewer.len(), fewer, same);
        }
    }
    let steps = String::from_iter(steps.iter().map(|step| format!("  {step:?}\n")));
    let (rule, file) = (violation.rule, file::File::first(seed).text());
    format!(
        "seed {seed} breaks rule {} ({rule:?}): {}\n\nThe file at first:\n{file}\nThe shrunk schedule:\n{steps}",
        rule as u8, violation.text
    )
}
