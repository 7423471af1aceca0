//! CRAMM's segmented queue, over sampled pages.
//!
//! The order is not a list. A page that leaves the active segment is stamped with the number of
//! the sweep, and the queue counts the pages under each stamp. The depth of a reused page is then
//! the active segment plus every page with a later stamp. Pages with the same stamp are tied: of
//! those, only the ones reused in the same sweep count as ahead of it.
//!
//! The active segment holds all that was used since the clock hand last passed, which can be
//! seconds. So a page that is reused at once is put behind only the *hot* pages, which were too.
//!
//! A sweep is [`Queue::begin`], [`Queue::observe`] on every sample, then [`Queue::fold`] until it
//! returns false.

use bytemuck::{Pod, Zeroable};

use crate::histogram::Histogram;
use crate::sample::{CLUSTER_PAGES, PageSet, Sample};

/// Sweeps that the order tells apart. Older pages are tied, and read as the deepest of all.
pub const AGES: u32 = 512;
/// A sample that has gone unused for this many sweeps need be read only once in as many.
const REST: u32 = 4;

/// What the page table says about a cluster.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Reading {
    /// Pages that are mapped.
    pub present: PageSet,
    /// Mapped pages whose accessed bit is set.
    pub accessed: PageSet,
    /// Pages that exist but cannot be used without a fault.
    pub swapped: PageSet,
}

/// The recency order of one process's samples.
#[repr(C)]
#[derive(Clone, Copy, Pod, Zeroable)]
pub struct Queue {
    /// The number of the latest sweep.
    pub now: u32,
    /// Sweeps that the clock hand takes to go round the active segment.
    lap: u32,
    /// Pages ahead of the age that is folded next. Observing sets it to the active segment's size.
    depth: u32,
    /// The hot part of the active segment.
    hot: u32,
    /// Reuses seen in this sweep and not yet in the histogram.
    unfolded: u32,
    next_age: u32,
    /// Ranked pages that are older than the ring.
    ancient: u32,
    /// The kernel pads a map's values to 8 bytes.
    padding: u32,
    /// Ranked pages by stamp, as a ring.
    stamped: [u32; AGES as usize],
    /// This sweep's reuses by age.
    reused: [u32; AGES as usize],
}

impl Queue {
    /// Starts a sweep. `lap` is how many sweeps an active page now waits to be armed again.
    #[inline(always)]
    pub fn begin(&mut self, lap: u32) {
        self.now = self.now.wrapping_add(1);
        self.ancient += core::mem::take(&mut self.stamped[(self.now % AGES) as usize]);
        self.lap = lap;
        self.depth = 0;
        self.hot = 0;
        self.next_age = 0;
    }

    /// Moves a sample's pages between the segments, by what the page table says now.
    #[inline(always)]
    pub fn observe(&mut self, sample: &mut Sample, reading: Reading) {
        let armed = core::mem::take(&mut sample.armed) & sample.active;
        self.deactivate(sample, armed, self.now.wrapping_sub(1));

        let exists = reading.present | reading.swapped;
        let freed = sample.known & !exists & !sample.file;
        let born = exists & !sample.known;
        let waiting = sample.known & !sample.active;
        let reused = waiting & !freed & (reading.accessed | sample.take_faults());
        sample.set_reused(reused);
        let leaving = reused | (waiting & freed);
        if leaving != 0 {
            self.take_out(sample, leaving, reused);
        }
        sample.known = (sample.known | born) & !freed;
        sample.active = (sample.active | born | reused) & !freed;
        sample.unranked &= sample.known & !reused;
        sample.newborn = (sample.newborn | born) & !freed;
        sample.hot = (sample.hot | (born & !sample.unranked)) & !freed;
        sample.evicted = sample.known & !reading.present;

        // Eviction, reclaim's own ageing and fork all arm a page as well as the agent could.
        self.deactivate(sample, sample.active & !reading.accessed, self.now);
        sample.blind &= sample.active;
        self.depth += (sample.active & !sample.unranked).count_ones();
        self.hot += (sample.hot & !sample.unranked).count_ones();
    }

    /// Whether `sample` has long been unused, and this sweep is not its turn. An accessed bit stays
    /// set, so leaving such a sample out only delays the news of a reuse. `index` staggers the turns.
    #[inline(always)]
    pub fn is_resting(&self, sample: &Sample, index: u32) -> bool {
        let least_age =
            (0..CLUSTER_PAGES).map(|page| self.age(sample, page)).fold(u32::MAX, u32::min);
        let is_its_turn = self.now.wrapping_add(index).is_multiple_of(REST);
        !is_its_turn && sample.known != 0 && sample.active == 0 && least_age > REST
    }

    /// Counts the reuses of one more age into `histogram`. Returns whether any are left.
    #[inline(always)]
    pub fn fold(&mut self, histogram: &mut Histogram) -> bool {
        let age = self.next_age % AGES;
        let tied = self.stamped[(self.now.wrapping_sub(age) % AGES) as usize];
        let reuses = core::mem::take(&mut self.reused[age as usize]);
        if reuses != 0 {
            let oldest = if age == AGES - 1 { tied + self.ancient } else { 0 };
            // A page that was reused after `age` sweeps now goes unwatched for the rest of the
            // lap, so this reuse stands for those that it would have in that time.
            let age = age.max(1);
            let depth = if age == 1 { self.hot } else { self.depth + oldest };
            histogram.add(depth, reuses.saturating_mul(self.lap.max(age)) / age);
            self.unfolded = self.unfolded.saturating_sub(reuses);
        }
        self.depth += tied;
        self.next_age += 1;
        self.unfolded != 0
    }

    /// Takes a sample that is being dropped out of the order.
    pub fn forget(&mut self, sample: &mut Sample) {
        self.take_out(sample, sample.known & !sample.active, 0);
    }

    /// How many sweeps ago `page` of `sample` left the active segment.
    #[inline(always)]
    pub fn age(&self, sample: &Sample, page: usize) -> u32 {
        self.now.wrapping_sub(sample.left_at[page % CLUSTER_PAGES])
    }

    #[inline(always)]
    fn deactivate(&mut self, sample: &mut Sample, pages: PageSet, stamp: u32) {
        if pages == 0 {
            return;
        }
        for (page, left_at) in sample.left_at.iter_mut().enumerate() {
            if pages >> page & 1 == 1 {
                *left_at = stamp;
            }
        }
        self.stamped[(stamp % AGES) as usize] += (pages & !sample.unranked).count_ones();
        sample.active &= !pages;
        sample.hot &= !pages;
        sample.newborn &= !pages;
    }

    /// Removes `pages`, none of them active, from the order, and notes the `reused` among them.
    #[inline(always)]
    fn take_out(&mut self, sample: &mut Sample, pages: PageSet, reused: PageSet) {
        let ranked = pages & !sample.unranked;
        for page in 0..CLUSTER_PAGES {
            let age = self.age(sample, page);
            let was_ranked = u32::from(ranked >> page & 1);
            let was_reused = reused >> page & 1;
            if age < AGES {
                self.stamped[(sample.left_at[page] % AGES) as usize] -= was_ranked;
            } else {
                self.ancient -= was_ranked;
            }
            self.reused[(age.min(AGES - 1) % AGES) as usize] += u32::from(was_reused);
            sample.hot |= (was_reused & PageSet::from(age <= 1)) << page;
        }
        self.unfolded += reused.count_ones();
    }
}
