//! Every decision about change, as a state machine with no I/O, clock or tokio.
//!
//! [`Controller::handle`] takes an [`Event`] and the time. [`Controller::poll`] returns the
//! [`Effect`]s that follow, the next snapshot among them, and [`Controller::wake_at`] says when to
//! poll again. `daemon` drives it with real sockets, and `simulation` with a model of them.

mod address;
mod adoption;
mod answer;
mod checks;
mod commands;
mod controller;
mod event;
mod handover;
mod health;
mod hold;
mod in_use;
mod lifecycle;
mod listeners;
mod lookups;
mod members;
mod pool;
mod pools;
mod probe;
mod probe_queue;
mod records;
mod registry;
mod reloads;
mod restore;
mod saved;
#[cfg(test)]
mod simulation;
mod standing;
mod survey;
mod version;

pub use answer::{LookupFailure, Resolution, ResolvedHost, Srv};
pub use controller::{Controller, Process};
pub use event::{
    Content, Declined, DrainChange, Effect, Event, Load, Notice, Rejection, Reloaded, RequestId,
    Unusable,
};
pub use lifecycle::Phase;
pub use lookups::{Lookup, LookupId};
pub use members::{Listed, Location};
pub use probe::{Probe, ProbeId, ProbeKind, ServiceTest, Target, Verdict};
pub use records::State;
pub use saved::{Save, SavedState};
pub use survey::Survey;
