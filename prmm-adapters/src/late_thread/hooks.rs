//! The calls by which the thread learns that it is wanted, or is in the way.

use std::ffi::{CStr, c_long};
use std::mem::transmute;
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::Relaxed;

use super::{count, retire};
use crate::elf::{self, Object};
use crate::imports;

/// Each takes at most this many words, and gives one. C++ may throw through it.
type Function = extern "C-unwind" fn(usize, usize, usize, usize, usize, usize, usize) -> usize;
type Allocate = extern "C-unwind" fn(usize, usize) -> usize;

struct Hook {
    name: &'static CStr,
    real: AtomicUsize,
    replacement: fn() -> *const (),
}

macro_rules! hook {
    ($name:literal, $type:ty, |$($argument:ident),*| $before:expr) => {{
        static HOOK: Hook =
            Hook { name: $name, real: AtomicUsize::new(0), replacement: || replacement as $type as _ };
        extern "C-unwind" fn replacement($($argument: usize),*) -> usize {
            $before;
            // SAFETY: it was found before this was put in its place, and takes these words.
            unsafe { transmute::<usize, $type>(HOOK.real.load(Relaxed))($($argument),*) }
        }
        &HOOK
    }};
}

static ALLOCATORS: [&Hook; 5] = [
    hook!(c"malloc", Allocate, |bytes, unused| count(bytes)),
    hook!(c"calloc", Allocate, |items, bytes| count(items.saturating_mul(bytes))),
    hook!(c"realloc", Allocate, |block, bytes| count(bytes)),
    hook!(c"_Znwm", Allocate, |bytes, unused| count(bytes)),
    hook!(c"_Znam", Allocate, |bytes, unused| count(bytes)),
];

/// These fail in a process that has threads, or leave the other threads with rights that it gives up.
static CONFINERS: [&Hook; 5] = [
    hook!(c"unshare", Function, |a, b, c, d, e, f, g| retire()),
    hook!(c"setns", Function, |a, b, c, d, e, f, g| retire()),
    hook!(c"capset", Function, |a, b, c, d, e, f, g| retire()),
    hook!(c"prctl", Function, |a, b, c, d, e, f, g| confines(libc::SYS_prctl, a).then(retire)),
    hook!(c"syscall", Function, |a, b, c, d, e, f, g| confines(a as _, b).then(retire)),
];

fn confines(call: c_long, first: usize) -> bool {
    use libc::*;
    let options =
        [PR_SET_KEEPCAPS, PR_SET_SECCOMP, PR_CAPBSET_DROP, PR_SET_SECUREBITS, PR_SET_NO_NEW_PRIVS];
    let calls = [SYS_unshare, SYS_setns, SYS_capset, SYS_seccomp, SYS_landlock_restrict_self];
    let call = c_long::from(call as c_int);
    calls.contains(&call) || (call == SYS_prctl && options.contains(&(first as c_int)))
}

/// Notes each function that the process has, and gives its replacement.
fn find(hooks: &[&Hook]) -> Vec<(&'static CStr, *const ())> {
    let found = |hook: &&Hook| {
        hook.real.store(elf::find(hook.name)?.0, Relaxed);
        Some((hook.name, (hook.replacement)()))
    };
    hooks.iter().filter_map(found).collect()
}

/// The allocator, the C library and the loader call these functions while they hold their own locks.
fn is_callers(object: &Object) -> bool {
    [c"malloc", c"gnu_get_libc_version", c"__tls_get_addr"]
        .iter()
        .all(|name| object.symbol(name).is_none())
}

/// Call this before `main`, in any process that may get the thread.
pub fn watch_confinement() -> Result<(), String> {
    let confiners = find(&CONFINERS);
    // SAFETY: each replacement passes on what its function takes.
    unsafe {
        // Foreign function interfaces look a function up by its name, as do libraries that load later.
        imports::redefine(&confiners).ok_or("its C library cannot be told of the thread")?;
        imports::redirect(is_callers, &confiners);
    }
    Ok(())
}

pub fn count_malloc() -> Result<(), String> {
    // SAFETY: each replacement passes on what its function takes.
    let is_counted = unsafe { imports::redirect(is_callers, &find(&ALLOCATORS)) };
    is_counted.then_some(()).ok_or("it imports no malloc".into())
}
