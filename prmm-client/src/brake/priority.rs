//! Has the brake's thread run first.
//!
//! Under a CPU quota, the runtime's other threads can use up a whole period before it gets a turn, and a
//! neighbour then has two or three to grow in.

use rustix::thread::{SecureComputingMode, secure_computing_mode};

/// The shortest slice that the scheduler takes. From Linux 6.12, a thread with a short one goes first, and
/// needs no privilege for that.
const SLICE_NS: u64 = 100_000;
const HIGHEST_PRIORITY: i32 = -20;
/// The most time that an appointment gives, and how often. A look in a hold takes about half of it.
const APPOINTED_NS: (u64, u64) = (1_000_000, 10_000_000);

/// A seccomp filter may kill for these calls, and a policy that the user has chosen stays.
fn may_change() -> bool {
    // SAFETY: it takes an integer.
    let policy = || unsafe { libc::syscall(libc::SYS_sched_getscheduler, 0) };
    secure_computing_mode() == Ok(SecureComputingMode::Disabled)
        && policy() == libc::SCHED_OTHER.into()
}

/// Sets the calling thread's attributes, from those of the usual policy.
fn schedule(fill: impl FnOnce(&mut libc::sched_attr)) -> bool {
    let Ok(sched_nice) = rustix::process::getpriority_process(None) else { return false };
    // SAFETY: zeroes are valid attributes, and ask for the usual policy.
    unsafe {
        let size = size_of::<libc::sched_attr>() as u32;
        let mut attributes = libc::sched_attr { size, sched_nice, ..std::mem::zeroed() };
        fill(&mut attributes);
        libc::syscall(libc::SYS_sched_setattr, 0, &raw const attributes, 0) == 0
    }
}

fn shorten_slice() {
    schedule(|it| it.sched_runtime = SLICE_NS);
}

/// Does what it may for the calling thread.
pub fn raise() {
    if may_change() {
        let _ = rustix::process::setpriority_process(None, HIGHEST_PRIORITY);
        shorten_slice();
    }
}

/// Whether the calling thread has the highest priority, and passes that on to a child.
pub fn is_highest() -> bool {
    may_change() && rustix::process::getpriority_process(None) == Ok(HIGHEST_PRIORITY)
}

/// The calling thread's turns under the deadline policy, which no quota stops. Such a thread cannot be
/// given fewer cores, so it is kept no longer than is needed.
pub struct Appointment(());

impl Appointment {
    /// It needs `CAP_SYS_NICE`.
    pub fn make() -> Option<Self> {
        let appoint = |it: &mut libc::sched_attr| {
            it.sched_policy = libc::SCHED_DEADLINE as u32;
            // Otherwise it could not start the watchdog.
            it.sched_flags = libc::SCHED_FLAG_RESET_ON_FORK as u64;
            (it.sched_runtime, it.sched_deadline) = APPOINTED_NS;
        };
        (may_change() && schedule(appoint)).then(|| Self(()))
    }
}

impl Drop for Appointment {
    fn drop(&mut self) {
        shorten_slice();
    }
}
