//! Which pages are sampled, and what is kept about each.
//!
//! A sample is a *cluster* of 16 adjacent pages. Their page-table entries are read in one step and
//! armed with one TLB shoot-down, so a cluster costs little more than a page and says much more
//! about scattered use.
//!
//! At *level* `n` the address space is cut into strides of `2^n` clusters, and a hash of the
//! address picks one cluster in each. Every pick at a level is also a pick at the level below, so
//! raising the level drops half of the samples and keeps the history of the rest.

use bytemuck::{Pod, Zeroable};

/// Base 2 logarithm of the page size that the scan supports.
pub const PAGE_SHIFT: u32 = 12;
/// Bytes in a page.
pub const PAGE_BYTES: u64 = 1 << PAGE_SHIFT;
/// Base 2 logarithm of [`CLUSTER_PAGES`].
pub const CLUSTER_SHIFT: u32 = 4;
/// Pages in a cluster: one bit each in a [`PageSet`].
pub const CLUSTER_PAGES: usize = 1 << CLUSTER_SHIFT;
/// The coarsest level: a stride of 64 GiB.
pub const MAX_LEVEL: u32 = 20;

/// Some pages of a cluster, the first page in the lowest bit.
pub type PageSet = u16;

/// One sampled cluster and the segment that each of its pages is in.
#[repr(C)]
#[derive(Clone, Copy, Debug, Pod, Zeroable)]
pub struct Sample {
    /// The cluster's address, divided by its size.
    pub cluster: u64,
    /// Pages in the queue, in any segment.
    pub known: PageSet,
    /// The active segment: pages with their accessed bit set, whose next use cannot be seen.
    pub active: PageSet,
    /// The evicted segment. Known pages that are neither active nor evicted are inactive.
    pub evicted: PageSet,
    /// Pages that were there before sampling began and have not been used since. How recent they
    /// are is unknown, so they add nothing to the depth of other pages.
    pub unranked: PageSet,
    /// Active pages that were used as soon as could be seen: their rate of use has no known bound.
    pub hot: PageSet,
    /// Active pages that have never been armed.
    pub newborn: PageSet,
    /// Written by the agent: the pages that it has armed since the last sweep.
    pub armed: PageSet,
    /// Written by the agent: pages that it could not arm.
    pub blind: PageSet,
    /// Written by the agent: file pages. Eviction leaves no trace of these in the page table.
    pub file: PageSet,
    /// Holds [`Sample::reused`] and [`Sample::is_swap_backed`], and keeps `faulted` aligned.
    pub padding: [u16; 3],
    /// Written by the fault probe, a byte a page so that it needs no atomic operation.
    pub faulted: [u64; 2],
    /// For each page that is not active, the sweep in which it left the active segment.
    pub left_at: [u32; CLUSTER_PAGES],
}

const _: () = assert!(size_of::<Sample>() == 112);

impl Sample {
    /// A cluster whose pages were first touched just now.
    pub fn touched(cluster: u64) -> Self {
        Self { cluster, ..Self::zeroed() }
    }

    /// A cluster that was in memory before sampling began.
    pub fn found(cluster: u64) -> Self {
        Self { unranked: PageSet::MAX, ..Self::touched(cluster) }
    }

    /// The pages that the last sweep found to have been reused.
    pub fn reused(&self) -> PageSet {
        self.padding[0]
    }

    #[inline(always)]
    pub(crate) fn set_reused(&mut self, pages: PageSet) {
        self.padding[0] = pages;
    }

    /// Whether its `file` pages are shared memory.
    pub fn is_swap_backed(&self) -> bool {
        self.padding[1] != 0
    }

    /// The agent finds that out as it arms them.
    pub fn set_swap_backed(&mut self, is_swap_backed: bool) {
        self.padding[1] = is_swap_backed.into();
    }

    /// Notes a fault on one of the cluster's pages.
    #[inline(always)]
    pub fn mark_fault(&mut self, page: u64) {
        let marks: &mut [u8; CLUSTER_PAGES] = bytemuck::must_cast_mut(&mut self.faulted);
        marks[page as usize % CLUSTER_PAGES] = 1;
    }

    /// The pages that have faulted since the last call.
    #[inline(always)]
    pub fn take_faults(&mut self) -> PageSet {
        let [low, high] = self.faulted;
        if low | high == 0 {
            return 0;
        }
        self.faulted = [0; 2];
        // The product gathers the low bit of each byte into the top byte.
        let gather = |marks: u64| (marks.wrapping_mul(0x0102_0408_1020_4080) >> 56) as PageSet;
        gather(low) | gather(high) << 8
    }
}

/// Which half of stride number `stride` at `level` holds its sample.
#[inline(always)]
fn half(level: u32, stride: u64) -> u64 {
    // The SplitMix64 finaliser, of which only the top bit is needed.
    let mut x = (stride << 5 | u64::from(level)).wrapping_mul(0x9e37_79b9_7f4a_7c15);
    x = (x ^ x >> 30).wrapping_mul(0xbf58_476d_1ce4_e5b9);
    (x ^ x >> 27).wrapping_mul(0x94d0_49bb_1331_11eb) >> 63
}

/// The sampled cluster of stride number `stride` at `level`.
#[inline(always)]
pub fn pick(level: u32, stride: u64) -> u64 {
    let mut at = stride;
    // The verifier needs a loop that counts to a constant, which the optimiser would rewrite.
    for step in 0..MAX_LEVEL {
        if step >= core::hint::black_box(level) {
            break;
        }
        at = at << 1 | half(level - step, at);
    }
    at
}

/// Whether `cluster` is sampled at `level`. Two hashes on average, whatever the level.
#[inline(always)]
pub fn is_picked(level: u32, cluster: u64) -> bool {
    let level = level.min(MAX_LEVEL);
    height(cluster, level) == level
}

/// The highest level, up to `most`, at which `cluster` is sampled.
#[inline(always)]
pub fn height(cluster: u64, most: u32) -> u32 {
    let mut level = 0;
    while level < most && half(level + 1, cluster >> (level + 1)) == cluster >> level & 1 {
        level += 1;
    }
    level
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_stride_has_one_pick_which_is_also_picked_below() {
        for level in 0..8 {
            for stride in 0x7f00_0000..0x7f00_0040u64 {
                let picked = pick(level, stride);
                assert_eq!(picked >> level, stride);
                for cluster in stride << level..(stride + 1) << level {
                    assert_eq!(is_picked(level, cluster), cluster == picked);
                }
                assert!(is_picked(level.saturating_sub(1), picked));
            }
        }
    }

    #[test]
    fn picks_do_not_favour_a_place_in_the_stride() {
        let mut seen = [0u32; 16];
        for stride in 0..16_000 {
            seen[(pick(4, stride) % 16) as usize] += 1;
        }
        assert!(seen.iter().all(|n| (880..1120).contains(n)), "{seen:?}");
    }

    #[test]
    fn fault_marks_come_back_once_as_the_same_pages() {
        for pages in 0..=PageSet::MAX {
            let mut sample = Sample::touched(3);
            (0..16).filter(|i| pages >> i & 1 == 1).for_each(|i| sample.mark_fault(48 + i));
            assert_eq!(sample.take_faults(), pages);
            assert_eq!(sample.take_faults(), 0);
        }
    }
}
