//! Has a heap give memory back once its program is idle.

use std::time::Duration;

use prmm_common::whiteboard::IDLE_REASON;

use super::{Decision, Participant, Surroundings};
use crate::heap::least_paying_bytes;
use crate::policy::Situation;
use crate::rests::{Rests, Seen};
use crate::units::show_size;

/// Kubernetes fails a probe that has no answer for this long.
const LONGEST_PAUSE: Duration = Duration::from_secs(1);

#[derive(Clone, Copy, Debug, Default)]
pub struct Resting {
    cycles: Rests,
    pauses: Rests,
    /// Whether the last that was asked for has yet to be counted.
    is_uncounted: bool,
    /// The program's CPU time when that was.
    cpu: Duration,
}

impl<S: Surroundings> Participant<S> {
    /// Whether a collection that has just ended is one that was asked for here.
    pub(super) fn answers_rest(&mut self, now: Duration) -> bool {
        let Resting { cycles, pauses, is_uncounted, .. } = &mut self.resting;
        let is_answer = cycles.is_settling(now) || pauses.is_settling(now);
        if std::mem::take(is_uncounted) && is_answer {
            self.report.forced_collections += 1;
            self.report.forced_reason = IDLE_REASON;
        }
        is_answer
    }

    /// An idle heap needs what is workable. A small one is left alone, and so is one that is in swap.
    pub(super) fn rest(
        &mut self,
        now: Duration,
        situation: &Situation,
        busy: Decision,
    ) -> Decision {
        let (live, slight) = (self.heap.likely_live_bytes(), least_paying_bytes(0));
        let least = self.min_bytes().unwrap_or(0).saturating_sub(situation.outside_bytes);
        let pays = busy.heap_bytes.is_some()
            && self.touched_bytes() > least.saturating_add(2 * slight)
            && !self.would_drag_back(situation);
        if !(pays && self.idleness.is_idle()) {
            return busy;
        }
        let (cost, cpu) = (self.heap.expected_pause(), self.idleness.cpu());
        let is_paid_for =
            cpu.saturating_sub(self.resting.cpu).mul_f64(self.options.gc_share) >= cost;
        let seen = Seen {
            worked_at: self.idleness.worked_at(),
            size_bytes: situation.size_bytes,
            live_bytes: live,
            cost,
            is_too_soon: !(is_paid_for || self.idleness.stands_still()),
        };
        let may_pause = self.idleness.stands_still() && self.heap.worst_pause() <= LONGEST_PAUSE;
        let has_gone_idle = self.resting.cycles.take_cycle(now, seen, live > 2 * slight);
        let stands_still = !has_gone_idle && may_pause && self.resting.pauses.take_pause(now, seen);
        if !(has_gone_idle || stands_still) {
            return busy;
        }
        (self.resting.is_uncounted, self.resting.cpu) = (true, cpu);
        let bytes = live.saturating_add((live / 4).max(slight)).max(least);
        self.options.log.detail(|| format!("idle: the heap needs only {}", show_size(bytes)));
        let keep_own_size = busy.keep_own_size && !self.loan.is_out;
        Decision { heap_bytes: Some(bytes), has_gone_idle, stands_still, keep_own_size, ..busy }
    }
}
