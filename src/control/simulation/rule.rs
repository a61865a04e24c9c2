//! What must hold after every step.

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Rule {
    NoPanic = 0,
    /// No client goes to an address that has not passed a check, unless checks are off or
    /// `when_all_down` says so. None is refused, misplaced or given to a backup while a primary
    /// could serve or is still being checked.
    Placement = 1,
    /// A connection is closed only by a rule that the operator set, and every one that the rule
    /// covers is closed.
    Closing = 2,
    /// Reloading the same file, or upgrading, changes nothing that can be observed.
    Sameness = 3,
    /// Every count equals the model's, no limit is exceeded, and no client waits while there is room.
    Counts = 4,
    /// No key moves between two upstreams that did not change.
    Stability = 5,
    /// Once events stop, the state settles to what a fresh start in the same world would give,
    /// apart from drains, the last good DNS answers, and the upstream that `failback = false` keeps.
    Settling = 6,
    /// An address's health follows from its own probes and clients, and nothing holds up a probe.
    Health = 7,
    /// A reload is reported once it is in effect and within its bound, and what it replaces serves
    /// until then.
    Reloading = 8,
    /// A pool that follows the primary never feeds two servers at once.
    OnePrimary = 9,
    /// After a crash, the same upstreams are drained, and `failback = false` stays where it was.
    Restart = 10,
}

#[derive(Debug)]
pub struct Violation {
    pub rule: Rule,
    pub text: String,
}

pub type Checked<T = ()> = Result<T, Violation>;

/// Returns a [`Violation`] of the rule unless the condition holds.
macro_rules! ensure {
    ($rule:ident, $holds:expr, $($text:tt)+) => {
        let holds: bool = $holds;
        if !holds {
            let (rule, text) = (super::rule::Rule::$rule, format!($($text)+));
            return Err(super::rule::Violation { rule, text });
        }
    };
}
pub(super) use ensure;
