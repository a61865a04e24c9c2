//! The murmur2 layout, which hashes exactly 32 bytes and draws again where a position is taken.

use std::collections::HashSet;

use super::label::Label;
use super::{Member, total_points, widen};
use crate::ring::Error;
use crate::ring::error::Reason;
use crate::ring::table::Entry;

const HASHED_BYTES: usize = 32;
const SEED: u32 = 97;

pub(super) fn position(text: &[u8]) -> u32 {
    let mut padded = [0; HASHED_BYTES];
    let kept = text.len().min(HASHED_BYTES);
    padded[..kept].copy_from_slice(&text[..kept]);
    murmur2::murmur2(&padded, SEED)
}

pub(super) fn draw(members: &[Member]) -> Result<Vec<Entry>, Error> {
    let total = total_points(members) as usize;
    let mut taken = HashSet::with_capacity(total);
    let mut entries = Vec::with_capacity(total + 1);
    for member in members {
        let mut label = Label::new(&[member.name, ":"], "");
        let candidates = (0..distinct_labels(member)).map(|_| {
            label.increment();
            position(label.bytes())
        });
        let free = candidates.filter(|&at| taken.insert(at));
        let before = entries.len();
        let wanted = free.take(member.points as usize);
        entries.extend(wanted.map(|at| Entry::new(widen(at), member.index)));
        require(member, (entries.len() - before) as u64)?;
    }
    Ok(entries)
}

/// Refuses the lists on which the original would search for ever.
pub(super) fn check_labels(members: &[Member]) -> Result<(), Error> {
    for member in members {
        require(member, distinct_labels(member))?;
    }
    // With few labels to spare, only drawing shows whether too many are taken.
    let spares_few = |member: &Member| distinct_labels(member) < member.points * 11 / 10 + 16;
    if members.iter().any(spares_few) {
        draw(members)?;
    }
    Ok(())
}

fn distinct_labels(member: &Member) -> u64 {
    let digits = HASHED_BYTES.saturating_sub(member.name.len() + 1);
    (10_u64.saturating_pow(digits as u32) - 1).max(1)
}

fn require(member: &Member, found: u64) -> Result<(), Error> {
    if found >= member.points {
        return Ok(());
    }
    let reason = Reason::OutOfLabels {
        length: member.name.len(),
        found,
        wanted: member.points,
    };
    Err(reason.at(member.index))
}
