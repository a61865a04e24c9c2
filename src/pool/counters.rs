//! The fixed words that logs and metrics count by, and lock-free counts of them.

use std::collections::BTreeMap;
use std::marker::PhantomData;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;

use super::moment::Moment;

pub trait Word: Copy + 'static {
    const ALL: &'static [Self];
    fn index(self) -> usize;
    fn word(self) -> &'static str;
}

macro_rules! words {
    ($(#[$doc:meta])* $name:ident { $($(#[$note:meta])* $variant:ident = $word:literal,)+ }) => {
        $(#[$doc])*
        #[derive(Clone, Copy, Debug, PartialEq, Eq)]
        pub enum $name { $($(#[$note])* $variant,)+ }

        impl Word for $name {
            const ALL: &'static [Self] = &[$(Self::$variant,)+];

            fn index(self) -> usize {
                self as usize
            }

            fn word(self) -> &'static str {
                match self { $(Self::$variant => $word,)+ }
            }
        }
    };
}

words! {
    /// Why a relayed connection ended. In all but the first, the peers get a reset.
    Close {
        /// Both sides sent their end of stream.
        Finished = "finished",
        ClientReset = "client-reset",
        UpstreamReset = "upstream-reset",
        IdleTimeout = "idle-timeout",
        HalfCloseTimeout = "half-close-timeout",
        ReplyTimeout = "reply-timeout",
        GreetingTimeout = "greeting-timeout",
        Rebalanced = "rebalanced",
        UpstreamDown = "upstream-down",
        /// Its server no longer has the pool's `role`, or another primary has taken over.
        RoleLost = "role-lost",
        /// By `ringlb close`.
        Operator = "operator",
        Shutdown = "shutdown",
        Panic = "panic",
    }
}

words! {
    /// Why a client never reached an upstream.
    Refusal {
        Denied = "denied",
        ClientConnections = "client-connections",
        ClientRate = "client-rate",
        HelloTimeout = "hello-timeout",
        HelloTooLarge = "hello-too-large",
        /// It had waited longest for its hello when the listener was full.
        HelloEvicted = "hello-evicted",
        ClientLeft = "client-left",
        BadProxyHeader = "bad-proxy-header",
        NoRoute = "no-route",
        NoUpstream = "no-upstream",
        QueueTimeout = "queue-timeout",
        ConnectFailed = "connect-failed",
        /// By `ringlb close`.
        Operator = "operator",
    }
}

words! {
    /// What the balancer itself ran out of.
    Shortage {
        Descriptors = "no file descriptors left",
        Ports = "no local port or address left",
        Memory = "no kernel memory left",
        /// Clients wait in the backlog.
        Places = "at the connection limit",
    }
}

words! {
    UpstreamCount {
        Connections = "connections",
        ConnectFailures = "connect_failures",
        BytesSent = "bytes_sent",
        BytesReceived = "bytes_received",
        ChecksPassed = "checks_passed",
        ChecksFailed = "checks_failed",
    }
}

/// A total for each word.
pub struct Counters<W> {
    cells: Box<[AtomicU64]>,
    words: PhantomData<W>,
}

impl<W: Word> Default for Counters<W> {
    fn default() -> Self {
        Self {
            cells: W::ALL.iter().map(|_| AtomicU64::new(0)).collect(),
            words: PhantomData,
        }
    }
}

impl<W: Word> Counters<W> {
    pub fn add(&self, word: W, count: u64) {
        self.cells[word.index()].fetch_add(count, Relaxed);
    }

    pub fn get(&self, word: W) -> u64 {
        self.cells[word.index()].load(Relaxed)
    }

    pub fn cells(&self) -> impl Iterator<Item = (&'static str, &AtomicU64)> {
        W::ALL.iter().map(|word| word.word()).zip(&self.cells)
    }

    pub fn tally(&self) -> BTreeMap<String, u64> {
        let read = |(word, cell): (&str, &AtomicU64)| (word.to_owned(), cell.load(Relaxed));
        self.cells().map(read).collect()
    }
}

/// Turns a flood of one event into a count every few seconds.
#[derive(Default)]
pub struct Throttle {
    unreported: AtomicU64,
    quiet_until: AtomicU64,
}

impl Throttle {
    const QUIET_MILLIS: u64 = 5_000;

    /// Notes one event. Returns how many to report, if a report is due.
    pub fn hit(&self, now: Moment) -> Option<u64> {
        self.unreported.fetch_add(1, Relaxed);
        self.due(now)
    }

    fn due(&self, now: Moment) -> Option<u64> {
        let until = self.quiet_until.load(Relaxed);
        if now.0 < until || self.unreported.load(Relaxed) == 0 {
            return None;
        }
        let next = now.plus_millis(Self::QUIET_MILLIS).0;
        let won = self
            .quiet_until
            .compare_exchange(until, next, Relaxed, Relaxed);
        won.ok().map(|_| self.unreported.swap(0, Relaxed))
    }
}

/// A [`Throttle`] for each word.
pub struct Throttles<W>(Box<[(W, Throttle)]>);

impl<W: Word> Default for Throttles<W> {
    fn default() -> Self {
        Self(W::ALL.iter().map(|&w| (w, Throttle::default())).collect())
    }
}

impl<W: Word> Throttles<W> {
    pub fn hit(&self, word: W, now: Moment) -> Option<u64> {
        self.0[word.index()].1.hit(now)
    }

    pub fn last_report(&self, word: W) -> Option<Moment> {
        let quiet_until = self.0[word.index()].1.quiet_until.load(Relaxed);
        quiet_until.checked_sub(Throttle::QUIET_MILLIS).map(Moment)
    }

    /// The counts that were held back and may be reported now.
    pub fn due(&self, now: Moment) -> impl Iterator<Item = (W, u64)> {
        let due = move |(word, throttle): &(W, Throttle)| Some((*word, throttle.due(now)?));
        self.0.iter().filter_map(due)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_flood_is_reported_at_once_and_then_as_a_count() {
        let throttle = Throttle::default();
        assert_eq!(throttle.hit(Moment(100)), Some(1));
        assert!((0..50).all(|i| throttle.hit(Moment(200 + i)).is_none()));
        assert_eq!(throttle.due(Moment(5_099)), None);
        assert_eq!(throttle.due(Moment(5_100)), Some(50));
        assert_eq!(throttle.due(Moment(20_000)), None);
    }
}
