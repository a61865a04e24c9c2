//! The messages of a handover. Every later release must read them as they are here: a field may
//! be added with a default, and anything more needs a new number in [`FORMATS`].

use std::net::SocketAddr;
use std::path::PathBuf;
use std::sync::Arc;

use serde::{Deserialize, Serialize};

use super::totals::Totals;
use crate::control::State;
use crate::logging::Event;
use crate::pool::Moment;
use crate::proxy::{FirstByteRecord, FlowState, SocketFailure, Timeouts};

/// Set for a process whose standard input leads to the one that it is to replace.
pub const HANDOVER_VARIABLE: &str = "RINGLB_HANDOVER";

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
        /// What the old process knows by now.
        #[serde(default)]
        state: Option<State>,
        /// Those since the offer.
        #[serde(default)]
        events: Vec<Arc<Event>>,
    },
    Done {
        totals: Totals,
        /// Those since the commit.
        #[serde(default)]
        events: Vec<Arc<Event>>,
    },
}

pub fn decode(json: &[u8]) -> serde_json::Result<Message> {
    serde_json::from_slice(json)
}

#[derive(Serialize, Deserialize)]
pub struct Offer {
    /// `None` if the two share no format, and only the listeners change hands.
    pub format: Option<u32>,
    /// Empty if there is none. The first descriptor then only fills its place.
    pub control_socket: PathBuf,
    pub listeners: Vec<ListenerRecord>,
    pub activated: usize,
    pub state: Option<State>,
    #[serde(default)]
    pub events: Vec<Arc<Event>>,
}

#[derive(Serialize, Deserialize)]
pub struct ListenerRecord {
    pub label: Label,
    pub sockets: usize,
}

/// What makes a listener the same one in the next config, or the next process.
#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct Label {
    pub role: Role,
    /// As in the file.
    pub address: String,
    /// Tells apart listeners on port 0.
    pub nth: usize,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum Role {
    Traffic,
    Admin,
}

#[derive(Serialize, Deserialize)]
pub struct ConnectionRecord {
    /// Without one, it is given the next.
    #[serde(default)]
    pub id: Option<u64>,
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
        /// Those of its PROXY header, if a pool may pass them on.
        #[serde(default, skip_serializing_if = "Vec::is_empty")]
        tlvs: Vec<u8>,
        postgres_tls: bool,
        early: usize,
        /// When `retry_for` runs out.
        #[serde(default, skip_serializing_if = "Option::is_none")]
        retry_until: Option<Moment>,
    },
    /// It has two sockets, the client's first.
    Relaying {
        upstream: Arc<str>,
        /// The address that was dialled. Without it, the socket's peer stands for it.
        #[serde(default)]
        address: Option<String>,
        displaced: bool,
        /// Its key's owner, if that was up and failed it.
        #[serde(default)]
        passed_over: Option<Arc<str>>,
        moves_at: Option<Moment>,
        timeouts: Timeouts,
        last_active: Moment,
        sides: [SideRecord; 2],
        /// Set until the upstream's first byte. The bytes that it keeps come last in the frame,
        /// where a release that does not know this field leaves them unread.
        #[serde(default, skip_serializing_if = "Option::is_none")]
        first_byte: Option<Box<FirstByteRecord>>,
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
