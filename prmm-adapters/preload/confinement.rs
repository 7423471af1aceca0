//! Notices, with no system call, that a process has become one whose children are best left alone.
//!
//! A seccomp filter that it installs may kill for any call that its author did not foresee. And once it
//! adopts orphans, it would get their keepers.

use core::sync::atomic::AtomicBool;
use core::sync::atomic::Ordering::Relaxed;

use crate::summon::is_reaper;
use crate::system_calls::{PRCTL, SECCOMP, call};

const PR_GET_NAME: usize = 16;
const PR_SET_SECCOMP: u32 = 22;
const PR_SET_CHILD_SUBREAPER: u32 = 36;
const SECCOMP_SET_MODE_FILTER: u32 = 1;

static STANDS_ASIDE: AtomicBool = AtomicBool::new(false);

pub fn stands_aside() -> bool {
    STANDS_ASIDE.load(Relaxed)
}

/// For a system call that is about to be made. A filter that is null only asks what the kernel has.
pub fn note(number: usize, [first, second, third]: [usize; 3]) {
    let has_own_orphans = || {
        let mut name = [0u8; 16];
        // SAFETY: the kernel writes at most 16 bytes.
        unsafe { call(PRCTL, [PR_GET_NAME, name.as_mut_ptr() as usize, 0, 0]) };
        !is_reaper(&name)
    };
    let does = match (number as u32 as usize, first as u32) {
        (PRCTL, PR_SET_SECCOMP) | (SECCOMP, SECCOMP_SET_MODE_FILTER) => third != 0,
        (PRCTL, PR_SET_CHILD_SUBREAPER) => second != 0 && !stands_aside() && has_own_orphans(),
        _ => false,
    };
    if does {
        STANDS_ASIDE.store(true, Relaxed);
    }
}
