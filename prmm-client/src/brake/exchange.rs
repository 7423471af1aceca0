//! What a participant and its brake tell each other. Neither waits for the other's work.

use std::sync::{Condvar, Mutex, MutexGuard, PoisonError};
use std::time::Duration;

/// What the participant needs of its brake.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub enum Need {
    #[default]
    None,
    /// It would take a loan, if the brake could guard its limit.
    Guard,
    /// It has no loan, but has been made to collect, and the memory is not back yet.
    Time,
    /// It has a loan that it can give back.
    Loan,
    /// It has left the whiteboard.
    End,
}

impl Need {
    /// Whether a holder may stop a process that has the `other` need. No two can stop each other, and
    /// nobody stops one that has a loan to give back, which holds its own threads.
    pub fn may_stop(self, other: Self) -> bool {
        other < self
    }
}

/// What the brake has to say.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Status {
    /// The identity of the limit that it guards, and the room that it needs there.
    pub guard: Option<(u64, u64)>,
    pub is_holding: bool,
    /// The holds that have ended, and their length.
    pub holds: u64,
    pub held: Duration,
    /// The name of the first that the last one took.
    pub held_name: [u8; 16],
}

#[derive(Debug, Default)]
pub struct Exchange {
    state: Mutex<(Need, Status)>,
    changed: Condvar,
}

impl Exchange {
    fn state(&self) -> MutexGuard<'_, (Need, Status)> {
        self.state.lock().unwrap_or_else(PoisonError::into_inner)
    }

    /// For the participant.
    pub fn ask(&self, need: Need) -> Status {
        let mut state = self.state();
        if std::mem::replace(&mut state.0, need) != need {
            self.changed.notify_one();
        }
        state.1
    }

    /// For the brake. It waits for `time`, or for good if there is no need, unless the need changes
    /// from `known`.
    pub fn answer(&self, status: Status, known: Need, time: Duration) -> Need {
        let mut state = self.state();
        state.1 = status;
        let time = if known == Need::None { Duration::MAX } else { time };
        let waited = self.changed.wait_timeout_while(state, time, |state| state.0 == known);
        waited.unwrap_or_else(PoisonError::into_inner).0.0
    }
}
