//! The files that services read and write.
//!
//! - Hooks: `mm_filemap_get_pages`, `writeback_dirty_folio`.
//! - Writes: `READERS`, the files in `LEDGERS`.
//! - Oldest kernel: 6.12, for the first hook.

use aya_ebpf::helpers::bpf_get_current_pid_tgid;
use aya_ebpf::macros::raw_tracepoint;
use aya_ebpf::programs::RawTracePointContext;
use prmm_common::file_cache::{self, Page, REQUEST_PARTS, STRIDE_SHIFT, TICK_SHIFT, Use};
use prmm_common::sample::PAGE_SHIFT;

use crate::kernel::{now_ns, read, repeat, service_offset};
use crate::maps::{self, Reader};
use crate::{members, page_table};

/// A long read calls the hook for each batch of folios, with all that is left of its range. One call
/// notes no more than this many pages, which is more than a batch.
const MOST_PAGES: u64 = 1 << 14;

/// Runs on every buffered read on the machine, so the common path calls no helper.
#[raw_tracepoint]
pub fn file_read(context: RawTracePointContext) -> u32 {
    let (mapping, first, last) = (context.arg(0), context.arg(1), context.arg(2));
    if file_cache::may_have_sample(mapping, first, last) {
        note_read(mapping, first, last);
    }
    0
}

#[raw_tracepoint]
pub fn file_written(context: RawTracePointContext) -> u32 {
    note_write(context.arg(0), context.arg(1));
    0
}

/// Pages of one file, of which the samples are noted one after the other.
struct Range {
    mapping: u64,
    first: u64,
    last: u64,
    life: u64,
    now: u64,
    tid: u32,
    is_read: u32,
    requests: u64,
}

/// The current thread's record, if it is in a service.
#[inline(always)]
fn reader(ids: u64) -> Option<&'static mut Reader> {
    let (reader, generation) = (maps::reader(ids as u32)?, *maps::generation()?);
    if reader.ids != ids || reader.generation != generation {
        (reader.ids, reader.generation, reader.slots) = (ids, generation, members::slots());
    }
    (reader.slots[0] | reader.slots[1] != 0).then_some(reader)
}

#[inline(always)]
fn note_read(mapping: u64, first: u64, last: u64) -> Option<()> {
    let ids = bpf_get_current_pid_tgid();
    let reader = reader(ids)?;
    let request = mapping ^ last.rotate_right(24);
    let goes_on = reader.request == request && first > reader.first;
    let from = if goes_on { first.max(reader.noted_until) } else { first };
    // A read may ask for more than the file has.
    let size: u64 = read(host(mapping) + service_offset!(inode_size));
    let last = last.min(first + MOST_PAGES).min(size.checked_sub(1)? >> PAGE_SHIFT);
    (reader.request, reader.first, reader.noted_until) = (request, first, last + 1);
    let follows = Page::new(mapping, 0, from >> STRIDE_SHIFT).place.wrapping_sub(reader.place) <= 1;
    let requests =
        if follows { 0 } else { REQUEST_PARTS.checked_div(last.checked_sub(first)? + 1)? };
    note(ids, mapping, from, last, Some(requests))
}

/// The hook runs as a clean folio becomes dirty.
#[inline(always)]
fn note_write(folio: u64, mapping: u64) -> Option<()> {
    let ids = bpf_get_current_pid_tgid();
    reader(ids)?;
    let first: u64 = read(folio + service_offset!(folio_index));
    let last = first + page_table::folio_pages(folio) - 1;
    file_cache::may_have_sample(mapping, first, last).then_some(())?;
    note(ids, mapping, first, last, None)
}

#[inline(always)]
fn host(mapping: u64) -> u64 {
    read(mapping + service_offset!(mapping_host))
}

#[inline(always)]
fn note(ids: u64, mapping: u64, first: u64, last: u64, requests: Option<u64>) -> Option<()> {
    let strides = (last >> STRIDE_SHIFT).checked_sub(first >> STRIDE_SHIFT)? + 1;
    let inode = host(mapping);
    let generation: u32 = read(inode + service_offset!(inode_generation));
    let mut range = Range {
        mapping,
        first,
        last,
        life: read::<u64>(inode + service_offset!(inode_number)) ^ u64::from(generation) << 32,
        now: now_ns() >> TICK_SHIFT,
        tid: ids as u32,
        is_read: requests.is_some().into(),
        requests: requests.unwrap_or(0),
    };
    // Each stride has a turn for the thread's tree, and one for its cgroup.
    repeat(2 * strides as u32, &mut range, |turn, range| {
        note_sample(turn, range);
        true
    });
    Some(())
}

#[inline(always)]
fn note_sample(turn: u32, range: &Range) -> Option<()> {
    let reader = maps::reader(range.tid)?;
    let side = core::hint::black_box(turn as usize) % 2;
    let ledger = maps::ledger(reader.slots[side].checked_sub(1)?)?;
    let stride = (range.first >> STRIDE_SHIFT) + u64::from(turn / 2);
    (range.first..=range.last).contains(&file_cache::pick(range.mapping, stride)).then_some(())?;
    let page = Page::new(range.mapping, range.life, stride);
    let mut used = Use::Refresh;
    if range.is_read != 0 {
        reader.place = page.place;
        // A thread that reads a page in pieces, however slowly, uses it once.
        if core::mem::replace(&mut reader.keys[side], page.key as u32) != page.key as u32 {
            used = Use::Read(range.requests);
        }
    }
    if ledger.files.note(page, used, range.now) && ledger.device == 0 {
        let file_system: u64 = read(host(range.mapping) + service_offset!(inode_super));
        ledger.device = read::<u32>(file_system + service_offset!(super_device)).into();
    }
    Some(())
}
