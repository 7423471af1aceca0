//! Page faults.
//!
//! - Hooks: `page_fault_user` and `page_fault_kernel`, or the software event `page-faults` where
//!   the architecture lacks them; the software event `major-faults`.
//! - Writes: `THREADS`, `STALLS`, `CONTROL`, fault marks in `SAMPLES`, `TOUCHES`, `EVENTS`.
//! - Oldest kernel: 5.17, for `bpf_loop`.

use aya_ebpf::helpers::bpf_get_current_pid_tgid;
use aya_ebpf::macros::{perf_event, raw_tracepoint};
use aya_ebpf::programs::{PerfEventContext, RawTracePointContext};
use prmm_common::page_table::TABLE_BITS;
use prmm_common::probe::{MAX_SAMPLES, Stalls, Touch, event};
use prmm_common::sample::{self, CLUSTER_SHIFT, PAGE_SHIFT};

use crate::kernel::{add, now_ns, offset, repeat};
use crate::maps::{self, SAMPLED, Thread};
use crate::task;

/// Reading the clock is a third of what a fault would cost, so an unsampled thread's faults are timed
/// only for this many after a major one. The first of a burst is thus counted, and not timed.
const FAULTS_TO_TIME: u64 = 16_384;

#[raw_tracepoint]
pub fn fault_start(context: RawTracePointContext) -> u32 {
    start(context.arg(0));
    0
}

#[perf_event]
pub fn fault_start_perf(context: PerfEventContext) -> u32 {
    start(fault_address(&context));
    0
}

#[perf_event]
pub fn major_fault(context: PerfEventContext) -> u32 {
    let tid = bpf_get_current_pid_tgid() as u32;
    let mut stall = Stalls { major_faults: 1, ..Stalls::default() };
    if let Some(thread) = maps::thread(tid) {
        thread.faults_to_time = FAULTS_TO_TIME;
        if thread.fault_tid == tid
            && thread.fault_address >> PAGE_SHIFT == fault_address(&context) >> PAGE_SHIFT
        {
            stall.timed_faults = 1;
            stall.fault_ns = now_ns().saturating_sub(thread.fault_at_ns);
            thread.fault_tid = 0;
        }
    }
    task::charge(&context, &stall);
    0
}

/// `bpf_perf_event_data.addr`, which follows the registers and the sample period.
#[inline(always)]
fn fault_address(context: &PerfEventContext) -> u64 {
    let address: u64;
    // SAFETY: the verifier checks the load. It is assembly because a context may be read only at
    // a constant offset, and the compiler would merge the two loads into one at a variable one.
    unsafe {
        if offset!(is_arm64) != 0 {
            core::arch::asm!("{} = *(u64 *)({} + 280)", out(reg) address, in(reg) context.ctx);
        } else {
            core::arch::asm!("{} = *(u64 *)({} + 176)", out(reg) address, in(reg) context.ctx);
        }
    }
    address
}

/// Runs on every fault on the machine, so the common path calls one helper and reads two arrays.
#[inline(always)]
fn start(address: u64) {
    let ids = bpf_get_current_pid_tgid();
    let (tgid, tid) = ((ids >> 32) as u32, ids as u32);
    let Some(thread) = maps::thread(tid) else { return };
    let moved = (thread.fault_address ^ address) >> PAGE_SHIFT;
    thread.fault_tid = 0;
    thread.fault_address = address;
    if moved >> TABLE_BITS != 0 {
        note_growth();
    }
    if let Some(slot) = slot(thread, ids) {
        note_touch(tgid, slot, address >> PAGE_SHIFT, moved >> CLUSTER_SHIFT != 0);
    } else if thread.faults_to_time == 0 {
        return;
    }
    thread.faults_to_time = thread.faults_to_time.saturating_sub(1);
    thread.fault_tid = tid;
    thread.fault_at_ns = now_ns();
}

/// The process's tracker. A thread that has none looks again only once a process has been added.
#[inline(always)]
fn slot(thread: &mut Thread, ids: u64) -> Option<u32> {
    let registrations = maps::scan()?.registrations;
    if thread.unsampled[0] == ids && thread.unsampled[1] == registrations {
        return None;
    }
    let slot = maps::value(&SAMPLED, (ids >> 32) as u32).copied();
    if slot.is_none() {
        thread.unsampled = [ids, registrations];
    }
    slot
}

/// Counts regions rather than faults, so that huge pages and small ones give the same warning.
#[inline(always)]
fn note_growth() {
    let Some(control) = maps::control() else { return };
    if control.growth_step == 0 {
        return;
    }
    add(&mut control.growth, 1);
    if control.growth >= control.growth_step {
        control.growth_step = 0;
        maps::send(control, event::GROWTH, 0, [0; 16]);
    }
}

/// A binary search of a tracker's samples, for a page.
struct Search {
    page: u64,
    slot: u32,
    low: u32,
    high: u32,
    found: u32,
}

/// Marks the page in its sample, where the sweep finds it even if it has been evicted again, or
/// else proposes a new sample.
#[inline(always)]
fn note_touch(tgid: u32, slot: u32, page: u64, in_another_cluster: bool) {
    let Some(tracker) = maps::tracker(slot) else { return };
    let cluster = page >> CLUSTER_SHIFT;
    if !sample::is_picked(tracker.level, cluster) {
        return;
    }
    let mut search = Search { page, slot, low: 0, high: tracker.len, found: 0 };
    repeat(MAX_SAMPLES.ilog2() + 1, &mut search, |_, search| narrow(search).is_some());
    if search.found == 0 && in_another_cluster {
        maps::leave(Touch { cluster, tgid, slot });
    }
}

#[inline(always)]
fn narrow(search: &mut Search) -> Option<()> {
    if search.low >= search.high {
        return None;
    }
    let middle = (search.low + search.high) / 2;
    let sample = maps::sample(maps::tracker(search.slot)?, middle)?;
    let cluster = search.page >> CLUSTER_SHIFT;
    if sample.cluster == cluster {
        sample.mark_fault(search.page);
        search.found = 1;
        return None;
    }
    if sample.cluster < cluster {
        search.low = middle + 1;
    } else {
        search.high = middle;
    }
    Some(())
}
