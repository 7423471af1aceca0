//! The LRU reuse histogram: how many reuses were seen at each depth of the recency order.
//!
//! Depths and counts are in sampled pages; at sampling level `n` each stands for `2^n` pages. Bins
//! are exact up to 256 and then 128 to a doubling, so no bin is wider than 0.8% of its depth.

use bytemuck::{Pod, Zeroable};

const PRECISION_BITS: u32 = 7;
/// Enough for 2^18 sampled pages, the most that one process can have.
pub const BINS: usize = 13 << PRECISION_BITS;

/// Reuses by depth.
#[repr(C)]
#[derive(Clone, Copy, Pod, Zeroable)]
pub struct Histogram {
    bins: [u32; BINS],
}

impl Histogram {
    /// Counts reuses of pages that `depth` pages of memory would just have held.
    #[inline(always)]
    pub fn add(&mut self, depth: u32, reuses: u32) {
        // The verifier must see the bound checked on the very value that indexes.
        let bin = core::hint::black_box(bin_of(depth).min(BINS - 1));
        if let Some(count) = self.bins.get_mut(bin) {
            *count = count.saturating_add(reuses);
        }
    }

    /// Empties the histogram, giving each bin's greatest depth and its count, shallowest first.
    pub fn drain(&mut self) -> impl Iterator<Item = (u32, u32)> {
        let used = self.bins.iter_mut().enumerate().filter(|(_, count)| **count != 0);
        used.map(|(bin, count)| (deepest_in(bin), core::mem::take(count)))
    }
}

#[inline(always)]
fn bin_of(depth: u32) -> usize {
    let dropped_bits = (depth | 1 << PRECISION_BITS).ilog2() - PRECISION_BITS;
    ((dropped_bits << PRECISION_BITS) + (depth >> dropped_bits)) as usize
}

fn deepest_in(bin: usize) -> u32 {
    let bin = bin as u32;
    let dropped_bits = (bin >> PRECISION_BITS).saturating_sub(1);
    ((bin - (dropped_bits << PRECISION_BITS) + 1) << dropped_bits) - 1
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_bin_reads_at_most_a_128th_deeper_and_never_shallower() {
        for depth in 0..=1 << 18 {
            let read = deepest_in(bin_of(depth));
            assert!(bin_of(depth) < BINS);
            assert!(read >= depth && read - depth <= depth / 128, "{depth} read {read}");
        }
    }

    #[test]
    fn draining_gives_each_count_once() {
        let mut histogram = Histogram::zeroed();
        histogram.add(1000, 2);
        histogram.add(7, 1);
        histogram.add(1001, 3);
        assert!(histogram.drain().eq([(7, 1), (1003, 5)]));
        assert_eq!(histogram.drain().count(), 0);
    }
}
