//! Starts a keeper. The preload shares this file, and may call it in the child of a `vfork`.
//!
//! The keeper is a grandchild whose parent ends at once and sends no signal. So the program has no
//! child that it does not know of.

use core::ffi::{CStr, c_char};

use crate::system_calls::{EXECVE, File, GETPID, PRCTL, SIGPROCMASK, WAIT4, call, in_child};

/// The keeper's file, beside the adapters.
pub const KEEPER: &str = "prmm-keeper";

const SIGCHLD: usize = 17;
const SIG_SETMASK: usize = 2;
const WCLONE: usize = 0x8000_0000;
const PR_SET_PTRACER: usize = 0x5961_6d61;

struct Errand {
    arguments: [*const c_char; 3],
    environment: *const *mut c_char,
    keeper_pid: isize,
}

extern "C" fn parent(errand: &mut Errand) {
    // SAFETY: `summon` has blocked every signal.
    errand.keeper_pid = unsafe { in_child(SIGCHLD, &mut [0; 32], keeper, errand) };
}

extern "C" fn keeper(errand: &mut Errand) {
    let Errand { arguments, environment, .. } = errand;
    let given = [arguments[0] as usize, arguments.as_ptr() as usize, *environment as usize, 0];
    // SAFETY: these are a path, and two lists that end in null.
    unsafe { call(EXECVE, given) };
}

/// Has the program at `path` keep process `pid`, or else this one. It starts with every signal blocked.
///
/// # Safety
///
/// `environment` must be a list of C strings that ends in null.
pub unsafe fn summon(path: &CStr, pid: Option<u32>, environment: *const *mut c_char) {
    if File::open(path).is_err() {
        return;
    }
    // SAFETY: it takes no arguments.
    let mut left = pid.unwrap_or_else(|| unsafe { call(GETPID, [0; 4]) } as u32);
    let mut digits = [0u8; 11];
    for digit in digits.iter_mut().rev().skip(1) {
        (*digit, left) = (b'0' + (left % 10) as u8, left / 10);
    }
    let arguments = [path.as_ptr(), digits.as_ptr().cast(), core::ptr::null()];
    let (mut errand, mut mask) = (Errand { arguments, environment, keeper_pid: 0 }, 0u64);
    let all = u64::MAX;
    // SAFETY: each mask is 8 bytes, and signals stay blocked while the children share this memory.
    unsafe {
        call(SIGPROCMASK, [SIG_SETMASK, &raw const all as usize, &raw mut mask as usize, 8]);
        if let child @ 1.. = in_child(0, &mut [0; 128], parent, &mut errand) {
            call(WAIT4, [child as usize, 0, WCLONE, 0]);
        }
        call(SIGPROCMASK, [SIG_SETMASK, &raw const mask as usize, 0, 8]);
        // Yama lets only an ancestor in, or the one process that this one names. That outlasts `exec`.
        if pid.is_none() && errand.keeper_pid > 0 {
            call(PRCTL, [PR_SET_PTRACER, errand.keeper_pid as usize, 0, 0]);
        }
    }
}
