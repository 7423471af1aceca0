//! Raises ZGC's maximum only as the heap is about to be made.
//!
//! ZGC sizes its medium pages by the maximum, and commits each whole. With a raised one, a small
//! program would hold up to 48 MiB more than it does without prmm. So this steps in at a call that
//! the JVM makes between choosing that size and reading the maximum for the heap.

use std::ffi::{c_int, c_void};
use std::sync::Mutex;

use super::structs::{Flag, Structs};
use crate::imports;

/// `MaxHeapSize`, `SoftMaxHeapSize`, and the new maximum.
static DUE: Mutex<Option<(Flag, Flag, u64)>> = Mutex::new(None);

pub fn raise(structs: &Structs, bytes: u64, is_generational: bool) -> Option<()> {
    let (most, soft) = (structs.flag("MaxHeapSize")?, structs.flag("SoftMaxHeapSize")?);
    *DUE.lock().ok()? = Some((most, soft, bytes));
    // Generational ZGC chooses before the JVM sets up its signals. The older one chooses later, but
    // starts its workers before it makes the heap.
    let call = match is_generational {
        true => (c"sigaddset", add_signal as _),
        false => (c"pthread_create", start_thread as _),
    };
    // SAFETY: each has the type of the function that it stands for.
    unsafe { imports::redirect(super::is_jvm, &[call]) }.then_some(())
}

/// This may run in a signal handler, so it never waits for the lock.
fn step_in() {
    if let Some((most, soft, bytes)) = DUE.try_lock().ok().and_then(|mut due| due.take())
        && !most.is_from_user()
        && (1..bytes).contains(&most.size())
    {
        if !soft.is_from_user() {
            soft.write(bytes / 100 * (100 * soft.size()).div_ceil(most.size()));
        }
        most.write(bytes);
    }
}

unsafe extern "C" fn add_signal(set: *mut libc::sigset_t, signal: c_int) -> c_int {
    step_in();
    // SAFETY: the JVM passes what the function takes.
    unsafe { libc::sigaddset(set, signal) }
}

unsafe extern "C" fn start_thread(
    thread: *mut libc::pthread_t,
    attributes: *const libc::pthread_attr_t,
    start: extern "C" fn(*mut c_void) -> *mut c_void,
    argument: *mut c_void,
) -> c_int {
    step_in();
    // SAFETY: the JVM passes what the function takes.
    unsafe { libc::pthread_create(thread, attributes, start, argument) }
}
