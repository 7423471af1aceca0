//! Which processes are in which service. A child is in its parent's from its first instruction, and
//! stays there if it is orphaned.
//!
//! - Hooks: `sched_process_fork`. [`lifecycle`](crate::lifecycle) passes on exec and exit.
//! - Writes: `MEMBERS`, `GENERATION`, `LEDGERS`.
//! - Oldest kernel: 5.5, for arrays that the agent maps.

use aya_ebpf::helpers::bpf_get_current_comm;
use aya_ebpf::macros::raw_tracepoint;
use aya_ebpf::programs::RawTracePointContext;
use prmm_common::service::{Ended, IN_CGROUP, Member, is_brakes_helper};

use crate::kernel::{add, current_task, offset, read, service_offset};
use crate::maps::{self, MEMBERS};
use crate::task;

#[raw_tracepoint]
pub fn process_fork(context: RawTracePointContext) -> u32 {
    if let (Some(parent), Some(child)) = (pid_of(context.arg(0)), pid_of(context.arg(1)))
        && parent != child
    {
        inherit(parent, child);
        inherit(parent | IN_CGROUP, child | IN_CGROUP);
    }
    0
}

#[inline(always)]
fn pid_of(task: u64) -> Option<u32> {
    task::local_pid(maps::control()?, task)
}

#[inline(always)]
fn inherit(parent: u32, child: u32) -> Option<()> {
    let slot = maps::value(&MEMBERS, parent)?.slot;
    // The agent finds a cgroup's processes by itself, and says so if the map is full.
    MEMBERS.insert(child, Member { slot, inherited_pages: u64::MAX }, 0).ok()
}

/// For the current process's tree and cgroup, one more than the slot, or else 0.
#[inline(always)]
pub fn slots() -> [u32; 2] {
    let slot = |key| maps::value(&MEMBERS, key).map_or(0, |member| member.slot as u32 + 1);
    pid_of(current_task()).map_or([0; 2], |pid| [slot(pid), slot(pid | IN_CGROUP)])
}

#[inline(always)]
fn peak_pages() -> u64 {
    read(read::<u64>(current_task() + offset!(task_signal)) + service_offset!(signal_maxrss))
}

#[inline(always)]
pub fn note_exec() -> Option<()> {
    let pid = pid_of(current_task())?;
    let note = |key| maps::value(&MEMBERS, key).map(|member| member.inherited_pages = peak_pages());
    note(pid);
    note(pid | IN_CGROUP)
}

/// The current process leaves its services. It may have come and gone between two of the agent's
/// readings, so its peak is left behind.
#[inline(always)]
pub fn note_exit(pid: u32) {
    leave(pid);
    leave(pid | IN_CGROUP);
}

#[inline(always)]
fn leave(key: u32) -> Option<()> {
    let member = *maps::value(&MEMBERS, key)?;
    let _ = MEMBERS.remove(key);
    add(maps::generation()?, 1);
    let peak_pages = peak_pages();
    let ledger = maps::ledger(member.slot as u32)?;
    if member.inherited_pages == u64::MAX
        && peak_pages > ledger.forked_peak_pages
        && !bpf_get_current_comm().is_ok_and(|name| is_brakes_helper(&name))
    {
        ledger.forked_peak_pages = peak_pages;
    }
    let ended = &mut ledger.ended[key as usize % 8];
    if peak_pages > member.inherited_pages && peak_pages > ended.peak_pages {
        *ended = Ended { pid: (key & !IN_CGROUP).into(), peak_pages };
    }
    Some(())
}
