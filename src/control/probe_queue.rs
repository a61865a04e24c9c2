//! Shares out the probes that may run at once, so that silent upstreams delay nobody's verdict.

use std::collections::{HashMap, VecDeque};

use crate::pool::{AddressId, Health, PoolId};

/// The probes that wait behind each other: those of one pool's addresses of one health.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Lane(PoolId, Kind);

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
enum Kind {
    First,
    Routine,
    /// These are the likeliest to run until their timeout, and the least urgent.
    Down,
}

impl Lane {
    pub fn new(pool: PoolId, health: &Health) -> Self {
        match health {
            Health::Pending => Self(pool, Kind::First),
            Health::Down(_) => Self(pool, Kind::Down),
            _ => Self(pool, Kind::Routine),
        }
    }

    fn is_down(self) -> bool {
        self.1 == Kind::Down
    }
}

pub struct ProbeQueue {
    slots: usize,
    lanes: HashMap<Lane, Line>,
    /// The lanes with a probe waiting, which take turns. Each array is indexed by `Lane::is_down`.
    turns: [VecDeque<Lane>; 2],
    running: [usize; 2],
}

#[derive(Default)]
struct Line {
    waiting: VecDeque<AddressId>,
    running: usize,
}

impl ProbeQueue {
    pub fn new(slots: usize) -> Self {
        Self {
            slots,
            lanes: HashMap::new(),
            turns: Default::default(),
            running: [0; 2],
        }
    }

    pub fn push(&mut self, lane: Lane, address: AddressId) {
        let waiting = &mut self.lanes.entry(lane).or_default().waiting;
        let turns = &mut self.turns[usize::from(lane.is_down())];
        match lane.1 {
            Kind::First if waiting.is_empty() => turns.push_front(lane),
            _ if waiting.is_empty() => turns.push_back(lane),
            _ => {}
        }
        match lane.1 {
            // A reload waits for the newest.
            Kind::First => waiting.push_front(address),
            Kind::Routine | Kind::Down => waiting.push_back(address),
        }
    }

    /// The next probe that may start. It takes a slot until [`Self::finish`].
    ///
    /// No lane takes more than it leaves free, and addresses that are down take half at most.
    pub fn pop(&mut self) -> Option<(Lane, AddressId)> {
        let free = self.slots - self.running.iter().sum::<usize>();
        let may_start = [free > 0, free > 0 && self.running[1] < self.slots / 2];
        for down in (0..2).filter(|&down| may_start[down]) {
            let turns = &mut self.turns[down];
            let has_room = |lane: &Lane| self.lanes[lane].running < free;
            let Some(lane) = turns
                .iter()
                .position(has_room)
                .and_then(|i| turns.remove(i))
            else {
                continue;
            };
            let line = self.lanes.get_mut(&lane)?;
            let address = line.waiting.pop_front()?;
            if !line.waiting.is_empty() {
                turns.push_back(lane);
            }
            line.running += 1;
            self.running[down] += 1;
            return Some((lane, address));
        }
        None
    }

    pub fn finish(&mut self, lane: Lane) {
        self.running[usize::from(lane.is_down())] -= 1;
        if let Some(line) = self.lanes.get_mut(&lane) {
            line.running -= 1;
            if line.running == 0 && line.waiting.is_empty() {
                self.lanes.remove(&lane);
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn addresses_that_are_down_leave_half_of_the_slots() {
        let mut queue = ProbeQueue::new(8);
        for id in 0..20 {
            queue.push(Lane(PoolId(id), Kind::Down), AddressId(id));
        }
        assert_eq!(std::iter::from_fn(|| queue.pop()).count(), 4);
        queue.push(Lane(PoolId(0), Kind::Routine), AddressId(20));
        assert_eq!(queue.pop().map(|(_, id)| id), Some(AddressId(20)));
    }
}
