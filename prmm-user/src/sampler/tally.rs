//! Adds up a process's samples after a sweep.

use prmm_common::sample::{CLUSTER_PAGES, Sample};
use prmm_common::segq::{AGES, Queue};

/// Counts of sampled pages, and the samples that wait to be armed.
#[derive(Debug, Default)]
pub struct Tally {
    pub resident: u64,
    pub swapped: u64,
    /// File pages that are no longer mapped.
    pub dropped: u64,
    /// Pages that count as in use whatever the histogram says: the hot and the blind.
    pub in_use: u64,
    pub blind: u64,
    /// Blind pages with no place in the order. They may be ahead of every reuse.
    pub unranked_blind: u64,
    /// Resident pages in samples that have long gone unused. Shared memory counts as a file here.
    pub cold_file: u64,
    pub cold_anonymous: u64,
    /// Samples with pages that have never been armed.
    pub newborn: Vec<usize>,
    /// Other samples with active pages.
    pub active: Vec<usize>,
    /// Samples with nothing left to follow.
    pub spent: usize,
}

impl Tally {
    /// A sample is cold when none of it has been used for `cold_age` sweeps.
    pub fn of<'a>(samples: impl Iterator<Item = &'a Sample>, queue: &Queue, cold_age: u32) -> Self {
        let mut tally = Self::default();
        let count = |pages: u16| u64::from(pages.count_ones());
        for (index, sample) in samples.enumerate() {
            let resident = sample.known & !sample.evicted;
            tally.resident += count(resident);
            if sample.evicted != 0 {
                tally.swapped += count(sample.evicted & !sample.file);
                tally.dropped += count(sample.evicted & sample.file);
            }
            if sample.active != 0 {
                tally.in_use += count(sample.hot | sample.blind);
                tally.blind += count(sample.blind);
                tally.unranked_blind += count(sample.blind & sample.unranked);
                if sample.newborn != 0 { &mut tally.newborn } else { &mut tally.active }
                    .push(index);
            } else if is_spent(sample, queue) {
                tally.spent += 1;
            } else if idle_for(sample, queue) >= cold_age {
                tally.cold_file += count(resident & sample.file);
                tally.cold_anonymous += count(resident & !sample.file);
            }
        }
        tally
    }
}

/// Sweeps since any page of a sample with no active pages was used.
fn idle_for(sample: &Sample, queue: &Queue) -> u32 {
    (0..CLUSTER_PAGES).map(|page| queue.age(sample, page)).fold(u32::MAX, u32::min)
}

/// Whether all that a sample knows is file pages that went long ago, perhaps with their mapping.
pub fn is_spent(sample: &Sample, queue: &Queue) -> bool {
    sample.known & !(sample.evicted & sample.file) == 0
        && (sample.known == 0 || idle_for(sample, queue) >= AGES)
}
