//! Names a task as the agent does, and charges stalls to it.

use aya_ebpf::EbpfContext;
use aya_ebpf::bindings::BPF_NOEXIST;
use aya_log_ebpf::warn;
use prmm_common::probe::{Control, Stalls, event};

use crate::kernel::{add, current_task, offset, read};
use crate::maps::{self, STALLS};

/// From `include/linux/sched.h`.
const PF_EXITING: u32 = 0x4;

/// The PID of a task's process in the agent's namespace, if it can be seen from there.
#[inline(always)]
pub fn local_pid(control: &Control, task: u64) -> Option<u32> {
    let leader: u64 = read(task + offset!(task_group_leader));
    let pid: u64 = read(leader + offset!(task_thread_pid));
    if u64::from(read::<u32>(pid + offset!(pid_level))) < control.pid_level {
        return None;
    }
    let upid = pid + offset!(pid_numbers) + control.pid_level * offset!(upid_size);
    let visible = read::<u64>(upid + offset!(upid_ns)) == control.pid_namespace;
    visible.then(|| read(upid + offset!(upid_nr)))
}

/// Adds a stall of the current task to the machine's count and to its process's.
#[inline(always)]
pub fn charge(context: &impl EbpfContext, stall: &Stalls) {
    let Some(control) = maps::control() else { return };
    accumulate(&mut control.stalls, stall);
    let task = current_task();
    // The exit probe may already have removed the entry of a task that is exiting.
    let exiting = read::<u32>(task + offset!(task_flags)) & PF_EXITING != 0;
    if !exiting && let Some(pid) = local_pid(control, task) {
        if maps::value(&STALLS, pid).is_none() {
            // Failing because another thread was first is as good as succeeding.
            let _ = STALLS.insert(pid, Stalls::default(), BPF_NOEXIST.into());
        }
        if let Some(stalls) = maps::value(&STALLS, pid) {
            accumulate(stalls, stall);
        } else {
            if control.lost_stalls == 0 {
                warn!(context, "the map of stalls is full; process {} is not counted", pid);
            }
            add(&mut control.lost_stalls, 1);
        }
    }
    wake_agent(control);
}

/// Wakes the agent, unless that has been done since it last asked.
#[inline(always)]
pub fn wake_agent(control: &mut Control) {
    if control.wake_on_stall != 0 {
        control.wake_on_stall = 0;
        maps::send(control, event::STALL, 0, [0; 16]);
    }
}

#[inline(always)]
fn accumulate(total: &mut Stalls, stall: &Stalls) {
    if stall.major_faults != 0 {
        add(&mut total.major_faults, stall.major_faults);
        add(&mut total.timed_faults, stall.timed_faults);
        add(&mut total.fault_ns, stall.fault_ns);
    }
    if stall.reclaims != 0 {
        add(&mut total.reclaims, stall.reclaims);
        add(&mut total.reclaim_ns, stall.reclaim_ns);
    }
}
