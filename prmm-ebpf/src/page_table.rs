//! Walks another process's page tables, without a lock.
//!
//! A table can be freed during a walk. Reading it is harmless, since every read is checked and
//! stays in the direct map, and at worst one sample is misread for one sweep.

use prmm_common::page_table::{TABLE_BITS, TABLE_ENTRIES, folio_head};
use prmm_common::probe::{Geometry, Scan};
use prmm_common::sample::{CLUSTER_SHIFT, PAGE_SHIFT};
use prmm_common::segq::Reading;

use crate::kernel::{current_task, offset, read, read_into};

/// Finds the top table of the process behind one of the agent's pidfds, and gives its `mm_struct`.
/// No pointer is kept from call to call, so none can outlive an exec or an exit.
#[inline(always)]
pub fn open(scan: &mut Scan, pidfd: u64) -> Option<u64> {
    let files: u64 = read(current_task() + offset!(task_files));
    let table: u64 = read(files + offset!(files_fdt));
    let file: u64 = read(read::<u64>(table + offset!(fdtable_fd)) + pidfd * 8);
    let pid: u64 = if scan.geometry.pidfs != 0 {
        read(read::<u64>(file + offset!(file_inode)) + offset!(inode_private))
    } else {
        read(file + offset!(file_private_data))
    };
    let link: u64 = read(pid + offset!(pid_tasks));
    if link == 0 {
        return None;
    }
    let task = link - offset!(task_pid_links);
    let mm: u64 = read(task + offset!(task_mm));
    scan.tgid = read(task + offset!(task_tgid));
    scan.root = if mm == 0 { 0 } else { read(mm + offset!(mm_pgd)) };
    scan.cached_for = u64::MAX;
    (scan.root != 0).then_some(mm)
}

/// The entry for `page` in a table whose entries cover `2^shift` pages each.
#[inline(always)]
pub fn entry(table: u64, page: u64, shift: u32) -> u64 {
    read(table + (page >> shift) % TABLE_ENTRIES * 8)
}

/// The table that an upper entry points to, if it points to one.
#[inline(always)]
fn table_below(geometry: &Geometry, entry: u64) -> Option<u64> {
    let physical = entry & geometry.frame_mask;
    let is_table = entry & 1 != 0 && !geometry.format.is_huge(entry);
    (is_table && physical < geometry.physical_end).then(|| geometry.direct_map + physical)
}

/// The table one level down, or else `None`, with the entry that ended the walk noted in `scan`.
#[inline(always)]
fn descend(scan: &mut Scan, table: u64, page: u64, shift: u32) -> Option<u64> {
    scan.upper_entry = entry(table, page, shift);
    scan.upper_shift = shift.into();
    table_below(&scan.geometry, scan.upper_entry)
}

#[inline(always)]
fn last_table(scan: &mut Scan, page: u64) -> Option<u64> {
    let gigabyte = page >> (2 * TABLE_BITS);
    if scan.cached_for != gigabyte {
        let mut table = scan.root;
        for level in [5, 4, 3] {
            if scan.geometry.levels >= level {
                table = descend(scan, table, page, (level - 1) * TABLE_BITS)?;
            }
        }
        scan.cached_for = gigabyte;
        scan.cached_table = table;
    }
    descend(scan, scan.cached_table, page, TABLE_BITS)
}

#[inline(always)]
pub fn frame(scan: &Scan, entry: u64) -> u64 {
    (entry & scan.geometry.frame_mask) >> PAGE_SHIFT
}

#[inline(always)]
pub fn struct_page(scan: &Scan, frame: u64) -> u64 {
    scan.geometry.page_array + frame * offset!(page_size)
}

/// The first `struct page` of the folio that `page` is in.
#[inline(always)]
pub fn head_of(page: u64) -> u64 {
    folio_head(page, read(page + offset!(page_compound_head)))
}

/// Found from the tail pages, because the member that holds the order moves between kernels.
#[inline(always)]
pub fn folio_pages(head: u64) -> u64 {
    // Every tail page of a folio has the same link.
    let link_at =
        |pages| read::<u64>(head + pages * offset!(page_size) + offset!(page_compound_head));
    let link = link_at(1);
    if link & 1 == 0 {
        return 1;
    }
    let mut pages = 2;
    while pages < TABLE_ENTRIES && link_at(pages) == link {
        pages *= 2;
    }
    pages
}

/// The first `struct page` of what the upper entry maps.
#[inline(always)]
pub fn huge_head(scan: &Scan) -> u64 {
    // Bit 12 of a huge entry is not part of its address on x86.
    struct_page(scan, frame(scan, scan.upper_entry) & !(TABLE_ENTRIES - 1))
}

/// Reads a cluster, leaving its entries, or the upper entry that stands for it, in `scan`.
#[inline(always)]
pub fn read_cluster(scan: &mut Scan, cluster: u64) -> Reading {
    let page = cluster << CLUSTER_SHIFT;
    scan.table = last_table(scan, page).unwrap_or(0);
    if scan.table == 0 {
        let reading = scan.geometry.format.read_huge(scan.upper_entry);
        // Older kernels do not mark the huge zero page as special. It belongs to no mapping.
        let is_zero_page =
            reading.present != 0 && read::<u64>(huge_head(scan) + offset!(page_mapping)) == 0;
        return if is_zero_page { Reading::default() } else { reading };
    }
    read_into(&mut scan.entries, scan.table + page % TABLE_ENTRIES * 8);
    scan.geometry.format.read(&scan.entries)
}
