//! CRAMM's heap sizing model (Yang, Berger, Kaplan and Moss, 2006, section 3.1).

use super::{Policy, Reason, Situation};
use crate::Collection;

/// The paper's decay of the most copied survivors, and of their greatest rise.
const DECAY: (f64, f64) = (0.98, 0.5);

/// Sizes the heap so that the working set just fills the budget: ΔH = (ΔWSS − ΔCS) / u.
#[derive(Clone, Copy, Debug, Default)]
pub struct Cramm {
    /// The paper's maxCS.
    most_copied: f64,
    /// Its maxCSInc.
    greatest_rise: f64,
    last_copied: f64,
    heap_bytes: Option<u64>,
}

impl Cramm {
    /// ΔCS after a whole-heap collection that copied this much.
    fn expected_rise(&mut self, copied: f64) -> f64 {
        self.greatest_rise = self.greatest_rise.max(copied - self.last_copied);
        let rise = if copied > self.most_copied {
            self.greatest_rise / 2.0
        } else {
            self.most_copied - copied
        };
        self.most_copied = self.most_copied.max(copied) * DECAY.0;
        self.greatest_rise *= DECAY.1;
        self.last_copied = copied;
        rise
    }
}

impl Policy for Cramm {
    fn after_collection(&mut self, collection: &Collection, situation: &Situation) {
        // H = N + 2C, of which N + C can be allocated in.
        let allocable =
            collection.heap_bytes.saturating_sub(collection.copying_bytes).max(1) as f64;
        let utilisation = (allocable / collection.heap_bytes.max(1) as f64).clamp(0.5, 1.0);
        let copied = collection.copied_bytes as f64;
        let rise = match collection.nursery_bytes {
            None => self.expected_rise(copied),
            Some(nursery) if (nursery as f64) < allocable / 2.0 => return,
            Some(nursery) => {
                collection.copying_bytes.saturating_sub(nursery) as f64
                    * (1.0 + copied / nursery as f64)
            }
        };
        // Until the working set has been measured, all that the process holds is taken to be in it.
        let unmeasured = (
            situation.size_bytes.max(situation.outside_bytes + (allocable + copied) as u64),
            collection.heap_bytes,
        );
        let (wss, heap) = situation.wss_and_heap_bytes.unwrap_or(unmeasured);
        let change = (situation.useful_bytes as f64 - wss as f64 - rise) / utilisation;
        self.heap_bytes = Some((heap as f64 + change) as u64);
    }

    /// At first the worst working set is the whole heap, so the heap is what is free, or less if
    /// the runtime asked for less.
    fn heap_size(&self, situation: &Situation) -> Option<u64> {
        let requested = Some(situation.heap_bytes).filter(|&bytes| bytes > 0);
        self.heap_bytes.or(requested.map(|bytes| bytes.min(situation.ceiling_bytes())))
    }

    /// The paper collects when less is free than maxCS. For a collector that copies nothing, that
    /// is when the budget has fallen under the process's size.
    fn collect(&self, situation: &Situation) -> Option<Reason> {
        let free = situation.budget_bytes.saturating_sub(situation.size_bytes);
        if (free as f64) < self.most_copied {
            Some(Reason::CopyReserve)
        } else {
            situation.is_over_budget().then_some(Reason::OverBudget)
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// A heap of 1,000 whose working set is 700, with 1,000 to use.
    const SITUATION: Situation = Situation {
        budget_bytes: 1000,
        slack_bytes: 0,
        useful_bytes: 1000,
        size_bytes: 700,
        outside_bytes: 0,
        heap_bytes: 1000,
        live_bytes: 0,
        surely_live_bytes: 0,
        wss_and_heap_bytes: Some((700, 1000)),
        called: false,
    };

    fn size_after(
        policy: &mut Cramm,
        copying_bytes: u64,
        copied_bytes: u64,
        nursery_bytes: Option<u64>,
    ) -> Option<u64> {
        let collection = Collection {
            heap_bytes: 1000,
            copying_bytes,
            copied_bytes,
            nursery_bytes,
            ..Collection::default()
        };
        policy.after_collection(&collection, &SITUATION);
        policy.heap_size(&SITUATION)
    }

    #[test]
    fn mark_sweep_grows_by_the_spare_memory() {
        assert_eq!(size_after(&mut Cramm::default(), 0, 0, None), Some(1300));
    }

    #[test]
    fn a_semi_space_follows_its_survivors() {
        let policy = &mut Cramm::default();
        // u = 0.5. CS = 100 is a new most: ΔCS = 100 / 2. Then maxCS = 98 and maxCSInc = 50.
        assert_eq!(size_after(policy, 500, 100, None), Some(1000 + (300 - 50) * 2));
        // CS = 60: ΔCS = 98 − 60. Then maxCS = 96.04 and maxCSInc = 25.
        assert_eq!(size_after(policy, 500, 60, None), Some(1000 + (300 - 38) * 2));
        // CS = 140 is a new most, and a rise of 80: ΔCS = 40.
        assert_eq!(size_after(policy, 500, 140, None), Some(1000 + (300 - 40) * 2));
    }

    #[test]
    fn only_a_large_nursery_counts() {
        let policy = &mut Cramm::default();
        assert_eq!(size_after(policy, 500, 20, Some(249)), Some(1000));
        // σ = 100 / 400, and 100 was not collected: ΔCS = 125.
        assert_eq!(size_after(policy, 500, 100, Some(400)), Some(1000 + (300 - 125) * 2));
    }

    #[test]
    fn the_first_size_is_the_lesser_of_free_and_requested() {
        let first = |heap_bytes| {
            Cramm::default().heap_size(&Situation { heap_bytes, outside_bytes: 100, ..SITUATION })
        };
        assert_eq!([first(500), first(5000), first(0)], [Some(500), Some(900), None]);
    }

    #[test]
    fn it_collects_at_once_when_less_is_free_than_the_most_copied() {
        let policy = &mut Cramm::default();
        size_after(policy, 500, 100, None);
        let with_free =
            |free: u64| policy.collect(&Situation { size_bytes: 1000 - free, ..SITUATION });
        assert_eq!([with_free(99), with_free(97)], [None, Some(Reason::CopyReserve)]);
    }
}
