//! What happens in one run. Every step makes sense without the others, so any may be left out.

use fastrand::Rng;

use super::file::{Edit, LISTENERS};
use super::world::{BACKENDS, Condition, FIXED, NAMES, Zone};

pub const CLIENTS: u8 = 12;

#[derive(Clone, Copy, Debug)]
pub enum Step {
    /// In milliseconds.
    Wait(u64),
    Connect(Visitor),
    /// So many clients, from this one on.
    ConnectMany(Visitor, u8),
    /// The numbers here and below choose among what there is at the time.
    Disconnect(usize),
    Backend(usize, Condition),
    Promote(usize),
    Demote(usize),
    /// Whoever is the primary hands over to this backend.
    Switchover(usize),
    Dns(usize, Zone),
    /// How probes, look-ups and connects fare from now on.
    Network(Network),
    Reload(Edit, u16),
    ReloadSame,
    RollBack,
    BadFile,
    Drain(usize, bool),
    /// The commit comes so many milliseconds after the new process is ready.
    Upgrade(u64),
    /// The file is edited, and only the new process reads it.
    UpgradeWith(Edit, u16),
    /// The process is killed, and started again on the file as it is.
    Crash,
}

#[derive(Clone, Copy, Debug)]
pub struct Visitor {
    pub listener: usize,
    pub client: u8,
    /// It asks for the server name that routes match.
    pub named: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Network {
    Quick,
    Slow,
    /// Some probe results come very late, are inconclusive, or never come.
    Lossy,
}

pub fn generate(seed: u64) -> Vec<Step> {
    let rng = &mut Rng::with_seed(!seed);
    (0..rng.usize(10..40)).map(|_| step(rng)).collect()
}

fn step(rng: &mut Rng) -> Step {
    use Condition::*;
    let visitor = Visitor {
        listener: rng.usize(..4).min(LISTENERS) % LISTENERS,
        client: rng.u8(..CLIENTS),
        named: rng.u32(..3) == 0,
    };
    let backend = match rng.bool() {
        true => rng.usize(..FIXED),
        false => rng.usize(..BACKENDS),
    };
    match rng.u32(..100) {
        0 => Step::Crash,
        1..20 => Step::Wait(one_of(rng, [5, 30, 150, 450, 1100, 1100, 3500])),
        20..28 => Step::Connect(visitor),
        28..40 => Step::ConnectMany(visitor, rng.u8(2..7)),
        40..44 => Step::Disconnect(rng.usize(..64)),
        44..57 => {
            let all = [
                Healthy, Healthy, Healthy, Refusing, Refusing, Silent, Unready, HangingUp,
            ];
            Step::Backend(backend, one_of(rng, all))
        }
        57 => Step::Promote(backend),
        58 => Step::Demote(backend),
        59..61 => Step::Switchover(backend),
        61..66 => {
            let mask = rng.u8(1..8);
            let zone = one_of(
                rng,
                [
                    Zone::Has(mask),
                    Zone::Has(mask),
                    Zone::TargetsFail(mask),
                    Zone::Fails,
                ],
            );
            Step::Dns(rng.usize(..NAMES.len()), zone)
        }
        66..69 => Step::Network(one_of(rng, [Network::Quick, Network::Slow, Network::Lossy])),
        69..84 => Step::Reload(edit(rng), rng.u16(..)),
        84..87 => Step::ReloadSame,
        87..90 => Step::RollBack,
        90 => Step::BadFile,
        91..95 => Step::Drain(rng.usize(..64), rng.u32(..3) > 0),
        95..98 => Step::Upgrade(one_of(rng, [0, 0, 40, 1500])),
        _ => Step::UpgradeWith(edit(rng), rng.u16(..)),
    }
}

fn edit(rng: &mut Rng) -> Edit {
    use Edit::*;
    let members = [
        Reweight,
        Limit,
        Backup,
        Priority,
        Readdress,
        Add,
        Add,
        Remove,
        ReplaceAll,
        RenameUpstream,
    ];
    let others = [
        RenamePool,
        NewPool,
        NewPool,
        OtherPool,
        Settings,
        PerClientLimit,
        SecondListener,
    ];
    match rng.u32(..5) {
        0..3 => one_of(rng, members),
        _ => one_of(rng, others),
    }
}

fn one_of<T: Copy, const N: usize>(rng: &mut Rng, choices: [T; N]) -> T {
    choices[rng.usize(..N)]
}
