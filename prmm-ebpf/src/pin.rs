//! Finds pages that are pinned for a device, which uses them without a trace in the page tables.
//!
//! The folio is asked, as reclaim asks it. `VmPin` will not do: on Linux 7.3 it leaves out the
//! io_uring buffers of a process that has `CAP_IPC_LOCK`.

use prmm_common::sample::{CLUSTER_PAGES, PageSet};

use crate::kernel::{offset, read};
use crate::maps;
use crate::page_table::{frame, head_of, huge_head, struct_page};

/// What a pin adds to the references of a folio of one page: `GUP_PIN_COUNTING_BIAS`.
const REFERENCES_A_PIN: u32 = 1024;

/// Whether the folio whose first `struct page` is `head` is pinned.
#[inline(always)]
pub fn holds(head: u64) -> bool {
    let Some(inspection) = maps::inspection() else { return true };
    if inspection.has_pins == 0 {
        return false;
    }
    let is_large = head_of(head + offset!(page_size)) == head;
    if is_large {
        read::<i32>(head + u64::from(inspection.folio_pincount)) > 0
    } else {
        read::<u32>(head + u64::from(inspection.page_refcount)) >= REFERENCES_A_PIN
    }
}

/// Which of these pages of the cluster read last are pinned. The first stands for all.
#[inline(always)]
pub fn among(pages: PageSet) -> PageSet {
    let (Some(scan), Some(inspection)) = (maps::scan(), maps::inspection()) else { return pages };
    if pages == 0 || inspection.has_pins == 0 {
        return 0;
    }
    let head = if scan.table == 0 {
        huge_head(scan)
    } else {
        // The verifier needs the remainder, which the optimiser would drop.
        let first = core::hint::black_box(pages.trailing_zeros()) as usize % CLUSTER_PAGES;
        head_of(struct_page(scan, frame(scan, scan.entries[first])))
    };
    if holds(head) { pages } else { 0 }
}
