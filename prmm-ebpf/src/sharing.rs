//! How far a process's pages are shared, so that a service can count each once.

use prmm_common::sample::{CLUSTER_PAGES, PageSet};
use prmm_common::service::{WHOLE_SHARE, kind};

use crate::kernel::{offset, read};
use crate::maps;
use crate::page_table::{frame, head_of, huge_head, struct_page};

/// Whether a sample is weighed at this `turn`.
#[inline(always)]
pub fn is_due(turn: u32) -> bool {
    maps::inspection().is_some_and(|inspection| turn.checked_rem(inspection.weigh_every) == Some(0))
}

/// Counts the `present` pages of the cluster read last. A `struct page` is a cache miss, so one page
/// stands for all, and another at the next `turn`.
#[inline(always)]
pub fn weigh(present: PageSet, turn: u32) -> Option<()> {
    let (scan, inspection) = (maps::scan()?, maps::inspection()?);
    if present == 0 {
        return None;
    }
    let start = turn.wrapping_mul(0x9e37_79b9) >> 28;
    let index = present.rotate_right(start).trailing_zeros() + start;
    // The verifier needs the remainder, which the optimiser would drop.
    let index = core::hint::black_box(index) as usize % CLUSTER_PAGES;
    let page = match scan.table {
        0 => huge_head(scan),
        _ => struct_page(scan, frame(scan, scan.entries[index])),
    };
    let head = head_of(page);
    // Map counts start at -1, and a large folio has one more for the mappings of all of it.
    let mut mappings = read::<i32>(page + offset!(page_mapcount)) + 1;
    if head_of(head + offset!(page_size)) == head {
        mappings += read::<i32>(head + offset!(folio_entire_mapcount)) + 1;
    }
    let sharing = if read::<u64>(head + offset!(page_mapping)) & 1 != 0 {
        &mut inspection.sharing[kind::ANONYMOUS]
    } else if read::<u64>(head) & inspection.swap_backed != 0 {
        &mut inspection.sharing[kind::SHARED]
    } else {
        &mut inspection.sharing[kind::FILE]
    };
    let (pages, mappings) = (u64::from(present.count_ones()), mappings.max(1) as u64);
    sharing.pages += pages;
    sharing.alone += if mappings == 1 { pages } else { 0 };
    sharing.shares += (pages * WHOLE_SHARE).checked_div(mappings)?;
    Some(())
}
