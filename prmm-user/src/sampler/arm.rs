//! Arms samples: clears their accessed bits with `process_madvise(MADV_COLD)`.

use std::os::fd::BorrowedFd;

use prmm_common::probe::Plan;
use prmm_common::sample::{CLUSTER_PAGES, CLUSTER_SHIFT, PageSet};

use super::advise::advise;
use super::pool::Pool;
use super::restraint::{Reclaim, Restraint};
use crate::probes::ScanError;

/// A call takes 1,024 ranges, but the kernel cuts its total to just under 2 GiB, which could end
/// inside a huge page and split it. This many ranges of at most 2 MiB stay well under that.
const RANGES_A_CALL: usize = 256;

/// Arms the samples of `slot` that have these indices, and notes in each what could not be armed.
pub fn arm(
    pool: &mut Pool,
    slot: u32,
    pidfd: BorrowedFd,
    indices: &[usize],
    restraint: Restraint,
) -> Result<(), ScanError> {
    for batch in indices.chunks(RANGES_A_CALL) {
        let mut ranges: Vec<(u64, u64)> = Vec::with_capacity(batch.len());
        let mut planned = Vec::with_capacity(batch.len());
        for &index in batch {
            let cluster = pool.sample(slot, index).cluster;
            let mut plan = pool.scanner.plan(pidfd, cluster, restraint.splits_folios)?;
            // Neighbouring file pages can be on different lists.
            if plan.file != 0 && restraint.reclaim == Reclaim::Possible && !restraint.splits_folios
            {
                plan = pool.scanner.plan(pidfd, cluster, true)?;
            }
            // The advice is for a range, so one folio that must be left alone spares the cluster.
            let is_spared = pool.scanner.folios().any(|folio| restraint.spares(folio));
            let pages = if is_spared { 0 } else { armable(&plan, cluster) };
            // Samples in one huge page share a range.
            if pages != 0 && ranges.last() != Some(&(plan.start_page, plan.end_page)) {
                ranges.push((plan.start_page, plan.end_page));
            }
            if plan.file != 0 && plan.file == plan.present {
                let is_shared_memory = pool.scanner.folios().any(|folio| folio.is_swap_backed);
                pool.sample(slot, index).set_swap_backed(is_shared_memory);
            }
            planned.push((index, plan, pages, ranges.len()));
        }
        let taken = advise(pidfd, &ranges, libc::MADV_COLD)?;
        for (index, plan, pages, ranges_so_far) in planned {
            let sample = pool.sample(slot, index);
            sample.armed = if pages != 0 && taken[ranges_so_far - 1] { pages } else { 0 };
            sample.blind = sample.active & plan.present & !sample.armed;
            sample.file = sample.file & !plan.present | plan.file;
            sample.newborn = 0;
        }
    }
    Ok(())
}

/// The pages of `cluster` that advice on the plan's range will arm.
fn armable(plan: &Plan, cluster: u64) -> PageSet {
    let in_range = |page: &usize| {
        (plan.start_page..plan.end_page).contains(&((cluster << CLUSTER_SHIFT) + *page as u64))
    };
    (0..CLUSTER_PAGES).filter(in_range).fold(0, |set, page| set | 1 << page)
        & plan.present
        & !plan.shared
}
