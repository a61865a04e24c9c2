//! Keeps what an answer leaves out, for servers that give only some records each time.

use std::collections::{BTreeMap, HashMap};
use std::net::SocketAddr;
use std::time::Duration;

use serde::{Deserialize, Serialize};

use super::answer::Found;
use crate::pool::Moment;

/// How long to keep what is missing.
#[derive(Clone, Copy)]
pub struct Hold {
    pub member: Duration,
    /// For an address of a member that is still in the answer.
    pub address: Duration,
}

/// The addresses that are kept although the latest answer lacks them. It is handed to the next
/// process as it stands.
#[derive(Clone, Default, Serialize, Deserialize)]
pub struct Held(Vec<Missing>);

#[derive(Clone, Serialize, Deserialize)]
struct Missing {
    member: String,
    address: SocketAddr,
    /// An answer stands until the next, so this is when it was last in one. Counting from the
    /// arrival of that answer would let a long TTL or an outage use up the hold.
    since: Moment,
}

impl Held {
    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    /// Time without an answer does not count.
    pub fn extend(&mut self, by: Duration) {
        for missing in &mut self.0 {
            missing.since = missing.since.plus(by);
        }
    }

    /// Adds to `members` what `last` had and is still to be kept. Returns how soon the first of
    /// those holds ends.
    pub fn apply(
        &mut self,
        members: &mut Vec<Found>,
        last: &[Found],
        hold: Hold,
        now: Moment,
    ) -> Option<Duration> {
        let earlier = std::mem::take(&mut self.0);
        if hold.member.is_zero() && hold.address.is_zero() {
            return None;
        }
        let earlier = earlier.iter().map(|m| ((&m.member, m.address), m.since));
        let earlier: HashMap<_, _> = earlier.collect();
        let mut by_name: BTreeMap<_, _> = members.drain(..).map(|m| (m.name.clone(), m)).collect();
        let mut ends = Vec::new();
        for old in last {
            let (span, mut member) = match by_name.remove(&old.name) {
                Some(member) => (hold.address, member),
                None => {
                    let mut member = old.clone();
                    member.addresses.clear();
                    (hold.member, member)
                }
            };
            for &address in &old.addresses {
                let since = *earlier.get(&(&old.name, address)).unwrap_or(&now);
                if let Err(place) = member.addresses.binary_search(&address)
                    && now < since.plus(span)
                {
                    member.addresses.insert(place, address);
                    ends.push(since.plus(span).since(now));
                    self.0.push(Missing {
                        member: old.name.clone(),
                        address,
                        since,
                    });
                }
            }
            if !member.addresses.is_empty() {
                by_name.insert(old.name.clone(), member);
            }
        }
        members.extend(by_name.into_values());
        ends.into_iter().min()
    }
}
