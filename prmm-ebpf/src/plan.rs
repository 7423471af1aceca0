//! Works out how a cluster can be armed.
//!
//! `MADV_COLD` splits a folio that it covers only in part, and skips one that is mapped more than
//! once. So the range grows to whole folios, or leaves out one that is not wholly mapped here.
//!
//! - Hooks: none. The agent calls the program with `BPF_PROG_TEST_RUN`.
//! - Writes: `SCAN`, `INSPECTION`.
//! - Oldest kernel: 5.17, for `bpf_loop`.

use prmm_common::page_table::{TABLE_BITS, TABLE_ENTRIES};
use prmm_common::probe::{Plan, Scan, outcome};
use prmm_common::sample::{CLUSTER_PAGES, CLUSTER_SHIFT, PageSet};
use prmm_common::segq::Reading;

use crate::kernel::{offset, read, repeat};
use crate::page_table::{self, folio_pages, frame, head_of, struct_page};
use crate::{maps, pin};

/// Arguments: a pidfd and a cluster.
#[unsafe(no_mangle)]
#[unsafe(link_section = "raw_tp")]
extern "C" fn plan(arguments: &[u64; 2]) -> u32 {
    let Some(scan) = maps::scan() else { return outcome::GONE };
    let Some(inspection) = maps::inspection() else { return outcome::GONE };
    let Some(mm) = page_table::open(scan, arguments[0]) else { return outcome::GONE };
    let notifiers = u64::from(inspection.mm_notifiers);
    inspection.is_mirrored = (notifiers != 0 && read::<u64>(mm + notifiers) != 0).into();
    let cluster = arguments[1];
    let first = cluster << CLUSTER_SHIFT;
    let Reading { present, accessed, .. } = page_table::read_cluster(scan, cluster);
    scan.cursor = first;
    scan.plan = Plan { start_page: first, end_page: first, present, accessed, ..Plan::default() };
    if scan.table != 0 {
        scan.plan.end_page += CLUSTER_PAGES as u64;
        // A `struct page` is a cache miss. If the two ends are alike, the pages between are taken to be.
        let ends =
            (present & present.wrapping_neg()) | (0x8000u32 >> present.leading_zeros()) as PageSet;
        inspect(ends);
        let alike = |pages: PageSet| pages == 0 || pages == ends;
        if inspection.is_thorough == 0 && alike(scan.plan.shared) && alike(scan.plan.file) {
            scan.plan.shared = if scan.plan.shared == 0 { 0 } else { present };
            scan.plan.file = if scan.plan.file == 0 { 0 } else { present };
        } else {
            inspect(present & !ends);
        }
    } else if present != 0 && scan.upper_shift == u64::from(TABLE_BITS) {
        let head = page_table::huge_head(scan);
        inspection.flags[0] = read(head);
        scan.plan.start_page = first & !(TABLE_ENTRIES - 1);
        scan.plan.end_page = scan.plan.start_page + TABLE_ENTRIES;
        describe(scan, PageSet::MAX, head + offset!(folio_entire_mapcount), head);
    }
    outcome::DONE
}

/// Notes whether `pages` are shared or pinned, and whether they belong to a file.
#[inline(always)]
fn describe(scan: &mut Scan, pages: PageSet, mapcount: u64, head: u64) {
    // Map counts start at -1. The low bit of `mapping` marks anonymous memory.
    if read::<i32>(mapcount) > 0 || pin::holds(head) {
        scan.plan.shared |= pages;
    }
    if read::<u64>(head + offset!(page_mapping)) & 1 == 0 {
        scan.plan.file |= pages;
    }
}

#[inline(always)]
fn inspect(pages: PageSet) {
    repeat(CLUSTER_PAGES as u32, &mut u64::from(pages), |index, pages| {
        *pages >> (index % 64) & 1 == 0 || inspect_page(index).is_some()
    });
}

#[inline(always)]
fn inspect_page(index: u32) -> Option<()> {
    let scan = maps::scan()?;
    let index = index as usize % CLUSTER_PAGES;
    let frame = frame(scan, scan.entries[index]);
    let page = struct_page(scan, frame);
    let head = head_of(page);
    // The flags are the first member of a `struct page`.
    maps::inspection()?.flags[index] = read(head);
    describe(scan, 1 << index, page + offset!(page_mapcount), head);

    let is_first = scan.plan.present & ((1 << index) - 1) == 0;
    let is_last = scan.plan.present >> index == 1;
    if is_first || is_last {
        let into_folio = (page - head).checked_div(offset!(page_size))?;
        let start = scan.cursor + index as u64 - into_folio;
        let end = start + folio_pages(head);
        let whole = is_mapped_whole(scan, start, end, frame - into_folio);
        if is_first {
            scan.plan.start_page = if whole { start } else { end };
        }
        if is_last {
            scan.plan.end_page = if whole { end } else { start };
        }
    }
    Some(())
}

/// A run of pages that is expected to map a run of frames.
struct Run {
    start: u64,
    pages: u64,
    frame: u64,
    holes: u64,
}

/// Checks one page in each cluster and the last, since fault-around maps a cluster at a time.
#[inline(always)]
fn is_mapped_whole(scan: &Scan, start: u64, end: u64, frame: u64) -> bool {
    let pages = end - start;
    if pages == 1 {
        return true;
    }
    let table = scan.cursor >> TABLE_BITS;
    if start >> TABLE_BITS != table || (end - 1) >> TABLE_BITS != table {
        return false;
    }
    let mut run = Run { start, pages, frame, holes: 0 };
    repeat((pages >> CLUSTER_SHIFT) as u32 + 2, &mut run, |step, run| {
        let Some(scan) = maps::scan() else { return false };
        let at = (u64::from(step) << CLUSTER_SHIFT).min(run.pages - 1);
        let entry = page_table::entry(scan.table, run.start + at, 0);
        run.holes = (self::frame(scan, entry) ^ (run.frame + at)) | (!entry & 1);
        run.holes == 0
    });
    run.holes == 0
}
