//! A crash, and what the next start must make of what was saved.

use super::rule::{Checked, ensure};
use super::run::Run;
use super::view::pool_named;
use crate::control::Phase;
use crate::pool::{Health, Pool};

/// How often the pools are looked at while the new process starts.
const STEP: u64 = 50;

pub fn crash_and_restart(run: &mut Run) -> Checked {
    let Some(file) = run.on_disk.clone() else {
        return Ok(());
    };
    let (before, is_same_file) = (run.process.snapshot.clone(), run.files == [file.clone()]);
    run.restart(file);
    run.poll()?;
    let mut undecided = Vec::from_iter(before.pools.iter().filter(|_| is_same_file));
    loop {
        let snapshot = run.process.snapshot.clone();
        for was in &before.pools {
            let Some(now) = pool_named(&snapshot, &was.name).filter(|_| is_same_file) else {
                continue;
            };
            check_drains(was, now)?;
            if now.chosen().is_some() && undecided.iter().any(|pool| pool.name == was.name) {
                undecided.retain(|pool| pool.name != was.name);
                check_first_choice(was, now)?;
            }
        }
        if run.process.controller.phase() != Phase::Starting {
            return Ok(());
        }
        run.wait(STEP)?;
    }
}

fn check_drains(was: &Pool, now: &Pool) -> Checked {
    for member in &now.members {
        let earlier = was.members.iter().find(|m| m.name == member.name);
        ensure!(
            Restart,
            earlier.is_none_or(|earlier| earlier.drained == member.drained),
            "{} has drained = {} after a crash",
            member.name,
            member.drained
        );
    }
    Ok(())
}

/// No other is chosen while the one that was in use may still turn out to be up.
fn check_first_choice(was: &Pool, now: &Pool) -> Checked {
    let name = was.member_in_use().map(|member| &member.name);
    let earlier = now.members.iter().find(|member| Some(&member.name) == name);
    let may_serve = earlier.filter(|m| m.is_enabled() && !was.policy.failback);
    let passed_over = may_serve.filter(|m| m.health == Health::Pending && !now.is_chosen(m));
    let left = may_serve.filter(|m| m.is_serving() && !now.is_chosen(m));
    ensure!(
        Restart,
        passed_over.or(left).is_none(),
        "{name:?} is no longer in use after a crash"
    );
    Ok(())
}
