//! Heap growth by thresholds (Brecht, Arjomandi, Li and Pham, 2006, section 4).

use super::{Policy, Reason, Situation};
use crate::Collection;

/// The paper's thresholds for 128 MB, in percent of the memory available. It fixes them at the
/// start; here they follow the budget.
const PERCENT: [u64; 7] = [80, 85, 90, 95, 100, 105, 1000];

/// Lets the heap grow freely to the first threshold, and collects at each one that it crosses,
/// unless the last collection there reclaimed too little.
#[derive(Clone, Copy, Debug, Default)]
pub struct Thresholds {
    skipped: [bool; PERCENT.len()],
    /// The room in which the last size was chosen, and so in which a threshold was crossed.
    room_bytes: Option<u64>,
}

fn thresholds(room_bytes: u64) -> [u64; PERCENT.len()] {
    PERCENT.map(|percent| (room_bytes / 100).saturating_mul(percent))
}

impl Policy for Thresholds {
    fn after_collection(&mut self, collection: &Collection, situation: &Situation) {
        let room =
            self.room_bytes.replace(situation.room_bytes()).unwrap_or(situation.room_bytes());
        let thresholds = thresholds(room);
        // A runtime collects near its trigger and not exactly on it.
        let reached = collection.before_bytes.saturating_add(room / 50);
        let Some(crossed) = thresholds.iter().rposition(|&threshold| threshold <= reached) else {
            return;
        };
        // S₁ = T₂ − T₁, and Sᵢ = Tᵢ − Tᵢ₋₁.
        let sufficient = thresholds[crossed.max(1)] - thresholds[crossed.max(1) - 1];
        if collection.before_bytes.saturating_sub(collection.live_bytes) < sufficient {
            self.skipped[crossed] = true;
        } else {
            self.skipped[..=crossed].fill(false);
        }
    }

    fn heap_size(&self, situation: &Situation) -> Option<u64> {
        let next = thresholds(situation.room_bytes()).into_iter().zip(self.skipped);
        let mut next =
            next.filter(|&(threshold, skipped)| !skipped && threshold > situation.live_bytes);
        Some(next.next().map_or(u64::MAX, |(threshold, _)| threshold))
    }

    /// A budget that falls moves the thresholds down past the heap, which is a crossing too.
    fn collect(&self, situation: &Situation) -> Option<Reason> {
        (situation.is_over_budget() && situation.live_bytes < situation.ceiling_bytes())
            .then_some(Reason::OverBudget)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn with(budget_bytes: u64, live_bytes: u64) -> Situation {
        Situation { budget_bytes, useful_bytes: budget_bytes, live_bytes, ..Situation::default() }
    }

    #[test]
    fn the_papers_figure_2() {
        let mut policy = Thresholds::default();
        assert_eq!(policy.heap_size(&with(1000, 0)), Some(800));
        let mut next_after = |before_bytes, live_bytes| {
            policy.after_collection(
                &Collection { before_bytes, live_bytes, ..Collection::default() },
                &with(1000, live_bytes),
            );
            policy.heap_size(&with(1000, live_bytes))
        };
        // C to D reclaims less than S₁ = 50, so T₁ is passed at E.
        assert_eq!(next_after(800, 770), Some(850));
        // F to G is a good collection, so T₁ counts again.
        assert_eq!(next_after(850, 600), Some(800));
        // H to I is poor, so T₁ is passed at J.
        assert_eq!(next_after(800, 780), Some(850));
    }

    #[test]
    fn thresholds_follow_the_budget() {
        let policy = Thresholds::default();
        assert_eq!(
            [policy.heap_size(&with(500, 100)), policy.heap_size(&with(500, 430))],
            [Some(400), Some(450)]
        );
        assert_eq!(
            policy.collect(&Situation { heap_bytes: 800, ..with(500, 100) }),
            Some(Reason::OverBudget)
        );
    }
}
