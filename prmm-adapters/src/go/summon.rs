//! Starts a keeper. The preload shares this file, and may call it in the child of a `vfork`.
//!
//! The keeper is a grandchild whose parent ends at once and sends no signal. So the program has no
//! child that it does not know of, and there is a keeper only where an init will adopt it.

use core::ffi::{CStr, c_char};

use crate::system_calls::{
    EXECVE, File, GETPID, PRCTL, SIGPROCMASK, WAIT4, call, in_child, read_link,
};

/// The keeper's file, beside the adapters.
pub const KEEPER: &str = "prmm-keeper";

const SIGCHLD: usize = 17;
const SIG_SETMASK: usize = 2;
const WCLONE: usize = 0x8000_0000;
const PR_SET_PTRACER: usize = 0x5961_6d61;

/// The programs that are known to wait for any orphan, and to think nothing of it.
const REAPERS: &[u8] = b"ash bash bwrap catatonit conmon dash docker-init dumb-init init pause \
    podman-init runit s6-svscan sh systemd tini tini-static zsh";
/// The kernel gives the machine's own PID namespace this number.
const FIRST_NAMESPACE: &[u8] = b"pid:[4026531836]\0";

/// `name` ends at a zero or a line's end.
pub fn is_reaper(name: &[u8]) -> bool {
    let name = name.split(|&byte| byte <= b'\n').next();
    REAPERS.split(|&byte| byte == b' ').any(|known| Some(known) == name)
}

/// Whether an orphan would be adopted by an init, or by the program that `is_own`, which it never
/// outlives. Any other first process might leave it a zombie, or take it for a child of its own.
fn has_reaper(own_pid: u32, is_own: bool) -> bool {
    let digits = read_link(c"/proc/self");
    let digits = digits.iter().take_while(|byte| byte.is_ascii_digit());
    let seen =
        digits.fold(0u32, |pid, digit| pid.wrapping_mul(10).wrapping_add((digit & 15).into()));
    let namespace = read_link(c"/proc/self/ns/pid");
    let has_init = || File::open(c"/proc/1/comm").is_ok_and(|file| is_reaper(&file.read::<16>(0)));
    // Otherwise `/proc` tells of other processes, or the next child is the first of a new namespace.
    seen == own_pid
        && namespace == read_link(c"/proc/self/ns/pid_for_children")
        && ((is_own && own_pid == 1) || namespace.starts_with(FIRST_NAMESPACE) || has_init())
}

/// Why [`summon`] may start none.
pub const NO_REAPER: &str = "it gets no keeper, since no init that prmm knows would adopt one";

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
/// This is false if there is [no reaper](NO_REAPER).
///
/// # Safety
///
/// `environment` must be a list of C strings that ends in null.
pub unsafe fn summon(path: &CStr, pid: Option<u32>, environment: *const *mut c_char) -> bool {
    // SAFETY: it takes no arguments.
    let own_pid = unsafe { call(GETPID, [0; 4]) } as u32;
    if !has_reaper(own_pid, pid.is_none()) {
        return false;
    }
    if File::open(path).is_err() {
        return true;
    }
    let mut left = pid.unwrap_or(own_pid);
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
    true
}
