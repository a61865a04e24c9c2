//! Which events to keep when there is no room for all.
//!
//! The latest always stay. The rest of the room is shared out evenly: between kinds of event, within
//! a kind between pools, and within a pool between upstreams. So a flood pushes out only its own
//! past, and an upstream that flaps all night does not hide another's one failure.

use std::collections::HashMap;

use tracing::Level;

use super::event::Event;

#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub enum Kind {
    /// A whole pool, a reload or the process has failed, or that has ended.
    Outage,
    /// The same for an upstream or a name.
    Health,
    /// What an operator did.
    Action,
    /// It follows from one of those, or counts clients.
    Detail,
}

impl Event {
    pub fn kind(&self) -> Kind {
        match &*self.message {
            _ if self.level == Level::ERROR => Kind::Outage,
            "pool up" | "one primary again" | "upstream in use" => Kind::Outage,
            "upstream down" | "upstream up" | "upstream on standby" => Kind::Health,
            "upstreams down" | "upstreams up" | "upstreams on standby" => Kind::Health,
            "address down" | "address up" | "addresses down" | "addresses up" => Kind::Health,
            "lookup failed" | "lookup recovered" => Kind::Health,
            "lookups failed" | "lookups recovered" => Kind::Health,
            "upstream drained" | "upstream enabled" | "drain ended" => Kind::Action,
            "drains restored" | "connections closed" | "config reloaded" => Kind::Action,
            "ready" | "upgrade started" | "took over" | "stopped" => Kind::Action,
            "state not saved" | "state not restored" | "state saved again" => Kind::Action,
            _ => Kind::Detail,
        }
    }

    /// Whether it tells of a failure or of the end of one, which a first check that passes does not.
    pub fn is_about_failure(&self) -> bool {
        match &*self.message {
            "upstream up" | "upstreams up" | "upstream on standby" => {
                self.get("down_for").or(self.get("was")).is_some()
            }
            "state not saved" | "state saved again" => true,
            "state not restored" | "state file set aside" => true,
            _ => matches!(self.kind(), Kind::Outage | Kind::Health),
        }
    }
}

/// For each of `events`, which are oldest first, whether it stays. `size` is counted against
/// `latest`, the room for the newest whatever they are, and then against `earlier`.
pub fn keep(
    events: &[&Event],
    size: impl Fn(&Event) -> usize,
    (mut latest, mut earlier): (usize, usize),
) -> Vec<bool> {
    let mut kept = vec![false; events.len()];
    let mut fits = |room: &mut usize, index: usize| {
        let left = room.checked_sub(size(events[index]));
        (*room, kept[index]) = (left.unwrap_or(0), left.is_some());
        left.is_some()
    };
    let newest_first = (0..events.len()).rev();
    let mut order = Vec::from_iter(newest_first.skip_while(|&index| fits(&mut latest, index)));
    // Each pass deals the events of a group out in turns. The finest groups go first.
    for depth in [2, 1, 0] {
        let mut turns = HashMap::<_, usize>::new();
        let mut turn_of = |index: usize| {
            let event = events[index];
            let pool = event.text("pool").filter(|_| depth > 0);
            let source = event.text("upstream").or(event.text("name"));
            let turn = turns.entry((event.kind(), pool, source.filter(|_| depth > 1)));
            *turn.and_modify(|turn| *turn += 1).or_default()
        };
        let mut dealt = Vec::from_iter(order.iter().map(|&index| (turn_of(index), index)));
        dealt.sort_unstable_by_key(|&(turn, index)| (turn, std::cmp::Reverse(index)));
        order = dealt.into_iter().map(|(_, index)| index).collect();
    }
    for index in order {
        fits(&mut earlier, index);
    }
    kept
}
