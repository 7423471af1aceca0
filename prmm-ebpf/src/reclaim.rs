//! Reclaim and the OOM killer.
//!
//! - Hooks: `mm_vmscan_direct_reclaim_{begin,end}`, `mm_vmscan_memcg_reclaim_{begin,end}`,
//!   `mm_vmscan_kswapd_wake`, `mark_victim`.
//! - Writes: `THREADS`, `STALLS`, `CONTROL`, `EVENTS`.
//! - Oldest kernel: 5.8, for the ring buffer.

use aya_ebpf::helpers::bpf_get_current_pid_tgid;
use aya_ebpf::macros::raw_tracepoint;
use aya_ebpf::programs::RawTracePointContext;
use prmm_common::probe::{Stalls, event};

use crate::kernel::{add, now_ns, offset, read};
use crate::{maps, task};

#[raw_tracepoint]
pub fn reclaim_begin(_: RawTracePointContext) -> u32 {
    let tid = bpf_get_current_pid_tgid() as u32;
    if let Some(thread) = maps::thread(tid) {
        thread.reclaim_tid = tid;
        thread.reclaim_at_ns = now_ns();
    }
    0
}

#[raw_tracepoint]
pub fn reclaim_end(context: RawTracePointContext) -> u32 {
    let tid = bpf_get_current_pid_tgid() as u32;
    let mut stall = Stalls { reclaims: 1, ..Stalls::default() };
    if let Some(thread) = maps::thread(tid)
        && thread.reclaim_tid == tid
    {
        stall.reclaim_ns = now_ns().saturating_sub(thread.reclaim_at_ns);
        thread.reclaim_tid = 0;
    }
    task::charge(&context, &stall);
    0
}

#[raw_tracepoint]
pub fn kswapd_wake(_: RawTracePointContext) -> u32 {
    if let Some(control) = maps::control() {
        add(&mut control.kswapd_wakes, 1);
        task::wake_agent(control);
    }
    0
}

#[raw_tracepoint]
pub fn oom_victim(context: RawTracePointContext) -> u32 {
    let Some(control) = maps::control() else { return 0 };
    // The argument is the victim's task since Linux 6.9. Before, it is a thread id in the first
    // namespace, which means nothing to an agent in another.
    let victim: u64 = context.arg(0);
    let (pid, comm) = if victim >> 32 != 0 {
        let leader: u64 = read(victim + offset!(task_group_leader));
        match task::local_pid(control, victim) {
            Some(pid) => (pid, read(leader + offset!(task_comm))),
            None => (0, [0; 16]),
        }
    } else {
        (if control.pid_level == 0 { victim as u32 } else { 0 }, [0; 16])
    };
    maps::send(control, event::OOM_KILL, pid, comm);
    0
}
