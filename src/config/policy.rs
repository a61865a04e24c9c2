//! The keys of `[pool.NAME]` that say how clients are placed, connected and timed.

use std::net::IpAddr;
use std::num::NonZeroU32;

use super::diagnostic::Result;
use super::key::{Key, Kind};
use super::section::{Section, Subtable, section};
use super::setting::{Entries, Shown, words};
use super::table::Table;
use super::value::{Timeout, Value};
use crate::ring::Layout;
pub use crate::wire::proxy::Version as ProxyVersion;

section! {
    /// How a pool places, connects and times its clients.
    #[derive(Clone, Copy, Debug, PartialEq)]
    pub struct Policy {
        /// How a client's upstream is chosen.
        balance: Balance = "client-ip", first();
        /// first: return to an upstream that is listed earlier as soon as it is up again.
        failback: bool = "true";
        /// ringlb's own layout, or one that places keys as another system does.
        layout: Layout = "murmur3", within(RING);
        /// Ring points for each upstream. The default depends on the layout.
        points: Option<u32>, within(RING), kind(Kind::Whole(1, u32::MAX));
        /// Hash a client's network instead of its address.
        client_prefix: ClientPrefix;
        // In thousandths.
        /// Skip an upstream that has more than this many times its fair share of connections.
        load_factor: Option<u32>, kind(Kind::Decimal(1, 1000)),
            read(|value| value.optional(Value::thousandths)),
            show(|factor| factor.map_or(Shown::Unset, |n| Shown::text(f64::from(n) / 1000.0)));
        /// When an upstream joins or recovers, raise its weight gradually over this time.
        slow_start: Timeout = "off",
            read(|value| Ok(value.timeout_or_zero()?.filter(|ramp| !ramp.is_zero())));
        /// When keys move to another upstream, close their connections, spread over this time.
        rebalance: Timeout = "off", read(|value| value.timeout_or_zero());
        /// Close an upstream's connections when it is ejected.
        close_when_down: bool = "false";
        /// When no upstream is up: try them anyway, in ring order, or reject the client.
        when_all_down: WhenAllDown = "try";
        /// How many connects may time out before a client is given up.
        attempts: NonZeroU32 = "3", kind(Kind::Whole(1, 1000));
        /// How long one connect to an upstream may take.
        connect_timeout: Timeout = "2s";
        /// When a client goes on to the next upstream: after a failed connect only, also when that
        /// is safe before the upstream's first byte, or whatever the upstream was sent.
        retry: Retry = "safe";
        /// When no upstream can be reached, keep the client and go on trying this long.
        retry_for: Timeout = "off";
        /// How long an upstream may have a client's first bytes without sending any.
        reply_timeout: Timeout = "off";
        /// How long after the connect an upstream that speaks first may stay silent.
        greeting_timeout: Timeout = "off";
        /// How long a client may wait while every upstream is at its max_connections.
        queue_timeout: Timeout = "5s", read(|value| value.timeout_or_zero());
        /// Close a connection after this long with no byte in either direction.
        idle_timeout: Timeout = "1h";
        /// Once one side has finished sending, close the connection after this long with no byte.
        half_close_timeout: Timeout = "5m";
        /// Start each connection and check with a PROXY header of this version.
        send_proxy: Option<ProxyVersion>;
        /// Pass on the TLVs of a trusted PROXY v2 header.
        forward_tlvs: bool = "false", only_with("send_proxy", &["v2"]);
        source: Source, flatten();
    }
}

const RING: Subtable = Subtable {
    name: "ring",
    description: "How keys are placed on the hash ring.",
};

impl Policy {
    /// The layout and points of the pool's ring. A pool that does not hash uses its ring only to
    /// list its members, so one point for each is enough.
    pub fn ring_shape(&self) -> (Layout, Option<u32>) {
        match self.balance.hashes() {
            true => (self.layout, self.points),
            false => (Layout::Murmur3, Some(1)),
        }
    }

    /// Refuses the keys that its `balance` and layout have no use for.
    pub(super) fn refuse_unused(&self, table: &Table) {
        if self.balance != Balance::First {
            let when = format!("with balance = \"{}\"", self.balance.name());
            table.refuse_unused("failback", &when, "remove it, or set balance = \"first\"");
        } else if self.slow_start.is_some() {
            let when = "with balance = \"first\", which gives one upstream all clients";
            table.refuse_unused("slow_start", when, "remove it");
        }
        if !self.balance.hashes() {
            let balance = self.balance.name();
            let when = format!("with balance = \"{balance}\", which does not hash");
            let help = "remove it, or balance by \"client-ip\" or \"sni\"";
            let keys = ["ring", "client_prefix", "load_factor"].into_iter();
            for key in keys.chain(self.rebalance.map(|_| "rebalance")) {
                table.refuse_unused(key, &when, help);
            }
        }
        if self.slow_start.is_some() && self.layout != Layout::Murmur3 {
            let problem = format!(
                "the {} layout has only whole weights, so `slow_start` cannot ramp them",
                self.layout.name()
            );
            let fault = table.get("slow_start").fault(problem);
            table.refuse(fault.help("remove it, or use the murmur3 layout"));
        }
    }
}

words! {
    pub enum Balance {
        ClientIp = "client-ip",
        Sni = "sni",
        RoundRobin = "round-robin",
        LeastConnections = "least-connections",
        First = "first",
    }
}

impl Balance {
    /// Whether the upstream is chosen by hashing a key.
    pub fn hashes(self) -> bool {
        matches!(self, Self::ClientIp | Self::Sni)
    }
}

words! {
    pub enum Retry {
        Connect = "connect",
        Safe = "safe",
        Always = "always",
    }
}

words! {
    pub enum WhenAllDown {
        Try = "try",
        Reject = "reject",
    }
}

words! {
    impl ProxyVersion {
        V1 = "v1",
        V2 = "v2",
    }
}

words!(impl Layout, Layout::ALL, Layout::name);

section! {
    #[derive(Clone, Copy, Debug, PartialEq, Eq)]
    pub struct ClientPrefix {
        /// Leading bits of an IPv4 address that are hashed.
        v4: u8 = "32", kind(Kind::Whole(0, 32));
        /// Leading bits of an IPv6 address that are hashed.
        v6: u8 = "128", kind(Kind::Whole(0, 128));
    }
}

/// The address that connections to upstreams come from.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Source {
    System,
    Address(IpAddr),
    /// The client's own: `transparent = true`.
    Client,
}

section! {
    /// A [`Source`] as it is written.
    struct SourceKeys {
        /// Connect to upstreams from this IP address.
        source: Option<IpAddr>;
        /// Connect to upstreams from the client's address.
        transparent: bool = "false";
    }
}

impl Section for Source {
    fn keys() -> Vec<Key> {
        SourceKeys::keys()
    }

    fn from_table(table: &Table) -> Result<Self> {
        let keys = SourceKeys::from_table(table)?;
        match (keys.source, keys.transparent) {
            (None, false) => Ok(Self::System),
            (Some(address), false) => Ok(Self::Address(address)),
            (None, true) => Ok(Self::Client),
            (Some(_), true) => Err(table
                .get("source")
                .fault(
                    "`source` contradicts `transparent`, which connects from the client's address",
                )
                .help("remove one of the two")),
        }
    }

    fn entries(&self) -> Entries {
        let (source, transparent) = match *self {
            Self::System => (None, false),
            Self::Address(address) => (Some(address), false),
            Self::Client => (None, true),
        };
        SourceKeys {
            source,
            transparent,
        }
        .entries()
    }
}
