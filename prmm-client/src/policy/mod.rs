//! Heap policies: from the runtime's figures and its budget to a heap size, and when to collect.
//! They read no clock and no file.

mod auto;
mod cramm;
mod poor_richard;
mod thresholds;

pub use auto::Auto;
pub use cramm::Cramm;
pub use poor_richard::PoorRichard;
pub use thresholds::Thresholds;

use crate::Collection;
use crate::named::named_enum;

named_enum! {
    /// The choice of policy.
    #[derive(Default)]
    PolicyKind {
        /// [`Auto`].
        #[default]
        Auto = 1 "auto",
        /// [`Cramm`].
        Cramm = 2 "cramm",
        /// [`Thresholds`].
        Thresholds = 3 "thresholds",
        /// [`PoorRichard`].
        PoorRichard = 4 "poor-richard",
    }
}

named_enum! {
    /// Why a collection is asked for.
    Reason {
        /// The process holds more than its budget.
        OverBudget = 1 "over-budget",
        /// It or a peer has noticed pressure.
        Pressure = 2 "pressure",
        /// Too little is free for the survivors of the next collection.
        CopyReserve = 3 "copy-reserve",
        /// Only a whole-heap collection can tell whether the live data fits.
        Crowded = 4 "crowded",
    }
}

impl PolicyKind {
    /// A new policy of this kind.
    pub fn create(self) -> Box<dyn Policy + Send> {
        match self {
            Self::Auto => Box::new(Auto),
            Self::Cramm => Box::new(Cramm::default()),
            Self::Thresholds => Box::new(Thresholds::default()),
            Self::PoorRichard => Box::new(PoorRichard),
        }
    }
}

/// Runtimes size their heaps in steps of up to a sixteenth, so no size holds more exactly.
pub(crate) fn step(bytes: u64) -> u64 {
    bytes / 16
}

pub(crate) fn less_a_step(bytes: u64) -> u64 {
    bytes - step(bytes)
}

/// What a policy decides from.
#[derive(Clone, Copy, Debug, Default)]
pub struct Situation {
    /// What the whole process may have.
    pub budget_bytes: u64,
    /// How far it may pass that before anyone is short.
    pub slack_bytes: u64,
    /// The part of the budget that it pays to use.
    pub useful_bytes: u64,
    /// What the process holds, resident or swapped.
    pub size_bytes: u64,
    /// What it holds outside the heap.
    pub outside_bytes: u64,
    /// The heap's size.
    pub heap_bytes: u64,
    /// In use after the last collection.
    pub live_bytes: u64,
    /// In use after the last whole-heap collection.
    pub surely_live_bytes: u64,
    /// The measured working set, and the heap size at which it was measured.
    pub wss_and_heap_bytes: Option<(u64, u64)>,
    /// Whether the strategy has called on this process to relieve pressure.
    pub called: bool,
}

impl Situation {
    /// The largest heap that the budget holds.
    pub fn ceiling_bytes(&self) -> u64 {
        self.budget_bytes.saturating_sub(self.outside_bytes)
    }

    /// The largest heap that the budget holds and that pays.
    pub fn room_bytes(&self) -> u64 {
        self.useful_bytes.saturating_sub(self.outside_bytes)
    }

    /// Whether the process holds more than its budget by enough to be worth a collection. The
    /// least margin is less than the reserve that budgets leave.
    pub fn is_over_budget(&self) -> bool {
        let margin = self.slack_bytes.max(self.budget_bytes / 64);
        self.size_bytes > self.budget_bytes.saturating_add(margin)
            || self.heap_bytes > self.ceiling_bytes().saturating_add(margin)
    }
}

/// A heap policy. [`Policy::heap_size`] and [`Policy::collect`] are called at any time, and
/// [`Policy::after_collection`] before them whenever a collection has ended.
pub trait Policy {
    /// Learns from a collection. The situation already reflects it.
    fn after_collection(&mut self, _collection: &Collection, _situation: &Situation) {}

    /// The size that the heap should fill before its next collection; `None` leaves it to the
    /// runtime. The caller keeps it above the live data and within the ceiling.
    fn heap_size(&self, situation: &Situation) -> Option<u64>;

    /// Whether to collect the whole heap now. The caller paces these.
    fn collect(&self, situation: &Situation) -> Option<Reason>;
}
