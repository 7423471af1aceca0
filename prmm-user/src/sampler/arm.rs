//! Arms samples: clears their accessed bits with `process_madvise(MADV_COLD)`.

use std::io;
use std::os::fd::{AsRawFd, BorrowedFd};

use prmm_common::probe::Plan;
use prmm_common::sample::{CLUSTER_PAGES, CLUSTER_SHIFT, PAGE_SHIFT, PageSet};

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
        let taken = advise_cold(pidfd, &ranges)?;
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

/// Whether the kernel took each range of pages.
///
/// It stops at the first range that fails. If some went before, it returns their bytes and drops
/// the error, so the next call starts at the failed range to learn why.
fn advise_cold(pidfd: BorrowedFd, ranges: &[(u64, u64)]) -> Result<Vec<bool>, ScanError> {
    let vector = |&(start, end): &(u64, u64)| libc::iovec {
        iov_base: (start << PAGE_SHIFT) as *mut libc::c_void,
        iov_len: ((end - start) << PAGE_SHIFT) as usize,
    };
    let vectors: Vec<libc::iovec> = ranges.iter().map(vector).collect();
    let mut taken = Vec::with_capacity(vectors.len());
    while let rest @ [_, ..] = &vectors[taken.len()..] {
        // SAFETY: the kernel only reads `rest`, and this advice changes no memory's contents.
        let result = unsafe {
            libc::syscall(
                libc::SYS_process_madvise,
                pidfd.as_raw_fd(),
                rest.as_ptr(),
                rest.len(),
                libc::MADV_COLD,
                0,
            )
        };
        if let Ok(mut bytes) = usize::try_from(result) {
            let whole = rest.iter().take_while(|range| {
                bytes.checked_sub(range.iov_len).map(|left| bytes = left).is_some()
            });
            taken.extend(std::iter::repeat_n(true, whole.count().max(1)));
            continue;
        }
        let error = io::Error::last_os_error();
        match error.raw_os_error() {
            // Part of the range is not mapped; the rest was advised.
            Some(libc::ENOMEM) => taken.push(true),
            // Locked, hugetlb or device memory, or an address above the process's range.
            Some(libc::EINVAL | libc::EFAULT) => taken.push(false),
            Some(libc::EINTR) => {}
            Some(libc::ESRCH) => return Err(ScanError::Gone),
            _ => return Err(ScanError::Failed(format!("process_madvise: {error}"))),
        }
    }
    Ok(taken)
}
