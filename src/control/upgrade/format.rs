//! The messages of a handover. Every later release must read them as they are here: a field may
//! be added with a default, and anything more needs a new number in [`FORMATS`].

use std::collections::{HashMap, HashSet};
use std::net::SocketAddr;
use std::path::PathBuf;
use std::sync::Arc;

use serde::{Deserialize, Serialize};

use super::totals::Totals;
use crate::control::sockets::Label;
use crate::dns::Found;
use crate::pool::{Health, Member, Moment, Ramp};
use crate::proxy::{FlowState, SocketFailure, Timeouts};

/// The formats of state and connections that this release speaks.
pub const FORMATS: [u32; 1] = [1];

/// In the order in which they are sent. Those up to `Ready`, and `Commit`, have no version.
#[derive(Serialize, Deserialize)]
#[serde(tag = "type", rename_all = "kebab-case")]
pub enum Message {
    Hello {
        version: String,
        formats: Vec<u32>,
    },
    /// With the control socket, each listener's sockets, and the activated sockets, in this order.
    Offer(Box<Offer>),
    Declined {
        reason: String,
    },
    Ready,
    /// With each one's sockets, and its bytes in hand.
    Connections {
        connections: Vec<ConnectionRecord>,
    },
    Sync,
    Received,
    Commit {
        #[serde(default)]
        totals: Totals,
    },
    Done {
        totals: Totals,
    },
}

pub fn decode(json: &[u8]) -> serde_json::Result<Message> {
    serde_json::from_slice(json)
}

#[derive(Serialize, Deserialize)]
pub struct Offer {
    /// `None` if the two share no format, and only the listeners change hands.
    pub format: Option<u32>,
    pub control_socket: PathBuf,
    pub listeners: Vec<ListenerRecord>,
    pub activated: usize,
    pub state: Option<State>,
}

#[derive(Serialize, Deserialize)]
pub struct ListenerRecord {
    pub label: Label,
    pub sockets: usize,
}

#[derive(Serialize, Deserialize)]
pub struct State {
    pub started_at: f64,
    pub upgrades: u64,
    pub reloads_applied: u64,
    pub reloads_rejected: u64,
    pub answers: Vec<AnswerRecord>,
    pub pools: Vec<PoolRecord>,
}

#[derive(Serialize, Deserialize)]
pub struct AnswerRecord {
    pub query: String,
    pub discovers: bool,
    pub found: Vec<Found>,
}

#[derive(Serialize, Deserialize)]
pub struct PoolRecord {
    pub name: String,
    pub members: Vec<MemberRecord>,
    pub drained: Vec<Arc<str>>,
    pub rebalance_owed: bool,
}

#[derive(Serialize, Deserialize)]
pub struct MemberRecord {
    pub name: Arc<str>,
    pub health: Health,
    pub since: Moment,
    pub ramp: Ramp,
}

impl PoolRecord {
    pub fn new(
        name: &str,
        members: &[Member],
        drained: &HashSet<Arc<str>>,
        rebalance_owed: bool,
    ) -> Self {
        let record = |member: &Member| MemberRecord {
            name: member.name().clone(),
            health: member.health.clone(),
            since: member.since,
            ramp: member.ramp,
        };
        Self {
            name: name.to_owned(),
            members: members.iter().map(record).collect(),
            drained: drained.iter().cloned().collect(),
            rebalance_owed,
        }
    }

    pub fn restore(&self, members: &mut [Member], checked: bool) {
        let records: HashMap<_, _> = self
            .members
            .iter()
            .map(|record| (&record.name, record))
            .collect();
        for member in members {
            let Some(record) = records.get(member.name()) else {
                member.ramp = Ramp::Owed;
                continue;
            };
            // Without checks, nothing would ever bring back one that is down.
            if !member.endpoints.is_empty() && (checked || record.health == Health::Up) {
                (member.health, member.since) = (record.health.clone(), record.since);
            }
            member.ramp = record.ramp;
        }
    }
}

#[derive(Serialize, Deserialize)]
pub struct ConnectionRecord {
    /// The listener's address, as bound.
    pub listener: String,
    pub client: Option<SocketAddr>,
    pub server_name: Option<String>,
    pub arrived: Moment,
    pub pool: String,
    pub progress: Progress,
}

#[derive(Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum Progress {
    /// It has one socket, and `early` bytes.
    Waiting {
        destination: Option<SocketAddr>,
        postgres_tls: bool,
        early: usize,
    },
    /// It has two sockets, the client's first.
    Relaying {
        upstream: Arc<str>,
        displaced: bool,
        moves_at: Option<Moment>,
        timeouts: Timeouts,
        last_active: Moment,
        sides: [SideRecord; 2],
    },
}

#[derive(Serialize, Deserialize)]
pub struct SideRecord {
    pub stage: FlowState,
    pub fault: Option<SocketFailure>,
    /// Bytes read from this side in all.
    pub read: u64,
    /// Of those, how many are still owed to the other side.
    pub held: usize,
}
