//! Brings ZGC and Shenandoah down to their ceilings: cycles, a [`Hold`] on the threads that
//! allocate, and a time of haste in which they uncommit what they can.

use std::time::{Duration, Instant};

use super::errand::Errand;
use super::hold::Hold;
use crate::malloc::allocator::Trimmer;

/// What a cycle may take at once: one of ZGC's medium pages for the program, and one to move objects to.
pub const CYCLE_BYTES: u64 = 64 << 20;
/// Haste costs CPU time, so a heap that has not got down in this long is left to the usual pace.
const LONGEST_HASTE: Duration = Duration::from_secs(5);
/// Shenandoah 25 uncommits only between cycles, and needs about this long for some hundred MiB.
const GAP: Duration = Duration::from_millis(150);

#[derive(Default)]
pub struct Concurrent {
    pub hold: Hold,
    pub errand: Errand,
    over_since: Option<Instant>,
    hastened_at: Option<Instant>,
    ended_at: Option<Instant>,
    is_due: bool,
    /// When use fell while the errand was under way, and what had been allocated since the fall before.
    falls: Vec<(Instant, u64)>,
}

/// An errand first waits for any cycle that is under way, which takes up to half of its time. What was
/// allocated before that one freed its memory is examined by the next.
fn unexamined_bytes(falls: &[(Instant, u64)], ended_at: Instant, took: Duration) -> u64 {
    falls.iter().filter(|(at, _)| ended_at - *at < took / 2).map(|(_, bytes)| bytes).sum()
}

impl Concurrent {
    /// Notes the heap's size, and says whether it is to uncommit in haste.
    pub fn hastens(&mut self, committed_bytes: u64, ceiling_bytes: Option<u64>) -> bool {
        let is_over = ceiling_bytes.is_some_and(|bytes| committed_bytes > bytes + bytes / 16);
        if self.over_since.is_some() && !is_over {
            // The tables for the pages that have gone are free, and malloc would keep them.
            Trimmer::new().iter().for_each(Trimmer::trim_now);
        }
        self.over_since = self.over_since.or(Some(Instant::now())).filter(|_| is_over);
        let hastens = self.over_since.is_some_and(|since| since.elapsed() < LONGEST_HASTE);
        self.hastened_at = hastens.then(Instant::now).or(self.hastened_at);
        hastens
    }

    /// ZGC's thread has to be woken in haste, and afterwards to see that its delay is back.
    pub fn has_lately_hastened(&self) -> bool {
        self.hastened_at.is_some_and(|at| at.elapsed() < LONGEST_HASTE)
    }

    /// Notes whether a cycle is wanted, and says whether to start one now.
    pub fn starts(&mut self, is_wanted: bool, needs_gap: bool) -> bool {
        let must_wait = needs_gap && self.ended_at.is_some_and(|at| at.elapsed() < GAP);
        let is_due = (self.is_due || is_wanted) && !self.errand.is_under_way();
        self.is_due = is_due && must_wait;
        let starts = is_due && !must_wait;
        if starts {
            self.hold.take_allocated_bytes();
        }
        starts
    }

    /// Call this when use has fallen while the errand is under way.
    pub fn note_fall(&mut self) {
        self.falls.push((Instant::now(), self.hold.take_allocated_bytes()));
    }

    /// Once a cycle has ended: how long it took, and what was allocated too late for it to examine.
    pub fn take_ended(&mut self) -> Option<(Duration, u64)> {
        let took = self.errand.take_ended()?;
        self.note_fall();
        let ended_at = *self.ended_at.insert(Instant::now());
        Some((took, unexamined_bytes(&std::mem::take(&mut self.falls), ended_at, took)))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn what_was_allocated_during_an_earlier_cycle_is_not_taken_off_the_live_data() {
        let (began, took) = (Instant::now(), Duration::from_millis(800));
        let falls = [(380, 50), (630, 30), (800, 10)]
            .map(|(ms, bytes)| (began + Duration::from_millis(ms), bytes));
        assert_eq!(unexamined_bytes(&falls, began + took, took), 40);
    }
}
