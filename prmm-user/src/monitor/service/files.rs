//! What a service has read since the last reading.

use std::time::Duration;

use prmm_common::file_cache::{self, AGE_BINS, FileCache, REQUEST_PARTS, Reuses, TICK_SHIFT};
use prmm_common::sample::PAGE_SHIFT;
use rustix::time::{ClockId, clock_gettime};

/// One sample of a long gap can stand for hundreds of MiB. So a reuse is passed on little by little,
/// over this part of its gap.
const SPREAD: f64 = 1.0 / 16.0;

/// Each list is by the bin of an age.
#[derive(Clone, Debug)]
pub struct FileUse {
    /// The bytes that have been reused, by the time since their last use.
    pub used: [u64; AGE_BINS],
    /// The pages that were reused, and the requests that they would have waited for, by their gap.
    pub reuses: [(f64, f64); AGE_BINS],
    /// What was read for the first time.
    pub new_bytes: u64,
}

/// The bin of an age.
pub fn bin_of(age: Duration) -> usize {
    file_cache::bin_of((age.as_nanos() >> TICK_SHIFT) as u64)
}

pub struct Files {
    taken: Vec<Reuses>,
    owed: Vec<(f64, f64)>,
    first_reads: u64,
}

impl Default for Files {
    fn default() -> Self {
        let (taken, owed) = (vec![Reuses::default(); AGE_BINS], vec![(0.0, 0.0); AGE_BINS]);
        Self { taken, owed, first_reads: 0 }
    }
}

impl Files {
    pub fn read(&mut self, cache: &FileCache, span: Duration) -> FileUse {
        let now: Duration = clock_gettime(ClockId::Monotonic).try_into().unwrap_or_default();
        let mut used = [0; AGE_BINS];
        for (bin, pages) in cache.reused((now.as_nanos() >> TICK_SHIFT) as u64) {
            used[bin] += pages << PAGE_SHIFT;
        }
        let reuses = std::array::from_fn(|bin| {
            let (count, owed) = (cache.reuses[bin], &mut self.owed[bin]);
            let before = std::mem::replace(&mut self.taken[bin], count);
            owed.0 += count.pages.saturating_sub(before.pages) as f64;
            owed.1 += count.requests.saturating_sub(before.requests) as f64 / REQUEST_PARTS as f64;
            let gap = Duration::from_nanos(file_cache::youngest_in(bin + 1) << TICK_SHIFT);
            let part =
                if owed.0 < 1.0 { 1.0 } else { (span.div_duration_f64(gap) / SPREAD).min(1.0) };
            let due = (owed.0 * part, owed.1 * part);
            *owed = (owed.0 - due.0, owed.1 - due.1);
            due
        });
        let first_reads = cache.first_reads;
        let new = first_reads.saturating_sub(std::mem::replace(&mut self.first_reads, first_reads));
        FileUse { used, reuses, new_bytes: new << PAGE_SHIFT }
    }
}
