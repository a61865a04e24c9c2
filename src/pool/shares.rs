//! Who owns how much of a pool, and who gains what another loses. For logs and status only.

use std::fmt::Write;
use std::sync::Arc;

use foldhash::HashMap;

use super::placement::{Pool, Takers};
use crate::ring::{Layout, Ring, Weight, without_equal_ends};

/// Keys hashed for an estimate.
const SAMPLES: u32 = 10_000;
pub const TAKERS_NAMED: usize = 5;
/// From this many points on, the default layout is closer to its weights than a sample would be.
const EVEN_POINTS: u32 = 128;

impl Pool {
    /// The share of keys that each member owns now.
    pub fn shares(&self) -> &[f64] {
        &self.estimate().0
    }

    /// Who has the keys of the members that are down or drained.
    pub fn takers(&self) -> &Takers {
        &self.estimate().1
    }

    /// Who took the keys of the members that stopped serving since `before`.
    pub fn takers_since(&self, before: &Pool) -> Takers {
        let was = before.serving_ring().unwrap_or(&before.planned);
        self.takers_from(was)
    }

    /// The share of keys whose owner differs from `before`, with every member up.
    pub fn moved_since(&self, before: &Pool) -> f64 {
        let (old, new) = (&before.policy, &self.policy);
        let is_fixed = |pool: &Pool| pool.policy.balance.hashes() || pool.in_use.is_some();
        if !is_fixed(before) && !is_fixed(self) {
            return 0.0;
        }
        if (old.balance, old.client_prefix) != (new.balance, new.client_prefix) {
            // Clients get other keys, so one stays only by chance.
            let names = before.members.iter().map(|member| &member.name);
            let was: HashMap<_, _> = names.zip(before.shares_of(&before.planned)).collect();
            let now = self.members.iter().zip(self.shares_of(&self.planned));
            let stay = now.filter_map(|(m, share)| Some(share * was.get(&m.name)?));
            return 1.0 - stay.sum::<f64>();
        }
        let same_shape = (old.layout, old.points) == (new.layout, new.points);
        let is_one_node = match without_equal_ends(before.planned.nodes(), self.planned.nodes()) {
            [[], []] if same_shape => return 0.0,
            [[], [_]] | [[_], []] => true,
            [[old], [new]] => old.name() == new.name(),
            _ => false,
        };
        // Then only that node's keys move, so no sample is needed.
        if is_one_node && same_shape && old.balance.hashes() && self.follows_weights() {
            return before.planned.diff(&self.planned, 0).least_share();
        }
        before.planned.diff(&self.planned, SAMPLES).moved_share()
    }

    /// A digest of all that decides placement, but for health.
    pub fn fingerprint(&self) -> String {
        let policy = &self.policy;
        let mut enabled: Vec<_> = self.members.iter().filter(|m| m.is_enabled()).collect();
        let mut unit = 1;
        if policy.layout == Layout::Murmur3 {
            // Neither the order of the list nor the scale of the weights matters here.
            enabled.sort_unstable_by_key(|m| &m.name);
            let weights = enabled.iter().map(|m| m.weight.thousandths());
            unit = weights.reduce(greatest_common_divisor).unwrap_or(1);
        }
        let (balance, layout) = (policy.balance.name(), policy.layout.name());
        let points = policy
            .points
            .or(policy.layout.default_points())
            .unwrap_or(0);
        let (v4, v6) = (policy.client_prefix.v4, policy.client_prefix.v6);
        let mut text = format!("{balance} {layout} {points} {v4} {v6}");
        for member in enabled {
            let (name, weight) = (&member.name, member.weight.thousandths() / unit);
            let (backup, priority) = (member.tier.backup, member.tier.priority);
            let _ = write!(text, "\n{} {name} {weight} {backup} {priority}", name.len());
        }
        let digest = murmur3::murmur3_x64_128_of_slice(text.as_bytes(), 0);
        format!("{:012x}", digest >> 80)
    }

    fn serving_ring(&self) -> Option<&Ring> {
        self.serving_stage().map(|stage| &stage.ring)
    }

    fn estimate(&self) -> &(Vec<f64>, Takers) {
        self.shares.get_or_init(|| {
            let shares = match self.serving_ring() {
                Some(ring) => self.shares_of(ring),
                None => vec![0.0; self.members.len()],
            };
            (shares, self.takers_from(&self.planned))
        })
    }

    fn follows_weights(&self) -> bool {
        let even = self
            .policy
            .points
            .is_none_or(|points| points >= EVEN_POINTS);
        !self.policy.balance.hashes() || (self.policy.layout == Layout::Murmur3 && even)
    }

    fn shares_of(&self, ring: &Ring) -> Vec<f64> {
        if !self.follows_weights() {
            return ring.shares(SAMPLES);
        }
        let weights = ring.nodes().iter().map(|node| match node.is_down() {
            true => 0.0,
            false => node.weight().as_f64(),
        });
        let total = weights.clone().sum::<f64>().max(f64::MIN_POSITIVE);
        weights.map(|weight| weight / total).collect()
    }

    fn takers_from(&self, before: &Ring) -> Takers {
        let mut takers = Takers::default();
        let Some(after) = self.serving_ring() else {
            return takers;
        };
        let idle = self
            .members
            .iter()
            .filter(|m| !m.is_serving() && !m.holds_keys);
        let idle: HashMap<&str, &Arc<str>> = idle.map(|m| (&*m.name, &m.name)).collect();
        if idle.is_empty() {
            return takers;
        }
        if !self.follows_weights() {
            let diff = before.diff(after, SAMPLES);
            for step in diff.moves() {
                if let (Some(&from), Some(to)) = (step.from.and_then(|n| idle.get(n)), step.to) {
                    let named = takers.entry(from.clone()).or_default();
                    if named.len() < TAKERS_NAMED {
                        named.push((to.into(), step.keys as f64 / f64::from(SAMPLES)));
                    }
                }
            }
            return takers;
        }
        let mut largest: Vec<_> = self.members.iter().zip(self.shares_of(after)).collect();
        largest.retain(|&(_, share)| share > 0.0);
        largest.sort_by(|a, b| b.1.total_cmp(&a.1));
        largest.truncate(TAKERS_NAMED);
        for (node, lost) in before.nodes().iter().zip(self.shares_of(before)) {
            let had_keys = !node.is_down() && node.weight() > Weight::ZERO;
            if let Some(&from) = idle.get(node.name()).filter(|_| had_keys) {
                let gains = largest
                    .iter()
                    .map(|(m, share)| (m.name.clone(), share * lost));
                takers.insert(from.clone(), gains.collect());
            }
        }
        takers
    }
}

fn greatest_common_divisor(a: u32, b: u32) -> u32 {
    match b {
        0 => a,
        _ => greatest_common_divisor(b, a % b),
    }
}
