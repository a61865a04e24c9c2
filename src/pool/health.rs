//! When checks and failed connects add up to a change of health.

use std::sync::Arc;

use serde::{Deserialize, Serialize};

use crate::config;

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum Health {
    /// Its first check or look-up has not ended.
    Pending,
    Up,
    /// With the reason.
    Down(Arc<str>),
}

/// One upstream's run of results. Each method returns whether its health has just changed.
pub struct Judge {
    rise: u32,
    fall: u32,
    /// `None` until a first check, which decides alone.
    up: Option<bool>,
    /// Probes in a row that contradict `up`.
    contrary: u32,
}

impl Judge {
    pub fn new(settings: &config::Health, health: &Health) -> Self {
        Self {
            rise: settings.rise.get(),
            fall: settings.fall.get(),
            up: (*health != Health::Pending).then_some(*health == Health::Up),
            contrary: 0,
        }
    }

    pub fn probe_passed(&mut self) -> bool {
        self.contrary = match self.up {
            Some(false) => self.contrary + 1,
            _ => 0,
        };
        (self.up.is_none() || self.contrary >= self.rise) && self.turn(true)
    }

    /// `failed_connects` are those of clients since one succeeded. They count as failed checks.
    pub fn probe_failed(&mut self, failed_connects: u32) -> bool {
        if self.up.is_none() {
            return self.turn(false);
        }
        self.contrary += 1;
        self.connect_failed(failed_connects)
    }

    pub fn connect_failed(&mut self, failed_connects: u32) -> bool {
        if self.up != Some(true) {
            self.contrary = 0;
            return false;
        }
        self.contrary.saturating_add(failed_connects) >= self.fall && self.turn(false)
    }

    fn turn(&mut self, up: bool) -> bool {
        self.contrary = 0;
        self.up.replace(up) != Some(up)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn judge(up: Option<bool>) -> Judge {
        Judge {
            rise: 2,
            fall: 3,
            up,
            contrary: 0,
        }
    }

    /// Where in a run of passes (`+`) and failures (`-`) the health changes.
    fn flips(mut judge: Judge, probes: &str) -> Vec<usize> {
        let mut flips = |probe| match probe {
            '+' => judge.probe_passed(),
            _ => judge.probe_failed(0),
        };
        let flipped = probes.char_indices().filter(|&(_, probe)| flips(probe));
        flipped.map(|(at, _)| at).collect()
    }

    #[test]
    fn the_first_check_decides_alone() {
        assert_eq!(flips(judge(None), "+-"), [0]);
        assert_eq!(flips(judge(None), "-+"), [0]);
    }

    #[test]
    fn only_results_in_a_row_count() {
        assert_eq!(flips(judge(Some(true)), "--+---+-++"), [5, 9]);
    }

    #[test]
    fn failed_connects_add_to_failed_probes() {
        let mut judge = judge(Some(true));
        assert!(!judge.connect_failed(1));
        assert!(!judge.probe_failed(1));
        assert!(judge.connect_failed(2));
    }
}
