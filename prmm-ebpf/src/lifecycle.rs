//! Exec and exit, after which what is known about a PID no longer holds.
//!
//! - Hooks: `sched_process_exec`, `sched_process_exit`.
//! - Writes: `EVENTS`; removes from `SAMPLED` and `STALLS`.
//! - Oldest kernel: 5.8, for the ring buffer.

use aya_ebpf::helpers::bpf_get_current_pid_tgid;
use aya_ebpf::macros::raw_tracepoint;
use aya_ebpf::programs::RawTracePointContext;
use prmm_common::probe::event;

use crate::kernel::{current_task, offset, read};
use crate::maps::{self, SAMPLED, STALLS};
use crate::{members, task};

#[raw_tracepoint]
pub fn process_exec(_: RawTracePointContext) -> u32 {
    stop_sampling(event::EXEC);
    members::note_exec();
    0
}

#[raw_tracepoint]
pub fn process_exit(_: RawTracePointContext) -> u32 {
    // The hook runs for each thread, after the thread has left the count of live ones.
    let task = current_task();
    let signal: u64 = read(task + offset!(task_signal));
    if read::<u32>(signal + offset!(signal_live)) != 0 {
        return 0;
    }
    stop_sampling(event::EXIT);
    if let Some(pid) = maps::control().and_then(|control| task::local_pid(control, task)) {
        // Most processes never stalled and have no entry.
        let _ = STALLS.remove(pid);
        members::note_exit(pid);
    }
    0
}

/// The agent checks for the entry after each sweep, so a lost event only delays it.
#[inline(always)]
fn stop_sampling(kind: u32) {
    let tgid = (bpf_get_current_pid_tgid() >> 32) as u32;
    if SAMPLED.remove(tgid).is_ok()
        && let Some(control) = maps::control()
        && let Some(pid) = task::local_pid(control, current_task())
    {
        maps::send(control, kind, pid, [0; 16]);
    }
}
