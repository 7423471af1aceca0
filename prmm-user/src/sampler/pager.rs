//! Sends a process's cold anonymous pages to swap.
//!
//! Samples say how much is cold, but not where. So a *pass* goes over all of its memory. It pages out what has gone
//! unused since the pass before, and arms the rest for the next.

use std::os::fd::BorrowedFd;
use std::time::{Duration, Instant};

use prmm_common::page_table::TABLE_BITS;
use prmm_common::sample::{CLUSTER_PAGES, CLUSTER_SHIFT, PAGE_SHIFT, PageSet, Sample};
use prmm_common::segq::Queue;

use super::advise::advise;
use super::pool::Pool;
use crate::probes::ScanError;

/// What a pass has done.
#[derive(Clone, Copy, Debug, Default)]
pub struct Passed {
    pub paged_bytes: u64,
    /// The time that it took, but for paging.
    pub cost: Duration,
}

pub struct Pass {
    /// A tracker with no samples, whose level of 0 has a walk find every cluster.
    slot: u32,
    cursor: Option<u64>,
    /// The clusters that are yet to be looked at, the last first.
    found: Vec<u64>,
    most_bytes: u64,
    /// The sweep in which the last pass began; `None` if this one is only to arm.
    since: Option<u32>,
    pub done: Passed,
}

/// The pages of a sample that were armed by sweep `since`, and have not been used again.
fn unused(sample: &Sample, queue: &Queue, since: u32) -> PageSet {
    let is_old = |page: &usize| queue.age(sample, *page) >= queue.now.wrapping_sub(since);
    let old: PageSet = (0..CLUSTER_PAGES).filter(is_old).fold(0, |set, page| set | 1 << page);
    old & sample.known & !sample.active
}

/// Adds pages to ranges that are in order, and joins those that meet.
fn add(ranges: &mut Vec<(u64, u64)>, (start, end): (u64, u64)) {
    match ranges.last_mut() {
        Some((_, last)) if *last >= start => *last = end.max(*last),
        _ => ranges.push((start, end)),
    }
}

impl Pass {
    pub fn start(pool: &mut Pool, most_bytes: u64, since: Option<u32>) -> Option<Self> {
        let (found, done) = (Vec::new(), Passed::default());
        Some(Self { slot: pool.claim()?, cursor: Some(0), found, most_bytes, since, done })
    }

    pub fn end(self, pool: &mut Pool) -> Passed {
        pool.release(self.slot);
        self.done
    }

    /// Goes on until `deadline`, and says whether there is more. The process's samples are in `sampled`.
    pub fn go_on(
        &mut self,
        pool: &mut Pool,
        (sampled, pidfd): (u32, BorrowedFd),
        deadline: Instant,
    ) -> Result<bool, ScanError> {
        while Instant::now() < deadline {
            let began = Instant::now();
            let cold = match (self.found.last(), self.cursor) {
                (Some(&cluster), _) => self.arm_table(pool, (sampled, pidfd), cluster)?,
                (None, Some(cursor)) => {
                    self.cursor = pool.scanner.walk(self.slot, pidfd, cursor, &mut self.found)?;
                    self.found.reverse();
                    Vec::new()
                }
                (None, None) => return Ok(false),
            };
            self.done.cost += began.elapsed();
            let taken = advise(pidfd, &cold, libc::MADV_PAGEOUT)?;
            let pages =
                cold.iter().zip(taken).filter(|it| it.1).map(|((start, end), _)| end - start);
            self.done.paged_bytes += pages.sum::<u64>() << PAGE_SHIFT;
        }
        Ok(true)
    }

    /// Arms what has been used in the page table that has cluster `first`, and gives the ranges to page out. A call
    /// holds up the process's `mmap`, so it gets no more than that.
    fn arm_table(
        &mut self,
        pool: &mut Pool,
        (sampled, pidfd): (u32, BorrowedFd),
        first: u64,
    ) -> Result<Vec<(u64, u64)>, ScanError> {
        let table = |cluster: u64| cluster >> (TABLE_BITS - CLUSTER_SHIFT);
        let since = self.since.filter(|_| self.done.paged_bytes < self.most_bytes);
        let (mut used, mut cold) = (Vec::new(), Vec::new());
        while let Some(cluster) = self.found.pop_if(|it| table(*it) == table(first)) {
            let plan = pool.scanner.plan(pidfd, cluster, false)?;
            if plan.present == 0 || plan.file != 0 {
                continue;
            }
            // The accessed bits of a sample, and of a folio that has one, are the sampler's to clear.
            let (mut pages, mut has_sample) = (plan.present & !plan.accessed & !plan.shared, false);
            let queue = &pool.scanner.trackers[sampled as usize].queue;
            let clusters =
                plan.start_page >> CLUSTER_SHIFT..plan.end_page.div_ceil(CLUSTER_PAGES as u64);
            for sample in pool.samples_in(sampled, clusters) {
                let old = since.map_or(0, |since| unused(sample, queue, since));
                let others = if old == sample.known { PageSet::MAX } else { 0 };
                pages &= if sample.cluster == cluster { old } else { others };
                has_sample = true;
            }
            if plan.accessed != 0 && !has_sample && plan.start_page < plan.end_page {
                add(&mut used, (plan.start_page, plan.end_page));
            }
            let pages = (0..CLUSTER_PAGES).filter(|page| since.is_some() && pages >> page & 1 == 1);
            let pages = pages.map(|page| (cluster << CLUSTER_SHIFT) + page as u64);
            pages.for_each(|page| add(&mut cold, (page, page + 1)));
        }
        advise(pidfd, &used, libc::MADV_COLD).map(|_| cold)
    }
}
