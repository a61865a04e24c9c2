//! Smooth weighted round robin that needs only a shared counter.

/// Who has each turn. In every cycle each gets exactly its weight, evenly spread.
pub struct Rotation {
    /// Running totals of the weights, from 0.
    totals: Vec<u64>,
}

impl Rotation {
    /// No weight may be 0.
    pub fn new(weights: impl Iterator<Item = u32>) -> Self {
        let mut totals = vec![0];
        for weight in weights {
            totals.push(totals[totals.len() - 1] + u64::from(weight));
        }
        Self { totals }
    }

    pub fn total(&self) -> u64 {
        self.totals[self.totals.len() - 1]
    }

    /// Halves the list again and again, dealing turns to the halves as a line is drawn on a grid.
    pub fn at(&self, turn: u64) -> usize {
        let (mut low, mut high, mut turn) = (0, self.totals.len() - 1, u128::from(turn));
        while high - low > 1 {
            let middle = low.midpoint(high);
            let left = u128::from(self.totals[middle] - self.totals[low]);
            let both = u128::from(self.totals[high] - self.totals[low]);
            let dealt_left = |turns: u128| (turns * left + both / 2) / both;
            let before = dealt_left(turn);
            if dealt_left(turn + 1) > before {
                (high, turn) = (middle, before);
            } else {
                (low, turn) = (middle, turn - before);
            }
        }
        low
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn turns(weights: &[u32], count: u64) -> String {
        let rotation = Rotation::new(weights.iter().map(|weight| weight * 1000));
        let letter = |turn| char::from(b'a' + rotation.at(turn) as u8);
        (0..count).map(letter).collect()
    }

    #[test]
    fn turns_are_exact_and_interleaved() {
        assert_eq!(turns(&[3, 2, 1], 12), "abacababacab");
        assert_eq!(turns(&[5, 1, 1], 7), "abaaaca");
        assert_eq!(turns(&[1], 2), "aa");
    }
}
