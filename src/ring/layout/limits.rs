//! What each layout refuses.

use foldhash::{HashSet, HashSetExt};

use super::{Layout, murmur2, total_points};
use crate::ring::error::Reason;
use crate::ring::{Error, Node, Weight};

const MAX_LABEL_BYTES: u64 = 1 << 30;

impl Layout {
    /// Checks that a ring can be built, without building it, and returns how many points it would
    /// draw with every node up.
    ///
    /// # Errors
    ///
    /// A name listed twice; `points` of 0, or set where the layout fixes it; a weight that the
    /// layout cannot express; a name that murmur2 cannot label; or a ring that would take long to
    /// build, which is one of over 16 million points (4 million for md5, conhash and murmur2) or
    /// over 1 GiB of labels.
    pub fn validate(self, points: Option<u32>, nodes: &[Node]) -> Result<u64, Error> {
        match points {
            Some(_) if self.default_points().is_none() => Err(Reason::FixedPoints(self))?,
            Some(0) => Err(Reason::NoPoints)?,
            _ => {}
        }
        let mut names = HashSet::with_capacity(nodes.len());
        for (index, node) in nodes.iter().enumerate() {
            if !names.insert(node.name()) {
                return Err(Reason::DuplicateName(node.name().into()).at(index));
            }
            self.check_weight(node.weight)
                .map_err(|why| why.at(index))?;
        }

        let members = self.members(points, nodes, |_| false);
        let (points, millions) = (total_points(&members), self.max_million_points());
        if points > millions * 1_000_000 {
            Err(Reason::TooManyPoints {
                layout: self,
                points,
                millions,
            })?;
        }
        let label_bytes = members.iter().map(|m| m.points * m.name.len() as u64);
        if label_bytes.sum::<u64>() > MAX_LABEL_BYTES {
            Err(Reason::LongLabels)?;
        }
        if self == Self::Murmur2 {
            murmur2::check_labels(&members)?;
        }
        Ok(points)
    }

    fn check_weight(self, weight: Weight) -> Result<(), Reason> {
        let limit = match self {
            Self::Falcon | Self::Md5 | Self::GoZero => self.default_weight(),
            _ => Weight::whole(u16::MAX),
        };
        if self != Self::Murmur3 && !weight.thousandths().is_multiple_of(1000) {
            return Err(Reason::FractionalWeight(self, weight));
        }
        if weight > limit {
            return Err(Reason::HeavyWeight {
                layout: self,
                weight,
                limit,
            });
        }
        Ok(())
    }

    fn max_million_points(self) -> u64 {
        match self {
            // A point costs several times as much, and every change of health rebuilds them all.
            Self::Md5 | Self::Conhash | Self::Murmur2 => 4,
            _ => 16,
        }
    }
}
