//! What the kernel could really take, of the memory whose page tables show no use.

use std::time::Instant;

use super::Sweep;
use super::ranking::Recency;
use crate::process::Sizes;

/// A count of lazily freed pages waits this many times as long as the last one took: 0.2%.
const COUNT_SPACING: u32 = 500;

#[derive(Debug, Default)]
pub struct Cold {
    anonymous_bytes: u64,
    lazy_bytes: u64,
    count_at: Option<Instant>,
}

impl Cold {
    /// From idle file and anonymous pages, to those that can be dropped and those that need swap.
    pub fn divide(
        &mut self,
        now: Instant,
        (file_bytes, anonymous_bytes): (u64, u64),
        sizes: &Sizes,
        count_lazy: impl FnOnce() -> Option<u64>,
    ) -> (u64, u64) {
        // A write makes a lazily freed page precious again, so whatever warms may have been one.
        let before = std::mem::replace(&mut self.anonymous_bytes, anonymous_bytes);
        self.lazy_bytes = self.lazy_bytes.saturating_sub(before.saturating_sub(anonymous_bytes));
        if anonymous_bytes > 0 && self.count_at.is_none_or(|at| at <= now) {
            let began = Instant::now();
            self.lazy_bytes = count_lazy().unwrap_or(0).min(anonymous_bytes);
            self.count_at = Some(now + began.elapsed() * COUNT_SPACING);
        }
        // Shared memory is mapped as a file is, and any idle file page may be part of it.
        let shared_bytes = file_bytes.min(sizes.shared_bytes);
        (
            file_bytes - shared_bytes + self.lazy_bytes,
            anonymous_bytes - self.lazy_bytes + shared_bytes,
        )
    }
}

impl Sweep {
    /// Counts all as in use, for a process whose use of memory may show only in a mirror.
    pub(super) fn allow_for_mirror(&mut self, sizes: &Sizes) {
        self.unobserved_share = 1.0;
        for recency in self.usage.iter_mut().flat_map(|usage| &mut usage.kinds) {
            *recency = Recency { blind_bytes: sizes.resident_bytes, ..Recency::default() };
        }
        self.in_use_bytes = self.in_use_bytes.max(sizes.resident_bytes);
        (self.cold_file_bytes, self.cold_anonymous_bytes) = (0, 0);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn shared_memory_needs_swap_and_lazily_freed_pages_do_not_until_they_warm() {
        let (mut cold, now) = (Cold::default(), Instant::now());
        let sizes = Sizes { shared_bytes: 300, ..Sizes::default() };
        assert_eq!(cold.divide(now, (340, 0), &sizes, || None), (40, 300));
        assert_eq!(cold.divide(now, (0, 500), &sizes, || Some(200)), (200, 300));
        cold.count_at = Some(now + super::super::STEP);
        assert_eq!(cold.divide(now, (0, 350), &sizes, || Some(200)), (50, 300));
    }

    #[test]
    fn a_guests_memory_is_unobserved_and_never_cold() {
        let mut sweep = Sweep { in_use_bytes: 10, cold_anonymous_bytes: 900, ..Sweep::default() };
        sweep.allow_for_mirror(&Sizes { resident_bytes: 1000, ..Sizes::default() });
        let seen = (sweep.in_use_bytes, sweep.cold_anonymous_bytes, sweep.unobserved_share);
        assert_eq!(seen, (1000, 0, 1.0));
    }
}
