//! Each client's open and recent connections, for the listeners that limit them.

use std::collections::HashMap;
use std::collections::hash_map::Entry;
use std::hash::{BuildHasher, RandomState};
use std::net::IpAddr;
use std::num::{NonZeroU32, NonZeroU64};
use std::sync::{Mutex, MutexGuard, PoisonError};

use super::counters::Refusal;
use super::moment::Moment;

const SHARDS: usize = 32;
/// With two generations, a listener remembers the rates of 114,688 clients at most.
const GENERATION: usize = 1792;
const WINDOW_MILLIS: u64 = 1000;

/// An IPv4 address, or the /64 of an IPv6 one, in which a client can choose any address. It is this
/// small because each connection has room for one.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub struct ClientKey(NonZeroU64);

impl From<IpAddr> for ClientKey {
    fn from(ip: IpAddr) -> Self {
        // No client comes from ff00::/8, which is multicast. That leaves room for IPv4 and `None`.
        let prefix = match ip {
            IpAddr::V4(ip) => 0xff << 56 | u64::from(ip.to_bits()),
            IpAddr::V6(ip) => (ip.to_bits() >> 64) as u64,
        };
        Self(NonZeroU64::new(!prefix).unwrap_or(NonZeroU64::MIN))
    }
}

/// Sharded, so that workers rarely meet at a lock.
#[derive(Default)]
pub struct Clients {
    hasher: RandomState,
    shards: [Mutex<Shard>; SHARDS],
}

#[derive(Default)]
struct Shard {
    /// Has an entry only while a connection is open, so `max_connections` bounds it.
    open: HashMap<ClientKey, u32>,
    /// When `recent` is full it replaces `older`, which forgets the clients quiet for longest.
    recent: HashMap<ClientKey, Window>,
    older: HashMap<ClientKey, Window>,
}

struct Window {
    ends: Moment,
    count: u32,
}

impl Clients {
    /// Counts a new connection against the client's rate.
    pub fn arrive(&self, client: ClientKey, limit: NonZeroU32, now: Moment) -> Result<(), Refusal> {
        let mut shard = self.shard(client);
        let known = shard
            .recent
            .remove(&client)
            .or_else(|| shard.older.remove(&client));
        let mut window = known.filter(|window| now < window.ends).unwrap_or(Window {
            ends: now.plus_millis(WINDOW_MILLIS),
            count: 0,
        });
        window.count = window.count.saturating_add(1);
        let within = window.count <= limit.get();
        if shard.recent.len() >= GENERATION {
            shard.older = std::mem::take(&mut shard.recent);
        }
        shard.recent.insert(client, window);
        within.then_some(()).ok_or(Refusal::ClientRate)
    }

    pub fn enter(&self, client: ClientKey, limit: NonZeroU32) -> Result<(), Refusal> {
        let mut shard = self.shard(client);
        let open = shard.open.entry(client).or_insert(0);
        if *open >= limit.get() {
            return Err(Refusal::ClientConnections);
        }
        *open += 1;
        Ok(())
    }

    pub fn leave(&self, client: ClientKey) {
        let mut shard = self.shard(client);
        if let Entry::Occupied(mut open) = shard.open.entry(client) {
            *open.get_mut() -= 1;
            if *open.get() == 0 {
                open.remove();
            }
        }
    }

    fn shard(&self, client: ClientKey) -> MutexGuard<'_, Shard> {
        let shard = &self.shards[self.hasher.hash_one(client) as usize % SHARDS];
        shard.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

#[cfg(test)]
mod tests {
    use std::net::Ipv4Addr;

    use super::*;

    #[test]
    fn a_crowd_neither_grows_the_table_nor_hides_a_busy_client() {
        let (clients, busy) = (Clients::default(), IpAddr::from([192, 0, 2, 1]).into());
        assert_eq!(clients.arrive(busy, NonZeroU32::MIN, Moment(0)), Ok(()));
        for other in 0..130_000 {
            let other_client = IpAddr::V4(Ipv4Addr::from_bits(other)).into();
            assert_eq!(
                clients.arrive(other_client, NonZeroU32::MIN, Moment(1)),
                Ok(())
            );
            if other % 10_000 == 0 {
                assert!(clients.arrive(busy, NonZeroU32::MIN, Moment(1)).is_err());
            }
        }
        for shard in &clients.shards {
            let shard = shard.lock().unwrap();
            assert!(shard.recent.len().max(shard.older.len()) <= GENERATION);
        }
        assert_eq!(clients.arrive(busy, NonZeroU32::MIN, Moment(1000)), Ok(()));
    }
}
