//! Has the brake's thread run first.
//!
//! Under a CPU quota, the runtime's other threads can use up a whole period before it gets a turn, and a
//! neighbour then has two or three to grow in.

use rustix::thread::{SecureComputingMode, secure_computing_mode};

/// The shortest slice that the scheduler takes. From Linux 6.12, a thread with a short one goes first, and
/// needs no privilege for that.
const SLICE_NS: u64 = 100_000;
const HIGHEST_PRIORITY: i32 = -20;

/// Does what it may for the calling thread. A seccomp filter may kill for these calls.
pub fn raise() {
    // SAFETY: it takes an integer.
    let is_usual =
        || unsafe { libc::syscall(libc::SYS_sched_getscheduler, 0) } == libc::SCHED_OTHER.into();
    if secure_computing_mode() != Ok(SecureComputingMode::Disabled) || !is_usual() {
        return;
    }
    let _ = rustix::process::setpriority_process(None, HIGHEST_PRIORITY);
    let Ok(sched_nice) = rustix::process::getpriority_process(None) else { return };
    // SAFETY: zeroes are valid attributes, and ask for the usual policy.
    unsafe {
        let size = size_of::<libc::sched_attr>() as u32;
        let attributes =
            libc::sched_attr { size, sched_nice, sched_runtime: SLICE_NS, ..std::mem::zeroed() };
        libc::syscall(libc::SYS_sched_setattr, 0, &raw const attributes, 0);
    }
}
